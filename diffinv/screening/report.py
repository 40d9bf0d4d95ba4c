"""One self-contained HTML page about a table's results."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diffinv import plot
from diffinv.files.storage import to_json
from diffinv.model.circuit import LIMIT_TOLERANCE
from diffinv.screening import page as html
from diffinv.screening.source import RESULTS, Source
from diffinv.screening.summary import PEAK_EDGES, PLACE, Summary
from diffinv.screening.tracing import traces

_SAFE, _UNSAFE = "#0072B2", "#D55E00"
_PEAK = "peak $|I|\\,/\\,i_{max}$ (per unit)"
_TRACED = 3


def draw_peaks(summary: Summary, source: Source, ax: Axes) -> None:
    """How high the current peaks. The last bar holds all beyond twice the limit."""
    lefts, width = PEAK_EDGES[:-1], PEAK_EDGES[1] - PEAK_EDGES[0]
    safe = lefts < LIMIT_TOLERANCE - width / 2
    for chosen, label, colour, hatch in (
        (safe, "safe", _SAFE, ""),
        (~safe, "unsafe", _UNSAFE, "////"),
    ):
        bars = lefts[chosen], summary.peaks[chosen], width
        ax.bar(*bars, align="edge", color=colour, hatch=hatch, ec="white", lw=0, label=label)
    ax.axvline(1, color="black", ls=":", label="limit")
    used = np.append(lefts[summary.peaks > 0], 1.0)
    ax.set(xlabel=_PEAK, ylabel="rows", xlim=(used.min() - 0.1, used.max() + 0.1))
    ax.margins(y=0.35)  # room for the legend
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.legend(fontsize="small")


def draw_headroom(summary: Summary, source: Source, ax: Axes) -> None:
    """Peak current against the headroom of the target, for up to about 4,000 rows."""
    headroom, peak = summary.sample.to_numpy().T if len(summary.sample) else np.empty((2, 0))
    size, safe = 30 if len(peak) < 200 else 5, peak <= LIMIT_TOLERANCE
    for chosen, label, colour, marker in (
        (safe, "safe", _SAFE, "o"),
        (~safe, "unsafe", _UNSAFE, "x"),
    ):
        ax.scatter(headroom[chosen], peak[chosen], size, colour, marker=marker, lw=0.8, label=label)
    ax.axhline(1, color="black", ls=":", label="limit")
    ax.axvline(0, color="0.6", lw=0.8)
    ax.set(xlabel="headroom (per unit; negative is infeasible)", ylabel=_PEAK)
    if (peak > 20).any():
        ax.set_yscale("symlog", linthresh=2)
    ax.legend(fontsize="small")


def draw_worst(summary: Summary, source: Source, ax: Axes) -> None:
    """The current in the worst rows."""
    if len(summary.worst):
        rows = summary.worst.head(_TRACED)
        for place, run in traces(source, rows.drop(PLACE, *RESULTS), rows[PLACE].to_numpy()):
            plot.current(run, ax, f"{summary.place} {place}")
        if ax.get_ylim()[1] > 20:  # a diverging current would flatten the others
            ax.set_yscale("symlog", linthresh=2)
            ax.set_ylim(bottom=0)


DRAWINGS = (draw_peaks, draw_headroom, draw_worst)


def page(summary: Summary, source: Source, record: dict[str, Any]) -> str:
    counts = summary.counts
    share = "" if math.isnan(summary.share_unsafe) else f" ({summary.share_unsafe:.1%})"
    tiles = {
        "rows": f"{counts['rows']:,}",
        "unsafe": f"{counts['unsafe']:,}{share}",
        "infeasible targets": f"{counts['infeasible']:,}",
        "failed in simulation": f"{counts['failed']:,}",
        "bad rows, not simulated": f"{counts['bad']:,}",
    }
    changed = [f"{key} = {value}" for key, value in source.config.requirements.items()]
    asked = "The requirements are the usual ones" + f", but for {', '.join(changed)}" * bool(
        changed
    )
    parts = [
        html.verdict(summary.all_passed and summary.all_ok, summary.verdict, [f"{asked}."]),
        html.tiles(tiles),
        f'<p class="note">A row is unsafe if its current ever passes {LIMIT_TOLERANCE} i_max, '
        "or if its simulation fails. Currents and headroom are per unit, setpoints are in W, var "
        "and V, and times are in seconds.</p>",
    ]
    if len(summary.worst):
        kept = (summary.place, "name", "verdict", *RESULTS)
        worst = [
            {k.replace("_", " "): row[k] for k in kept if k in row}
            for row in summary.listed(summary.worst)
        ]
        parts += ['<div class="plots">', *(_figure(draw, summary, source) for draw in DRAWINGS)]
        parts += ["</div><h2>The worst rows</h2>", html.table(worst)]
        given = summary.worst.drop(*RESULTS, PLACE)
        parts += ["<h2>As they were given</h2>", html.table(given.to_dicts())]
    if counts["bad"]:
        heading = "Bad rows" if counts["bad"] == len(summary.bad) else "The first bad rows"
        parts += [f"<h2>{heading}</h2><ul>"]
        parts += [html.tag("li", status) for status in summary.bad["status"]]
        parts += ["</ul>"]
    settings = to_json({key: value for key, value in record.items() if key != "summary"})
    parts += ["<h2>How this was made</h2>", html.tag("pre", settings)]
    return html.document(f"Screening of {source.title}", parts)


def _figure(draw: Any, summary: Summary, source: Source) -> str:
    figure = Figure((4.6, 3.6), layout="constrained")
    draw(summary, source, figure.subplots())
    return html.figure(figure, draw.__doc__ or "")
