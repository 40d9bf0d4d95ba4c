"""The torchdiffeq engine: any controller, any device, derivatives of any order.

Time is cut into short stretches. Each is a call of its own to `odeint`, whose cost for a gradient
grows with the square of its outputs, and most are recomputed in the backward pass.
"""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffinv.recompute import recomputed
from diffinv.simulation.habits import Habits, habits_of
from diffinv.simulation.integrator import Integrator, Leg, Progress, TooManyStepsError
from diffinv.simulation.loop import SAMPLED
from diffinv.simulation.pace import Watch
from diffinv.simulation.problem import Problem
from diffinv.simulation.scores import LARGEST_STATE, Outcome, Status, Tally
from diffinv.simulation.settings import clock
from diffinv.simulation.ticks import tie
from diffinv.simulation.times import Array
from diffinv.values import anywhere, is_plain, readable

_STRETCH = 32
_GRAPH_BYTES = 2**28  # of a user's controller; past them, stretches are recomputed


def run(problem: Problem) -> Outcome:
    problem = _as_it_is_now(problem)
    habits = habits_of(problem)
    if habits.noisy and problem.settings.rtol is not None:
        raise ValueError(
            f"{type(problem.loop.controller).__name__} gives other rates at each call, as dropout "
            "and random noise do, so no step can meet rtol. Use a fixed step, call eval(), or "
            "draw the noise in update and hold it in the state."
        )
    return _run(problem, habits, None)


def _as_it_is_now(problem: Problem) -> Problem:
    """The backward pass must not see later changes to the controller's flags or tensors."""
    if not torch.is_grad_enabled():
        return problem
    tensors = {k: x if k.startswith("segment") else x.clone() for k, x in problem.tensors.items()}
    return dataclasses.replace(problem, loop=problem.loop.bound(tensors), tensors=tensors)


def _run(problem: Problem, habits: Habits, chosen: Tensor | None) -> Outcome:
    """Of the `chosen` scenarios, or of all. The results of the others mean nothing."""
    try:
        outcome = _Run(problem, habits, chosen).outcome()
    except TooManyStepsError:
        return _by_halves(problem, habits, chosen)
    ok = outcome.status == Status.OK
    failed = ~ok if chosen is None else chosen & ~ok
    if not (outcome.tracking.requires_grad and is_plain(failed) and anywhere(failed)):
        return outcome
    # A failed scenario's NaN would reach shared gains as 0·NaN, so the rest run again without it.
    outcome = Outcome(*(x.detach() for x in outcome))
    return _merged(ok, _run(problem, habits, ok), outcome)


