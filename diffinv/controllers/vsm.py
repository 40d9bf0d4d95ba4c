"""The virtual synchronous machine: droop with the inertia of a swing equation."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffinv.controllers.base import Controller
from diffinv.controllers.signals import Signals
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant
from diffinv.values import Value


class MachineState(NamedTuple):
    delta: Any
    speed: Any  # ω − ω*, per unit
    q_filtered: Any  # per unit


class VirtualSynchronousMachine(Controller):
    """T_a·dω/dt = p* − p − k_d·(ω − ω_grid) − k_ω·(ω − ω*), and |V| = V* + k_q·(q* − q̃).

    All is per unit of 3·E·i_max, E and the nominal frequency. It tracks any mode.

    Args:
        t_a: The mechanical time constant 2H, in seconds.
        k_d: Damping against the grid's frequency.
        k_omega: The inverse of the frequency droop: 20 is 5%.
        k_q: Voltage droop.
        omega_c: Cut-off of the filter on q, in rad/s.
    """

    not_tuned = ("t_a", "k_omega", "omega_c")  # inertia and droop are specifications
    t_a: Tensor
    k_d: Tensor
    k_omega: Tensor
    k_q: Tensor
    omega_c: Tensor

    def __init__(
        self,
        t_a: Value = 2.0,
        k_d: Value = 100.0,
        k_omega: Value = 20.0,
        k_q: Value = 0.05,
        omega_c: Value = 100.0,
    ) -> None:
        super().__init__()
        self.add_gain("t_a", t_a, "seconds")
        for name, gain in (("k_d", k_d), ("k_omega", k_omega), ("k_q", k_q)):
            self.add_gain(name, gain, "per unit", "zero or positive")
        self.add_gain("omega_c", omega_c, "rad/s")

    def start(self, signals: Signals) -> MachineState:
        return MachineState(signals.voltage.angle(), 0.0, signals.reference.q / signals.base("q"))

    def voltage(self, state: MachineState, signals: Signals) -> Phasor:
        shortfall = signals.reference.q / signals.base("q") - state.q_filtered
        size = torch.sqrt(signals.reference.v2) + self.k_q * signals.inverter.E * shortfall
        return Phasor.polar(size, state.delta)

    def rates(self, state: MachineState, signals: Signals) -> MachineState:
        omega = signals.inverter.omega
        surplus = (signals.reference.p - signals.p) / signals.base("p")
        braking = self.k_d * (state.speed - signals.grid_speed / omega) + self.k_omega * state.speed
        return MachineState(
            delta=omega * state.speed,
            speed=(surplus - braking) / self.t_a,
            q_filtered=self.omega_c * (signals.q / signals.base("q") - state.q_filtered),
        )

    def scales(self, inverter: Plant) -> MachineState:
        return MachineState(0.1, 0.01, 1.0)

    def bandwidth(self) -> Tensor:
        return torch.maximum(self.omega_c, (self.k_d + self.k_omega) / self.t_a)
