"""Logs of an inverter's dq voltage and current."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from diffinv.files.recordings.names import name_and_unit
from diffinv.files.recordings.record import Array
from diffinv.files.recordings.series import Series
from diffinv.files.recordings.stamps import is_time, times_of
from diffinv.files.tables import Reading
from diffinv.files.units import key_of

logger = logging.getLogger("diffinv")
_SYMBOLS = {"voltage": ("v", "u", "voltage"), "current": ("i", "current")}
_UNITS = {"voltage": "volts", "current": "amperes"}
_NAMING = ("inverter", "name", "scenario", "line", "row")  # tell the logs of one file apart


class Log(NamedTuple):
    name: str
    t: Array  # (T,)
    voltage: Array  # (T, 2), NaN where a cell is empty
    current: Array


def _is(header: str, quantity: str, axis: str) -> bool:
    return key_of(name_and_unit(header)[0]) in [symbol + axis for symbol in _SYMBOLS[quantity]]


def recognise(header: str) -> bool:
    return is_time(header) or any(_is(header, name, axis) for name in _SYMBOLS for axis in "dq")


def read_logs(path: Path, reading: Reading | None = None) -> list[Log]:
    series = Series.read(path, recognise, reading)
    time, (seconds, _) = times_of(series, doubts := list[str]())
    for doubt in doubts:
        logger.warning("%s: %s", path, doubt)

    def column(quantity: str, axis: str) -> Array:
        found = [header for header in series.headers if _is(header, quantity, axis)]
        header = series.only(f"{quantity}, {_SYMBOLS[quantity][0]}_{axis}", found)
        return series.numbers(header, _UNITS[quantity], gaps=True)

    voltage, current = (np.stack([column(name, axis) for axis in "dq"], -1) for name in _SYMBOLS)
    naming = [h for key in _NAMING for h in series.headers if key_of(name_and_unit(h)[0]) == key]
    names = pl.col(naming[0]).cast(pl.String).fill_null("") if naming else pl.lit(path.name)
    names = names.str.replace_all(r"\s+", " ").str.strip_chars()
    rows = series.chunk.frame.select(log=names, row=pl.int_range(pl.len()))
    logs = []
    for name, index in rows.group_by("log", maintain_order=True).agg("row").iter_rows():
        series.check_increasing(time, seconds, index, repeats=True)
        logs.append(Log(name, seconds[index] - seconds[index[0]], voltage[index], current[index]))
    return logs
