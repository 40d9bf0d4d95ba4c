"""One self-contained HTML page about a design."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from matplotlib.figure import Figure

from diffinv import plot
from diffinv.analysis.acceptance.result import NOTICE
from diffinv.analysis.faults import Faults
from diffinv.controllers.base import gains
from diffinv.design.stages import BOUNDS, CONFIDENCE, Design, Scored
from diffinv.export.export import Exported
from diffinv.files.storage import to_json
from diffinv.plot.style import COLOURS, axis, finish
from diffinv.screening import page as html

SCREENING = (
    "This is a screening on an averaged model with a stiff DC link and exact sensors. It is not a "
    "certification."
)
_MEASURED = {
    "peak current": "{peak_current:.3f} i_max",
    "overload time": "{overload_ms:.2f} ms",
    "synchronism": "{pole_slips:.0f} slips",
    "voltage": "{final_voltage:.3f} pu",
    "recovery": "{recovery_time:.2f} s",
    "reactive support": "{reactive_current:.2f} pu at {sag_voltage:.2f} pu",
}


def page(design: Design, exported: Exported, record: dict[str, Any]) -> str:
    brief, sheet, drawn = design.brief, design.brief.datasheet, design.drawn
    title = (
        f"{sheet['rating'] / 1e6:g} MVA at {sheet['line_voltage']:g} V and {sheet['frequency']:g} "
        f"Hz, on an SCR of {brief.scr[0]:g} to {brief.scr[1]:g}"
    )
    peak = max(float(x.measures.peak_current.max()) for x in (drawn, design.searched))
    tiles = {
        f"of {len(drawn.faults):,} unseen faults failed": f"{drawn.failures:,}",
        f"failure rate, with {CONFIDENCE:.0%} confidence": f"< {drawn.rate_bound:.3%}",
        "highest current, of i_max": f"{peak:.3f}",
        "full power, of the rating": f"{brief.max_power_pu:g}",
    }
    sums = ", ".join(f"{count:,} {name}" for name, count in exported.operations.items())
    parts = [
        html.verdict(not design.failed, design.headline, [SCREENING]),
        html.table(design.stages()),
        html.tiles(tiles),
        html.tag("h2", "The worst faults"),
        html.table(requirement_rows(design)),
        *_waveforms(design),
        html.tag("h2", "All the faults"),
        html.tag("p", _ranges(design), "note"),
        html.figure(_scatter(design), "Each dot is a drawn fault, and each cross a searched one."),
        html.tag("h2", "Ride-through"),
        html.tag("p", "IEEE 1547 category II, second-hand, at full power.", "note"),
        html.table(_ride_through(design)),
        html.tag("h2", "Acceptance tests"),
        html.tag("p", NOTICE, "note"),
        *_acceptance(design),
        html.tag("h2", "The controller"),
        html.tag(
            "p",
            f"Droop of {brief.frequency_droop:g}% and {brief.voltage_droop:g}% under the current "
            f"limiter, at {1e-3 / brief.period:g} kHz, tuned on {len(design.training)} faults. "
            f"{design.tuned.message} {exported.path.name} keeps {exported.state_bytes:,} bytes of "
            f"state, and a step takes at most {sums}.",
        ),
        html.table(gain_rows(design)),
        html.tag("h2", "How this was made"),
        html.tag("pre", to_json(record)),
    ]
    return html.document(f"Design for {title}", parts)


def gain_rows(design: Design) -> list[dict[str, Any]]:
    start, tuned = (
        {path.rpartition(".")[2]: x.item() for path, x in gains(firmware).items()}
        for firmware in (design.brief.firmware(), design.firmware)
    )
    return [{"gain": name, "start": start[name], "tuned": tuned[name]} for name in BOUNDS]


def requirement_rows(design: Design) -> list[dict[str, Any]]:
    worst, asked = design.worst(), design.brief.requirements.described()
    return [
        {
            "requirement": name,
            "to pass": asked[name],
            "worst drawn": _worst_value(name, design.drawn),
            "worst searched": _worst_value(name, design.searched),
            "verdict": "failed"
            if scored.verdict.broken[name][i] or not scored.measures.ok[i]
            else "passed",
        }
        for name, (scored, i) in worst.items()
    ]


def _worst_value(name: str, scored: Scored) -> str:
    i = int(scored.room[name].argmin())
    got = {key: float(x[i]) for key, x in scored.measures._asdict().items() if x is not None}
    if not got["ok"]:
        return "diverged"
    return _MEASURED[name].format(**got, overload_ms=1e3 * got.get("overload_time", 0))


@torch.no_grad()
def _waveforms(design: Design) -> Iterator[str]:
    cases: dict[str, tuple[Faults, list[str]]] = {}
    for name, (scored, i) in design.worst().items():
        if not scored.verdict.passed[i] or name in ("peak current", "recovery"):
            cases.setdefault(scored.faults.describe(i), (scored.faults[i], []))[1].append(name)
    for words, (fault, names) in cases.items():
        run = design.brief.simulate(design.firmware, fault, save_every=1)
        figure = Figure((12, 3.3), layout="constrained")
        left, right = figure.subplots(1, 2, width_ratios=(3, 2))
        plot.phases(run, left).set_xlim(0, float(fault.at + fault.duration) + 0.06)
        rating, cycle = fault.inverter.rated_power, run.terminal.positive
        axis(right, "time (s)", "positive sequence (per unit)")
        traces = {
            "P": cycle.p / rating,
            "Q": cycle.q / rating,
            "U": cycle.magnitude / fault.inverter.E,
        }
        for (label, trace), colour in zip(traces.items(), COLOURS, strict=False):
            right.plot(run.t, trace[0], color=colour, label=label)
        finish(right)
        label = run.verdict.labels().item()
        yield html.figure(figure, f"The worst for {' and '.join(names)}: a {words}; {label}.", 110)


def _ranges(design: Design) -> str:
    return (
        "Sags of types A to G to {voltage[0]:g}–{voltage[1]:g} pu for {duration[0]:g}–"
        "{duration[1]:g} s, at any point on the wave, half of them with a jump of up to "
        "{degrees[1]:g}°. X/R is {x_over_r[0]:g}–{x_over_r[1]:g}, and P is 0–{power_pu[1]:g} pu. "
        "The failure rate holds for faults drawn from these ranges; the search stays within them."
    ).format(**design.brief.spans)


def _scatter(design: Design) -> Figure:
    figure, asked = Figure((12, 3.3), layout="constrained"), design.brief.requirements
    panels = {
        "peak_current": ("peak (i_max)", asked.peak_current),
        "overload_time": (f"above {asked.overload_current:g} i_max (s)", asked.overload_time),
        "recovery_time": ("recovery (s)", asked.recovery_time),
    }
    for ax, (name, (label, limit)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axis(ax, "SCR", label).set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("{x:g}")
        for scored, marker, size, colour in zip(
            (design.drawn, design.searched), ".x", (2, 6), COLOURS, strict=False
        ):
            if (values := getattr(scored.measures, name)) is not None:
                ax.plot(scored.faults.scr, values, marker, markersize=size, color=colour)
        if limit is not None:
            ax.axhline(limit, color="black", ls=":", label="requirement")
        finish(ax)
    return figure


def _ride_through(design: Design) -> list[dict[str, Any]]:
    result, labels = design.ride_through, design.ride_through.verdict.labels()
    return [
        {
            "event": event,
            "SCR": scr,
            "peak (i_max)": round(float(result.peak_current[i, j]), 3),
            "recovery (s)": round(float(result.recovery_time[i, j]), 2),
            "verdict": labels[i, j],
        }
        for i, event in enumerate(result.events)
        for j, scr in enumerate(design.brief.scr)
    ]


def _acceptance(design: Design) -> Iterator[str]:
    for test in design.acceptance.tests.values():
        figure = Figure((12, 3.6), layout="constrained")
        plot.acceptance(test, figure.subplots())
        yield html.figure(figure, f"{test.name.capitalize()}.", 110)
        yield html.table(test.rows())
