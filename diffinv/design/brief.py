"""What a design is asked to do, checked."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from diffinv.analysis.faults import Faults, random_faults
from diffinv.controllers.droop import PQDroop
from diffinv.controllers.firmware import Firmware
from diffinv.controllers.limiter import CurrentLimiter
from diffinv.model.plant import Plant
from diffinv.simulation.requirements import Requirements
from diffinv.simulation.simulate import simulate
from diffinv.simulation.trajectory import Trajectory
from diffinv.values import Batch, as_count, as_number

LCL = ("c_pu", "r_out_pu", "x_out_pu")
_SHEET = ("rating", "line_voltage", "frequency", "r_pu", "x_pu", "current_limit_pu")
_PER_UNIT = "It is per unit, not in percent or SI units."
_HEADROOM = 1.2  # i_max for each unit of the default full power, which a weak grid needs
_AFTER_RECOVERY = 0.05  # seconds


class Figure(NamedTuple):
    unit: str
    low: float
    high: float
    hint: str
    default: Any = None


FIGURES = {
    "rating": Figure("volt-amperes", 100, 1e10, "It is not in kVA or MVA: 2.5 MVA is 2.5e6."),
    "line_voltage": Figure("volts RMS, line to line", 40, 1e6, "It is not in kV."),
    "frequency": Figure("hertz", 15, 100, "It is the grid's, as 50 or 60.", 60.0),
    "r_pu": Figure("per unit", 0, 0.3, _PER_UNIT),
    "x_pu": Figure("per unit", 0.01, 0.9, _PER_UNIT),
    "c_pu": Figure("per unit", 0.002, 0.4, _PER_UNIT),
    "damping_pu": Figure("per unit", 0, 2, _PER_UNIT, 0.0),
    "r_out_pu": Figure("per unit", 0, 0.3, _PER_UNIT),
    "x_out_pu": Figure("per unit", 0.005, 0.9, _PER_UNIT),
    "current_limit_pu": Figure("per unit", 0.5, 5, _PER_UNIT, 1.0),
    "scr": Figure("times the rating", 1, 1000, "No weaker grid can carry the rating."),
    "x_over_r": Figure("parts of one", 0.1, 100, "It is the grid's.", (3.0, 15.0)),
    "max_power_pu": Figure("per unit", 0.01, 1.5, _PER_UNIT),
    "frequency_droop": Figure("percent", 0.1, 20, "4 stands for 4%.", 4.0),
    "voltage_droop": Figure("percent", 0, 30, "5 stands for 5%.", 5.0),
    "period": Figure("seconds", 1e-5, 1e-3, "10 kHz is 1e-4.", 1e-4),
    "v_max_pu": Figure("per unit", 1, 3, _PER_UNIT, 1.3),
}


@dataclass(frozen=True)
class Brief:
    datasheet: dict[str, float]
    scr: tuple[float, float]
    x_over_r: tuple[float, float]
    max_power_pu: float
    frequency_droop: float
    voltage_droop: float
    period: float
    delay: int
    v_max_pu: float
    count: int  # of the faults that it is scored on
    seed: int
    requirements: Requirements

    @classmethod
    def checked(
        cls, given: Mapping[str, Any], changes: Mapping[str, Any], label: Callable[[str], str]
    ) -> Brief:
        """`changes` are to the usual requirements, and `label` names a figure as its user does."""
        sheet = [*_SHEET, *(*LCL, "damping_pu") * any(k in given for k in (*LCL, "damping_pu"))]
        needed = [name for name in (*sheet, "scr") if FIGURES[name].default is None]
        if missing := [label(name) for name in needed if name not in given]:
            raise ValueError(f"The design needs {', '.join(missing)}.")

        def number(name: str, value: Any) -> float:
            unit, low, high, hint, _ = FIGURES[name]
            if not low <= (x := as_number(label(name), value, unit, "finite")) <= high:
                raise ValueError(
                    f"{label(name)} must lie between {low:g} and {high:g} {unit}; got {x:g}. {hint}"
                )
            return x

        def one(name: str, default: float | None = None) -> float:
            return number(name, given.get(name, default or FIGURES[name].default))

        def span(name: str) -> tuple[float, float]:
            ends = [number(name, x) for x in given.get(name, FIGURES[name].default)]
            if len(ends) > 2 or ends[0] > ends[-1]:
                raise ValueError(f"{label(name)} must be one number, or low and high; got {ends}.")
            return ends[0], ends[-1]

        limit = one("current_limit_pu")
        if (power := one("max_power_pu", min(1.0, round(limit / _HEADROOM, 2)))) > limit:
            raise ValueError(
                f"{label('max_power_pu')} must be at most the current limit, {limit:g} per unit; "
                f"got {power:g}."
            )
        return cls(
            {name: one(name) for name in sheet},
            span("scr"),
            span("x_over_r"),
            power,
            one("frequency_droop"),
            one("voltage_droop"),
            one("period"),
            as_count(label("delay"), given.get("delay", 1), 0),
            one("v_max_pu"),
            as_count(label("faults"), given.get("faults", 10_000)),
            as_count(label("seed"), given.get("seed", 0), 0),
            Requirements.for_firmware(**changes),
        )

    @property
    def spans(self) -> dict[str, tuple[float, float]]:
        """What each figure of a fault is drawn from."""
        return {
            "scr": self.scr,
            "x_over_r": self.x_over_r,
            "power_pu": (0.0, self.max_power_pu),
            "voltage": (0.1, 0.85),
            "at": (0.02, 0.04),
            "duration": (0.08, 0.3),
            "degrees": (-30.0, 30.0),
        }

    def faults(self, count: int, stream: int) -> Faults:
        """Each of the three streams has faults of its own."""
        figures: dict[str, Any] = self.spans | self.datasheet
        return random_faults(count, seed=3 * self.seed + stream, **figures)

    def corners(self) -> Faults:
        """Full power on the weakest grid and on the strongest."""
        ends, full = (torch.tensor(x).double() for x in (self.scr, [self.max_power_pu] * 2))
        ratios = torch.full_like(ends, self.x_over_r[1])
        return dataclasses.replace(self.faults(2, 0), scr=ends, x_over_r=ratios, power_pu=full)

    @property
    def inverter(self) -> Plant:
        """The filter alone, since the firmware must do without knowing its grid."""
        return type(self.corners().inverter).from_datasheet(**self.datasheet)  # type: ignore[attr-defined]

    def firmware(self) -> Firmware:
        """Before tuning."""
        inverter = self.inverter
        droop = PQDroop.from_percent(
            inverter, self.frequency_droop, self.voltage_droop, base="rating", omega_c=50.0
        )
        # At the usual gain, a unit of 4% droop that rests on its limit beside another hunts by 2%.
        limiter = CurrentLimiter(droop, overload_kp=10.0)
        return Firmware(limiter, self.period, self.delay, self.v_max_pu * inverter.E)

    @property
    def dt(self) -> float:
        """The longest step that divides the period and resolves the filter on the stiffest grid."""
        stiffest = self.inverter.as_tensors(Batch((), torch.float64, torch.device("cpu")))
        fastest = max(float(stiffest.fastest_rate()) / 1.2, 1e4)
        return self.period / math.ceil(self.period * fastest - 1e-9)

    @property
    def t_end(self) -> float:
        cleared = self.spans["at"][1] + self.spans["duration"][1]
        return round(cleared + (self.requirements.recovery_time or 2.0) + _AFTER_RECOVERY, 6)

    def simulate(
        self, firmware: Firmware, faults: Faults, save_every: int | None = None
    ) -> Trajectory:
        """Always with the kernel that tuning compiled."""
        parts = faults.inverter, firmware, faults.step, self.t_end, self.dt, save_every
        return simulate(
            *parts, grid=faults.grid, requirements=self.requirements, smooth_margins=True
        )
