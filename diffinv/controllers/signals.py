"""What a controller can see."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import NamedTuple, Self

from torch import Tensor

from diffinv.model.circuit import MODES, Branch, GridState, Sensors, base, power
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

    setpoint: Phasor

    @property
    def resting(self) -> tuple[Phasor, Phasor]:
        """The voltage and the current in some frame of their own, and never NaN."""
        raise NotImplementedError


class Processor(NamedTuple):
    """How a controller under `Firmware` is run.

    Attributes:
        period: Seconds from one sample to the next.
        delay: Periods until a new command takes effect.
        v_max: The ceiling on |V| in volts RMS, if there is one.
        pending: The `delay` commands that come before the new one, starting with that of this
            period.
    """

    period: float
    delay: int
    v_max: Tensor | None
    pending: tuple[Phasor, ...]


class Signals(Outputs):
    """A controller's measurements and references, as tensors with one value for each scenario.

    Phasors are in a frame that turns at the nominal frequency, in which the undisturbed grid is
    E + j0. `voltage`, `p`, `q` and `v2` depend on what the controller commands, so its `voltage`
    method cannot read them.

    An ideal controller is also told the `world`. Under `Firmware` there is no `world`, and every
    signal is worked out from the `sensors` and the filter's data.

    Attributes:
        current: The inverter's current, in A.
        reference: The operating point asked for.
        inverter: The inverter as the controller believes it to be; its fields are tensors. Under
            `Firmware` it is the filter alone.
        mode: "PQ", "PV2" or "QV2".
        processor: Under `Firmware` a `Processor`, and otherwise None.
    """

    inverter: Plant
    mode: str
    reference: Reference
    applied: Phasor | None = None
    processor: Processor | None = None

    @property
    def voltage(self) -> Phasor:  # type: ignore[override]
        """The voltage that the inverter applies, after any wrapper has changed it, in V."""
        if self.applied is None:
            raise ValueError(
                "A controller's voltage() cannot read signals.voltage, p, q or v2, which depend on "
                "its own result, and neither the terminal's voltage behind an L filter. Filter "
                "them into a state in rates() and read that state, or run it under Firmware."
            )
        return self.applied

    @property
    def t(self) -> Tensor:
        """The time, in s."""
        raise NotImplementedError

    @property
    def sensors(self) -> Sensors:
        """What the inverter measures: `current`, `terminal_voltage` and `filter_voltage`."""
        raise NotImplementedError

    @property
    def world(self) -> GridState:
        """The true state of the grid. Under `Firmware`, reading it is an error."""
        raise NotImplementedError

    @property
    def grid_state(self) -> GridState:
        return self.world

    @property
    def grid_speed(self) -> Tensor:
        """The grid's angular frequency less the nominal one, in rad/s.

        Under `Firmware` it is a phase-locked loop's estimate.
        """
        raise NotImplementedError

    @property
    def branch(self) -> Branch:
        """The circuit at rest, V = source + Z·I, as the controller knows it just now."""
        raise NotImplementedError

    @property
    def _far_end(self) -> tuple[Phasor, Tensor, Tensor]:
        """The voltage beyond the inverter's inductor, and that inductor's R and L."""
        raise NotImplementedError

    @property
    def grid_voltage(self) -> Phasor:
        """The voltage beyond the inverter's inductor, in V.

        That is an LCL's capacitor's. Behind an L filter it is the source's for an ideal
        controller, and the terminal's under `Firmware`.
        """
        return Phasor(*(part.expand_as(self.current.d) for part in self._far_end[0]))

    @property
    def inductance(self) -> Tensor:
        """L in L·dI/dt = V − `holding_voltage`, in H."""
        return self._far_end[2]

    @property
    def impedance(self) -> Phasor:
        """Z in `holding_voltage` = `grid_voltage` + Z·I, in Ω."""
        return Phasor(self._far_end[1], self.inverter.omega * self.inductance)

    @cached_property
    def holding_voltage(self) -> Phasor:
        """The voltage at which the current would stand still, in V."""
        return self.inverter.holding_voltage(self.current, *self._far_end)

    @property
    def reference_drop(self) -> Phasor:
        """The voltage across the inverter's inductor at the setpoint, in the far end's frame.

        It is zero for a raw setpoint that no current can deliver.
        """
        voltage, current = self.reference.resting
        far_end = voltage - self.impedance * current
        return (voltage - far_end) * far_end.conj() / far_end.abs().clamp(min=1e-12)

    def with_power(self, power: tuple[Tensor, Tensor]) -> Self:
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
