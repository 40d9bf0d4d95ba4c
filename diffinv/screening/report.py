"""One self-contained HTML page about a table's results."""

from __future__ import annotations

import base64
import html
import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diffinv import plot
from diffinv.files.storage import to_json
from diffinv.model.circuit import LIMIT_TOLERANCE
from diffinv.screening.source import RESULTS, Source
from diffinv.screening.summary import PEAK_EDGES, PLACE, Summary, shown
from diffinv.screening.tracing import traces

_SAFE, _UNSAFE = "#0072B2", "#D55E00"
_PEAK = "peak $|I|\\,/\\,i_{max}$ (per unit)"
_TRACED = 3
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1b1f24; background: #fff; margin: 0 auto;
  max-width: 76rem; padding: 1.5rem }
h1 { font-size: 1.6rem; overflow-wrap: anywhere } h2 { font-size: 1.15rem; margin-top: 2rem }
.tiles { display: flex; flex-wrap: wrap; gap: .75rem; padding: 0; list-style: none }
.tiles li { flex: 1 9rem; border: 1px solid #d0d7de; border-radius: 6px; padding: .6rem .9rem }
.tiles b { display: block; font-size: 1.6rem }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(19rem, 1fr)); gap: 1rem }
figure { margin: 0 } img { width: 100%; max-width: 36rem } figcaption, .note { color: #57606a }
.wide { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { border-bottom: 1px solid #d0d7de; padding: .3rem .6rem; text-align: left }
td { white-space: nowrap } th { vertical-align: bottom }
pre { background: #f6f8fa; padding: 1rem; overflow-x: auto }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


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
    counts, title = summary.counts, html.escape(f"Screening of {source.title}")
    share = "" if math.isnan(summary.share_unsafe) else f" ({summary.share_unsafe:.1%})"
    tiles = {
        "rows": f"{counts['rows']:,}",
        "unsafe": f"{counts['unsafe']:,}{share}",
        "infeasible targets": f"{counts['infeasible']:,}",
        "failed in simulation": f"{counts['failed']:,}",
        "bad rows, not simulated": f"{counts['bad']:,}",
    }
    parts = [
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><title>{title}</title>',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<style>{_STYLE}</style></head><body><h1>{title}</h1>",
        '<ul class="tiles">',
        *(f"<li><b>{value}</b>{name}</li>" for name, value in tiles.items()),
        f'</ul><p class="note">A row is unsafe if its current ever passes {LIMIT_TOLERANCE} i_max, '
        "or if its simulation fails. Currents and headroom are per unit, setpoints are in W, var "
        "and V, and times are in seconds.</p>",
    ]
    if len(summary.worst):
        kept = (summary.place, "name", *RESULTS)
        worst = [
            {k.replace("_", " "): row[k] for k in kept if k in row}
            for row in summary.listed(summary.worst)
        ]
        parts += ['<div class="plots">', *(_figure(draw, summary, source) for draw in DRAWINGS)]
        parts += ["</div><h2>The worst rows</h2>", _table(worst)]
        given = summary.worst.drop(*RESULTS, PLACE)
        parts += ["<h2>As they were given</h2>", _table(given.to_dicts())]
    if counts["bad"]:
        heading = "Bad rows" if counts["bad"] == len(summary.bad) else "The first bad rows"
        parts += [f"<h2>{heading}</h2><ul>"]
        parts += [f"<li>{html.escape(status)}</li>" for status in summary.bad["status"]]
        parts += ["</ul>"]
    settings = to_json({key: value for key, value in record.items() if key != "summary"})
    parts += [f"<h2>How this was made</h2><pre>{html.escape(settings)}</pre></body></html>\n"]
    return "\n".join(parts)


def _figure(draw: Any, summary: Summary, source: Source) -> str:
    figure, image = Figure((4.6, 3.6), layout="constrained"), io.BytesIO()
    draw(summary, source, figure.subplots())
    figure.savefig(image, format="png", dpi=160, metadata={"Software": None})
    caption, data = html.escape(draw.__doc__ or ""), base64.b64encode(image.getvalue()).decode()
    return (
        f'<figure><img alt="{caption}" src="data:image/png;base64,{data}">'
        f"<figcaption>{caption}</figcaption></figure>"
    )


def _table(rows: Sequence[dict[str, Any]]) -> str:
    def line(tag: str, cells: Any) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(shown(c))}</{tag}>' for c in cells)}</tr>"

    body = "\n".join(line("td", row.values()) for row in rows)
    return f'<div class="wide"><table>{line("th", rows[0])}\n{body}</table></div>'
