"""Plots of what an inverter can deliver."""

from __future__ import annotations

import math

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from diffinv.model.circuit import outputs_of
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant, plant_values
from diffinv.model.setpoints import as_outputs, named
from diffinv.plot.style import (
    COLOURS,
    Array,
    axis,
    check_count,
    finish,
    has,
    joined,
    numbers,
    style_of,
)
from diffinv.projection import exact
from diffinv.projection.project import quietly
from diffinv.projection.region import Region
from diffinv.values import Batch, Pair

_TITLES = {"p": "$P$ (W)", "q": "$Q$ (var)", "v2": "$V^2$ (volts²)"}


def disc(
    inverter: Plant,
    mode: str = "PQ",
    target: Pair | None = None,
    weights: Pair | None = None,
    ax: Axes | None = None,
    *,
    voltage_band_pu: Pair | None = None,
) -> Axes:
    """The safe currents, with the current that a target needs and that of its projection.

    The arguments are those of `project`. A target that no current gives has no mark of its own.
    """
    given = {} if target is None else named("target", as_outputs("target", target, mode))
    batch = Batch.of(plant_values(inverter) | given)
    branch = inverter.as_tensors(batch).branch()
    angle = np.linspace(0, 2 * math.pi, 256)
    circle = np.stack([np.cos(angle), np.sin(angle)], -1)
    ax = axis(ax, "$I_d$ (A, RMS)", "$I_q$ (A, RMS)")
    _fill(ax, np.unique(numbers(branch.i_max))[:, None, None] * circle, "safe currents")
    if target is not None:
        needed = exact.unlimited(mode, branch, Phasor(*map(batch.tensor, given.values())))
        wanted = torch.where(needed.flag[..., None], needed.current.stacked(), math.nan)
        best = quietly(inverter, target, mode, weights, "exact", voltage_band_pu)
        _mark(ax, numbers(wanted), numbers(best.current))
    ax.set_aspect("equal", adjustable="datalim")
    return finish(ax)


def region(
    inverter: Plant,
    mode: str = "PQ",
    target: Pair | None = None,
    weights: Pair | None = None,
    ax: Axes | None = None,
    *,
    voltage_band_pu: Pair | None = None,
) -> Axes:
    """The feasible region, with a target and its projection. The arguments are `project`'s."""
    outline = Region(inverter, mode)
    check_count(Batch.of(inverter.given()).size, "Draw a few of the inverters.")
    ax = axis(ax, *(_TITLES[name] for name in outputs_of(mode)))
    _fill(ax, numbers(outline.boundary(512)).reshape(-1, 512, 2), "feasible")
    if target is not None:
        wanted = np.stack(
            np.broadcast_arrays(*map(numbers, as_outputs("target", target, mode))), -1
        )
        best = quietly(inverter, target, mode, weights, "exact", voltage_band_pu)
        _mark(ax, wanted, numbers(best.setpoint))
    if mode == "PQ":
        ax.set_aspect("equal", adjustable="datalim")
    return finish(ax)


def _fill(ax: Axes, outlines: Array, label: str) -> None:
    check_count(len(outlines), "Draw a few of the inverters.")
    drawn = has(ax, "area")
    shade = (0.5, 0.5, 0.5, 0.18 / max(1, len(outlines)) ** 0.5)
    area = PolyCollection(list(outlines), facecolors=[shade], edgecolors="0.25", linewidths=1)
    area.set(linestyle=style_of(drawn)["ls"], gid=f"area{drawn}", label=None if drawn else label)
    ax.add_collection(area)
    ax.autoscale_view()


def _mark(ax: Axes, wanted: Array, projected: Array) -> None:
    ends = np.stack(np.broadcast_arrays(wanted, projected), -1).reshape(-1, 2, 2)
    check_count(len(ends), "Draw a few of the targets.")
    ax.plot(joined(ends[:, 0]), joined(ends[:, 1]), color="0.25", lw=0.8)
    ax.plot(*ends[..., 0].T, "X", color=COLOURS[1], ms=9, mec="white", label="target", zorder=4)
    ax.plot(*ends[..., 1].T, "D", color="black", ms=5, label="projection", zorder=5)
