"""Cut each scenario's time into segments, inside which every input is smooth.

No step ever crosses a segment's end, so a jump at any time costs no accuracy. All scenarios
have the same number of segments, some perhaps of no length. The first always has none: it is the
rest from which the run starts.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffinv.model.circuit import GridState
from diffinv.model.grid import Event, Grid, combine
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant
from diffinv.model.setpoints import Commands, Setpoints
from diffinv.projection import exact
from diffinv.projection.project import nearest_by
from diffinv.simulation.memory import check_fits
from diffinv.simulation.settings import Settings, clock
from diffinv.values import Batch, Value, readable

Array = np.ndarray[Any, Any]


@dataclass(frozen=True)
class Timeline:
    """Rows are segments, or their ends. Columns are scenarios, or there is one for all."""

    whole: Array  # (K + 1, ·): each end, in whole steps
    fraction: Tensor  # (K + 1, ·): and the fraction of a step beyond those
    fields: dict[str, Tensor]  # (K, ·): the inputs as each segment begins
    last_command: Tensor  # (·,): when the setpoint last changed, in seconds


class _Times:
    """Times as float64 on the host, and as `shift`: zeros that carry their gradient."""

    def __init__(self, values: Array, shift: Tensor | None = None) -> None:
        self.values, self.shift = values, shift

    @classmethod
    def of(cls, times: list[Value], batch: Batch) -> _Times:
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
    def joined(cls, parts: list[_Times], batch: Batch) -> _Times:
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

    def take(self, rows: Array) -> _Times:
        shift = None if self.shift is None else _gather(self.shift, rows)
        return _Times(np.take_along_axis(self.values, rows, 0), shift)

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


def _gather(table: Tensor, rows: Array) -> Tensor:
    if rows.shape[1] == 1:
        picks = rows[:, 0].tolist()
        return table if picks == list(range(len(table))) else table[picks]
    index = torch.tensor(rows, device=table.device)
    return table.expand(-1, rows.shape[1]).gather(0, index)


def _event_times(event: Event, batch: Batch) -> _Times:
    times = _Times.of(list(event.timing.values()), batch)
    if event.samples is None:
        return _Times(
            times.values.cumsum(0), None if times.shift is None else times.shift.cumsum(0)
        )
    shift = None if times.shift is None else times.shift.expand(len(event.samples), -1)
    return _Times(times.values + event.samples[:, None], shift)


def build_timeline(
    inverter: Plant,
    setpoints: Setpoints,
    commands: Commands,
    grid: Grid,
    period: float | None,
    settings: Settings,
    batch: Batch,
) -> Timeline:
    """`inverter` has flat tensors for fields."""
    sources = [_Times.of(list(commands.times.values()), batch)]
    sources += [_event_times(event, batch) for event in grid.events]
    ticks = 0 if period is None else int(settings.t_end / period) + 1
    if ticks or grid.events:
        rows = ticks + sum(len(source.values) for source in sources)
        check_fits(
            "The inputs", 16 * rows * batch.size, batch, "Simulate fewer scenarios at a time."
        )
    if period is not None:
        sources.append(_Times(np.arange(ticks)[:, None] * period))
    ends, owners = _merge(sources, settings, batch)
    whole, fraction = clock(ends.values, settings.dt)
    fractions = batch.tensor(fraction)
    if ends.shift is not None:
        fractions = fractions + ends.shift / settings.dt
    starts = _Times(ends.values[:-1], None if ends.shift is None else ends.shift[:-1])
    pieces = [(owners == i).cumsum(0) for i in range(len(sources))]

    events = zip(grid.events, sources[1:], pieces[1:], strict=False)
    fields = combine([_profile(*event, starts, batch) for event in events])
    fields |= _references(inverter, setpoints, commands, pieces[0], fields, batch)
    fields["start"] = starts.tensor(batch)
    if period is not None:
        fields["tick"] = batch.tensor((owners == len(sources) - 1).astype(float))
    last_command = batch.tensor(np.where(owners == 0, starts.values, 0.0).max(0))
    return Timeline(whole, fractions, fields, last_command)


def _merge(sources: list[_Times], settings: Settings, batch: Batch) -> tuple[_Times, Array]:
    """The ends of the segments, and which source opens each segment (−1 for none)."""
    zero, end = _Times(np.zeros((1, 1))), _Times(np.full((1, 1), settings.t_end))
    times = _Times.joined([zero, *sources, end], batch)
    labels = np.repeat([-1, *range(len(sources)), -1], [1, *(len(s.values) for s in sources), 1])
    # Times that differ by round-off alone tie, and keep the order of their sources.
    position = np.add(*clock(np.minimum(times.values, settings.t_end), settings.dt))
    order = np.argsort(position, axis=0, kind="stable")
    too_late = np.take_along_axis(position, order, 0) >= position[-1]
    too_late[0] = False
    order = np.where(too_late, len(labels) - 1, order)[: (~too_late).any(1).sum() + 1]
    if len(order) < 3 or np.take_along_axis(position, order[1:2], 0).any():
        order = np.concatenate([order[:1], order])
    return times.take(order), labels[order[:-1]]


def _profile(
    event: Event, times: _Times, piece: Array, starts: _Times, batch: Batch
) -> dict[str, Tensor]:
    began = _Times.joined([_Times(np.zeros((1, 1))), times], batch).take(piece)
    since = batch.tensor(starts.values - began.values)
    for shift, sign in ((starts.shift, 1), (began.shift, -1)):
        since = since if shift is None else since + sign * shift
    sizes = {name: batch.flat(value) for name, value in event.sizes.items()}
    return event.profile(sizes, torch.tensor(piece, device=batch.device), since)


def _references(
    inverter: Plant,
    setpoints: Setpoints,
    commands: Commands,
    piece: Array,
    grid: dict[str, Tensor],
    batch: Batch,
) -> dict[str, Tensor]:
    """The setpoint in force in each segment, with the current and voltage that deliver it."""
    target = Phasor(
        *(_rows(column, batch) for column in zip(*commands.targets.values(), strict=True))
    )
    follows = bool(setpoints.reproject and grid)
    state = GridState()
    if follows:
        target = Phasor(*(_gather(part, piece) for part in target))
        direction = Phasor.polar(1.0, grid["angle"]) if "angle" in grid else None
        state = GridState(grid.get("magnitude"), direction, grid.get("R"), grid.get("L")).alive()
    if setpoints.project:
        weights = [batch.flat(weight) for weight in commands.weights.values()]
        point = nearest_by(
            setpoints.method, setpoints.mode, inverter.branch(state), target, weights
        )
    else:
        point = exact.unlimited(setpoints.mode, inverter.branch(), target)
    names = ("first", "second", "current_d", "current_q", "voltage_d", "voltage_q")
    fields = dict(zip(names, (*point.setpoint, *point.current, *point.voltage), strict=True))
    if not setpoints.project:
        fields["exists"] = point.flag.to(batch.dtype)
    if follows:
        return fields | {"follows_grid": torch.ones_like(target.d[:, :1])}
    return {name: _gather(table, piece) for name, table in fields.items()}


def _rows(values: tuple[Value, ...], batch: Batch) -> Tensor:
    if all(isinstance(value, float) for value in values):
        return batch.tensor(np.array(values)[:, None])
    rows = torch.broadcast_tensors(*map(batch.flat, values))
    return torch.stack(rows) if rows[0].dim() else torch.stack(rows)[:, None]
