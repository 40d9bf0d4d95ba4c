"""Grid-following control: a phase-locked loop, a circular limiter and a PI current loop."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffinv.controllers.base import Controller
from diffinv.controllers.signals import Signals
from diffinv.model.circuit import PHASES
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant
from diffinv.values import Value


class FollowerState(NamedTuple):
    angle: Any  # of the PLL
    speed: Any  # the PLL's integrator, rad/s
    integral: Phasor  # the current loop's, in amperes in the PLL's frame


class GridFollowing(Controller):
    """The current follows I* = (P* − jQ*)/(3·v_d) in the PLL's frame, cut back to i_max.

    The PLL locks on the inverter's voltage less L·dI/dt, which is where P and Q are defined. The
    PI loop feeds that voltage forward and has active damping, so that I follows I* as a
    first-order lag. In a deep sag the PLL would lock on the inverter's own Z·I, so it fades out
    below 0.6 per unit and coasts below 0.4. It tracks any mode.

    Args:
        omega_i: The current loop's bandwidth, in rad/s.
        omega_pll: The PLL's natural frequency, in rad/s; its damping is 1/√2.
    """

    omega_i: Tensor
    omega_pll: Tensor

    def __init__(self, omega_i: Value = 1000.0, omega_pll: Value = 60.0) -> None:
        super().__init__()
        self.add_gain("omega_i", omega_i, "rad/s")
        self.add_gain("omega_pll", omega_pll, "rad/s")

    def start(self, signals: Signals) -> FollowerState:
        angle = signals.voltage.angle()
        return FollowerState(angle, 0.0, signals.current * Phasor.polar(1.0, -angle))

    def _error(self, frame: Phasor, signals: Signals) -> Phasor:
        """I* − I, in the PLL's frame."""
        power = Phasor(signals.reference.p, -signals.reference.q) / PHASES
        least = power.abs() / signals.inverter.i_max + 1e-12 * signals.inverter.E
        wanted = power / torch.maximum(frame.dot(signals.holding_voltage), least)
        return wanted - signals.current * frame.conj()

    def voltage(self, state: FollowerState, signals: Signals) -> Phasor:
        frame = self.phase(state, signals)
        drive = frame * (self._error(frame, signals) + state.integral) - signals.current
        return signals.holding_voltage + drive * (self.omega_i * signals.inductance)

    def rates(self, state: FollowerState, signals: Signals) -> FollowerState:
        frame = self.phase(state, signals)
        trust = ((signals.grid_voltage.abs2() / signals.base("v2") - 0.16) / 0.2).clamp(0, 1)
        lead = trust * frame.cross(signals.holding_voltage) / signals.inverter.E
        withheld = (signals.voltage - self.voltage(state, signals)) * frame.conj()  # by a wrapper
        return FollowerState(
            angle=state.speed + math.sqrt(2) * self.omega_pll * lead,
            speed=self.omega_pll * self.omega_pll * lead,
            integral=self._error(frame, signals) * self.omega_i + withheld / signals.inductance,
        )

    def phase(self, state: FollowerState, signals: Signals) -> Phasor:
        return Phasor.polar(1.0, state.angle)

    def scales(self, inverter: Plant) -> FollowerState:
        return FollowerState(1.0, self.omega_pll, Phasor(inverter.i_max, inverter.i_max))

    def bandwidth(self) -> Tensor:
        return 2 * torch.maximum(self.omega_i, self.omega_pll)