def _by_halves(problem: Problem, habits: Habits, chosen: Tensor | None) -> Outcome:
    """Adaptive solvers give up on a whole batch; find the scenarios that are to blame."""
    loop, like = problem.loop, torch.full_like(problem.tensors["state.0"].detach(), math.nan)
    chosen = torch.ones_like(like, dtype=torch.bool) if chosen is None else chosen
    if (count := int(chosen.sum())) > 1:
        first = chosen & (chosen.cumsum(0) <= count // 2)
        return _merged(first, *(_run(problem, habits, x) for x in (first, chosen & ~first)))
    samples = like.expand(problem.settings.samples, len(SAMPLED + loop.extras), -1)
    status = torch.full_like(like, Status.OUT_OF_STEPS, dtype=torch.int32)
    tally = torch.zeros_like(like).expand(len(Tally._fields), -1)
    state = like.expand(len(loop.ceilings) + 1, -1)
    return _outcome(samples, Progress(state, like, status, tally), like)


def _merged(chosen: Tensor, ours: Outcome, others: Outcome) -> Outcome:
    pairs = zip(ours, others, strict=True)
    return Outcome(*(torch.where(chosen.view(-1, *[1] * (x.dim() - 1)), x, y) for x, y in pairs))


def _outcome(samples: Tensor, progress: Progress, fastest: Tensor) -> Outcome:
    by_scenario, (state, peak, status, tally) = samples.permute(2, 0, 1), progress
    parts = (by_scenario[..., :2], by_scenario[..., 2:4], *by_scenario[..., 4:7].unbind(-1))
    parts = (*parts, by_scenario[..., 7:], state[:-1].t())
    scores = peak, state[-1], status, fastest, *tally.detach()
    return Outcome(*(part.contiguous() for part in parts), *scores)


class _Run:
    """Scenarios that are left out stand still, since a controller may count on the batch's size."""

    def __init__(self, problem: Problem, habits: Habits, chosen: Tensor | None) -> None:
        self.partial = chosen is not None
        self.status = torch.zeros_like(problem.tensors["state.0"], dtype=torch.int32)
        self.problem = problem if chosen is None else _with_stand_ins(problem, chosen)
        if chosen is not None:
            self.status = self.status.masked_fill(~chosen, Status.DIVERGED)
        self.habits, self.steps_left, self.graph_bytes = habits, problem.settings.max_steps, 0
        self.keeps_graph = habits.random or not is_plain(self.status)
        self.watch = Watch(self.problem, habits.noisy)

    def outcome(self) -> Outcome:
        problem = self.problem
        state = list(problem.group("state").values())
        zero = torch.zeros_like(state[0])
        with self._saving():
            first = problem.equations().at(state, problem.segment(0), zero)
            tally = torch.stack([zero] * len(Tally._fields))
            progress = Progress(
                torch.stack([*state, zero]), first.reading().load, self.status, tally
            )
            samples = [torch.stack([x.expand_as(zero) for x in first.sample()])[None]]
            self.stiff = first.stiffness() is not None
        for legs in _stretches(problem):
            *after, saved = self._stretch(progress, legs)
            progress = Progress(*after)
            samples.append(saved)
        ceilings = zero.new_tensor([*problem.loop.ceilings, LARGEST_STATE])
        bounded = (progress.state.abs() < ceilings[:, None]).all(0)
        status = progress.status.masked_fill(~bounded & (progress.status == 0), Status.DIVERGED)
        return _outcome(torch.cat(samples), progress._replace(status=status), self.watch.fastest)

    def _stretch(self, progress: Progress, legs: list[Leg]) -> Sequence[Tensor]:
        problem, fields, calls = self.problem, len(Progress._fields), itertools.count()

        def advance(*values: Tensor) -> tuple[Tensor, ...]:
            own = problem.with_tensors(dict(zip(problem.tensors, values[fields:], strict=True)))
            again = next(calls) > 0
            steps = problem.settings.max_steps if again else self.steps_left
            integrator = Integrator(own, self.stiff, steps, None if again else self.watch)
            with self._saving():
                after, saved = integrator.run(Progress(*values[:fields]), legs)
            if not again:
                self.steps_left = integrator.steps_left
                self.graph_bytes += integrator.evaluations * self.habits.graph_bytes
            return *after, saved

        inputs = (*progress, *problem.tensors.values())
        # Only its own graph is proof against every later change in what a user's code reads.
        if self.keeps_graph or (self.habits.graph_bytes and self.graph_bytes < _GRAPH_BYTES):
            return advance(*inputs)
        if not (self.habits.graph_bytes and torch.is_grad_enabled()):
            return recomputed(advance, *inputs)
        known = advance(*(x.detach() for x in inputs))
        if any(x.requires_grad for x in known):  # through a tensor from outside the controller
            self.keeps_graph = True
            return advance(*inputs)
        state = known[0]

        def checked(*values: Tensor) -> Sequence[Tensor]:
            results = advance(*values)
            _check_unchanged(problem, state, results[0])
            return results

        return recomputed(checked, *inputs, known=known)

    def _saving(self) -> contextlib.AbstractContextManager[object]:
        """Those that stand still have no gradient, and must not turn it into NaN."""
        if not (self.partial and is_plain(self.status)):
            return contextlib.nullcontext()
        return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x.nan_to_num(1.0))


