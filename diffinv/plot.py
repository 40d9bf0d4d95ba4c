"""Plots of regions, runs and tuning. Each draws on `ax`, or on a new figure, and returns the axis.

Calls on one axis add to it. Series differ in dashes or markers as well as in colour, so they can
be told apart in grey and by the colour-blind.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from diffinv.model.circuit import outputs_of
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant, plant_values
from diffinv.model.setpoints import as_outputs, named
from diffinv.projection import exact
from diffinv.projection.project import quietly
from diffinv.projection.region import Region
from diffinv.simulation.trajectory import Trajectory
from diffinv.values import Batch, Pair

if TYPE_CHECKING:
    from diffinv.analysis.acceptance.result import AcceptanceTest
    from diffinv.tuning.result import Tuned

__all__ = ["acceptance", "band", "current", "disc", "history", "path", "region"]

_Array = np.ndarray[Any, Any]
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")  # Okabe and Ito's
_DASHES = ("-", "--", "-.", (0, (4, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (1, 1)))
_TITLES = {"p": "$P$ (W)", "q": "$Q$ (var)", "v2": "$V^2$ (volts²)"}
_MOST = 2000  # curves on one axis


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
    ax = _axis(ax, "$I_d$ (A, RMS)", "$I_q$ (A, RMS)")
    _fill(ax, np.unique(_numbers(branch.i_max))[:, None, None] * circle, "safe currents")
    if target is not None:
        needed = exact.unlimited(mode, branch, Phasor(*map(batch.tensor, given.values())))
        wanted = torch.where(needed.flag[..., None], needed.current.stacked(), math.nan)
        best = quietly(inverter, target, mode, weights, "exact", voltage_band_pu)
        _mark(ax, _numbers(wanted), _numbers(best.current))
    ax.set_aspect("equal", adjustable="datalim")
    return _finish(ax)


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
    _check_count(Batch.of(inverter.given()).size, "Draw a few of the inverters.")
    ax = _axis(ax, *(_TITLES[name] for name in outputs_of(mode)))
    _fill(ax, _numbers(outline.boundary(512)).reshape(-1, 512, 2), "feasible")
    if target is not None:
        wanted = np.stack(
            np.broadcast_arrays(*map(_numbers, as_outputs("target", target, mode))), -1
        )
        best = quietly(inverter, target, mode, weights, "exact", voltage_band_pu)
        _mark(ax, wanted, _numbers(best.setpoint))
    if mode == "PQ":
        ax.set_aspect("equal", adjustable="datalim")
    return _finish(ax)


def current(run: Trajectory, ax: Axes | None = None, label: str | None = None) -> Axes:
    """|I|/i_max over time, a curve for each scenario, with the limit."""
    load = _load(run)
    _check_count(len(load), "Use plot.band.")
    ax = _current_axis(ax)
    _curves(ax, np.broadcast_to(_numbers(run.t), load.shape), load, label)
    return _finish(ax)


def band(run: Trajectory, ax: Axes | None = None, label: str | None = None) -> Axes:
    """|I|/i_max over time for a batch: the median, the middle 90% (darker), and the extremes.

    Scenarios that failed are left out, and counted in the legend.
    """
    load, ok = _load(run), _numbers(run.ok).reshape(-1) > 0
    ax = _current_axis(ax)
    t, style = _numbers(run.t), _next_style(ax)
    words = f"{label or 'median'} ({ok.sum():,} scenarios"
    words += ")" if ok.all() else f"; {(~ok).sum():,} more failed)"
    levels = np.full((5, len(t)), math.nan)
    if ok.any():
        levels = np.quantile(load[ok], [0, 0.05, 0.5, 0.95, 1], axis=0)
    for low, high, alpha in ((0, 4, 0.12), (1, 3, 0.22)):
        ax.fill_between(t, levels[low], levels[high], color=style["color"], alpha=alpha, lw=0)
    ax.plot(t, levels[4], color=style["color"], ls=style["ls"], lw=0.7)
    ax.plot(t, levels[2], label=_plain(words), **style)
    return _finish(ax)


def path(
    run: Trajectory, inverter: Plant, ax: Axes | None = None, label: str | None = None
) -> Axes:
    """The two outputs as they move through the region, from a ring at the start to a dot.

    The region holds steady states: in a transient, a path inside it may still pass the limit.
    """
    _check_count(len(_load(run)), "Draw a few of the scenarios.")
    if ax is None or not _has(ax, "area"):
        ax = region(inverter, run.mode, ax=ax)
    x, y = (_numbers(getattr(run, name)).reshape(-1, len(run.t)) for name in outputs_of(run.mode))
    colour = _curves(ax, x, y, label)
    ax.plot(x[:, 0], y[:, 0], "o", color=colour, markerfacecolor="white")
    ax.plot(x[:, -1], y[:, -1], "o", color=colour)
    return _finish(ax)


def history(tuned: Tuned, ax: Axes | None = None, peak_limit: float | None = None) -> Axes:
    """The loss and, on a second scale, the worst peak current, against the simulations spent."""
    spent, loss, peak = (_numbers(tuned.history[key]) for key in ("simulations", "loss", "peak"))
    ax = _axis(ax, "simulations of the batch", "loss")
    lines = ax.plot(spent, loss, marker="o", markersize=3, label="loss", **_style(0))
    if (loss > 0).all():
        ax.set_yscale("log")
    twin = ax.twinx()
    twin.set_ylabel("worst peak $|I|\\,/\\,i_{max}$ (per unit)")
    lines += twin.plot(spent, peak, marker="s", markersize=3, label="worst peak", **_style(1))
    if peak_limit is not None:
        lines.append(twin.axhline(peak_limit, color="black", ls=":", label="peak limit"))
    twin.legend(handles=lines, fontsize="small")
    return ax


def acceptance(test: AcceptanceTest, ax: Axes | None = None) -> Axes:
    """An acceptance test's traces, under its verdict. Of a batch, the first to fail is drawn."""
    if not hasattr(test, "checks"):
        raise ValueError(f"test must be one of an Acceptance's tests; got {type(test).__name__}.")
    ax, t = _axis(ax, "time (s)", "per unit"), _numbers(test.t)
    row = int(_numbers(test.passed).argmin())
    traces = {name: _numbers(x).reshape(-1, len(t))[row] for name, x in test.traces.items()}
    for i, (name, x) in enumerate(traces.items()):
        ax.plot(t, x, label=name, zorder=3 - i / 10, **_style(i))[0].set_linewidth(1.3)
    for at, words in test.events.items():
        ax.axvline(at, color="0.6", lw=0.6, zorder=1)
        ax.text(at, 0.99, f" {words}", transform=ax.get_xaxis_transform(), va="top", size="x-small")
    low, high = np.clip(ax.get_ylim(), -3, 3)  # or a runaway would hide all that led to it
    ax.set(xlim=t[[0, -1]], ylim=(low - (0.55 if test.detail else 0.1) * (high - low), None))
    ax.set_ylim(top=high + 0.06 * (high - low))
    if test.detail:
        start, end = test.detail
        inset, shown = ax.inset_axes((0.1, 0.08, 0.42, 0.26)), (t > start - 0.01) & (t <= end)
        inset.plot(1e3 * (t[shown] - start), traces["P"][shown], color=_COLOURS[0])
        inset.tick_params(labelsize="x-small", pad=1)
        inset.text(
            1.02, 0.6, "P, ms after the\nfirst event", transform=inset.transAxes, size="small"
        )
    failed = [check.name for check in test.checks if not check.passed.reshape(-1)[row]]
    more = f", and {len(failed) - 1} more" * (len(failed) > 1)
    verdict = f"FAILS: {failed[0].partition(':')[0]}{more}" if failed else "passes this screening"
    verdict = "FAILS: it diverges" if np.isnan(traces["P"][-1]) else verdict
    ax.set_title(f"{test.name}: {test.conditions}\n{verdict}", size="medium")
    ax.legend(fontsize="small", loc="lower right", ncols=4, columnspacing=1, handlelength=1.6)
    return ax


