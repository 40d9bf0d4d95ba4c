"""The instants at which a sampled controller updates, in whole numbers that never drift."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import torch

from diffinv.simulation.settings import MOST_STEPS, clock


class Ticks(NamedTuple):
    """Times since the run began, as whole steps of dt and a number of `parts` of one."""

    first_whole: int
    first_part: int
    period_whole: int
    period_part: int
    parts: int

    def each(self) -> Iterator[tuple[int, float]]:
        """Without end, as whole steps and a fraction."""
        position = self.first_whole * self.parts + self.first_part
        while True:
            whole, part = divmod(position, self.parts)
            yield whole, part / self.parts
            position += self.period_whole * self.parts + self.period_part


def tie(dtype: torch.dtype) -> float:
    """An event this few steps after a tick counts as at the tick, which then sees it."""
    return 4e-9 if dtype == torch.float64 else 1e-6


@functools.lru_cache(maxsize=64)
def ticks_of(period: float, dt: float, t_start: float) -> Ticks:
    """Ticks fall on the multiples of the period, whenever the run starts."""
    ratio = Fraction(min(period / dt, MOST_STEPS + 1))
    for digits in range(10):  # the simplest fraction that differs by round-off alone
        simple = ratio.limit_denominator(10**digits)
        if abs(simple - ratio) <= 1e-15 * ratio:
            break
    parts = simple.denominator * (10**9 // simple.denominator)
    wait = math.ceil(t_start / period - 1e-9) * period - t_start
    whole, fraction = clock(min(max(wait, 0.0), (MOST_STEPS + 1) * dt), dt)
    first = int(whole) * parts + round(float(fraction) * parts)
    return Ticks(*divmod(first, parts), *divmod(int(simple * parts), parts), parts)
