"""diffinv inspect"""

from __future__ import annotations

import argparse
import contextlib
import functools
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import diffinv
from diffinv.cli.display import Display
from diffinv.cli.inputs import reading_of
from diffinv.files.config import Config, fields, read_config
from diffinv.files.config.ranges import Range, count
from diffinv.files.gains import describe
from diffinv.files.logs import read_logs
from diffinv.files.recordings import Recording, comtrade, understand
from diffinv.files.recordings.stamps import is_time
from diffinv.files.tables import open_table
from diffinv.files.units import key_of, split_unit
from diffinv.plot.style import COLOURS, axis, finish
from diffinv.screening.header import column_of, recognise
from diffinv.screening.source import Source
from diffinv.screening.summary import LISTED

_CHECKED_ROWS = 2**15
_CHOICES = ("voltage_columns", "frequency_column", "nominal_voltage", "nominal_frequency")


class _Understood(NamedTuple):
    kind: str
    facts: dict[str, Any]
    parts: list[dict[str, Any]]  # its channels, columns or keys
    recording: Recording | None = None


def run(arguments: argparse.Namespace) -> bool:
    display = Display(arguments, [], [arguments.file, arguments.config])
    with _collected() as doubts:
        found = _understood(arguments)
    if found.recording is None and display.plot:
        raise ValueError(f"--plot draws a recording, and {arguments.file} is {found.kind}.")
    display.say(f"{arguments.file} is {found.kind}.")
    for name, value in found.facts.items():
        display.say(f"  {name}: {value}")
    if found.parts:
        display.table(list(found.parts[0]), (list(part.values()) for part in found.parts))
    display.say("Doubts:" if doubts else "There are no doubts.")
    for doubt in doubts:
        display.say(f"  {doubt}")
    if recording := found.recording:
        panels = _voltage, _frequency, *[_angle] * (recording.angle is not None)
        display.draw(*(functools.partial(panel, recording) for panel in panels))
    display.finish({"kind": found.kind, **found.facts, "parts": found.parts, "doubts": doubts})
    return True


@contextlib.contextmanager
def _collected() -> Iterator[list[str]]:
    """What the library would log as warnings."""
    doubts, logger = list[str](), logging.getLogger("diffinv")

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING and record.getMessage() not in doubts:
            doubts.append(record.getMessage())
        return False

    logger.addFilter(keep)
    try:
        yield doubts
    finally:
        logger.removeFilter(keep)


def _doubt(words: object) -> None:
    logging.getLogger("diffinv").warning("%s", words)


def _understood(arguments: argparse.Namespace) -> _Understood:
    path: Path = arguments.file
    match path.suffix.lower():
        case ".toml":
            return _config(read_config(path))
        case ".json":
            return _gains(path)
        case ".m":
            return _network(path)
        case suffix if suffix in comtrade.SUFFIXES:
            return _recording(_options(arguments))
    reading = reading_of(arguments)
    try:
        headers = list(open_table(path, lambda x: recognise(x) or is_time(x), reading).schema)
    except ValueError:  # a recording's reader is the more forgiving, and has the last word
        headers = []
    if {"vd", "id"} <= {key_of(split_unit(header)[0]) for header in headers}:
        logs = read_logs(path, reading)
        parts = [{"log": x.name, "samples": len(x.t), "seconds": np.ptp(x.t)} for x in logs]
        return _Understood("a log, for identify", {}, parts)
    known = {column_of(header) for header in headers} - {None, "frequency"}
    if arguments.config or len(known) > (2 if any(map(is_time, headers)) else 0):
        return _table(arguments, headers)
    return _recording(_options(arguments))


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    options = {name: getattr(arguments, name) for name in (*_CHOICES, "start", "stop")}
    for name in ("start", "stop"):
        with contextlib.suppress(TypeError, ValueError):
            options[name] = float(options[name])
    return options | reading_of(arguments)._asdict() | {"path": arguments.file}


