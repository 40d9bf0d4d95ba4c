"""The torchdiffeq engine: any controller, any device, derivatives of any order.

Time is cut into short stretches. Each is recomputed in the backward pass, and is a call of its
own to `odeint`, whose cost for a gradient grows with the square of its outputs.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from diffinv.recompute import recomputed
from diffinv.simulation.integrator import Integrator, Leg, Progress, TooManyStepsError
from diffinv.simulation.loop import SAMPLED
from diffinv.simulation.problem import Problem
from diffinv.simulation.scores import LARGEST_STATE, Outcome, Status, Tally
from diffinv.simulation.settings import clock
from diffinv.simulation.ticks import tie
from diffinv.simulation.times import Array
from diffinv.values import anywhere, is_plain, readable

_STRETCH = 32


def run(problem: Problem) -> Outcome:
    try:
        outcome = _integrate(problem)
    except TooManyStepsError:
        return _by_halves(problem)
    failed = outcome.status != Status.OK
    if not (outcome.tracking.requires_grad and is_plain(failed) and anywhere(failed)):
        return outcome
    # A failed scenario's NaN would reach shared gains as 0·NaN, so the rest run again without it.
    chosen = torch.nonzero(~failed)[:, 0]
    clean = _integrate(problem.subset(chosen))
    return Outcome(
        *(x.detach().index_copy(0, chosen, y) for x, y in zip(outcome, clean, strict=True))
    )


def _by_halves(problem: Problem) -> Outcome:
    """Adaptive solvers give up on a whole batch; find the scenarios that are to blame."""
    size, like = problem.batch.size, problem.tensors["state.0"].detach()
    if size > 1:
        halves = [
            run(problem.subset(half)) for half in torch.arange(size, device=like.device).chunk(2)
        ]
        return Outcome(*map(torch.cat, zip(*halves, strict=True)))
    loop = problem.loop
    samples = like.new_full((problem.settings.samples, len(SAMPLED + loop.extras), 1), math.nan)
    state = like.expand(len(loop.ceilings) + 1, 1)
    status = torch.full_like(like, Status.OUT_OF_STEPS, dtype=torch.int32)
    return _outcome(
        samples, state, like, status, Tally(*[torch.zeros_like(like)] * len(Tally._fields))
    )


def _outcome(samples: Tensor, state: Tensor, peak: Tensor, status: Tensor, tally: Tally) -> Outcome:
    by_scenario = samples.permute(2, 0, 1)
    parts = (by_scenario[..., :2], by_scenario[..., 2:4], *by_scenario[..., 4:7].unbind(-1))
    parts = (*parts, by_scenario[..., 7:], state[:-1].t())
    return Outcome(*(part.contiguous() for part in parts), peak, state[-1], status, *tally)  # type: ignore[call-arg]


def _integrate(problem: Problem) -> Outcome:
    names = list(problem.tensors)
    stiff, hidden = _probe(problem)
    state = list(problem.group("state").values())
    zero = torch.zeros_like(state[0])
    first = problem.equations().at(state, problem.segment(0), zero)
    progress = Progress(
        torch.stack([*state, zero]),
        first.reading().load,
        torch.zeros_like(zero, dtype=torch.int32),
        torch.stack([zero] * len(Tally._fields)),
    )
    samples = [torch.stack([x.expand_as(zero) for x in first.sample()])[None]]
    budget = _Budget(problem.settings.max_steps)
    for number, legs in enumerate(_stretches(problem)):

        def advance(
            *values: Tensor, legs: list[Leg] = legs, number: int = number
        ) -> tuple[Tensor, ...]:
            tensors = dict(zip(names, values[len(Progress._fields) :], strict=True))
            integrator = Integrator(problem.with_tensors(tensors), stiff, budget.spender(number))
            after, saved = integrator.run(Progress(*values[: len(Progress._fields)]), legs)
            return *after, saved

        inputs = (*progress, *problem.tensors.values())
        *after, saved = advance(*inputs) if hidden else recomputed(advance, *inputs)
        progress = Progress(*after)
        samples.append(saved)
    ceilings = zero.new_tensor([*problem.loop.ceilings, LARGEST_STATE])
    bounded = (progress.state.abs() < ceilings[:, None]).all(0)
    status = torch.where(bounded | (progress.status != 0), progress.status, Status.DIVERGED.value)
    tally = Tally(*progress.tally.detach())
    return _outcome(torch.cat(samples), progress.state, progress.peak, status, tally)


class _Budget:
    """Counts adaptive steps, but not again when a stretch is recomputed."""

    def __init__(self, steps: int) -> None:
        self._left, self._seen = steps, set[int]()

    def spender(self, stretch: int) -> Callable[[], None]:
        again = stretch in self._seen
        self._seen.add(stretch)

        def spend() -> None:
            self._left -= not again
            if self._left < 0:
                raise TooManyStepsError

        return spend


class _Probe(NamedTuple):
    stiff: bool  # the controller asks for shorter steps
    hidden: bool  # it has random or differentiable inputs that recomputing would not see


def _probe(problem: Problem) -> _Probe:
    detached = problem.with_tensors({name: x.detach() for name, x in problem.tensors.items()})
    state = list(detached.group("state").values())
    loop, segment = detached.equations(), detached.segment(0)
    before = torch.get_rng_state() if is_plain(state[0]) else None
    instant = loop.at(state, segment, segment.start)
    results = instant.rates() + (instant.updated() if problem.ticks else [])
    random = before is not None and not torch.equal(before, torch.get_rng_state())
    hidden = random or any(x.requires_grad for x in results) or not is_plain(state[0])
    return _Probe(instant.stiffness() is not None, hidden)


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
    return np.broadcast_to(np.array(data.tolist()), shape)
