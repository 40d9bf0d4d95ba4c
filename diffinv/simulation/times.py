"""The instants at which inputs change, merged into one order for each scenario, on the host."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from diffinv.simulation.settings import Settings, clock
from diffinv.values import Batch, Value, readable

Array = np.ndarray[Any, Any]
_ONE = Batch((), torch.float64, torch.device("cpu"))


class Times:
    """Times as float64 on the host, and as `shift`: zeros that carry their gradient."""

    def __init__(self, values: Array, shift: Tensor | None = None) -> None:
        self.values, self.shift = values, shift

    @classmethod
    def of(cls, times: list[Value], batch: Batch) -> Times:
        rows = [_on_host(time, batch) for time in times]
        width = batch.size if any(len(row) != 1 for row in rows) else 1
        values = np.empty((len(rows), width))
        for i, row in enumerate(rows):
            values[i] = row
        if not any(getattr(time, "requires_grad", False) for time in times):
            return cls(values)
        tensors = torch.stack([batch.flat(time).expand(width) for time in times])
        return cls(values, tensors - tensors.detach())

    @classmethod
    def joined(cls, parts: list[Times], batch: Batch) -> Times:
        width = batch.size if any(part.values.shape[1] != 1 for part in parts) else 1
        values = np.concatenate(
            [p.values.repeat(width // max(1, p.values.shape[1]), 1) for p in parts]
        )
        if all(part.shift is None for part in parts):
            return cls(values)
        zero = batch.tensor(0.0)
        shifts = [
            (zero if p.shift is None else p.shift).expand(len(p.values), width) for p in parts
        ]
        return cls(values, torch.cat(shifts))

    def take(self, rows: Array) -> Times:
        shift = None if self.shift is None else gather(self.shift, rows)
        return Times(np.take_along_axis(self.values, rows, 0), shift)

    def tensor(self, batch: Batch) -> Tensor:
        values = batch.tensor(self.values)
        return values if self.shift is None else values + self.shift


def _on_host(time: Value, batch: Batch) -> Array:
    if isinstance(time, Tensor):
        data = readable(time)
        known = data is not None and data.shape == time.shape
        time = time.detach().cpu().double().numpy() if known else 0.0
    array = np.asarray(time)
    return array.reshape(1) if array.size == 1 else np.broadcast_to(array, batch.shape).reshape(-1)


def gather(table: Tensor, rows: Array) -> Tensor:
    if rows.shape[1] == 1:
        picks = rows[:, 0].tolist()
        return table if picks == list(range(len(table))) else table[picks]
    index = torch.tensor(rows, device=table.device)
    return table.expand(-1, rows.shape[1]).gather(0, index)


class Cuts(NamedTuple):
    """The ends of K segments."""

    ends: Times  # (K + 1, ·)
    whole: Array
    fraction: Array
    owners: Array  # (K, ·): the source of the time at which each segment opens
    last_of_first: Array  # (·,): the last time that the first source reached, or zero
    before: tuple[Array, ...] = ()  # for each source, how many had passed as the run began

    def passed(self, source: int) -> Array:
        """(K, ·): how many of a source's times have passed as each segment opens."""
        return (self.owners == source).cumsum(0) + (self.before[source] if self.before else 0)


def cut_from(sources: list[Times], settings: Settings, batch: Batch) -> Cuts:
    """`whole` and `fraction` count from the start of the run, and all else from t = 0."""
    start, dt = settings.t_start, settings.dt
    if not start:
        return cut(sources, settings.t_end, dt, batch)
    past = [source.values < start - 1e-9 * dt - 1e-15 * start for source in sources]
    coming = [
        Times(np.where(gone, np.inf, np.maximum(source.values - start, 0.0)), source.shift)
        for source, gone in zip(sources, past, strict=True)
    ]
    cuts = cut(coming, settings.span, dt, batch)
    return cuts._replace(
        ends=Times(cuts.ends.values + start, cuts.ends.shift),
        last_of_first=cuts.last_of_first + start,
        before=tuple(gone.sum(0) for gone in past),
    )


def cut(sources: list[Times], t_end: float, dt: float, batch: Batch) -> Cuts:
    if all(s.shift is None and s.values.shape[1] == 1 and len(s.values) < 100 for s in sources):
        return _cut_numbers(tuple(tuple(s.values.flat) for s in sources), t_end, dt)
    return _cut(sources, t_end, dt, batch)


@functools.lru_cache(maxsize=64)
def _cut_numbers(sources: tuple[tuple[float, ...], ...], t_end: float, dt: float) -> Cuts:
    """Remembered, because sorting costs a small batch more than simulating it."""
    return _cut([Times(np.array(times).reshape(-1, 1)) for times in sources], t_end, dt, _ONE)


def _cut(sources: list[Times], t_end: float, dt: float, batch: Batch) -> Cuts:
    zero, end = Times(np.zeros((1, 1))), Times(np.full((1, 1), t_end))
    times = Times.joined([zero, *sources, end], batch)
    labels = np.repeat([-1, *range(len(sources)), -1], [1, *(len(s.values) for s in sources), 1])
    # Times that differ by round-off alone tie, and keep the order of their sources.
    position = np.add(*clock(np.minimum(times.values, t_end), dt))
    order = np.argsort(position, axis=0, kind="stable")
    too_late = np.take_along_axis(position, order, 0) >= position[-1]
    too_late[0] = False
    order = np.where(too_late, len(labels) - 1, order)[: (~too_late).any(1).sum() + 1]
    if len(order) < 3 or np.take_along_axis(position, order[1:2], 0).any():
        order = np.concatenate([order[:1], order])
    ends, owners = times.take(order), labels[order[:-1]]
    whole, fraction = clock(ends.values, dt)
    return Cuts(ends, whole, fraction, owners, np.where(owners == 0, ends.values[:-1], 0.0).max(0))
