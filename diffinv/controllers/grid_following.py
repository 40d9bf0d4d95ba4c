"""Grid-following control: a phase-locked loop, a circular limiter and a PI current loop."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffinv.controllers.base import Controller
from diffinv.controllers.local import WIDEST_SPEED
from diffinv.controllers.signals import Signals
from diffinv.model.circuit import PHASES
from diffinv.model.phasor import Phasor, safe_sqrt
from diffinv.model.plant import Plant
from diffinv.values import Value

_SUPPORT_FROM = 0.9  # per unit at the terminal
_SETTINGS = ("reactive_gain", "v_max_pu")  # a grid code and a DC link set these


class FollowerState(NamedTuple):
    angle: Any  # of the PLL
    speed: Any  # the PLL's integrator, rad/s
    integral: Phasor  # the current loop's, in amperes in the PLL's frame


class GridFollowing(Controller):
    """The current follows I* = (P* − jQ*)/(3·v_d) in the PLL's frame, cut back to i_max.

    The PLL locks on the inverter's voltage less L·dI/dt, which is where P and Q are defined. The
    PI loop feeds that voltage forward and has active damping, so that I follows I* as a
    first-order lag. It tracks any mode.

    In a sag the reactive current rises as grid codes ask, and has priority over the active, which
    falls with the voltage. In a deep sag the PLL would lock on the inverter's own Z·I, so it fades
    out below 0.6 per unit and coasts below 0.4. Its frequency stays within 10% of nominal.

    Args:
        omega_i: The current loop's bandwidth, in rad/s.
        omega_pll: The PLL's natural frequency, in rad/s; its damping is 1/√2.
        reactive_gain: The grid codes' k. With the terminal at U below 0.9 per unit, k·(0.9 − U)
            of i_max is added to the reactive current. Where the setpoint itself holds the terminal
            below 1 per unit, the threshold is 0.9 of that.
        v_max_pu: The ceiling on |V|, per unit of E, or of the setpoint's voltage if that is higher.
    """

    not_tuned = _SETTINGS
    omega_i: Tensor
    omega_pll: Tensor
    reactive_gain: Tensor
    v_max_pu: Tensor

    def __init__(
        self,
        omega_i: Value = 1000.0,
        omega_pll: Value = 60.0,
        *,
        reactive_gain: Value = 2.0,
        v_max_pu: Value = 1.3,
    ) -> None:
        super().__init__()
        self.add_gain("omega_i", omega_i, "rad/s")
        self.add_gain("omega_pll", omega_pll, "rad/s")
        self.add_gain("reactive_gain", reactive_gain, "per unit", "zero or positive")
        self.add_gain("v_max_pu", v_max_pu, "per unit of E")
        for name in self._from_numbers.intersection(_SETTINGS):
            getattr(self, name).requires_grad_(False)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # A checkpoint may hold the two bandwidths alone.
        own = {prefix + name: getattr(self, name) for name in _SETTINGS}
        super()._load_from_state_dict(own | state_dict, prefix, *rest)

    def start(self, signals: Signals) -> FollowerState:
        angle = signals.voltage.angle()
        return FollowerState(angle, 0.0, signals.current * Phasor.polar(1.0, -angle))

    def _sag(self, signals: Signals) -> Tensor:
        """How far the terminal's voltage is below the threshold of support, per unit."""
        inverter, current = signals.inverter, signals.current
        # At rest, because support that answered an LCL's ringing would feed it.
        now = inverter.through_filter(signals.branch.voltage(current), current)[0].abs()
        usual = inverter.through_filter(*signals.reference.resting)[0].abs()
        return (_SUPPORT_FROM * torch.minimum(usual, inverter.E) - now).relu() / inverter.E

    def _error(self, frame: Phasor, signals: Signals) -> Phasor:
        """I* − I, in the PLL's frame."""
        i_max, sag = signals.inverter.i_max, self._sag(signals)
        power = Phasor(signals.reference.p, -signals.reference.q) / PHASES
        least = power.abs() / i_max + 1e-12 * signals.inverter.E
        wanted = power / torch.maximum(frame.dot(signals.holding_voltage), least)
        reactive = torch.maximum(wanted.q - self.reactive_gain * sag * i_max, -i_max)
        room = safe_sqrt(i_max * i_max - reactive * reactive)
        # A sagged source cannot take the usual active current through a weak grid, at any angle.
        active = (wanted.d * (1 - sag / _SUPPORT_FROM)).clamp(-room, room)
        return Phasor(active.where(sag > 0, wanted.d), reactive) - signals.current * frame.conj()

    def _command(self, state: FollowerState, signals: Signals) -> Phasor:
        frame = self.phase(state, signals)
        drive = frame * (self._error(frame, signals) + state.integral) - signals.current
        return signals.holding_voltage + drive * (self.omega_i * signals.inductance)

    def _ceiling(self, signals: Signals) -> Tensor:
        return self.v_max_pu * torch.maximum(signals.reference.resting[0].abs(), signals.inverter.E)

    def voltage(self, state: FollowerState, signals: Signals) -> Phasor:
        command, ceiling = self._command(state, signals), self._ceiling(signals)
        return command * (ceiling / torch.maximum(command.abs(), ceiling))

    def rates(self, state: FollowerState, signals: Signals) -> FollowerState:
        frame, widest = self.phase(state, signals), WIDEST_SPEED * signals.inverter.omega
        trust = ((signals.branch.source.abs2() / signals.base("v2") - 0.16) / 0.2).clamp(0, 1)
        lead = trust * frame.cross(signals.holding_voltage) / signals.inverter.E
        free = state.speed + math.sqrt(2) * self.omega_pll * lead
        speed = free.clamp(-widest, widest)
        withheld = (signals.voltage - self._command(state, signals)) * frame.conj()
        return FollowerState(
            angle=speed,
            speed=self.omega_pll * (self.omega_pll * lead + speed - free),
            integral=self._error(frame, signals) * self.omega_i + withheld / signals.inductance,
        )

    def phase(self, state: FollowerState, signals: Signals) -> Phasor:
        return Phasor.polar(1.0, state.angle)

    def starved(self, state: FollowerState, signals: Signals) -> Tensor:
        return signals.holding_voltage.abs() > self._ceiling(signals)

    def scales(self, inverter: Plant) -> FollowerState:
        return FollowerState(1.0, self.omega_pll, Phasor(inverter.i_max, inverter.i_max))

    def bandwidth(self) -> Tensor:
        return 2 * torch.maximum(self.omega_i, self.omega_pll)
