"""Sequential quadratic programming in a trust region, for each set of gains by itself.

The merit is the logarithm of the loss plus a penalty on the worst broken limit. A step that does
not lower it, one that diverges included, is undone, and the region shrinks.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from diffinv.tuning.groups import Groups, Model, pick
from diffinv.tuning.subproblem import best_step

_FIRST_RADIUS, _SMALLEST_RADIUS = 0.7, 1e-5
_FIRST_PENALTY, _LARGEST_PENALTY = 10.0, 1e5
_FIRST_CURVATURE = 0.1
_SCALE = 1e-3  # of the loss: below it, the merit is no longer a logarithm
_SCAN_POINTS = 16


@dataclass
class _State:
    x: Tensor
    hessian: Tensor
    radius: Tensor
    penalty: Tensor
    bend: Tensor  # by how much the last trial broke the limits more than predicted
    scale: Tensor  # of the loss
    best: Tensor  # the best x that met the limits
    best_loss: Tensor
    done: Tensor
    scanned: Tensor


class TrustRegion:
    def __init__(self, groups: Groups) -> None:
        self.groups = groups

    def begin(self) -> None:
        x = self.groups.start
        self.model, ok = self.groups.measure(x)
        one, n = torch.ones(len(x), dtype=x.dtype), x.shape[1]
        self.state = _State(
            x=x,
            hessian=_FIRST_CURVATURE * torch.eye(n, dtype=x.dtype).repeat(len(x), 1, 1),
            radius=_FIRST_RADIUS * one,
            penalty=_FIRST_PENALTY * one,
            bend=0 * one,
            scale=one,
            best=x,
            best_loss=math.inf * one,
            done=one < 0,
            scanned=torch.tensor(False),
        )
        if not ok.all():
            self._scan(ok)
        size = self.model.loss.abs()
        self.state.scale = torch.where(size.isfinite() & (size > 0), _SCALE * size, 1e-12)
        self.state.done = ~size.isfinite()
        self._remember(self.state.x, self.model)

    def iterate(self) -> bool:
        """Take one step. Returns False, having taken none, when there is none left to take."""
        self._rescale()
        state, model = self.state, self.model
        gradient = self._gradient(model)
        step, duals = self._step(gradient)
        predicted = self._violation(model.excess[:, 0]) - self._violation(self._after(step))
        curvature = (step[:, None, :] @ state.hessian @ step[..., None]).reshape(-1)
        predicted = state.penalty * predicted - (gradient * step).sum(1) - curvature / 2
        length = step.abs().amax(1)
        corrected = state.bend > 0
        state.done = state.done | (~corrected & ((predicted < 1e-6) | (length < 1e-7)))
        if state.done.all():
            return not state.scanned and bool(state.best_loss.isinf().any()) and self._scan()

        x = pick(state.done, state.x, state.x + step).clamp(self.groups.low, self.groups.high)

        def judged(trial: Model) -> tuple[Tensor, Tensor]:
            gained = self._merit(model) - self._merit(trial)
            return gained, ~state.done & (gained > 0) & (gained > 0.05 * predicted)

        # A step that is undone needs no backward pass.
        trial, _ = self.groups.measure(x, lambda trial: bool(judged(trial)[1].any()))
        self._remember(x, trial)
        gained, accepted = judged(trial)
        # A good step along a curved limit leaves it; try once more, allowing for the bend.
        bend = trial.excess[:, 0] - self._after(step)
        retry = (
            ~accepted & ~corrected & trial.loss.isfinite() & (trial.excess[:, 0] > 0) & (bend > 0)
        )
        state.bend = torch.where(retry, bend, 0.0)
        grown = torch.where(gained > 0.6 * predicted, 2 * length, 0.0).clamp(min=state.radius)
        shrunk = torch.where(retry, state.radius, 0.4 * torch.minimum(length, state.radius))
        state.radius = torch.where(
            accepted, grown.clamp(max=2.0), shrunk.where(~corrected, 0.3 * state.radius)
        )
        state.done = state.done | (state.radius < _SMALLEST_RADIUS)

        pull = duals.sum(1, keepdim=True) * (trial.slopes[:, 0] - model.slopes[:, 0])
        change = self._gradient(trial) - gradient + pull
        state.hessian = pick(accepted, _bfgs(state.hessian, step, change), state.hessian)
        state.x, self.model = pick(accepted, x, state.x), model.merged(accepted, trial)
        return True

    def _rescale(self) -> None:
        """Start the model afresh where the loss has fallen so far that it would seem flat."""
        state, loss = self.state, self.model.loss
        fallen = (loss > 0) & (loss < state.scale) & (self.model.excess[:, 0] < 0.1)
        first = _FIRST_CURVATURE * torch.eye(state.x.shape[1], dtype=loss.dtype)
        state.scale = torch.where(fallen, _SCALE * loss, state.scale)
        state.hessian = pick(fallen, first.expand_as(state.hessian), state.hessian)

    def _step(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        state, model, radius = self.state, self.model, self.state.radius[:, None]
        low = torch.maximum(self.groups.low - state.x, -radius)
        high = torch.minimum(self.groups.high - state.x, radius)
        excess = model.excess + state.bend[:, None]

        def solve(penalty: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            step, duals = best_step(
                gradient, state.hessian, excess, model.slopes, penalty, low, high
            )
            return step, duals, self._violation(self._after(step) + state.bend)

        step, duals, left = solve(state.penalty)
        if (left[~state.done] > 1e-8).any():
            # Raise the penalty until the step gives the limits most of what it could give them.
            least = solve(torch.full_like(left, _LARGEST_PENALTY))[2]
            enough = least + 0.1 * (self._violation(excess[:, 0]) - least).clamp(min=0) + 1e-8
            # A long step may still cross a limit that is nearly flat, as a peak near i_max is.
            enough = enough + 1e-3 * step.abs().amax(1)
            while (
                weak := ~state.done & (left > enough) & (state.penalty < _LARGEST_PENALTY)
            ).any():
                state.penalty = torch.where(weak, 10 * state.penalty, state.penalty)
                step, duals, left = solve(state.penalty)
        return step, duals

    def _scan(self, ran: Tensor | None = None) -> bool:
        """Look all over the bounds for a start that runs, or that breaks the limits less."""
        state, groups = self.state, self.groups
        sobol = torch.quasirandom.SobolEngine(state.x.shape[1])
        shares = sobol.draw(_SCAN_POINTS - 1, dtype=torch.float64)
        points = [groups.low + s * (groups.high - groups.low) for s in (*shares, 1.0)]
        if ran is not None:  # a scenario that runs nowhere must not spoil its group
            for x in points:
                ran = ran | groups.measure(x, differentiate=False)[1]
            groups.hopeless = ~ran
            self.model = groups.measure(state.x)[0]
        least, start = self._distance(self.model), state.x
        needy = self.model.loss.isinf() if ran is not None else state.best_loss.isinf()
        for x in points if needy.any() else []:
            distance = self._distance(groups.measure(x, differentiate=False)[0])
            closer = needy & (distance < least)
            least, start = torch.where(closer, distance, least), pick(closer, x, start)
        moved = (start != state.x).any(1)
        state.x, state.done, state.scanned = start, state.done & ~moved, torch.tensor(True)
        state.radius = torch.where(moved, _FIRST_RADIUS, state.radius)
        if moved.any():
            self.model = groups.measure(start)[0]
            self._remember(start, self.model)
        return bool(moved.any())

    def _remember(self, x: Tensor, model: Model) -> None:
        state = self.state
        better = (model.excess[:, 0] <= self.groups.slack + 1e-13) & (model.loss < state.best_loss)
        state.best = pick(better, x, state.best)
        state.best_loss = torch.where(better, model.loss, state.best_loss)

    def _after(self, step: Tensor) -> Tensor:
        return (self.model.excess + (self.model.slopes * step[:, None, :]).sum(-1)).amax(1)

    @staticmethod
    def _violation(excess: Tensor) -> Tensor:
        return excess.clamp(min=0)

    @staticmethod
    def _distance(model: Model) -> Tensor:
        return torch.where(model.loss.isfinite(), model.excess[:, 0], math.inf)

    def _merit(self, model: Model) -> Tensor:
        # asinh is a logarithm that also takes a user's loss through zero.
        level = torch.asinh(model.loss / self.state.scale)
        return level + self.state.penalty * self._violation(model.excess[:, 0])

    def _gradient(self, model: Model) -> Tensor:
        return model.gradient / torch.hypot(model.loss, self.state.scale)[:, None]

    def metrics(self) -> tuple[float, float]:
        finite = self.model.loss[self.model.loss.isfinite()]
        return float(finite.mean()) if len(finite) else math.inf, float(self.model.peak.max())

    def values(self) -> dict[str, Tensor]:
        return self.groups.values(self.state.x)

    def answer(self) -> dict[str, Tensor]:
        state = self.state
        return self.groups.values(pick(state.best_loss.isfinite(), state.best, state.x))

    def snapshot(self) -> dict[str, Tensor]:
        state = {field.name: getattr(self.state, field.name) for field in fields(_State)}
        return state | self.model._asdict() | {"hopeless": self.groups.hopeless}

    def restore(self, saved: dict[str, Any]) -> None:
        self.state = _State(**{field.name: saved[field.name] for field in fields(_State)})
        self.model = Model(*(saved[name] for name in Model._fields))
        self.groups.hopeless = saved["hopeless"]


def _bfgs(hessian: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """With Powell's damping, which keeps the matrix positive definite."""
    pushed = (hessian @ step[..., None])[..., 0]
    expected, found = ((step * v).sum(1, keepdim=True) for v in (pushed, change))
    mix = torch.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1.0)
    change = mix * change + (1 - mix) * pushed

    def outer(v: Tensor) -> Tensor:
        return v[:, :, None] * v[:, None, :] / (step * v).sum(1)[:, None, None]

    updated = hessian - outer(pushed) + outer(change)
    sound = updated.isfinite().all(-1).all(-1) & (updated.abs().amax((1, 2)) < 1e4)
    return pick(sound, updated, hessian)