def _numbers(value: Any) -> _Array:
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().double().numpy()
    return np.asarray(value, dtype=float)


def _load(run: Trajectory) -> _Array:
    if not isinstance(run, Trajectory):
        raise ValueError(f"run must be what diffinv.simulate returns; got {type(run).__name__}.")
    if len(run.t) <= 2:
        raise ValueError("The run holds only its two ends; simulate with a smaller save_every.")
    load = run.current.detach().norm(dim=-1) / run.i_max[..., None]
    return _numbers(load).reshape(-1, len(run.t))


def _check_count(count: int, remedy: str) -> None:
    if count > _MOST:
        raise ValueError(f"A plot can show {_MOST:,} curves; got {count:,}. {remedy}")


def _axis(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(layout="constrained")
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.grid(True, color="0.92")
    return ax


def _current_axis(ax: Axes | None) -> Axes:
    ax = _axis(ax, "time (s)", "$|I|\\,/\\,i_{max}$ (per unit)")
    if not _has(ax, "limit"):
        ax.axhline(1, color="black", ls=":", lw=1.2, label="limit", gid="limit", zorder=3)
    return ax


def _has(ax: Axes, kind: str) -> int:
    return sum((child.get_gid() or "").startswith(kind) for child in ax.get_children())


def _style(index: int) -> dict[str, Any]:
    turn = index % len(_COLOURS)
    return {"color": _COLOURS[turn], "ls": _DASHES[turn], "lw": 1.8, "gid": f"series{index}"}


def _next_style(ax: Axes) -> dict[str, Any]:
    return _style(_has(ax, "series"))


def _plain(label: str | None) -> str | None:
    """Matplotlib would read text between dollar signs as a formula."""
    return label and label.replace("$", r"\$")


def _joined(rows: _Array) -> _Array:
    """Many curves as one line with gaps, which draws fast and has one entry in the legend."""
    return np.pad(rows, ((0, 0), (0, 1)), constant_values=math.nan).reshape(-1)[:-1]


def _curves(ax: Axes, x: _Array, y: _Array, label: str | None) -> str:
    style = _next_style(ax)
    if len(x) > 3:
        style["lw"] = 0.7
    ax.plot(_joined(x), _joined(y), label=_plain(label), **style)
    return str(style["color"])


def _fill(ax: Axes, outlines: _Array, label: str) -> None:
    _check_count(len(outlines), "Draw a few of the inverters.")
    drawn = _has(ax, "area")
    shade = (0.5, 0.5, 0.5, 0.18 / max(1, len(outlines)) ** 0.5)
    area = PolyCollection(list(outlines), facecolors=[shade], edgecolors="0.25", linewidths=1)
    area.set(linestyle=_style(drawn)["ls"], gid=f"area{drawn}", label=None if drawn else label)
    ax.add_collection(area)
    ax.autoscale_view()


def _mark(ax: Axes, wanted: _Array, projected: _Array) -> None:
    ends = np.stack(np.broadcast_arrays(wanted, projected), -1).reshape(-1, 2, 2)
    _check_count(len(ends), "Draw a few of the targets.")
    ax.plot(_joined(ends[:, 0]), _joined(ends[:, 1]), color="0.25", lw=0.8)
    ax.plot(*ends[..., 0].T, "X", color=_COLOURS[1], ms=9, mec="white", label="target", zorder=4)
    ax.plot(*ends[..., 1].T, "D", color="black", ms=5, label="projection", zorder=5)


def _finish(ax: Axes) -> Axes:
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if entries:
        ax.legend(entries.values(), entries.keys(), fontsize="small", loc="best")
    return ax
