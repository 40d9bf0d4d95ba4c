"""What a run must do to pass."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from diffinv.controllers.base import Controller
from diffinv.controllers.firmware import is_firmware
from diffinv.model.circuit import LIMIT_TOLERANCE
from diffinv.projection.band import SOUND_VOLTAGE
from diffinv.values import as_number, check_below

SAG_BELOW = 0.85  # per unit of the source's positive sequence; shallower sags ask for no support
SUPPORT_FROM = 0.9  # per unit at the terminal: the support asked for grows from here down
SUPPORT_DELAY = 0.04  # seconds into a sag before its reactive current counts


@dataclass(frozen=True)
class Requirements:
    """What a scenario must do to pass. Each is one number for the batch; None drops it.

    Wherever none are given, they are `Requirements()`, or under `Firmware`, `for_firmware()`.

    Attributes:
        peak_current: The largest |I|/i_max.
        overload_time: The seconds, in all, that |I|/i_max may spend above `overload_current`.
        overload_current: Per unit of i_max.
        synchronism: Whether a slipped pole fails.
        voltage_band_pu: (low, high) for the inverter's |V|/E as the run ends.
        recovery_time: Seconds from the last change of setpoint or grid until the outputs stay
            within 0.02 per unit of the setpoint.
        reactive_support: The grid codes' factor k. In a sag below 0.85 per unit, from 40 ms in,
            the mean reactive current at the terminal must reach k·(0.9 − U) of the rated current.
            So 0 only forbids absorbing.
        reactive_ceiling: The most that `reactive_support` asks for, per unit of the rated current.
    """

    peak_current: float | None = LIMIT_TOLERANCE
    overload_time: float | None = None
    overload_current: float = LIMIT_TOLERANCE
    synchronism: bool = True
    voltage_band_pu: tuple[float, float] | None = SOUND_VOLTAGE
    recovery_time: float | None = 2.0
    reactive_support: float | None = 0.0
    reactive_ceiling: float = 0.8

    def __post_init__(self) -> None:
        def store(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        for name, unit, rule, optional in _NUMBERS:
            value = getattr(self, name)
            dropped = optional and (
                value is None or (isinstance(value, float) and value == math.inf)
            )
            store(name, None if dropped else as_number(name, value, unit, rule))
        if not isinstance(self.synchronism, bool | np.bool_):
            raise ValueError(f"synchronism must be True or False; got {self.synchronism!r}.")
        if (band := self.voltage_band_pu) is not None:
            if not isinstance(band, tuple | list) or len(band) != 2:
                raise ValueError(f"voltage_band_pu must be (low, high) or None; got {band!r:.60}.")
            low, high = (
                as_number("voltage_band_pu", x, "per unit", "zero or positive") for x in band
            )
            check_below("voltage_band_pu", low, 3.0, "It is per unit of E, not in volts.")
            if low >= high:
                raise ValueError(f"voltage_band_pu must be (low, high); got ({low:g}, {high:g}).")
            store("voltage_band_pu", (low, high))

    @classmethod
    def for_firmware(cls, **changes: Any) -> Requirements:
        """What a sampled controller can promise: 1.3 i_max at the peak, and 5 ms above 1.05.

        No processor answers a fault before its next samples, so none can hold 1.001.
        """
        usual = cls(peak_current=1.3, overload_time=5e-3, overload_current=1.05)
        return dataclasses.replace(usual, **changes)

    @classmethod
    def only(cls, **kept: Any) -> Requirements:
        """With every requirement dropped but those given."""
        return dataclasses.replace(
            cls(None, None, LIMIT_TOLERANCE, False, None, None, None), **kept
        )

    def described(self) -> dict[str, str]:
        """Each requirement in force, by its name in a `Verdict`, in words."""
        words = {}
        if self.peak_current is not None:
            words["peak current"] = f"at most {self.peak_current:g} i_max"
        if self.overload_time is not None:
            words["overload time"] = (
                f"at most {self.overload_time * 1e3:g} ms above {self.overload_current:g} i_max"
            )
        if self.synchronism:
            words["synchronism"] = "no pole slips"
        if self.voltage_band_pu is not None:
            words["voltage"] = "ends within {:g} to {:g} pu".format(*self.voltage_band_pu)
        if self.recovery_time is not None:
            words["recovery"] = f"back on the setpoint within {self.recovery_time:g} s"
        if k := self.reactive_support:
            words["reactive support"] = (
                f"{k:g}·({SUPPORT_FROM:g} − U) pu in a sag, up to {self.reactive_ceiling:g}"
            )
        elif k is not None:
            words["reactive support"] = "absorbs none in a sag"
        return words


_NUMBERS: tuple[tuple[str, str, Any, bool], ...] = (
    ("peak_current", "per unit of i_max", "positive", True),
    ("overload_time", "seconds", "positive", True),
    ("overload_current", "per unit of i_max", "positive", False),
    ("recovery_time", "seconds", "positive", True),
    ("reactive_support", "per unit of current for each of voltage", "zero or positive", True),
    ("reactive_ceiling", "per unit of the rated current", "positive", False),
)
DEFAULT, _FOR_FIRMWARE = Requirements(), Requirements.for_firmware()


def as_requirements(value: Any, controller: Controller | None = None) -> Requirements:
    """Those given, or else the usual ones for that controller."""
    if not isinstance(value, Requirements | None):
        raise ValueError(f"requirements must be a diffinv.Requirements; got {value!r:.60}.")
    if value is None and isinstance(controller, Controller) and is_firmware(controller):
        return _FOR_FIRMWARE
    return value or DEFAULT
