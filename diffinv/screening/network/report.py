"""One self-contained HTML page about a network's screening."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diffinv import plot
from diffinv.files.storage import to_json
from diffinv.plot.diagram import Shade, one_line
from diffinv.screening import page as html
from diffinv.screening.network.contingencies import AT
from diffinv.screening.network.results import OUTCOMES, Screened, severity

# Darker is worse, so the order survives in grey and for the colour-blind.
_COLOURS = ("#8fc7e8", "#3d8fc4", "#E69F00", "#D55E00", "#8a1550", "#000000")
_TRACED, _LISTED = 3, 1000
_NOTICE = (
    "This is a screening. Inverters are averaged, loads are constant impedances, and generators "
    "have no exciters. Case files hold no dynamic data: what was assumed is listed at the end."
)


def size_of(screened: Screened) -> tuple[float, float]:
    """Of a figure that has room for the diagram, in inches."""
    width = float(np.clip(1.5 * len(screened.job.network.buses) ** 0.5, 8, 24))
    return width, 0.72 * width


def draw_diagram(screened: Screened, ax: Axes) -> None:
    job, rows = screened.job, screened.rows.with_columns(level=screened.levels)
    shades = [Shade(*pair) for pair in zip(OUTCOMES, _COLOURS, strict=True)]

    def worst(place: str) -> dict[int, int]:
        return dict(rows.drop_nulls(place).group_by(place).agg(pl.max("level")).iter_rows())

    units = {bus: int(severity(rows[f"verdict_{bus}"]).max()) for bus in job.units.buses.tolist()}
    one_line(ax, job.network, shades, worst("bus"), worst("line"), units)


def _waveforms(screened: Screened) -> list[str]:
    job, chosen = screened.job, screened.order[:_TRACED].tolist()
    run, figures = job.simulate([job.all[i] for i in chosen], 5e-4), []
    for place, index in enumerate(chosen):
        figure, row = Figure((12, 3.2), layout="constrained"), screened.rows.row(index, named=True)
        axes = figure.subplots(1, 3)
        plot.units(run, axes[0], scenario=place)
        plot.units(run, axes[1], scenario=place)
        plot.buses(run, axes[2], scenario=place)
        axes[0].set_xlim(0, min(job.t_end, AT + job.duration + 0.1))
        axes[1].get_legend().remove()
        figures.append(html.figure(figure, f"{row['event'].capitalize()}: {row['verdict']}.", 110))
    return figures


def _table(rows: list[dict[str, Any]]) -> str:
    def cell(value: Any) -> Any:
        return round(value, 3) if isinstance(value, float) else value

    return html.table([{k.replace("_", " "): cell(x) for k, x in row.items()} for row in rows])


def page(screened: Screened, title: str, record: dict[str, Any]) -> str:
    job, rows = screened.job, screened.rows
    diagram = Figure(size_of(screened), layout="constrained")
    draw_diagram(screened, diagram.subplots())
    peak, faults = rows["peak_current"].max(), rows["bus"].count()
    tiles = {
        "faults at buses": f"{faults:,}",
        "losses of lines": f"{len(rows) - faults:,}",
        "of those cut off buses": f"{rows['buses_cut_off'].count():,}",
        "units": f"{len(job.units):,}",
        "highest current, of i_max": "none" if peak is None else f"{peak:.3f}",  # type: ignore[str-bytes-safe]
    }
    asked = [{"requirement": name, "to pass": words} for name, words in job.described().items()]
    parts = [
        html.verdict(not screened.failed, screened.verdict, [_NOTICE]),
        html.tiles(tiles),
        html.figure(
            diagram,
            "A bus has the colour of the worst fault there, and a line that of its loss. A unit "
            "has the colour of its own worst outcome in any event.",
            dpi=130,
        ),
        "<h2>The worst events</h2>",
        *_waveforms(screened),
        "<h2>The units</h2>",
        _table(screened.by_unit()),
        html.tag("h2", "Every event" if len(rows) <= _LISTED else f"The worst {_LISTED:,} events"),
        '<p class="note">The worst come first. Currents are per unit of i_max and times are in '
        "seconds. Voltages, per unit, and the frequency, in hertz, are those at the end. Sources "
        "that a line's loss cuts off are tripped with it.</p>",
        _table(screened.worst(_LISTED)),
        "<h2>Requirements</h2>",
        html.table(asked),
        "<h2>How this was made</h2>",
        html.tag("pre", to_json({key: x for key, x in record.items() if key != "summary"})),
    ]
    return html.document(f"Screening of {title}", parts)
