"""Plots of one inverter's runs, tests and tuning."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from diffinv.model.circuit import outputs_of
from diffinv.model.plant import Plant
from diffinv.plot.regions import region
from diffinv.plot.style import (
    COLOURS,
    Array,
    axis,
    check_count,
    current_axis,
    curves,
    finish,
    has,
    next_style,
    numbers,
    plain,
    style_of,
)
from diffinv.simulation.trajectory import Trajectory

if TYPE_CHECKING:
    from diffinv.analysis.acceptance.result import AcceptanceTest
    from diffinv.tuning.result import Tuned


def current(run: Trajectory, ax: Axes | None = None, label: str | None = None) -> Axes:
    """|I|/i_max over time, a curve for each scenario, with the limit."""
    load = _load(run)
    check_count(len(load), "Use plot.band.")
    ax = current_axis(ax)
    curves(ax, np.broadcast_to(numbers(run.t), load.shape), load, label)
    return finish(ax)


def phases(run: Trajectory, ax: Axes | None = None) -> Axes:
    """The three phase currents of one scenario over time, with the limit on their peak."""
    if (count := len(_load(run))) != 1:
        raise ValueError(f"phases draws one scenario; got {count:,}. Simulate that one alone.")
    currents = numbers(run.phase_currents).reshape(-1, 3) / (math.sqrt(2) * numbers(run.i_max))
    ax = axis(ax, "time (s)", "phase currents (per unit of their limit)")
    for name, x, colour in zip("abc", currents.T, COLOURS, strict=False):
        ax.plot(numbers(run.t), x, color=colour, lw=1.1, label=name)
    for level in (1, -1):
        ax.axhline(level, color="black", ls=":", lw=1.2, label="limit" * (level > 0))
    ax.legend(fontsize="small", ncols=4, loc="lower right", columnspacing=1)
    ax.margins(x=0, y=0.15)
    return ax


def band(run: Trajectory, ax: Axes | None = None, label: str | None = None) -> Axes:
    """|I|/i_max over time for a batch: the median, the middle 90% (darker), and the extremes.

    Scenarios that failed are left out, and counted in the legend.
    """
    load, ok = _load(run), numbers(run.ok).reshape(-1) > 0
    ax = current_axis(ax)
    t, style = numbers(run.t), next_style(ax)
    words = f"{label or 'median'} ({ok.sum():,} scenarios"
    words += ")" if ok.all() else f"; {(~ok).sum():,} more failed)"
    levels = np.full((5, len(t)), math.nan)
    if ok.any():
        levels = np.quantile(load[ok], [0, 0.05, 0.5, 0.95, 1], axis=0)
    for low, high, alpha in ((0, 4, 0.12), (1, 3, 0.22)):
        ax.fill_between(t, levels[low], levels[high], color=style["color"], alpha=alpha, lw=0)
    ax.plot(t, levels[4], color=style["color"], ls=style["ls"], lw=0.7)
    ax.plot(t, levels[2], label=plain(words), **style)
    return finish(ax)


def path(
    run: Trajectory, inverter: Plant, ax: Axes | None = None, label: str | None = None
) -> Axes:
    """The two outputs as they move through the region, from a ring at the start to a dot.

    The region holds steady states: in a transient, a path inside it may still pass the limit.
    """
    check_count(len(_load(run)), "Draw a few of the scenarios.")
    if ax is None or not has(ax, "area"):
        ax = region(inverter, run.mode, ax=ax)
    x, y = (numbers(getattr(run, name)).reshape(-1, len(run.t)) for name in outputs_of(run.mode))
    colour = curves(ax, x, y, label)
    ax.plot(x[:, 0], y[:, 0], "o", color=colour, markerfacecolor="white")
    ax.plot(x[:, -1], y[:, -1], "o", color=colour)
    return finish(ax)


def history(tuned: Tuned, ax: Axes | None = None, peak_limit: float | None = None) -> Axes:
    """The loss and, on a second scale, the worst peak current, against the simulations spent."""
    spent, loss, peak = (numbers(tuned.history[key]) for key in ("simulations", "loss", "peak"))
    ax = axis(ax, "simulations of the batch", "loss")
    lines = ax.plot(spent, loss, marker="o", markersize=3, label="loss", **style_of(0))
    if (loss > 0).all():
        ax.set_yscale("log")
    twin = ax.twinx()
    twin.set_ylabel("worst peak $|I|\\,/\\,i_{max}$ (per unit)")
    lines += twin.plot(spent, peak, marker="s", markersize=3, label="worst peak", **style_of(1))
    if peak_limit is not None:
        lines.append(twin.axhline(peak_limit, color="black", ls=":", label="peak limit"))
    twin.legend(handles=lines, fontsize="small")
    return ax


def acceptance(test: AcceptanceTest, ax: Axes | None = None) -> Axes:
    """An acceptance test's traces, under its verdict. Of a batch, the first to fail is drawn."""
    if not hasattr(test, "checks"):
        raise ValueError(f"test must be one of an Acceptance's tests; got {type(test).__name__}.")
    ax, t = axis(ax, "time (s)", "per unit"), numbers(test.t)
    row = int(numbers(test.passed).argmin())
    traces = {name: numbers(x).reshape(-1, len(t))[row] for name, x in test.traces.items()}
    for i, (name, x) in enumerate(traces.items()):
        ax.plot(t, x, label=name, zorder=3 - i / 10, **style_of(i))[0].set_linewidth(1.3)
    for at, words in test.events.items():
        ax.axvline(at, color="0.6", lw=0.6, zorder=1)
        ax.text(at, 0.99, f" {words}", transform=ax.get_xaxis_transform(), va="top", size="x-small")
    low, high = np.clip(ax.get_ylim(), -3, 3)  # or a runaway would hide all that led to it
    ax.set(xlim=t[[0, -1]], ylim=(low - (0.55 if test.detail else 0.1) * (high - low), None))
    ax.set_ylim(top=high + 0.06 * (high - low))
    if test.detail:
        start, end = test.detail
        inset, shown = ax.inset_axes((0.1, 0.08, 0.42, 0.26)), (t > start - 0.01) & (t <= end)
        inset.plot(1e3 * (t[shown] - start), traces["P"][shown], color=COLOURS[0])
        inset.tick_params(labelsize="x-small", pad=1)
        inset.text(
            1.02, 0.6, "P, ms after the\nfirst event", transform=inset.transAxes, size="small"
        )
    failed = [check.name for check in test.checks if not check.passed.reshape(-1)[row]]
    more = f", and {len(failed) - 1} more" * (len(failed) > 1)
    verdict = f"FAILS: {failed[0].partition(':')[0]}{more}" if failed else "passes this screening"
    verdict = "FAILS: it diverges" if np.isnan(traces["P"][-1]) else verdict
    ax.set_title(f"{test.name}: {test.conditions}\n{verdict}", size="medium")
    ax.legend(fontsize="small", loc="lower right", ncols=5, columnspacing=1, handlelength=1.6)
    return ax


def _load(run: Trajectory) -> Array:
    if not isinstance(run, Trajectory):
        raise ValueError(f"run must be what diffinv.simulate returns; got {type(run).__name__}.")
    if len(run.t) <= 2:
        raise ValueError("The run holds only its two ends; simulate with a smaller save_every.")
    load = run.current.detach().norm(dim=-1) / run.i_max[..., None]
    return numbers(load).reshape(-1, len(run.t))
