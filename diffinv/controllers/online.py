"""The online projected-gradient controller of arXiv 2603.17135."""

from __future__ import annotations

import torch
from torch import Tensor

from diffinv.controllers.base import Controller
from diffinv.controllers.signals import Signals
from diffinv.model.phasor import Phasor, safe_divide
from diffinv.model.plant import Plant
from diffinv.projection.quadratic import PerUnit
from diffinv.values import Value, as_number

_ITERATIONS = 36  # of a contraction by about a half


class OnlineGradient(Controller):
    """Once a period, one projected gradient step on the SDP from the measured current.

    With W = (x, 1)·(x, 1)ᵀ, it projects W − a·((y₁ − y₁*)·M₁ + (y₂ − y₂*)·M₂ + ρ·I) onto the SDP's
    feasible set, and holds the voltage of the least current with that matrix's outputs. Each
    commanded current is safe, so it needs no projected setpoint. It tracks any mode.

    Args:
        step_size: a, per unit.
        rho: The weight of the trace term, per unit. It biases the outputs by about as much.
        period: In seconds, one for the whole batch.
    """

    not_tuned = ("rho",)
    step_size: Tensor
    rho: Tensor

    def __init__(self, step_size: Value = 1.0, rho: Value = 1e-3, period: float = 0.01) -> None:
        super().__init__()
        self.add_gain("step_size", step_size, "per unit")
        self.add_gain("rho", rho, "per unit", "zero or positive")
        self.period = as_number("period", period, "seconds")

    def start(self, signals: Signals) -> Phasor:
        return signals.voltage

    def voltage(self, state: Phasor, signals: Signals) -> Phasor:
        return state

    def rates(self, state: Phasor, signals: Signals) -> tuple[float, float]:
        return 0.0, 0.0

    def update(self, state: Phasor, signals: Signals) -> Phasor:
        branch = signals.branch
        units = PerUnit.of(signals.mode, branch)
        quadratic, x = units.map, signals.current / units.rotation
        miss = (quadratic(x) - units.from_si(signals.reference.setpoint)) * self.step_size
        shift = quadratic.a.dot(miss) + self.step_size * self.rho
        w, trace = nearest_matrix(x, shift, x - quadratic.transposed(miss) / 2)
        least, _ = quadratic.least_current(quadratic.a * trace + quadratic.linear(w))
        return branch.voltage(units.rotation * _into_disc(least))

    def scales(self, inverter: Plant) -> Phasor:
        return Phasor(inverter.E, inverter.E)


def _into_disc(x: Phasor) -> Phasor:
    return x / torch.sqrt(x.abs2().clamp(min=1.0))


def nearest_matrix(x: Phasor, shift: Tensor, column: Phasor) -> tuple[Phasor, Tensor]:
    """Project [[x·xᵀ − shift·I, column], [·, 1]] onto the SDP's set, in the Frobenius norm.

    Returns the last column w of the result, and the trace of its upper block w·wᵀ + S. For a
    given w the best S ⪰ 0 is a closed form, which leaves a well-conditioned convex problem in w
    for Nesterov's method. A symmetric 2×2 matrix is held as a mean and a phasor: its eigenvalues
    are the mean ± the phasor's length.
    """

    def remainder(w: Phasor) -> tuple[Tensor, Tensor, Phasor]:
        """tr S, and the multiplier of S ⪰ 0 as a mean and a phasor."""
        mean, skew = (x.abs2() - w.abs2()) / 2 - shift, (x * x - w * w) / 2
        spread, room = skew.abs(), (1 - w.abs2()).relu()
        cut = torch.maximum(mean + spread - room, mean - room / 2).relu()
        upper, lower = (mean + spread - cut).relu(), (mean - spread - cut).relu()
        kept = torch.where(lower > 0, 1.0, safe_divide(upper, 2 * spread))
        return upper + lower, (upper + lower) / 2 + cut - mean, skew * (kept - 1)

    w = ahead = _into_disc(x)
    for _ in range(_ITERATIONS):
        _, mean, skew = remainder(ahead)
        gradient = ahead * (1 + mean) + skew * ahead.conj() - column
        new = _into_disc(ahead - gradient / (4 + 2 * mean))
        w, ahead = new, _into_disc(new + (new - w) * 0.33)
    return w, w.abs2() + remainder(w)[0]
