"""diffinv identify"""

from __future__ import annotations

import argparse
import functools
from typing import Any

import diffinv
from diffinv.cli.display import Display
from diffinv.cli.inputs import reading_of
from diffinv.files.logs import Log, read_logs

_UNITS = {"R": "ohms", "L": "henries", "E": "volts RMS"}


def run(arguments: argparse.Namespace) -> bool:
    display = Display(arguments, [], [arguments.log])
    logs = read_logs(arguments.log, reading_of(arguments))
    results: list[dict[str, Any]] = []
    with display.progress("Fitting", len(logs)) as progress:
        for log in logs:
            try:
                fit = diffinv.identify(log.t, log.voltage, log.current, arguments.frequency)
            except ValueError as error:
                if len(logs) == 1:
                    raise
                results.append({"name": log.name, "identifiable": False, "message": str(error)})
            else:
                results.append({"name": log.name} | _as_json(fit))
            progress(len(results))
    rows = [
        [
            r["name"],
            f"{name} ({unit})",
            r[name]["value"],
            r[name]["standard_error"],
            *r[name]["interval"],
        ]
        for r in results
        if r["identifiable"]
        for name, unit in _UNITS.items()
    ]
    if rows:
        display.table(
            [f"at {arguments.frequency:g} Hz", "", "value", "standard error", "95% from", "to"],
            rows,
        )
    doubtful = [
        result for result in results if not (result["identifiable"] and result["consistent"])
    ]
    for result in doubtful:
        display.say(f"{result['name']}: {result['message']}")
    panels = [functools.partial(_draw_log, logs[0])]
    display.draw(*panels, functools.partial(_draw_errors, results))
    display.finish({"frequency": arguments.frequency, "logs": results})
    return not doubtful


def _as_json(fit: diffinv.Identified) -> dict[str, Any]:
    intervals = fit.intervals()
    return {
        "identifiable": bool(fit.identifiable),
        "consistent": bool(fit.consistent),
        "message": fit.message,
        **{
            name: {
                "value": float(getattr(fit, name)),
                "standard_error": float(fit.standard_errors[name]),
                "interval": [float(end) for end in intervals[name]],
            }
            for name in _UNITS
        },
    }


def _draw_log(log: Log, ax: Any) -> None:
    for axis, values, colour, dashes in zip(
        "dq", log.current.T, ("#0072B2", "#D55E00"), ("-", "--"), strict=True
    ):
        ax.plot(log.t, values, color=colour, ls=dashes, lw=1, label=f"$I_{axis}$")
    ax.set(xlabel="time (s)", ylabel="logged current (A, RMS)")
    ax.set_title(f"log: {log.name}", parse_math=False)
    ax.legend(fontsize="small")


def _draw_errors(results: list[dict[str, Any]], ax: Any) -> None:
    """How well each parameter is known, with a bar for each log."""
    known = [result for result in results if result["identifiable"]]
    for place, name in enumerate(_UNITS):
        for i, fit in enumerate(result[name] for result in known):
            ends = [
                100 * (end / fit["value"] - 1) if fit["value"] else 0.0 for end in fit["interval"]
            ]
            ax.plot(
                [place + 0.6 * ((i + 0.5) / len(known) - 0.5)] * 2,
                ends,
                "_-",
                color="#0072B2",
                ms=10,
            )
    ax.axhline(0, color="black", ls=":")
    ax.set(xticks=range(3), xticklabels=list(_UNITS), xlim=(-0.5, 2.5))
    ax.set_ylabel("95% interval (% of the estimate)")
