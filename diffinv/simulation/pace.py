"""Measure a loop's fastest rate along a run, and shorten the steps where they were too long.

Now and then, and more often after an event, an engine *looks*: it finds the spectral radius of the
loop's Jacobian by power iteration on differences. Looking changes no step. A scenario whose steps
proved too long runs again, with that rate as an input. Error control keeps an adaptive run's
values right, so that is watched only for the sake of a gradient.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from diffinv.controllers.firmware import Firmware
from diffinv.simulation.loop import Instant, Loop
from diffinv.simulation.problem import Problem
from diffinv.simulation.scores import Outcome, Status
from diffinv.values import anywhere, readable

WARM_UP, MEASURED = 3, 8  # iterations of a look
WORTH_MEASURING = 0.5  # h·|λ|, as the warm-up has it
FIRST_GAP, GAP_GROWTH, LONGEST_GAP = 4, 4, 512  # steps between looks
FREE_LOOKS, STEPS_PER_LOOK = 32, 128  # so a recording's many events cost no more than a few
# Past the first h·|λ|, the fixed rule's gradient has the wrong sign; the second nears instability.
FIXED_LIMIT, ADAPTIVE_LIMIT = 1.6, 2.8
_MOST_RERUNS = 3
logger = logging.getLogger("diffinv")


def watched_states(loop: Loop) -> int:
    """How many leading states can be too fast. Between its samples, firmware is the plant alone."""
    return 0 if isinstance(loop.controller, Firmware) else len(loop.names)


class Look:
    """Power iteration, on tensors or on a kernel's nodes, with each state in units of its size."""

    def __init__(self, state: Sequence[Any], sizes: Sequence[Any], dtype: torch.dtype) -> None:
        eps = torch.finfo(dtype).eps
        sizes = [abs(size) + abs(x) for x, size in zip(state, sizes, strict=True)]
        self.first = [math.sin(1 + 2.4 * i) / len(state) for i in range(len(state))]
        # A loop at rest often lies just on a kink, where differences say nothing.
        aside = (eps**0.4 * math.cos(2 + 1.7 * i) for i in range(len(state)))
        self.base = [x + size * share for x, size, share in zip(state, sizes, aside, strict=True)]
        self.nudges = [size * eps**0.6 for size in sizes]

    def nudged(self, direction: Sequence[Any]) -> list[Any]:
        return [x + n * v for x, n, v in zip(self.base, self.nudges, direction, strict=True)]

    def turned(self, rates: Sequence[Any], at_base: Sequence[Any]) -> tuple[list[Any], Any]:
        """The next direction, and how much the last one grew, in 1/s."""
        image = [(new - old) / n for new, old, n in zip(rates, at_base, self.nudges, strict=False)]
        growth = sum(map(abs, image))
        return [x / growth for x in image], growth


class Watch:
    """The torchdiffeq engine's looks. `fastest` is the highest rate that was too fast, or zero."""

    def __init__(self, problem: Problem, noisy: bool) -> None:
        self.settings, like = problem.settings, problem.tensors["state.0"].detach()
        self.fastest = torch.zeros_like(like)
        wanted = self.settings.rtol is None or torch.is_grad_enabled()
        known = wanted and not noisy and readable(like) is not None
        self.states = watched_states(problem.loop) if known else 0
        self.index = torch.full_like(like, -1, dtype=torch.int64)
        self.steps = self.due = self.gap = self.looks = self.index + 1

    def enter(self, index: Tensor) -> None:
        if self.states:
            fresh = (index != self.index) & (self.looks < FREE_LOOKS + self.steps // STEPS_PER_LOOK)
            self.index, self.due = index, torch.where(fresh, 0, self.due)
            self.gap = torch.where(fresh, FIRST_GAP, self.gap)

    def after_step(self, instant: Instant, moved: Tensor) -> None:
        if not self.states:
            return
        self.steps = self.steps + moved
        due = moved & (self.steps >= self.due)
        if anywhere(due):
            self.due, self.looks = (
                torch.where(due, self.steps + self.gap, self.due),
                self.looks + due,
            )
            self.gap = torch.where(due, (GAP_GROWTH * self.gap).clamp(max=LONGEST_GAP), self.gap)
            rate = self._look(instant, due).detach()
            self.fastest = torch.where(rate > self.fastest, rate, self.fastest)

    def _look(self, instant: Instant, due: Tensor) -> Tensor:
        count, state = self.states, instant.state
        look = Look(state[:count], instant.sizes()[:count], state[0].dtype)
        if self.settings.rtol is not None:
            h, limit = instant.longest_step(), ADAPTIVE_LIMIT
        else:
            h, limit = torch.full_like(state[0], self.settings.dt), FIXED_LIMIT
            if (stiffness := instant.stiffness()) is not None:
                h = h / (h * stiffness).ceil().clamp(min=1)

        def rates(own: list[Tensor]) -> list[Tensor]:
            return instant.loop.at([*own, *state[count:]], instant.segment, instant.elapsed).rates()

        at_base, direction, reaches = rates(look.base), look.first, []
        for i in range(1, WARM_UP + MEASURED + 1):
            direction, growth = look.turned(rates(look.nudged(direction)), at_base)
            reaches.append(h * growth)
            if i == WARM_UP:
                due = due & (reaches[-1] * reaches[-2] > WORTH_MEASURING**2)
                if not anywhere(due):
                    return self.fastest
        reach = torch.stack(reaches[WARM_UP:]).prod(0) ** (1 / MEASURED)
        return torch.where(due & (reach > limit), reach / h, 0.0)


def refined(problem: Problem, outcome: Outcome, run: Callable[[Problem], Outcome]) -> Outcome:
    """The outcome on steps that are short enough. A scenario that failed is left as it is."""
    dt, floor = problem.settings.dt, None
    for reruns in range(_MOST_RERUNS + 1):
        if not anywhere(outcome.fastest):
            break
        rate = torch.where(outcome.status == Status.OK, outcome.fastest.detach(), 0.0)
        if not anywhere(rate):
            break
        name = type(problem.loop.controller).__name__
        if reruns == _MOST_RERUNS:
            logger.warning(
                "However short the steps, this %s is too fast for them, as a root or a switch is "
                "near zero. Its gradient is not to be trusted; smooth it, or give it a period.",
                name,
            )
            break
        if problem.settings.rtol is None:
            logger.info("This %s is too fast for dt = %g s, so steps are split.", name, dt)
            # A power of two, on which the engines agree; half a part less keeps clear of ties.
            rate = (torch.exp2(torch.log2(rate * dt).ceil()) - 0.5).relu() / dt
        floor = rate if floor is None else torch.maximum(rate, floor)
        tables = {"segment.fastest": floor.expand(len(problem.whole) - 1, -1)}
        outcome = run(problem.with_tensors(tables))
    return outcome
