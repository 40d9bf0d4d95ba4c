"""diffinv design"""

from __future__ import annotations

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import torch

from diffinv.cli.display import Display
from diffinv.cli.main import flag_of
from diffinv.design import report
from diffinv.design.brief import FIGURES, Brief
from diffinv.design.stages import CONFIDENCE, design
from diffinv.export.export import export_c
from diffinv.files.config import Config, fields, read_config
from diffinv.files.config.ranges import Range
from diffinv.files.config.requirements import changes_of_flags
from diffinv.files.gains import save_gains
from diffinv.files.storage import versions, write_whole

FORMAT, VERSION = "diffinv.design", 1
_FILES = {"gains": "gains.json", "c": "controller.c", "report": "report.html"}
_SPANS = ("scr", "x_over_r")
_COLUMNS = {
    **{name: name for name in FIGURES},
    "firmware_period": "period",
    "firmware_delay": "delay",
    "firmware_v_max": "v_max_pu",
    "p_before_pu": "max_power_pu",
}
_IMPLIED = {
    "controller": "pq_droop",
    "base": "rating",
    "firmware": "true",
    "current_limiter": "true",
}


def run(arguments: argparse.Namespace) -> bool:
    brief, folder = _brief(arguments), arguments.output
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; -o names the folder to write in.")
    paths = {kind: folder / name for kind, name in _FILES.items()}
    display = Display(arguments, paths.values(), [arguments.config])
    folder.mkdir(parents=True, exist_ok=True)
    made = design(brief, display.stage)

    record = {"format": FORMAT, "version": VERSION, "versions": versions()}
    record |= dataclasses.asdict(brief)
    results = {
        "passed": not made.failed,
        "stages": made.stages(),
        "failures": made.drawn.failures,
        "failure_rate_bound": made.drawn.rate_bound,
        "confidence": CONFIDENCE,
        "requirements": report.requirement_rows(made),
    }
    with display.stage("Writing", None):
        dtype = torch.float32 if arguments.float32 else torch.float64
        exported = export_c(made.firmware, brief.inverter, paths["c"], dtype=dtype)
        save_gains(made.firmware, paths["gains"], record | {"results": results})
        write_whole(paths["report"], report.page(made, exported, record).encode())

    display.say(f"{made.headline}.")
    for rows in (made.stages(), report.requirement_rows(made), report.gain_rows(made)):
        display.table(list(rows[0]), (list(row.values()) for row in rows))
    display.say(report.SCREENING)
    display.say(f"Wrote {paths['report']}, {paths['gains']} and {paths['c']}.")
    display.finish(results | {"files": paths})
    return not made.failed


def _brief(arguments: argparse.Namespace) -> Brief:
    config = read_config(arguments.config) if arguments.config else Config()
    names = (*FIGURES, "delay", "faults", "seed")
    flags = {name: x for name in names if (x := getattr(arguments, name)) is not None}
    written, keys = _written(config)

    def label(name: str) -> str:
        return (
            flag_of(name) if name in flags or name not in keys else f"{config.path}: {keys[name]}"
        )

    changes = config.requirements | changes_of_flags(arguments.require)
    given = written | flags
    if "v_max_pu" in written.keys() - flags.keys() and "line_voltage" in given:
        given["v_max_pu"] *= 3**0.5 / given["line_voltage"]  # a config has it in volts
    return Brief.checked(given, changes, label)


def _written(config: Config) -> tuple[dict[str, Any], dict[str, str]]:
    """A config's figures, and its key for each."""
    path: Path | None = config.path
    if config.recording or config.tune or config.ride_through:
        raise ValueError(f"{path}: design makes its own tests; remove [tune] and [ride_through].")
    written: dict[str, Any] = {"seed": config.seed}
    written |= {"faults": config.samples} if config.samples > 1 else {}
    keys = {"faults": "samples"}
    for column, value in config.values.items():
        field = fields.find(column)
        assert field is not None
        key, name = f"{field.section}.{field.key}", _COLUMNS.get(column)
        if name is None and _IMPLIED.get(column) == value:
            continue
        if name is None:
            raise ValueError(f"{path}: design has no use for {key}; see `diffinv example design`.")
        if isinstance(value, Range):
            if name not in _SPANS or value.kind == "normal":
                wanted = "a number or { uniform = [low, high] }" if name in _SPANS else "one number"
                raise ValueError(f"{path}: {key} must be {wanted}.")
            ends = value.values if value.kind == "sweep" else value.values[:2]
            value = min(ends), max(ends)
        elif name in _SPANS:
            value = (value,)
        written[name], keys[name] = int(value) if name == "delay" and value % 1 == 0 else value, key
    return written, keys
