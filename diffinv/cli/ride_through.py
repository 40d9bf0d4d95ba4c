"""diffinv ride-through"""

from __future__ import annotations

import argparse
import functools
from typing import Any

import torch

import diffinv
from diffinv.cli.display import Display
from diffinv.cli.inputs import faults_of, input_files, source_of
from diffinv.screening.cases import Case
from diffinv.screening.summary import LISTED

NOTICE = "This is a screening on a balanced phasor model. It is not a certification."
_TOGETHER = 64  # scenarios; each keeps its trajectories through every event


def run(arguments: argparse.Namespace) -> bool:
    source = source_of(arguments)
    display = Display(arguments, [], input_files(arguments, source))
    options = source.config.ride_through | (
        {"category": arguments.category} if arguments.category else {}
    )
    options = {"category": "II"} | options
    source.check_fits_in_memory("ride-through")
    builder, shown = source.builder(source.table.whole()), None

    def screen(case: Case) -> diffinv.RideThrough:
        if case.options["grid"].events:
            raise ValueError("ride-through makes the grid's events itself; remove those given.")
        stepping = {key: case.options[key] for key in ("dt", "rtol", "plant")}
        with torch.no_grad():
            return diffinv.ride_through(
                case.inverter, case.controller, case.target, case.step.mode, **options, **stepping
            )

    sound, parts = builder.cells.sound(), []
    with display.progress("Riding through", len(sound)) as progress:
        for start in range(0, len(sound), _TOGETHER):
            for result in builder.each(screen, sound[start : start + _TOGETHER]):
                parts.append(
                    (result.peak_current, result.in_step, result.recovery_time, result.passed)
                )
                if shown is None or result.peak_current.max() > shown.peak_current.max():
                    shown = result
            faults = faults_of(source, builder)
            progress(start + _TOGETHER)
    if shown is None:
        first = "".join(faults_of(source, builder)[:1])
        raise ValueError(f"{source.table.name} has no sound row to screen. {first}")
    peak, in_step, recovery, passed = (torch.cat(column, 1) for column in zip(*parts, strict=True))
    count = peak.shape[1]
    events = [
        {
            "event": name,
            "peak_current": float(peak[i].max()),
            "in_step": int(in_step[i].sum()),
            "recovery_time": float(recovery[i].max()),
            "passed": int(passed[i].sum()),
        }
        for i, name in enumerate(shown.events)
    ]

    def cell(value: Any) -> Any:
        if isinstance(value, int):
            return bool(value) if count == 1 else f"{value:,} of {count:,}"
        return "never" if value == torch.inf else value

    worst = "worst " * (count > 1)
    header = [
        f"IEEE 1547, category {options['category']}",
        f"{worst}peak (pu)",
        "in step",
        f"{worst}recovery (s)",
        "passed",
    ]
    display.table(header, ([*map(cell, event.values())] for event in events))
    if faults:
        display.bad_rows(len(faults), faults[:LISTED])
    display.say(NOTICE)
    display.draw(*(functools.partial(_draw, shown, i) for i in range(len(events))))
    result_json = {"notice": NOTICE, "category": options["category"], "scenarios": count}
    display.finish(
        result_json | {"passed": bool(passed.all()), "events": events, "bad_rows": faults[:LISTED]}
    )
    return bool(passed.all()) and not faults


def _draw(result: diffinv.RideThrough, event: int, ax: Any) -> None:
    """The scenario with the highest peak. Samples are 5 ms apart, so the peak has a mark."""
    run, worst = result.run, int(result.peak_current.amax(0).argmax())
    load = run.current[event, worst].norm(dim=-1) / run.i_max[event, worst]
    peak, in_step, recovery, passed = (
        x[event, worst].item()
        for x in (result.peak_current, result.in_step, result.recovery_time, result.passed)
    )
    ax.plot(run.t, load, color="#0072B2", label="current")
    ax.plot(run.t[load.nan_to_num().argmax()], peak, "v", color="#D55E00", label=f"peak {peak:.3f}")
    ax.axhline(1, color="black", ls=":", label="limit")
    back = "never recovers" if recovery == torch.inf else f"recovers in {recovery:.2f} s"
    verdict = f"{'passes' if passed else 'FAILS'}: {'in step' if in_step else 'slips'}, {back}"
    ax.set(title=f"{result.events[event]}\n{verdict}", xlabel="time (s)")
    ax.set(ylabel="$|I|\\,/\\,i_{max}$ (per unit)", ylim=(0, None))
    ax.legend(fontsize="small")
    if not event:
        ax.figure.suptitle(NOTICE)