def _recording(options: dict[str, Any]) -> _Understood:
    found = understand(**options)
    record, t, lowest = found.record, found.t, found.voltage.argmin()
    found.grid()  # it logs the doubts
    spacing, offset = np.median(np.diff(record.times.seconds)), found.frequency_offset
    facts = {
        "format": record.format,
        "samples": f"{len(record.times.seconds):,}, at {1 / spacing:.6g} per second",
        "first sample": record.times.first and str(record.times.first),
        "replayed": f"from {t[0]:.6g} s to {t[-1]:.6g} s",
        "1 per unit": found.nominal_voltage and f"{found.nominal_voltage:.6g}, RMS",
        "nominal frequency": found.nominal_frequency and f"{found.nominal_frequency:g} Hz",
        "positive sequence": f"{found.voltage[lowest]:.3f} pu (at {t[lowest]:.6g} s) to "
        f"{found.voltage.max():.3f} pu",
        "negative sequence": f"up to {abs(found.negative).max():.3f} pu",
        "frequency after the end": f"{offset[-1]:+.3f} Hz from nominal",
    }
    parts = [
        {"channel": x.name, "unit": x.unit, "taken for": found.used.get(x.name, "")}
        for x in record.channels
    ]
    return _Understood("a recording", {k: x for k, x in facts.items() if x}, parts, found)


def _table(arguments: argparse.Namespace, headers: list[str]) -> _Understood:
    config = read_config(arguments.config) if arguments.config else Config()
    try:
        source = Source.of_file(arguments.file, config, reading_of(arguments))
    except ValueError as error:
        _doubt(error)
        parts = [{"column": header, "read as": column_of(header) or ""} for header in headers]
        return _Understood("a table of scenarios", {}, parts)
    read = {column.header: column for column in source.columns.values()}
    parts = [
        {"column": header, "read as": "", "unit": ""}
        | ({"read as": x.field.column, "unit": x.unit or x.field.unit} if x else {})
        for header in source.table.schema
        for x in [read.get(header)]
    ]
    facts = {"decimal mark": source.table.decimal or "point"} | _checked(source)
    return _Understood("a table of scenarios", facts, parts)


def _checked(source: Source) -> dict[str, Any]:
    """Set the first rows up, without simulating them."""
    span = next(source.table.spans(_CHECKED_ROWS), None)
    if span is None:
        return {"rows checked": 0}
    builder = source.builder(span.load())
    kinds = dict.fromkeys(builder.each(lambda case: case.label))
    for _, why in sorted(builder.cells.faults.items())[:LISTED]:
        _doubt(why)
    checked = {"rows checked": len(builder.cells.chunk.frame)}
    return checked | {"bad rows": len(builder.cells.faults), "kinds": "; ".join(kinds)}


def _config(config: Config) -> _Understood:
    facts: dict[str, Any] = {"scenarios": count(config.ranges, config.samples)}
    parts = [
        {
            "key": f"{field.section}.{field.key}",
            "value": f"{x.kind} {list(x.values[:LISTED])}" if isinstance(x, Range) else x,
            "unit": field.unit,
        }
        for column, x in config.values.items()
        if (field := fields.find(column))
    ]
    replayed = _recording(config.recording) if config.recording else None
    try:
        facts |= _checked(Source.of_config(config))
    except ValueError as error:
        _doubt(f"By itself it cannot be simulated: {error}")
    if replayed is None:
        return _Understood("a config", facts, parts)
    return _Understood("a config", facts | replayed.facts, parts, replayed.recording)


def _gains(path: Path) -> _Understood:
    entry: Any = describe(diffinv.load_gains(path))
    parts = []
    while entry:
        parts += [{"of": entry["type"], "gain": k, "value": x} for k, x in entry["gains"].items()]
        entry = entry.get("inner")
    return _Understood("a file of gains", {}, parts)


def _network(path: Path) -> _Understood:
    network = diffinv.Network.read(path)
    facts: dict[str, Any] = {
        name: len(getattr(network, name)) for name in ("buses", "lines", "generators", "loads")
    }
    size = network.power_flow().voltage.norm(dim=-1)
    facts |= {"base": f"{network.base_power / 1e6:g} MVA", "slack bus": network.slack}
    facts["voltages at rest"] = f"{size[size > 0].min():.3f} to {size.max():.3f} pu"
    return _Understood("a network", facts, [])


def _voltage(found: Recording, ax: Any) -> None:
    axis(ax, "time (s)", "voltage (per unit)")
    ax.plot(found.t, found.voltage, color=COLOURS[0], label="positive sequence")
    ax.plot(found.t, abs(found.negative), color=COLOURS[1], ls="--", label="negative sequence")
    finish(ax).set_title(found.record.path.name, parse_math=False)


def _frequency(found: Recording, ax: Any) -> None:
    axis(ax, "time (s)", "frequency less nominal (Hz)")
    ax.plot(found.t, found.frequency_offset, color=COLOURS[0])


def _angle(found: Recording, ax: Any) -> None:
    assert found.angle is not None
    axis(ax, "time (s)", "angle (degrees)").plot(found.t, np.degrees(found.angle), color=COLOURS[0])
