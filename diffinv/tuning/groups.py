"""Scenarios sorted by the set of gains that they use, and scored with a gradient for each.

Scenarios are independent, so when each has its own copy of the gains, one backward pass gives
the gradient of every scenario's peak.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffinv.tuning.objective import STABILITY, Objective, Scenarios, Scores, gradients, slack
from diffinv.tuning.unknowns import Unknowns
from diffinv.values import Batch

_TIGHTEST = 32  # limits of each group that enter its model
_ALWAYS_SLOPED, _FAR_OFF = ("peak current", STABILITY), 0.25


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
            self._coordinates([getattr(gain, side).log() for gain in gains])
            for side in ("start", "low", "high")
        )
        self.count = len(self.start)
        self._order = self._members().expand(batch.shape).reshape(-1).argsort(stable=True)
        self.hopeless = torch.zeros((1, 1), dtype=torch.bool)  # (G, M): these do not count

    def _coordinates(self, values: list[Tensor]) -> Tensor:
        """(G, n), from a tensor for each gain."""
        return torch.stack([value.reshape(-1) for value in values], -1)

    def _members(self) -> Tensor:
        """Each scenario's group."""
        return torch.arange(self.count).reshape(
            next(iter(self.unknowns.gains.values())).start.shape
        )

    def _copy(self, value: Tensor) -> Tensor:
        """A gain, once for each scenario."""
        return value.expand(self.batch.shape)

    def _limits(self, scores: Scores) -> list[tuple[Tensor, bool]]:
        """Each limit's excess, and whether it is near enough to earn a backward pass."""
        return [
            (excess, name in _ALWAYS_SLOPED or not (excess < -_FAR_OFF).all())
            for name, excess in zip(scores.limits, scores.excess, strict=True)
        ]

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

    def measure(
        self, x: Tensor, differentiate: bool | Callable[[Model], bool] = True
    ) -> tuple[Model, Tensor]:
        """The model at x, and which of the (G, M) scenarios ran.

        A function for `differentiate` sees the model without slopes, and says if it earns them.
        """
        copies = {
            name: self._copy(self.batch.tensor(value)).clone().requires_grad_()
            for name, value in self.values(x).items()
        }
        with torch.set_grad_enabled(bool(differentiate)):
            scores = self.objective.score(self.unknowns.applied(copies), self.cases)
            total = scores.loss.sum() * (1 if scores.loss.dim() else self.batch.size)
            limits, leaves = self._limits(scores), list(copies.values())
        ok = self._grouped(scores.ok)
        counted, loss = ok & ~self.hopeless, self._grouped(scores.loss.expand(self.batch.size))
        weights = self.objective.weights(loss, counted)
        value = (weights * loss.nan_to_num(0, 0, 0)).sum(1)
        failed = (~ok & ~self.hopeless).any(1) | ~counted.any(1)
        excess = self._grouped(torch.stack([each for each, _ in limits], 1))
        excess = torch.where(counted[..., None], excess, -1.0)
        excess, tightest = excess.flatten(1).topk(min(_TIGHTEST, excess[0].numel()))
        peaks = torch.where(self.hopeless, 0.0, self._grouped(scores.peak.reshape(-1)))
        flat = torch.zeros_like(x), x.new_zeros(*excess.shape, x.shape[1])
        model = Model(
            torch.where(failed, math.inf, value), peaks.amax(1), excess + self.slack, *flat
        )
        if not (differentiate(model) if callable(differentiate) else differentiate):
            return model, ok
        by_limit = [self._slopes((e if near else e.detach()).sum(), leaves) for e, near in limits]
        return model._replace(
            gradient=(weights[..., None] * self._slopes(total, leaves)).sum(1),
            slopes=torch.stack(by_limit, 2).flatten(1, 2).take_along_dim(tightest[..., None], 1),
        ), ok

    def _slopes(self, value: Tensor, copies: list[Tensor]) -> Tensor:
        pairs = zip(gradients(value, copies), copies, strict=True)
        by_gain = [
            (g * x).reshape(self.batch.size, x.shape[len(self.batch.shape) :].numel())
            for g, x in pairs
        ]
        return self._grouped(torch.cat(by_gain, -1))
