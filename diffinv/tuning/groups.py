"""Scenarios sorted by the set of gains that they use, and scored with a gradient for each.

Scenarios are independent, so when each has its own copy of the gains, one backward pass gives
the gradient of every scenario's peak.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffinv.tuning.objective import STABILITY, Objective, Scenarios, Scores, gradients, slack
from diffinv.tuning.unknowns import Unknowns
from diffinv.values import Batch

_TIGHTEST = 32  # limits of each group that enter its model
_ALWAYS_SLOPED, _FAR_OFF = ("loss", "peak current", STABILITY), 0.25


class Model(NamedTuple):
    """G groups at one point, with n gains each. The slopes are with respect to their logarithms."""

    loss: Tensor  # (G,); infinite if a scenario that counts has failed
    peak: Tensor  # (G,)
    excess: Tensor  # (G, K), the tightest first, counted from the aim
    gradient: Tensor  # (G, n)
    slopes: Tensor  # (G, K, n)

    def merged(self, chosen: Tensor, other: Model) -> Model:
        """The other's groups where chosen, and this one's elsewhere."""
        return Model(*(pick(chosen, new, old) for new, old in zip(other, self, strict=True)))


def pick(chosen: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return torch.where(chosen.reshape(-1, *[1] * (new.dim() - 1)), new, old)


class Groups:
    def __init__(
        self,
        objective: Objective,
        unknowns: Unknowns,
        cases: Scenarios,
        batch: Batch,
        distributed: bool,
    ) -> None:
        self.objective, self.unknowns, self.cases = objective, unknowns, cases
        self.batch, self.distributed, self.slack = batch, distributed, slack(batch.dtype)
        gains = list(unknowns.gains.values())
        self.start, self.low, self.high = (
            torch.stack([getattr(gain, side).reshape(-1).log() for gain in gains], -1)
            for side in ("start", "low", "high")
        )
        self.count = len(self.start)
        numbers = torch.arange(self.count).reshape(gains[0].start.shape)
        self._order = numbers.expand(batch.shape).reshape(-1).argsort(stable=True)
        self.hopeless = torch.zeros((1, 1), dtype=torch.bool)  # (G, M): these do not count

    def values(self, x: Tensor) -> dict[str, Tensor]:
        gains = self.unknowns.gains.items()
        return {name: gain.value(x[:, i]) for i, (name, gain) in enumerate(gains)}

    def _grouped(self, values: Tensor) -> Tensor:
        """From (B, ...) on the device to (G, M, ...) on the host, over all ranks."""
        values = values.detach().cpu()[self._order]
        if self.distributed:
            shards: list[Any] = [None] * torch.distributed.get_world_size()
            torch.distributed.all_gather_object(shards, values)
            values = torch.cat(shards)
        values = values.double() if values.is_floating_point() else values
        return values.reshape(self.count, -1, *values.shape[1:])

    def measure(self, x: Tensor, differentiate: bool = True) -> tuple[Model, Tensor]:
        """The model at x, and which of the (G, M) scenarios ran."""
        copies = {
            name: self.batch.tensor(value).expand(self.batch.shape).clone().requires_grad_()
            for name, value in self.values(x).items()
        }
        with torch.set_grad_enabled(differentiate):
            scores = self.objective.score(self.unknowns.applied(copies), self.cases)
            by_loss, *by_limit = self._slopes(scores, list(copies.values()))
        ok = self._grouped(scores.ok)
        counted, loss = ok & ~self.hopeless, self._grouped(scores.loss.expand(self.batch.size))
        weights = self.objective.weights(loss, counted)
        value = (weights * loss.nan_to_num(0, 0, 0)).sum(1)
        failed = (~ok & ~self.hopeless).any(1) | ~counted.any(1)
        excess = torch.where(counted[..., None], self._grouped(scores.excess.T), -1.0)
        excess, tightest = excess.flatten(1).topk(min(_TIGHTEST, excess[0].numel()))
        slopes = torch.stack(by_limit, 2).flatten(1, 2)
        peaks = torch.where(self.hopeless, 0.0, self._grouped(scores.run.peak_current.reshape(-1)))
        model = Model(
            torch.where(failed, math.inf, value),
            peaks.amax(1),
            excess + self.slack,
            (weights[..., None] * by_loss).sum(1),
            slopes.take_along_dim(tightest[..., None], 1),
        )
        return model, ok

    def _slopes(self, scores: Scores, copies: list[Tensor]) -> list[Tensor]:
        total = scores.loss.sum() * (1 if scores.loss.dim() else self.batch.size)
        slopes = []
        for name, excess in zip(("loss", *scores.limits), (total, *scores.excess), strict=True):
            # Each slope costs a backward pass, which a limit that is far off does not earn.
            idle = name not in _ALWAYS_SLOPED and bool((excess < -_FAR_OFF).all())
            value = excess.sum().detach() if idle else excess.sum()
            by_gain = zip(gradients(value, copies), copies, strict=True)
            slopes.append(self._grouped(torch.stack([(g * x).reshape(-1) for g, x in by_gain], -1)))
        return slopes
