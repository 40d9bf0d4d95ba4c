"""Dispatchable virtual oscillator control, in polar form."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffinv.controllers.base import Controller
from diffinv.controllers.signals import Signals
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant
from diffinv.values import Value


class OscillatorState(NamedTuple):
    delta: Any
    magnitude: Any


class DVOC(Controller):
    """d|V|/dt = η·|V|·(Δp·cos κ + Δq·sin κ + α·(1 − V²/V*²)); dδ/dt = η·(Δp·sin κ − Δq·cos κ).

    Per unit, Δp = p*/V*² − p/V², and Δq alike. It tracks any mode.

    Args:
        eta: The synchronising gain, in rad/s for one per unit of power.
        alpha: The weight of the voltage's own regulation.
        kappa: The line's impedance angle, in radians. The default is the inverter's own.
    """

    not_tuned = ("kappa",)
    eta: Tensor
    alpha: Tensor
    kappa: Tensor | None

    def __init__(self, eta: Value = 3.0, alpha: Value = 5.0, kappa: Value | None = None) -> None:
        super().__init__()
        self.add_gain("eta", eta, "rad/s per unit")
        self.add_gain("alpha", alpha, "per unit", "zero or positive")
        if kappa is None:
            self.kappa = None
        else:
            self.add_gain("kappa", kappa, "radians", "finite")

    def start(self, signals: Signals) -> OscillatorState:
        return OscillatorState(signals.voltage.angle(), signals.voltage.abs())

    def voltage(self, state: OscillatorState, signals: Signals) -> Phasor:
        return Phasor.polar(state.magnitude, state.delta)

    def rates(self, state: OscillatorState, signals: Signals) -> OscillatorState:
        reference, v2 = signals.reference, state.magnitude * state.magnitude
        if self.kappa is None:
            impedance = signals.inverter.branch().impedance
            line = impedance / torch.sqrt(impedance.abs2())
        else:
            line = Phasor.polar(1.0, self.kappa)
        miss = Phasor(reference.p, reference.q) / reference.v2 - Phasor(signals.p, signals.q) / v2
        miss = miss * (signals.base("v2") / signals.base("p"))
        regulation = self.alpha * (1 - v2 / reference.v2)
        return OscillatorState(
            delta=self.eta * miss.cross(line),
            magnitude=self.eta * state.magnitude * (miss.dot(line) + regulation),
        )

    def scales(self, inverter: Plant) -> OscillatorState:
        return OscillatorState(0.1, 0.1 * inverter.E)

    def bandwidth(self) -> Tensor:
        return 2 * self.eta * self.alpha
