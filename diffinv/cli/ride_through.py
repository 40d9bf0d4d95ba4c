"""diffinv ride-through"""

from __future__ import annotations

import argparse
import functools
from collections import Counter
from typing import Any, NamedTuple

import torch

import diffinv
from diffinv.cli.display import Display
from diffinv.cli.inputs import faults_of, input_files, source_of
from diffinv.screening.cases import Case
from diffinv.screening.summary import LISTED
from diffinv.simulation.verdict import in_words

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
    builder = source.builder(source.table.whole())
    shown: dict[str, _Shown] = {}  # for each event, its worst scenario so far
    broken: dict[str, Counter[str]] = {}

    def screen(case: Case) -> diffinv.RideThrough:
        if case.options["grid"].events:
            raise ValueError("ride-through makes the grid's events itself; remove those given.")
        stepping = {key: case.options[key] for key in ("dt", "rtol", "plant", "requirements")}
        stepping["voltage_band_pu"] = case.step.voltage_band_pu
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
                for i, name in enumerate(result.events):
                    new = _worst(result, i)
                    shown[name] = max(shown.get(name, new), new, key=lambda one: one.badness)
                    counts = {k: int(flags[i].sum()) for k, flags in result.verdict.broken.items()}
                    broken[name] = broken.get(name, Counter()) + Counter(counts)
            faults = faults_of(source, builder)
            progress(start + _TOGETHER)
    if not shown:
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
            "broken": list(broken[name]),
        }
        for i, name in enumerate(shown)
    ]

    def cell(value: Any) -> Any:
        if isinstance(value, list):
            return ", ".join(value)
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
        "broken",
    ]
    verdict = in_words(passed.numel(), int((~passed).sum()), sum(broken.values(), Counter()), {})
    display.say(f"Verdict: {verdict}.")
    display.table(header, ([*map(cell, event.values())] for event in events))
    if faults:
        display.bad_rows(len(faults), faults[:LISTED])
    display.say(NOTICE)
    display.draw(*(functools.partial(_draw, one) for one in shown.values()))
    result_json = {
        "verdict": verdict,
        "notice": NOTICE,
        "category": options["category"],
        "scenarios": count,
    }
    display.finish(
        result_json | {"passed": bool(passed.all()), "events": events, "bad_rows": faults[:LISTED]}
    )
    return bool(passed.all()) and not faults


class _Shown(NamedTuple):
    title: str
    badness: tuple[bool, float]  # whether it failed, and its peak
    t: torch.Tensor
    load: torch.Tensor


def _worst(result: diffinv.RideThrough, event: int) -> _Shown:
    """Of the scenarios that fail the event, or else of all, the one with the highest peak."""
    run, failed, peaks = result.run, ~result.passed[event], result.peak_current[event]
    at = event, int(torch.where(failed | ~failed.any(), peaks, -1.0).argmax())
    recovery = float(result.recovery_time[at])
    words = f"passes: recovers in {recovery:.2f} s" if recovery < torch.inf else "passes"
    if failed.any():
        words = f"FAILS: {', '.join(k for k, flags in result.verdict.broken.items() if flags[at])}"
    badness = bool(failed.any()), float(result.peak_current[at])
    load = run.current[at].norm(dim=-1) / run.i_max[at]
    return _Shown(f"{result.events[event]}\n{words}", badness, run.t, load)


def _draw(shown: _Shown, ax: Any) -> None:
    """Samples are 5 ms apart, so the peak has a mark."""
    title, (_, peak), t, load = shown
    ax.plot(t, load, color="#0072B2", label="current")
    ax.plot(t[load.nan_to_num().argmax()], peak, "v", color="#D55E00", label=f"peak {peak:.3f}")
    ax.axhline(1, color="black", ls=":", label="limit")
    ax.set(title=title, xlabel="time (s)", ylabel="$|I|\\,/\\,i_{max}$ (per unit)", ylim=(0, None))
    ax.legend(fontsize="small")
    ax.figure.suptitle(NOTICE)
