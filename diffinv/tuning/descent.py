"""Adam with a penalty, for what is too large or too noisy for a trust region.

That is a network's weights, minibatches, and shared gains mixed with gains for each inverter.
The steps are in logarithms of gains and in the weights' own scale, so no rate needs choosing.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from diffinv.tuning.objective import Objective, Scenarios, Scores, gradients, slack
from diffinv.tuning.unknowns import Unknowns
from diffinv.values import Batch

_GAIN_RATE, _WEIGHT_RATE = 0.1, 0.01
_JUDGE_EVERY = 10  # iterations, when the scenarios that choose the answer are not trained on
_AIM = 50  # times the usual slack: a first-order method only hovers about its limits


class Descent:
    def __init__(
        self,
        objective: Objective,
        unknowns: Unknowns,
        batches: Iterator[Scenarios],
        judge: Scenarios | None,
        batch: Batch,
        iterations: int,
    ) -> None:
        self.objective, self.unknowns, self.batches = objective, unknowns, batches
        self.judge, self.batch, self.iterations = judge, batch, iterations
        gains, weights = unknowns.gains.values(), [w.reshape(-1) for w in unknowns.weights.values()]

        def flat(side: str, of_weights: float | None) -> Tensor:
            rest = [w if of_weights is None else torch.full_like(w, of_weights) for w in weights]
            return torch.cat([getattr(gain, side).reshape(-1).log() for gain in gains] + rest)

        self.start, self.low, self.high = (
            flat("start", None),
            flat("low", -math.inf),
            flat("high", math.inf),
        )
        self.rates = torch.where(self.low.isfinite(), _GAIN_RATE, _WEIGHT_RATE).double()

    def begin(self) -> None:
        zero = torch.zeros_like(self.start)
        self.state = dict.fromkeys(("x", "sound", "best"), self.start)
        self.state |= dict.fromkeys(("gradient", "mean", "square"), zero)
        scalars = {"count": 0, "pace": 1, "penalty": 10, "loss": math.inf, "peak": math.inf}
        self.state |= {name: zero.new_tensor(value) for name, value in scalars.items()}
        self.state["rank"] = zero.new_full((3,), math.inf)
        self._measure()

    def iterate(self) -> bool:
        state = self.state
        state["count"] = count = state["count"] + 1
        state["mean"] = 0.8 * state["mean"] + 0.2 * state["gradient"]
        state["square"] = 0.95 * state["square"] + 0.05 * state["gradient"] ** 2
        mean, square = state["mean"] / (1 - 0.8**count), state["square"] / (1 - 0.95**count)
        cooling = 0.01 + 0.99 * math.cos(math.pi / 2 * float(count) / self.iterations) ** 2
        pace = state["pace"] * cooling * min(1.0, float(count) / 5)
        step = pace * self.rates * mean / (square.sqrt() + 1e-12)
        state["x"] = (state["x"] - step).clamp(self.low, self.high)
        self._measure()
        return True

    def _measure(self) -> None:
        state, cases = self.state, next(self.batches)
        x = state["x"].clone().requires_grad_()
        scores = self._score(x, cases)
        if not scores.ok.all() and not torch.equal(x, state["sound"]):
            with torch.no_grad():
                before = self._score(state["sound"], cases)
            if (before.ok & ~scores.ok).any():  # the step is to blame, not the scenario
                state |= {"x": state["sound"], "pace": state["pace"] / 2, "mean": 0 * state["mean"]}
                return
        losses = scores.loss.expand(scores.ok.shape)
        loss = (self.objective.weights(losses.detach(), scores.ok) * losses).sum()
        broken = (scores.excess + _AIM * slack(self.batch.dtype)).relu() * scores.ok
        merit = loss / (loss.detach().abs() + 1e-30)
        merit = merit + float(state["penalty"]) * (broken.max() + broken.amax(0).mean())
        [gradient] = gradients(merit, [x])
        # Only the direction counts, so one violent minibatch cannot stall the steps after it.
        state["gradient"] = gradient / gradient.norm().clamp(min=1e-30)
        growth = 1.15 if scores.broken().any() else 1.0
        state["penalty"] = (state["penalty"] * growth).clamp(max=1e3)
        state["sound"], state["pace"] = state["x"], (1.05 * state["pace"]).clamp(max=1.0)
        state["loss"], state["peak"] = x.new_tensor(self.objective.summary(scores))
        count = int(state["count"])
        if self.judge is None:
            self._consider(scores)
        elif count % _JUDGE_EVERY == 0 or count == self.iterations:
            with torch.no_grad():
                self._consider(self._score(state["x"], self.judge))

    def _consider(self, scores: Scores) -> None:
        """Keep the best so far: the fewest failures, then the least excess, then the least loss."""
        losses = scores.loss.detach().expand(scores.ok.shape)
        rank = [
            float((~scores.ok).sum()),
            float(scores.excess.detach().max()) if scores.broken().any() else 0.0,
            float((self.objective.weights(losses, scores.ok) * losses).sum()),
        ]
        if rank < self.state["rank"].tolist():
            self.state |= {"rank": self.start.new_tensor(rank), "best": self.state["x"]}

    def _score(self, x: Tensor, cases: Scenarios) -> Scores:
        values = {name: self.batch.tensor(value) for name, value in self._values(x).items()}
        return self.objective.score(self.unknowns.applied(values), cases)

    def _values(self, x: Tensor) -> dict[str, Tensor]:
        gains, weights = self.unknowns.gains, self.unknowns.weights
        sizes = [gain.start.numel() for gain in gains.values()]
        parts = iter(x.split(sizes + [w.numel() for w in weights.values()]))
        values = {name: gain.value(next(parts)) for name, gain in gains.items()}
        return values | {name: next(parts).view_as(w) for name, w in weights.items()}

    def metrics(self) -> tuple[float, float]:
        return float(self.state["loss"]), float(self.state["peak"])

    def values(self) -> dict[str, Tensor]:
        return self._values(self.state["x"])

    def answer(self) -> dict[str, Tensor]:
        return self._values(self.state["best"])

    def snapshot(self) -> dict[str, Tensor]:
        return dict(self.state)

    def restore(self, saved: dict[str, Any]) -> None:
        self.state = saved
        self.batches = itertools.islice(self.batches, int(saved["count"]) + 1, None)
