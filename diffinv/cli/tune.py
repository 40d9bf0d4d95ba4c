"""diffinv tune"""

from __future__ import annotations

import argparse
import functools
from pathlib import Path
from typing import Any

import numpy as np

import diffinv
from diffinv.cli.device import place
from diffinv.cli.display import Display
from diffinv.cli.inputs import faults_of, input_files, source_of
from diffinv.files.config.requirements import changes_of_flags
from diffinv.files.gains import encoded
from diffinv.files.storage import to_json, versions, write_whole
from diffinv.screening import tuning
from diffinv.screening.job import record_path, resumable
from diffinv.screening.output import check_format, write_table
from diffinv.screening.ranks import joined
from diffinv.screening.summary import LISTED

FORMAT, VERSION = "diffinv.tuning", 1
FIGURES = {
    "failed": "scenarios that break a requirement",
    "over_limit": "scenarios over the peak limit",
    "worst_peak_current": "worst peak current (pu)",
    "worst_final_current": "worst final current (pu)",
    "mean_tracking_error": "mean tracking error (s)",
}


def run(arguments: argparse.Namespace) -> bool:
    source = source_of(arguments)
    flags = {key: getattr(arguments, key) for key in ("max_iterations", "per_inverter")}
    options = source.config.tune | {key: x for key, x in flags.items() if x is not None}
    # A flag outranks the config, whichever of its two names for the peak each one uses.
    if arguments.peak_limit is not None:
        options["peak_limit"] = arguments.peak_limit
    elif "peak_current" in changes_of_flags(arguments.require):
        options.pop("peak_limit", None)
    ending = "gains.json" if source.path is None else "tuned.csv"
    output = arguments.output or Path(f"{arguments.source.stem}.{ending}")
    as_gains = output.suffix.lower() == ".json"
    if not as_gains:
        if arguments.gains:
            raise ValueError("Tuning that starts from --gains is saved as gains; add -o NAME.json.")
        check_format(output, source.table.schema, ".json, .csv or .parquet")
    with joined() as ranks:
        outputs = [output] if as_gains else [output, record_path(output)]
        display = Display(arguments, outputs, input_files(arguments, source), ranks.leads)
        ranks = place(arguments.device, source, source.table.length // ranks.size, display, ranks)
        record = {"format": FORMAT, "version": VERSION, "versions": versions(), "tune": options}
        record |= source.record()
        builder, cases = tuning.groups_of(source, ranks)
        faults = faults_of(source, builder)
        if not cases:
            raise ValueError(f"{source.table.name} has no sound row to tune. {''.join(faults[:1])}")
        if as_gains and len(cases) > 1:
            raise ValueError(
                f"A file of gains holds one controller, but the rows are of {len(cases)} kinds "
                f"({cases[0].label}; {cases[1].label}). Write the tuned table: -o tuned.csv."
            )
        tuning.check_bounds(cases, options)
        with resumable(output, record, ranks) as work:
            outcomes = []
            for case in cases:
                with display.progress(f"Tuning {case.label}", None) as progress:
                    outcomes.append(
                        tuning.tune_group(builder, case, options, work, ranks, progress)
                    )
                show(display, outcomes[-1])
            results = {"groups": list(map(as_json, outcomes)), "bad_rows": faults[:LISTED]}
            if ranks.leads and as_gains:
                content = encoded(outcomes[0].tuned.controller, record | results)
                write_whole(output, content, work.folder)
            elif ranks.leads:
                record_path(output).unlink(missing_ok=True)
                table = tuning.tuned_table(source, builder, outcomes)
                write_table(output, [table], work.folder, source.numeric_text(), to_json(record))
                write_whole(record_path(output), to_json(record | results).encode(), work.folder)
            if faults:
                display.bad_rows(len(faults), faults[:LISTED])
            display.say(f"Wrote {output}.")
            display.draw(*(functools.partial(_draw, outcome) for outcome in outcomes[:9]))
        feasible = all(outcome.tuned.feasible for outcome in outcomes)
        display.finish(
            {"output": str(output), "device": ranks.device, "feasible": feasible} | results
        )
    return not ranks.leads or (feasible and not faults)


def show(display: Display, outcome: tuning.Outcome) -> None:
    def gain(values: Any) -> Any:
        spread = np.ptp(values) > 0
        return f"{np.min(values):.4g} to {np.max(values):.4g}" if spread else float(np.min(values))

    rows = [[column, *map(gain, pair)] for column, pair in outcome.changes().items()]
    rows += [[words, outcome.before[key], outcome.after[key]] for key, words in FIGURES.items()]
    count = len(outcome.case.index)
    display.say(f"Verdict: {outcome.after['verdict']}.")
    display.table(
        [f"{outcome.case.label}: {count:,} scenario{'s' * (count > 1)}", "before", "after"], rows
    )
    display.say(outcome.tuned.message)


def as_json(outcome: tuning.Outcome) -> dict[str, Any]:
    tuned = outcome.tuned
    return {
        "kind": outcome.case.label,
        "verdict": outcome.after["verdict"],
        "feasible": tuned.feasible,
        "message": tuned.message,
        "gains": {column: after for column, (_, after) in outcome.changes().items()},
        "before": outcome.before,
        "after": outcome.after,
        "history": tuned.history,
    }


def _draw(outcome: tuning.Outcome, ax: Any) -> None:
    peak_limit = outcome.tuned.verdict.requirements.peak_current
    diffinv.plot.history(outcome.tuned, ax, peak_limit).set_title(outcome.case.label)
