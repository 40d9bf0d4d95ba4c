"""A control barrier function on the current (arXiv 2409.13890), with an anti-windup."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from diffinv.controllers.base import Controller
from diffinv.controllers.signals import Signals
from diffinv.controllers.wrapper import Wrapper, faster
from diffinv.model.circuit import power
from diffinv.model.phasor import Phasor, safe_sqrt
from diffinv.values import Value, check_below

_SLIGHT = 0.03  # i_max: the withheld current at which the angle follows half of the grid's speed


class SafetyFilter(Wrapper):
    """Keep any controller's current within the limit at every instant: the ideal bound.

    With h = i_max² − |I|², it changes the commanded voltage as little as possible so that
    dh/dt ≥ −κ·h, which is not at all while the current is well inside the limit. It acts with no
    delay and knows the far grid, which no real inverter does: for one, use `CurrentLimiter`.

    A filter alone makes a controller wind up and slip a pole. So while it acts, the controller is
    shown the P and Q that its own command would give, and its angle (see `Controller.turned`) is
    drawn to the one that the setpoint needs, and carried along at the grid's frequency.

    Args:
        controller: The controller to wrap. It is kept as `inner`.
        kappa: How fast the current may close in on the limit, in 1/s.
        v_max: A ceiling on |V| from the DC link, in volts RMS, line to neutral.
            `Trajectory.voltage_limited` tells where it left no safe voltage.
        margin: The share of i_max to hold back. Errors of ΔE and ΔR in the model need
            1 − √(1 − 2ε), where ε = (|ΔE|/i_max + |ΔR|)/(κ·L); an error in L needs none.
        anti_windup: The rate at which the angle is drawn, in 1/s; 0 leaves the filter alone.
    """

    not_tuned = ("kappa", "v_max", "margin", "anti_windup")
    kappa: Tensor
    v_max: Tensor | None
    margin: Tensor
    anti_windup: Tensor

    def __init__(
        self,
        controller: Controller,
        kappa: Value = 1000.0,
        v_max: Value | None = None,
        margin: Value = 0.0,
        anti_windup: Value = 100.0,
    ) -> None:
        super().__init__(controller)
        self.add_gain("kappa", kappa, "1/s")
        self.add_gain("margin", margin, "per unit of i_max", "zero or positive")
        check_below("margin", self.margin, 1, "It is a share of i_max, not a percentage.")
        self.add_gain("anti_windup", anti_windup, "1/s", "zero or positive")
        if v_max is None:
            self.v_max = None
        else:
            self.add_gain("v_max", v_max, "volts RMS, line to neutral")
        self.fix_gains()  # a training loop must not trade safety for its loss

    def _barrier(self, signals: Signals) -> Tensor:
        limit = (1 - self.margin) * signals.inverter.i_max
        return limit * limit - signals.current.abs2()

    def _excess(self, voltage: Phasor, signals: Signals) -> Tensor:
        """Positive where that voltage would break dh/dt ≥ −κ·h."""
        allowed = self._barrier(signals) * (self.kappa * signals.inductance / 2)
        return signals.current.dot(voltage - signals.holding_voltage) - allowed

    def voltage(self, state: Any, signals: Signals) -> Phasor:
        command, current = self.inner.voltage(state, signals), signals.current
        if self.v_max is None:
            excess = self._excess(command, signals).relu()
            return command - current * (excess / torch.where(excess > 0, current.abs2(), 1.0))
        clipped = command * (self.v_max / torch.maximum(command.abs(), self.v_max))
        acts = self._excess(clipped, signals) > 0
        size = torch.sqrt(torch.where(acts, current.abs2(), 1.0))
        along = (current.dot(command) - self._excess(command, signals)) / size
        along = torch.maximum(along, -self.v_max)
        room = safe_sqrt(self.v_max * self.v_max - along * along)
        across = torch.clamp(current.cross(command) / size, -room, room)
        return (current / size * Phasor(along, across)).where(acts, clipped)

    def rates(self, state: Any, signals: Signals) -> Any:
        command, inverter = self.inner.voltage(state, signals), signals.inverter
        change = (command - signals.voltage) * (self.anti_windup > 0)
        # The current that the filter withholds, per unit, softly capped at one.
        withheld = change / (inverter.branch().impedance * inverter.i_max)
        withheld = withheld * torch.rsqrt(1 + withheld.abs2())
        # Shown the power that it really gets, a controller at its limit pushes on, and latches up.
        unfiltered = signals.voltage + change, signals.current + withheld * inverter.i_max
        shown = signals.with_power(power(*unfiltered))
        overruled = withheld.abs2()
        drawn = command.cross(self._home(signals)) * (self.anti_windup / inverter.E**2)
        # An angle that ran ahead of a slow grid would swing the limited current from P to −Q.
        carried = signals.grid_speed / (overruled + _SLIGHT**2)
        speed = overruled * (drawn + carried)
        return self.inner.turned(state, self.inner.rates(state, shown), speed)

    @staticmethod
    def _home(signals: Signals) -> Phasor:
        """The voltage that the setpoint will need once the grid is back, at its present angle.

        That is the source's angle. In a deep sag any nearer voltage is mostly the inverter's own
        Z·I, and following it runs away.
        """
        branch, (voltage, current) = signals.branch, signals.reference.resting
        turn = branch.source * (voltage - branch.impedance * current).conj()
        return voltage * turn / turn.abs().clamp(min=1e-12)

    def starved(self, state: Any, signals: Signals) -> Tensor | None:
        if self.v_max is None:
            return self.inner.starved(state, signals)
        strongest = signals.current * (-self.v_max / signals.current.abs().clamp(min=1e-12))
        return (self._excess(strongest, signals) > 0) & (self._barrier(signals) < 0)

    def stiffness(self, state: Any, signals: Signals) -> Tensor:
        # Held on the limit, the current swings round to the unfiltered push. A step must be stable
        # against the push's radial part, and short enough to follow the arc of the other.
        i_max = signals.inverter.i_max
        push = self.inner.voltage(state, signals) - signals.holding_voltage
        push, x = push / (signals.inductance * i_max), signals.current / i_max
        load = x.abs2()
        swing = (0.6 * x.dot(push).abs() + 6 * x.cross(push).abs()) / load.clamp(min=0.04)
        approach = 6 * (push.d.abs() + push.q.abs()) * (1 - 4 * load).relu()
        return faster(self.kappa + swing + approach, self.inner.stiffness(state, signals))
