"""A recorder's file as it stands, whatever its format: a clock and named channels."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

Array: TypeAlias = "np.ndarray[Any, Any]"
Quantity = Literal["voltage", "angle", "frequency", "other"]


class Times(NamedTuple):
    seconds: Array
    first: datetime.datetime | None  # as the file's own clock shows it


@dataclass(frozen=True, eq=False)
class Channel:
    name: str  # distinct within its record
    unit: str  # as the file writes it
    load: Callable[[], Array]  # in that unit, on a transformer's primary side; NaN where missing
    phase: str = ""
    circuit: str = ""
    skew: float = 0.0  # seconds by which its samples are late
    resolution: float = 0.0  # one count of the converter, in the unit
    rated: float | None = None  # the primary of its voltage transformer, in the unit


@dataclass(frozen=True)
class Record:
    path: Path
    format: str
    times: Times
    channels: list[Channel]
    line_frequency: float | None = None
    lines: Array | None = None  # where each sample stands in a table
    doubts: list[str] = field(default_factory=list)

    def when(self, seconds: float) -> str:
        """A time in words, counted from the first sample."""
        t = self.times.seconds
        words = f"{seconds - t[0]:.6g} s"
        if self.lines is None:
            return words
        return f"{words} (line {self.lines[np.searchsorted(t[:-1], seconds)]})"

    def where(self, t: Array, found: Array) -> str:
        """The first stretch of times at which `found` holds, and how many follow it."""
        (first, stop), *others = runs(found)
        more = f", and {len(others):,} more time{'s' * (len(others) > 1)}" if others else ""
        if stop - first == 1:
            return f"at {self.when(t[first])}{more}"
        return f"from {self.when(t[first])} to {self.when(t[stop - 1])}{more}"


def runs(found: Array) -> Iterator[tuple[int, int]]:
    """The start and stop of each stretch of True."""
    edges = np.flatnonzero(np.diff(found.astype(np.int8), prepend=0, append=0)).tolist()
    return zip(edges[::2], edges[1::2], strict=True)
