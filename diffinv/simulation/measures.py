"""From a trajectory of one inverter to the `Measures` that its verdict rests on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from diffinv.model.circuit import PHASES
from diffinv.model.phasor import Phasor, safe_sqrt
from diffinv.model.replay import turned
from diffinv.simulation import gauges
from diffinv.simulation.requirements import Requirements
from diffinv.simulation.verdict import Measures

if TYPE_CHECKING:
    from diffinv.simulation.trajectory import Trajectory

_OFF_NOMINAL = ("slope", "speed", "acceleration", "R", "L", "negative_d", "negative_q")
GRID_TABLES = {name: f"segment.{name}" for name in ("start", "magnitude", "angle", *_OFF_NOMINAL)}
_SPARSEST = 0.0051  # seconds between samples, for them to stand in for the integrals of a sag


class Brief(NamedTuple):
    """What a trajectory keeps for its verdict. Tensors are flat, as a `Problem`'s are."""

    requirements: Requirements
    gauges: tuple[str, ...]  # the last columns of the final state
    grid: dict[str, Tensor]  # those of `GRID_TABLES` that the timeline has
    rating: Tensor | None
    unsettled_until: Tensor


def measure(run: Trajectory, brief: Brief) -> Measures:
    more, ok, grid = run._more, run.ok, {name: x.detach() for name, x in brief.grid.items()}

    def shaped(x: Tensor) -> Tensor:
        return x.expand(ok.numel()).reshape(ok.shape)

    # Failed scenarios are replaced before any arithmetic, or 0·NaN would reach shared gains.
    columns = torch.where(ok[..., None], more.final, 1.0).unbind(-1)
    sums = dict(zip(brief.gauges[::-1], columns[::-1], strict=False))
    if "magnitude" not in grid:
        sums |= dict.fromkeys(gauges.SAG, torch.zeros_like(more.E))
    elif gauges.SAG[0] not in sums:
        sums |= _sag_from_samples(run, grid)
    if gauges.OVERLOAD not in sums and brief.requirements.overload_time is not None:
        sums[gauges.OVERLOAD] = _overload_from_samples(run, brief.requirements)
    rated = run.i_max if brief.rating is None else shaped(brief.rating) / (PHASES * more.E)
    changed = gauges.last_change(grid["start"], more.t_end)
    last = _in_force(grid, changed[None])
    source = last.get("magnitude", torch.ones_like(changed))
    offsets = (source - 1, *(last[name] for name in _OFF_NOMINAL if name in last))
    disturbed = shaped(sum(x.abs() for x in offsets).reshape(-1)) > 1e-9  # type: ignore[union-attr]
    return Measures(
        ok,
        run.peak_current,
        run.pole_slips,
        run.tracking_error,
        final_voltage=safe_sqrt(torch.where(ok, run.v2[..., -1], 1.0)) / more.E,
        final_source=shaped(source.reshape(-1)),
        recovery_time=shaped((brief.unsettled_until - changed).relu()),
        calm_time=torch.where(disturbed, 0.0, more.t_end - shaped(changed)),
        **gauges.read(sums, more.E, rated),
    )


def _in_force(tables: Mapping[str, Tensor], t: Tensor, right: bool = True) -> dict[str, Tensor]:
    """The (K, ·) tables at (T, ·) times. At a jump that is the new row, or else the old."""
    width = max((x.shape[1] for x in (t, *tables.values())), key=lambda size: size != 1)
    starts, times = (x.expand(-1, width).t().contiguous() for x in (tables["start"], t))
    rows = (torch.searchsorted(starts, times, right=right) - 1).clamp(min=0).t()
    return {name: x.expand(-1, width).gather(0, rows) for name, x in tables.items()}


def _overload_from_samples(run: Trajectory, asked: Requirements) -> Tensor:
    """For a run that was given no requirements. It takes ten samples in the time allowed."""
    t, peak = run.t, run.peak_current.detach()
    if t[1] - t[0] > (asked.overload_time or 0) / 9.99:
        return torch.where(peak > asked.overload_current, torch.nan, torch.zeros_like(peak))
    load = run.current.detach().norm(dim=-1) / run.i_max.detach()[..., None]
    return ((load > asked.overload_current) * t.diff(prepend=t[:1])).sum(-1)


def _sag_from_samples(run: Trajectory, grid: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """For a run that was given no requirements. With too few samples there is no telling."""
    t, ok = run.t, run.ok
    wait = gauges.until_support(grid["start"], grid["magnitude"])
    if t[1] - t[0] > _SPARSEST:
        sagged = (wait < t[-1]).any(0).expand(ok.numel()).reshape(ok.shape)
        return dict.fromkeys(gauges.SAG, torch.where(sagged, torch.nan, 0 * run.i_max.detach()))
    kept = {
        name: grid[name] for name in ("start", "angle", "speed", "acceleration") if name in grid
    }
    at = {
        name: x.t().expand(ok.numel(), -1).reshape(*ok.shape, len(t))
        for name, x in _in_force(kept | {"wait": wait}, t[:, None], right=False).items()
    }
    elapsed, angle = t - at["start"], at.get("angle")
    if angle is not None and "speed" in at:
        angle = angle + turned(at["speed"], at["acceleration"], elapsed)
    voltage, current = (
        Phasor(*torch.where(ok[..., None, None], x, 0.0).unbind(-1))
        for x in (run.terminal.voltage, run.terminal.current)
    )
    weight = (elapsed > at["wait"]) * t.diff(prepend=t[:1])
    terms = gauges.in_sag(
        weight, voltage, current, None if angle is None else Phasor.polar(1.0, angle)
    )
    return {name: x.sum(-1) for name, x in terms.items()}