def _with_stand_ins(problem: Problem, chosen: Tensor) -> Problem:
    """The inputs of the first chosen scenario take the place of those that are not chosen."""
    everyone = torch.arange(len(chosen), device=chosen.device)
    problem = problem.subset(torch.where(chosen, everyone, chosen.int().argmax()))
    return problem.with_tensors(
        {
            name: torch.where(chosen.any() if name in problem.weights else chosen, x, x.detach())
            for name, x in problem.tensors.items()
            if x.requires_grad
        }
    )


def _check_unchanged(problem: Problem, then: Tensor, now: Tensor) -> None:
    slack = max(torch.finfo(now.dtype).eps ** 0.7, problem.settings.rtol or 0)
    if not torch.allclose(then, now.detach(), rtol=slack, atol=slack, equal_nan=True):
        raise RuntimeError(
            f"Something that {type(problem.loop.controller).__name__} reads has changed since the "
            "run, which was too long to be kept whole, so its gradient is lost. Call backward "
            "before the change, or make that value an attribute of the controller."
        )


def _stretches(problem: Problem) -> Iterator[list[Leg]]:
    legs: list[Leg] = []
    for leg in _legs(problem):
        legs.append(leg)
        if sum(each.steps for each in legs) >= _STRETCH:
            yield legs
            legs = []
    if legs:
        yield legs


def _legs(problem: Problem) -> Iterator[Leg]:
    """Runs of whole steps where nothing happens, and single parts of a step where it does."""
    settings, whole, fraction = problem.settings, problem.whole, _on_host(problem)
    last_segment, last_step = len(whole) - 2, int(clock(settings.span, settings.dt)[0])
    columns, stride = np.arange(whole.shape[1]), settings.stride
    segment: Any = np.zeros(whole.shape[1], dtype=np.int64)
    regular_samples, slack = (settings.samples - 1) * stride, tie(problem.batch.dtype)
    ticks = (
        itertools.repeat((last_step + 1, 0.0)) if problem.ticks is None else problem.ticks.each()
    )

    def saved(first: int, steps: int) -> list[int]:
        ends = range(first + 1, first + steps + 1)
        return [i for i, end in enumerate(ends) if end % stride == 0 and end < regular_samples]

    step, begun, everyone = 0, 0.0, np.ones(whole.shape[1], dtype=bool)
    (tick_step, tick_fraction), due = next(ticks), False
    while True:
        next_event = int(whole[segment + 1, columns].min(initial=last_step))
        if (tick_step, tick_fraction) == (step, 0.0) and step < next_event:
            (tick_step, tick_fraction), due = next(ticks), True
        clear = 0 if begun else min(_STRETCH, next_event - step, tick_step - step)
        if clear:
            yield Leg(step, clear, segment, everyone, ~everyone, ~everyone, saved(step, clear), due)
            step, due = step + clear, False
            continue
        until = tick_fraction if tick_step == step else 1.0
        finishes = step == last_step and bool((fraction[-1] <= until + slack).all())
        saves = [0] if finishes else [] if tick_step == step else saved(step, 1)
        moving, entered = everyone, ~everyone
        while True:
            ends = whole[segment + 1, columns] == step
            ends &= fraction[segment + 1, columns] <= until + slack
            enters = ends & (segment < last_segment)
            due_here = [] if enters.any() else saves
            yield Leg(step, 1, segment, moving, entered, ends, due_here, due, (begun, until))
            due = False
            if not enters.any():
                break
            segment, moving, entered = segment + enters, enters, enters
        if finishes:
            return
        if tick_step == step:
            begun, due, (tick_step, tick_fraction) = until, True, next(ticks)
        else:
            step, begun = step + 1, 0.0


def _on_host(problem: Problem) -> Array:
    """Where in its step each segment ends; zero if that is unknown."""
    data, shape = readable(problem.tensors["fraction"]), problem.whole.shape
    if data is None or not data.numel():
        return np.zeros(shape)
    with torch._C._DisableFuncTorch():  # or a transform would wrap the copy that tolist makes
        return np.broadcast_to(np.array(data.tolist()), shape)
