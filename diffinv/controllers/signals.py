"""What a controller can see."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from diffinv.model.circuit import MODES, GridState, base, power
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant


class Outputs:
    """P, Q and V² of a voltage and a current. Each is computed when it is first read."""

    current: Phasor
    voltage: Phasor

    @cached_property
    def _power(self) -> tuple[Tensor, Tensor]:
        return power(self.voltage, self.current)

    @cached_property
    def p(self) -> Tensor:
        """Active power, in W."""
        return self._power[0]

    @cached_property
    def q(self) -> Tensor:
        """Reactive power, in var."""
        return self._power[1]

    @cached_property
    def v2(self) -> Tensor:
        """The squared magnitude of the voltage, in V²."""
        return self.voltage.abs2()


class Reference(Outputs):
    """The operating point asked for: `p`, `q`, `v2`, `current` and `voltage`.

    The mode's two outputs are the `setpoint`. The rest follow from the circuit at rest, and are NaN
    for a raw setpoint that no current can deliver.
    """

    def __init__(self, mode: str, segment: Mapping[str, Tensor], drift: Phasor | None) -> None:
        self._segment, self._drift = segment, drift
        self.setpoint = Phasor(segment["first"], segment["second"])
        self.__dict__.update(zip(MODES[mode], self.setpoint, strict=True))

    def _phasor(self, name: str) -> Phasor:
        parts = [self._segment[f"{name}_{axis}"] for axis in "dq"]
        if "exists" in self._segment:
            parts = [torch.where(self._segment["exists"] > 0, part, math.nan) for part in parts]
        return Phasor(*parts) if self._drift is None else Phasor(*parts) * self._drift

    @cached_property
    def current(self) -> Phasor:  # type: ignore[override]
        return self._phasor("current")

    @cached_property
    def voltage(self) -> Phasor:  # type: ignore[override]
        return self._phasor("voltage")


class Signals(Outputs):
    """A controller's measurements and references, as tensors with one value for each scenario.

    Phasors are in a frame that turns at the nominal frequency, in which the undisturbed grid is
    E + j0. `voltage`, `p`, `q` and `v2` depend on what the controller commands, so its `voltage`
    method cannot read them.

    Attributes:
        current: The inverter's current, in A.
        reference: The operating point asked for.
        inverter: The inverter as the controller believes it to be; its fields are tensors.
        mode: "PQ", "PV2" or "QV2".
    """

    def __init__(
        self,
        inverter: Plant,
        mode: str,
        plant_state: tuple[Phasor, ...],
        segment: Mapping[str, Tensor],
        elapsed: Tensor,
    ) -> None:
        self.inverter, self.mode, self.current = inverter, mode, plant_state[0]
        self._plant_state, self._segment, self._elapsed = plant_state, segment, elapsed
        self.applied: Phasor | None = None
        magnitude, angle, drift = segment.get("magnitude"), segment.get("angle"), None
        if "slope" in segment:
            magnitude = segment["magnitude"] + segment["slope"] * elapsed
        if "speed" in segment:
            turned = (segment["speed"] + segment["acceleration"] * elapsed / 2) * elapsed
            angle = segment["angle"] + turned
            drift = Phasor.polar(1.0, turned) if "follows_grid" in segment else None
        direction = None if angle is None else Phasor.polar(1.0, angle)
        self.grid_state = GridState(magnitude, direction, segment.get("R"), segment.get("L"))
        self.reference = Reference(mode, segment, drift)

    @property
    def voltage(self) -> Phasor:  # type: ignore[override]
        """The voltage that the inverter applies, after any wrapper has changed it, in V."""
        if self.applied is None:
            raise ValueError(
                "A controller's voltage() cannot read signals.voltage, p, q or v2, which depend on "
                "its own result. Filter them into a state in rates(), and read that state."
            )
        return self.applied

    @property
    def t(self) -> Tensor:
        """The time, in s."""
        return self._segment["start"] + self._elapsed

    @cached_property
    def _terminal(self) -> tuple[Phasor, Tensor, Tensor]:
        return self.inverter.terminal(self._plant_state, self.grid_state)

    @property
    def grid_voltage(self) -> Phasor:
        """The voltage beyond the inverter's inductor, in V: the grid's, or an LCL's capacitor's."""
        return Phasor(*(part.expand_as(self.current.d) for part in self._terminal[0]))

    @property
    def grid_speed(self) -> Tensor:
        """The grid's angular frequency less the nominal one, in rad/s."""
        if "speed" not in self._segment:
            return torch.zeros_like(self.current.d)
        return self._segment["speed"] + self._segment["acceleration"] * self._elapsed

    @property
    def inductance(self) -> Tensor:
        """L in L·dI/dt = V − `holding_voltage`, in H."""
        return self._terminal[2]

    @cached_property
    def holding_voltage(self) -> Phasor:
        """The voltage at which the current would stand still, in V."""
        return self.inverter.holding_voltage(self.current, *self._terminal)

    @property
    def reference_drop(self) -> Phasor:
        """The voltage across the inverter's inductor at the setpoint, in the far end's frame.

        It is zero for a raw setpoint that no current can deliver.
        """
        voltage, current = (
            Phasor(self._segment[f"{name}_d"], self._segment[f"{name}_q"])
            for name in ("voltage", "current")
        )
        far_end = self.inverter.holding_voltage(-current, voltage, *self._terminal[1:])
        return (voltage - far_end) * far_end.conj() / far_end.abs().clamp(min=1e-12)

    def with_power(self, power: tuple[Tensor, Tensor]) -> Signals:
        """A copy in which `p` and `q` are those given, for a wrapper to hand on."""
        shown = copy.copy(self)
        shown.__dict__.pop("error", None)
        shown.__dict__.update(zip(("p", "q"), power, strict=True))
        return shown

    def base(self, output: str) -> Tensor:
        """The per-unit base of "p", "q" or "v2"."""
        return base(output, self.inverter.E, self.inverter.i_max)

    @cached_property
    def error(self) -> tuple[Tensor, Tensor]:
        """The mode's two outputs less their setpoints, per unit."""
        first, second = (
            (getattr(self, name) - getattr(self.reference, name)) / self.base(name)
            for name in MODES[self.mode]
        )
        return first, second
