"""The virtual synchronous machine: droop with the inertia of a swing equation."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffinv.controllers.base import Controller
from diffinv.controllers.droop import BASES, base_power
from diffinv.controllers.signals import Signals
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant, plant_values
from diffinv.values import Value, as_value, choose


class MachineState(NamedTuple):
    delta: Any
    speed: Any  # ω − ω*, per unit
    q_filtered: Any  # per unit


class VirtualSynchronousMachine(Controller):
    """T_a·dω/dt = p* − p − k_d·(ω − ω_grid) − k_ω·(ω − ω*), and |V| = V* + k_q·(q* − q̃).

    All is per unit of the base power, E and the nominal frequency. It tracks any mode.

    Args:
        t_a: The mechanical time constant 2H, in seconds.
        k_d: Damping against the grid's frequency.
        k_omega: The inverse of the frequency droop: 20 is 5%.
        k_q: Voltage droop.
        omega_c: Cut-off of the filter on q, in rad/s.
        base: The base power: the inverter's "rating", as in grid codes, or 3·E·i_max at its
            current "limit". They differ where `current_limit_pu` is not 1.
    """

    not_tuned = ("t_a", "k_omega", "omega_c")  # inertia and droop are specifications
    base = "limit"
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
        *,
        base: str = "limit",
    ) -> None:
        super().__init__()
        self.base = choose("base", base, BASES)
        self.add_gain("t_a", t_a, "seconds")
        for name, gain in (("k_d", k_d), ("k_omega", k_omega), ("k_q", k_q)):
            self.add_gain(name, gain, "per unit", "zero or positive")
        self.add_gain("omega_c", omega_c, "rad/s")

    @classmethod
    def from_percent(
        cls,
        inverter: Plant,
        frequency_droop: Value = 5.0,
        voltage_droop: Value = 5.0,
        *,
        base: str = "limit",
        **others: Any,
    ) -> VirtualSynchronousMachine:
        """Gains at which the base power moves frequency and voltage by those percentages."""
        plant_values(inverter)
        k_omega = 100 / as_value("frequency_droop", frequency_droop, "percent", "positive")
        k_q = as_value("voltage_droop", voltage_droop, "percent", "zero or positive") / 100
        return cls(k_omega=k_omega, k_q=k_q, base=base, **others)

    def _per_unit(self, power: Tensor, signals: Signals) -> Tensor:
        return power / base_power(signals.inverter, self.base)

    def start(self, signals: Signals) -> MachineState:
        q = self._per_unit(signals.reference.q, signals)
        return MachineState(signals.voltage.angle(), 0.0, q)

    def voltage(self, state: MachineState, signals: Signals) -> Phasor:
        shortfall = self._per_unit(signals.reference.q, signals) - state.q_filtered
        size = torch.sqrt(signals.reference.v2) + self.k_q * signals.inverter.E * shortfall
        return Phasor.polar(size, state.delta)

    def rates(self, state: MachineState, signals: Signals) -> MachineState:
        omega = signals.inverter.omega
        surplus = self._per_unit(signals.reference.p - signals.p, signals)
        braking = self.k_d * (state.speed - signals.grid_speed / omega) + self.k_omega * state.speed
        return MachineState(
            delta=omega * state.speed,
            speed=(surplus - braking) / self.t_a,
            q_filtered=self.omega_c * (self._per_unit(signals.q, signals) - state.q_filtered),
        )

    def scales(self, inverter: Plant) -> MachineState:
        return MachineState(0.1, 0.01, 1.0)

    def bandwidth(self) -> Tensor:
        return torch.maximum(self.omega_c, (self.k_d + self.k_omega) / self.t_a)
