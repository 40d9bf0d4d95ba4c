"""Plots of one scenario of a network's run."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from diffinv.network.trajectory import NetworkTrajectory
from diffinv.plot.style import Array, axis, current_axis, finish, joined, numbers, style_of
from diffinv.values import as_count

_NAMED = 6  # curves with a style of their own


def units(run: NetworkTrajectory, ax: Axes | None = None, scenario: int | None = None) -> Axes:
    """Each unit's |I|/i_max over time, with the limit. Of many, the six highest are named.

    `scenario` counts through the flattened batch. The default is the first that fails, if any does.
    """
    row = _chosen(run, scenario)
    current, i_max = _of(run, run.current, row), _of(run, run.i_max, row)
    load = np.linalg.norm(current, axis=-1) / i_max[:, None]
    ax, t = current_axis(ax), numbers(run.t)
    named = np.sort(np.argsort(-_of(run, run.peak_current, row))[:_NAMED])
    _faint(ax, t, np.delete(load, named, 0), "other units")
    for i, unit in enumerate(named):
        ax.plot(t, load[unit], label=f"bus {run.buses[unit]}", **style_of(i))[0].set_linewidth(1.3)
    return finish(ax)


def buses(run: NetworkTrajectory, ax: Axes | None = None, scenario: int | None = None) -> Axes:
    """Every bus's |V| over time, with their median. `scenario` is as in `units`."""
    row = _chosen(run, scenario)
    size = np.linalg.norm(_of(run, run.bus_voltage, row), axis=-1)
    return _spread(axis(ax, "time (s)", "$|V|$ (per unit)"), run, size, row)


def frequency(run: NetworkTrajectory, ax: Axes | None = None, scenario: int | None = None) -> Axes:
    """Every bus's frequency over time, with their median. `scenario` is as in `units`."""
    row = _chosen(run, scenario)
    ax = _spread(axis(ax, "time (s)", "frequency (Hz)"), run, _of(run, run.frequency, row), row)
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax


def _chosen(run: NetworkTrajectory, scenario: int | None) -> int:
    if not isinstance(run, NetworkTrajectory):
        raise ValueError(f"run must be what Network.simulate returns; got {type(run).__name__}.")
    if len(run.t) <= 2:
        raise ValueError("The run holds only its two ends; simulate with a smaller save_every.")
    passed = numbers(run.verdict.passed.all(-1)).reshape(-1)
    row = int(passed.argmin()) if scenario is None else as_count("scenario", scenario, 0)
    if row >= len(passed):
        raise ValueError(f"scenario must be below {len(passed):,}, the batch's size; got {row}.")
    return row


def _of(run: NetworkTrajectory, values: Tensor, row: int) -> Array:
    batch = run.ok.shape[:-1]
    return numbers(values.reshape(math.prod(batch), *values.shape[len(batch) :])[row])


def _faint(ax: Axes, t: Array, rows: Array, label: str) -> None:
    if len(rows):
        ax.plot(joined(np.broadcast_to(t, rows.shape)), joined(rows), c="0.6", lw=0.6, label=label)


def _spread(ax: Axes, run: NetworkTrajectory, rows: Array, row: int) -> Axes:
    out_of_service = ~_of(run, run.bus_voltage[..., 0, :], row).any(-1)
    t, rows = numbers(run.t), rows[~out_of_service]
    _faint(ax, t, rows, "each bus")
    ax.plot(t, np.median(rows, 0), label="median", **style_of(0))
    return finish(ax)
