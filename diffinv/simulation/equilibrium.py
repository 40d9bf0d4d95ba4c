"""The state in which a closed loop rests, and its linearisation there."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Collection

import torch
from torch import Tensor

from diffinv.controllers.firmware import is_firmware
from diffinv.simulation.loop import Instant
from diffinv.simulation.problem import Problem
from diffinv.values import anywhere, is_plain

_MOST_ITERATIONS = 40
_COUNTER = re.compile(r"^(generator|countdown)\.\d$")


class Rest:
    """A problem's first segment, with the state as one (B, S) tensor in units of its own size."""

    def __init__(self, problem: Problem) -> None:
        self.period, differentiable = problem.loop.controller.period, torch.is_grad_enabled()
        names = problem.loop.names
        # The Jacobian needs autograd, which refuses tensors made in inference mode.
        with torch.inference_mode(False), torch.set_grad_enabled(differentiable):
            copies = {name: x.clone() for name, x in problem.tensors.items() if x.is_inference()}
            problem = problem.with_tensors(copies)
            self.loop = dataclasses.replace(problem.equations(), cost=None, costs=(), gauges=())
            self.segment, state = problem.segment(0), list(problem.group("state").values())
            # Firmware's counters never rest. At zero the noise is off, and every update is due.
            firmware = is_firmware(self.loop.controller)
            self.counts = [firmware and bool(_COUNTER.search(name)) for name in names]
            state = [0 * x if counts else x for x, counts in zip(state, self.counts, strict=False)]
            instant = self.loop.at(state, self.segment, self.segment.start)
            self.sizes = torch.stack(instant.sizes(), -1).detach()
            self.guess = torch.stack(state, -1) / self.sizes

    def _at(self, x: Tensor) -> Instant:
        return self.loop.at((x * self.sizes).unbind(-1), self.segment, self.segment.start)

    def rates(self, x: Tensor) -> Tensor:
        return torch.stack(self._at(x).rates(), -1) / self.sizes

    def updated(self, x: Tensor) -> Tensor:
        state = zip(self._at(x).updated(), self.counts, strict=True)
        return torch.stack([0 * y if counts else y for y, counts in state], -1) / self.sizes

    def residual(self, x: Tensor) -> Tensor:
        """For a sampled loop, the midpoint rule over one period, from an update back to x."""
        if self.period is None:
            return self.rates(x)
        after = self.updated(x)
        return self.rates((x + after) / 2) + (after - x) / self.period

    def solve(self) -> tuple[Tensor, Tensor]:
        """The equilibrium near the guess, with its implicit gradient, and where one was found."""
        x = self.guess.detach()
        tolerance = torch.finfo(x.dtype).eps ** 0.5
        for _ in range(_MOST_ITERATIONS):
            with torch.no_grad():
                slopes, residual = jacobian(self.residual, x).nan_to_num(0, 0, 0), self.residual(x)
                rows = slopes.abs().amax(-1).clamp(min=1.0)
                # A pseudo-inverse, because a state that nothing reads makes the slopes singular.
                inverse = torch.linalg.pinv(slopes / rows[..., None]) / rows[..., None, :]
                error = (residual / rows).abs().amax(-1)
                step = (inverse @ residual.nan_to_num(0, 0, 0)[..., None])[..., 0]
                length = step.abs().amax(-1, keepdim=True)
                x = x - step / length.clamp(min=1.0)
            if not anywhere((length[..., 0] > tolerance) | (error > tolerance)):
                break
        found = (error < tolerance) & (length[..., 0] < 10 * tolerance)
        x = torch.where(found[:, None], x, self.guess.detach())
        nudge = (inverse @ self.residual(x).nan_to_num(0, 0, 0)[..., None])[..., 0]
        return x - (nudge - nudge.detach()), found


def jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """(B, S, S), for a function that treats each row of x by itself."""
    differentiable = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        x = x if differentiable and x.requires_grad else x.detach().clone().requires_grad_()
        x = x.view_as(x)
        rows = [
            torch.autograd.grad(y.sum(), x, retain_graph=True, create_graph=differentiable)[0]
            for y in (function(x) + 0 * x).unbind(-1)
        ]
    return torch.stack(rows, -2)


def sound_part(problem: Problem) -> tuple[Problem, Tensor]:
    """The scenarios whose loop can be evaluated at its start, and their indices."""
    with torch.no_grad():
        rest = Rest(problem)
        chosen = torch.nonzero(rest.residual(rest.guess).isfinite().all(-1))[:, 0]
    return problem.subset(chosen), chosen


def settled(problem: Problem, keep: Collection[str] = ()) -> Problem:
    """Start where the loop really rests, for a plant that differs from the believed inverter.

    A loop with no such state nearby starts where the controller believes that it rests. The
    states named in `keep` stay as they are.
    """
    if not is_plain(problem.tensors["state.0"]):
        return problem
    part, chosen = sound_part(problem)
    rest = Rest(part)
    x, found = rest.solve()
    columns = (torch.where(found[:, None], x, rest.guess) * rest.sizes).unbind(-1)
    return problem.with_tensors(
        {
            f"state.{i}": problem.tensors[f"state.{i}"].index_copy(0, chosen, columns[i])
            for i, name in enumerate(problem.loop.names)
            if name not in keep and not rest.counts[i]
        }
    )
