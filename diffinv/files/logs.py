"""Logs of an inverter's dq voltage and current."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from diffinv.files.recordings.series import Series, is_time, name_and_unit
from diffinv.files.recordings.waveforms import Array
from diffinv.files.tables import Reading

_SYMBOLS = {"voltage": ("v", "u", "voltage"), "current": ("i", "current")}
_UNITS = {"voltage": "volts", "current": "amperes"}
_NAMING = ("inverter", "name", "scenario", "line", "row")  # tell the logs of one file apart


class Log(NamedTuple):
    name: str
    t: Array  # (T,)
    voltage: Array  # (T, 2), NaN where a cell is empty
    current: Array


def _is(header: str, quantity: str, axis: str) -> bool:
    return name_and_unit(header)[0] in [symbol + axis for symbol in _SYMBOLS[quantity]]


def _recognise(header: str) -> bool:
    return is_time(header) or any(_is(header, name, axis) for name in _SYMBOLS for axis in "dq")


def read_logs(path: Path, reading: Reading | None = None) -> list[Log]:
    series = Series.read(path, _recognise, reading)
    time = series.only("time, t", list(filter(is_time, series.headers)))
    seconds = series.times(time).seconds

    def column(quantity: str, axis: str) -> Array:
        found = [header for header in series.headers if _is(header, quantity, axis)]
        header = series.only(f"{quantity}, {_SYMBOLS[quantity][0]}_{axis}", found)
        return series.numbers(header, _UNITS[quantity], gaps=True)

    voltage, current = (np.stack([column(name, axis) for axis in "dq"], -1) for name in _SYMBOLS)
    naming = [h for key in _NAMING for h in series.headers if name_and_unit(h)[0] == key]
    names = pl.col(naming[0]).cast(pl.String).fill_null("") if naming else pl.lit(path.name)
    rows = series.chunk.frame.select(log=names, row=pl.int_range(pl.len()))
    logs = []
    for name, index in rows.group_by("log", maintain_order=True).agg("row").iter_rows():
        series.check_increasing(time, seconds, index, repeats=True)
        logs.append(Log(name, seconds[index] - seconds[index[0]], voltage[index], current[index]))
    return logs
