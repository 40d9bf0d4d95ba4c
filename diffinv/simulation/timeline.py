"""Cut each scenario's time into segments, inside which every input is smooth.

No step ever crosses a segment's end, so a jump at any time costs no accuracy. All scenarios
have the same number of segments, some perhaps of no length. The first always has none: it is the
rest from which the run starts.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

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
from diffinv.repeats.marks import one_step
from diffinv.simulation.memory import check_fits
from diffinv.simulation.settings import Settings
from diffinv.simulation.times import Array, Times, cut_from, gather
from diffinv.values import Batch, Value


@dataclass(frozen=True)
class Timeline:
    """Rows are segments, or their ends. Columns are scenarios, or there is one for all."""

    whole: Array  # (K + 1, ·): each end, in whole steps
    fraction: Tensor  # (K + 1, ·): and the fraction of a step beyond those
    fields: dict[str, Tensor]  # (K, ·): the inputs as each segment begins
    last_command: Tensor  # (·,): when the setpoint last changed, in seconds
    doubts: tuple[Tensor, ...]  # of the projected setpoints, as `Point.doubts`


def _event_times(event: Event, batch: Batch) -> Times:
    times = Times.of(list(event.timing.values()), batch)
    if event.samples is None:
        return Times(times.values.cumsum(0), None if times.shift is None else times.shift.cumsum(0))
    shift = None if times.shift is None else times.shift.expand(len(event.samples), -1)
    return Times(times.values + event.samples[:, None], shift)


def build_timeline(
    inverter: Plant,
    setpoints: Setpoints,
    commands: Commands,
    grid: Grid,
    settings: Settings,
    batch: Batch,
) -> Timeline:
    """`inverter` has flat tensors for fields."""
    sources = [Times.of(list(commands.times.values()), batch)]
    sources += [_event_times(event, batch) for event in grid.events]
    if grid.events:
        rows = sum(len(source.values) for source in sources)
        check_fits(
            "The inputs", 16 * rows * batch.size, batch, "Simulate fewer scenarios at a time."
        )
    cuts = cut_from(sources, settings, batch)
    ends, fractions = cuts.ends, batch.tensor(cuts.fraction)
    if ends.shift is not None:
        fractions = fractions + ends.shift / settings.dt
    starts = Times(ends.values[:-1], None if ends.shift is None else ends.shift[:-1])

    events = sorted(enumerate(grid.events, 1), key=lambda pair: pair[1].samples is None)
    fields = combine(_profile(e, sources[i], cuts.passed(i), starts, batch) for i, e in events)
    references, doubts = _references(inverter, setpoints, commands, cuts.passed(0), fields, batch)
    fields |= references
    fields["start"] = starts.tensor(batch)
    if "negative_d" in fields:
        fields["spin"] = _spin(starts, inverter.frequency, batch)
    return Timeline(cuts.whole, fractions, fields, batch.tensor(cuts.last_of_first), doubts)


def _spin(starts: Times, frequency: Tensor, batch: Batch) -> Tensor:
    """2ω·t less whole turns, which are taken off in float64."""
    hertz = Times.of([frequency.detach()], replace(batch, shape=(batch.size,))).values
    turns = 2 * frequency * starts.tensor(batch)
    return 2 * math.pi * (batch.tensor(2 * hertz * starts.values % 1) + (turns - turns.detach()))


def _profile(
    event: Event, times: Times, piece: Array, starts: Times, batch: Batch
) -> dict[str, Tensor]:
    began = Times.joined([Times(np.zeros((1, 1))), times], batch).take(piece)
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
) -> tuple[dict[str, Tensor], tuple[Tensor, ...]]:
    """The setpoint in force in each segment, with the current and voltage that deliver it.

    Second come the doubts about them, unless a disturbed grid is to blame.
    """
    target = Phasor(
        *(_rows(column, batch) for column in zip(*commands.targets.values(), strict=True))
    )
    follows = bool(setpoints.reproject and grid)
    state = GridState()
    if follows:
        target = Phasor(*(gather(part, piece) for part in target))
        direction = Phasor.polar(1.0, grid["angle"]) if "angle" in grid else None
        state = GridState(grid.get("magnitude"), direction, grid.get("R"), grid.get("L")).alive()
    if setpoints.project:
        weights = [batch.flat(weight) for weight in commands.weights.values()]
        band = [batch.flat(end) for end in commands.band.values()]
        point = nearest_by(
            setpoints.method, setpoints.mode, inverter.branch(state), target, weights, band
        )
    else:
        point = exact.unlimited(setpoints.mode, inverter.branch(), target)
    names = ("first", "second", "current_d", "current_q", "voltage_d", "voltage_q")
    fields = dict(zip(names, (*point.setpoint, *point.current, *point.voltage), strict=True))
    if not setpoints.project:
        fields["exists"] = point.flag.to(batch.dtype)
    if follows:
        return fields | {"follows_grid": torch.ones_like(target.d[:, :1])}, ()
    return {name: gather(table, piece) for name, table in fields.items()}, point.doubts


@one_step
def _rows(values: tuple[Value, ...], batch: Batch) -> Tensor:
    if all(isinstance(value, float) for value in values):
        return batch.tensor(np.array(values)[:, None])
    rows = [x if isinstance(x, float) else batch.flat(x) for x in values]
    like = max((x for x in rows if not isinstance(x, float)), key=Tensor.dim)
    table = torch.stack([_shaped_like(like, x) for x in rows])
    return table if like.dim() else table[:, None]


def _shaped_like(like: Tensor, x: Tensor | float) -> Tensor:
    if isinstance(x, float):
        return like.new_full(like.shape, x)
    return x if x.dim() == like.dim() else x.expand_as(like)
