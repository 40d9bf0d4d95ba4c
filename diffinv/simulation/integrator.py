"""One call of `torchdiffeq.odeint`, and the scores kept along it.

Each scenario has its own step length. The solver sees time in units of that step, counted from
the start of the leg, so float32 resolves it at any horizon.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffinv.model.phasor import safe_divide
from diffinv.simulation.loop import SAMPLED, Instant
from diffinv.simulation.pace import Watch
from diffinv.simulation.problem import Problem
from diffinv.simulation.scores import TRACKING_SIZE, Status, Tally
from diffinv.simulation.settings import MOST_PARTS
from diffinv.simulation.times import Array
from diffinv.values import anywhere, readable

_POINTS_PER_LONGEST_STEP = 16  # at which an adaptive run is searched for its peak
_MOST_POINTS = 128  # in one call of the solver


class TooManyStepsError(Exception):
    pass


class Leg(NamedTuple):
    """Arrays hold one value for each scenario, or one for all."""

    first: int  # the index of the first step on the time grid
    steps: int
    segment: Array
    moving: Array  # the others have reached the end of this step already
    entered: Array  # the leg starts where the segment does, not on the grid
    ends: Array  # the leg stops where the segment does, not on the grid
    saves: list[int]  # the steps after which a sample is due
    tick: bool = False  # a sampled controller updates first
    between: tuple[float, float] = (0.0, 1.0)  # the part of the step that lies between two ticks


class Progress(NamedTuple):
    state: Tensor  # (S + 1, B): the last row is the tracking error
    peak: Tensor
    status: Tensor
    tally: Tensor  # stacked


class Integrator:
    def __init__(self, problem: Problem, stiff: bool, steps_left: int, watch: Watch | None) -> None:
        self.problem, self.stiff, self.steps_left, self.watch = problem, stiff, steps_left, watch
        self.evaluations = 0
        self.loop, self.settings = problem.equations(), problem.settings

    def run(self, progress: Progress, legs: list[Leg]) -> tuple[Progress, Tensor]:
        """The progress after the legs, and the samples due along them."""
        self.state, self.peak, self.status = progress[:3]
        self.tally = Tally(*progress.tally.detach())
        samples = [
            self.state.new_zeros((0, len(SAMPLED) + len(self.loop.extras), self.state.shape[1]))
        ]
        for leg in legs:
            samples += self._leg(leg)
        after = Progress(self.state, self.peak, self.status, torch.stack(self.tally))
        return after, torch.cat(samples)

    def _leg(self, leg: Leg) -> list[Tensor]:
        problem, dt, size = self.problem, self.settings.dt, self.problem.batch.size

        def on_device(array: Array) -> Tensor:
            return torch.tensor(array, device=self.state.device).expand(size)

        index = on_device(leg.segment)
        self.segment = problem.segment(int(leg.segment[0]) if len(leg.segment) == 1 else index)
        fractions = problem.tensors["fraction"].expand(-1, size)
        opens, closes = fractions.gather(0, torch.stack([index, index + 1]))
        whole = problem.whole[leg.segment, range(len(leg.segment))]
        entered, moving = on_device(leg.entered), on_device(leg.moving) & (self.status == 0)
        stop = torch.where(on_device(leg.ends), closes, leg.between[1])
        start = torch.where(moving, torch.where(entered, opens, leg.between[0]), stop)
        h = (stop - start) * dt
        elapsed = (on_device(leg.first - whole).to(h.dtype) + (start - opens)) * dt
        if self.watch is not None:
            self.watch.enter(index)
        if leg.tick:
            self.state = torch.stack([*self._at(self.state, elapsed).updated(), self.state[-1]])
        self.reading = self._at(self.state, elapsed).reading()

        if self.settings.rtol is not None:
            instants = self._adaptively(elapsed, h, leg.steps, moving)
        elif self.stiff:
            instants = [self._in_parts(elapsed + i * h, h, moving) for i in range(leg.steps)]
        else:
            instants = self._fixed(elapsed, h, leg.steps, moving)
        return [
            torch.where(status == 0, torch.stack(torch.broadcast_tensors(*at.sample())), math.nan)[
                None
            ]
            for at, status in (instants[i] for i in leg.saves)
        ]

    def _at(self, state: Tensor, elapsed: Tensor) -> Instant:
        self.evaluations += 1
        return self.loop.at(state[:-1].unbind(), self.segment, elapsed)

    def _rates(self, state: Tensor, elapsed: Tensor) -> Tensor:
        instant = self._at(state, elapsed)
        return torch.stack([*instant.rates(), instant.error().expand_as(elapsed)])

    def _fixed(
        self, elapsed: Tensor, h: Tensor, steps: int, moving: Tensor
    ) -> list[tuple[Instant, Tensor]]:
        from torchdiffeq import odeint

        grid, start = torch.arange(steps + 1, dtype=h.dtype, device=h.device), self.state

        # The solver sums the change alone, or float32 would round a slow state's steps to nothing.
        def rates(s: Tensor, change: Tensor) -> Tensor:
            return torch.where(moving, h * self._rates(start + change, elapsed + s * h), 0.0)

        zero = torch.zeros_like(start)
        if readable(grid) is None:  # torchdiffeq reads its times, and these have no values
            changes = torch.stack([rates(s, zero) for s in grid])
        else:
            changes = odeint(rates, zero, grid, method=self.settings.solver)
        states = (start + changes[1:]).unbind()
        return [self._reach(y, elapsed + (i + 1) * h, h, moving) for i, y in enumerate(states)]

    def _in_parts(self, elapsed: Tensor, h: Tensor, moving: Tensor) -> tuple[Instant, Tensor]:
        while True:
            with torch.no_grad():
                rate: Any = self._at(self.state, elapsed).stiffness()
                self._fail(moving & (rate * self.settings.dt > MOST_PARTS), Status.OUT_OF_STEPS)
                moving = moving & (self.status == 0)
                parts = torch.where(moving, (h * rate).ceil().clamp(min=1), 1.0)
            part = torch.where(moving, h / parts, 0.0)
            [result] = self._fixed(elapsed, part, 1, moving)
            elapsed, h, moving = elapsed + part, h - part, moving & (parts > 1)
            if not anywhere(moving):
                return result

    def _adaptively(
        self, elapsed: Tensor, h: Tensor, steps: int, moving: Tensor
    ) -> list[tuple[Instant, Tensor]]:
        here = self._at(self.state, elapsed)
        reach = float((h / here.longest_step()).detach().nan_to_num(0, 0, 0).max()) if len(h) else 0
        if reach * steps > self.settings.max_steps:
            raise TooManyStepsError
        split = max(1, math.ceil(reach * _POINTS_PER_LONGEST_STEP))
        h, total, instants = h / split, steps * split, []
        for first in range(0, total, _MOST_POINTS):
            points, begin = min(_MOST_POINTS, total - first), elapsed + first * h
            states = self._solve(begin, h, points, split / max(reach, 1e-3), moving)
            slope = self._load_slope(self._at(self.state, begin))
            for i, state in enumerate(states, 1):
                old = self.reading.load, slope * h
                self._fail(state[-1] != 0, Status.DIVERGED)
                instant, status = self._reach(state[:-1], begin + i * h, h, moving)
                slope = self._load_slope(instant)
                crest = _crest(*old, self.reading.load, slope * h)
                self.peak = torch.where(crest > self.peak, crest, self.peak)
                if (first + i) % split == 0:
                    instants.append((instant, status))
        return instants

    def _solve(
        self, elapsed: Tensor, h: Tensor, points: int, longest: float, moving: Tensor
    ) -> tuple[Tensor, ...]:
        """The states at the points, with one more row that leaves zero when a scenario fails."""
        from torchdiffeq import odeint

        here = self._at(self.state, elapsed)
        alive, bound = (
            moving & (self.status == 0),
            here.runaway_load() * here.signals.inverter.i_max**2,
        )

        def rates(s: Tensor, state: Tensor) -> Tensor:
            # The solver raises for the whole batch on a NaN, so a failing scenario stands still.
            values = h * self._rates(state[:-1], elapsed + s * h)
            sound = values.isfinite().all(0) & (state[:2].square().sum(0) < 4 * bound)
            faults = (alive & ~sound).to(values.dtype)
            return torch.cat([torch.where(alive & sound, values, 0.0), faults[None]])

        rates.callback_step = self._spend  # type: ignore[attr-defined]
        one = torch.ones_like(h)
        sizes = torch.stack([*here.sizes(), TRACKING_SIZE + self.state[-1], one]).detach()
        options = {
            "norm": lambda errors: errors.abs().max() if errors.numel() else errors.sum(),
            "dtype": h.dtype,
            "first_step": min(points, longest / 8),
            "max_step": longest,
        }
        try:
            states = odeint(
                rates,
                torch.cat([self.state.nan_to_num(0, 0, 0), 0 * one[None]]),
                torch.arange(points + 1, dtype=h.dtype, device=h.device),
                rtol=0.0,
                atol=sizes.nan_to_num(1, 1, 1) * (self.settings.rtol or 0),
                method=self.settings.solver,
                options=options,
            )
        except AssertionError as error:  # how torchdiffeq reports a step that has shrunk to nothing
            raise TooManyStepsError from error
        return tuple(states[1:].unbind())

    def _spend(self, *_: Any) -> None:
        self.steps_left -= 1
        if self.steps_left < 0:
            raise TooManyStepsError

    @staticmethod
    def _load_slope(instant: Instant) -> Tensor:
        signals = instant.signals
        rate = instant.loop.plant.rates(instant.circuit, signals.voltage, signals.world)[0]
        return 2 * signals.current.dot(rate) / signals.inverter.i_max**2

    def _reach(
        self, state: Tensor, elapsed: Tensor, h: Tensor, moving: Tensor
    ) -> tuple[Instant, Tensor]:
        """Take `state` as the new one, and score the step that led to it."""
        instant = self._at(state, elapsed)
        reading = instant.reading()
        self.state = state
        self.peak = torch.where(reading.load > self.peak, reading.load, self.peak)
        with torch.no_grad():
            sound = (reading.load <= instant.runaway_load()) & (reading.error < math.inf)
            self._fail(moving & ~sound, Status.DIVERGED)
            counted = moving & (self.status == 0)
            tally = self.tally.after(self.reading, reading, self.segment.start + elapsed, h)
            self.tally = Tally(*torch.where(counted, torch.stack(tally), torch.stack(self.tally)))
            if self.watch is not None:
                self.watch.after_step(instant, counted)
        self.reading = reading
        return instant, self.status

    def _fail(self, failing: Tensor, cause: Status) -> None:
        self.status = torch.where(failing & (self.status == 0), cause.value, self.status)


def _crest(start: Tensor, start_slope: Tensor, end: Tensor, end_slope: Tensor) -> Tensor:
    """The top of the cubic through two values and slopes, where it lies between them."""
    rise = end - start
    square, cube = 3 * rise - 2 * start_slope - end_slope, start_slope + end_slope - 2 * rise
    x = safe_divide(start_slope, start_slope - end_slope).clamp(0, 1).detach()
    top = start + x * (start_slope + x * (square + x * cube))
    return torch.where((start_slope > 0) & (end_slope < 0), top, end)
