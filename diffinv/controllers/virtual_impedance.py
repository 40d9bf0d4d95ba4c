"""Threshold virtual impedance, the classical current limiter for grid-forming control."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from diffinv.controllers.base import Controller
from diffinv.controllers.signals import Signals
from diffinv.controllers.wrapper import Wrapper, faster
from diffinv.model.phasor import Phasor
from diffinv.values import Value


class VirtualImpedance(Wrapper):
    """V = V_ref − R_v·(1 + jσ)·I, with R_v = k·max(|I|² − I_th², 0).

    It softens faults, but promises no limit, and above the threshold it moves the steady state.

    Args:
        controller: The controller to wrap. It is kept as `inner`.
        k: Per unit, with the current in i_max and R_v in E/i_max.
        threshold: I_th, per unit of i_max.
        x_over_r: σ, the virtual impedance's X/R.
    """

    k: Tensor
    threshold: Tensor
    x_over_r: Tensor

    def __init__(
        self, controller: Controller, k: Value = 2.0, threshold: Value = 0.8, x_over_r: Value = 1.0
    ) -> None:
        super().__init__(controller)
        self.add_gain("k", k, "per unit", "zero or positive")
        self.add_gain("threshold", threshold, "per unit of i_max", "zero or positive")
        self.add_gain("x_over_r", x_over_r, "parts of one", "zero or positive")

    def _ohms(self, per_unit: Tensor, signals: Signals) -> Tensor:
        return per_unit * (self.k * signals.inverter.E / signals.inverter.i_max)

    def voltage(self, state: Any, signals: Signals) -> Phasor:
        load = signals.current.abs2() / signals.inverter.i_max**2
        resistance = self._ohms((load - self.threshold**2).relu(), signals)
        drop = signals.current * Phasor(resistance, self.x_over_r * resistance)
        return self.inner.voltage(state, signals) - drop

    def stiffness(self, state: Any, signals: Signals) -> Tensor:
        i_max, inductance = signals.inverter.i_max, signals.inductance
        speed = (signals.voltage - signals.holding_voltage).abs() / (inductance * i_max)
        # No step moves the current by more than 0.1 per unit, so this is as far as one can get.
        reach = signals.current.abs() / i_max + (1e-3 * speed).clamp(max=0.1)
        slope = torch.where(reach > self.threshold, 3 * reach**2 - self.threshold**2, 0.0)
        pole = self._ohms(slope, signals) * torch.sqrt(1 + self.x_over_r**2) / inductance
        return faster(torch.maximum(0.7 * pole, 10 * speed), self.inner.stiffness(state, signals))
