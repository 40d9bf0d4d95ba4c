"""A recording in a table: a time, and columns of voltages, angles and frequencies."""

from __future__ import annotations

import functools
from collections.abc import Collection
from pathlib import Path

import numpy as np

from diffinv.files.encoding import encoding_of
from diffinv.files.recordings.names import name_and_unit, roles_of
from diffinv.files.recordings.record import Array, Channel, Record
from diffinv.files.recordings.series import Series
from diffinv.files.recordings.stamps import is_date, is_time, times_of
from diffinv.files.tables import Reading


def is_measurement(header: str) -> bool:
    channel = Channel(header, name_and_unit(header)[1], lambda: np.empty(0))
    return roles_of([channel])[0].quantity != "other"


def read_table(path: Path, reading: Reading, named: Collection[str]) -> Record:
    """`named` are columns that count as known, whatever their names."""

    @functools.cache
    def recognise(header: str) -> bool:
        is_text = any(letter.isalpha() for letter in header.replace("e", "").replace("E", ""))
        known = is_text and (is_time(header) or is_date(header) or is_measurement(header))
        return known or header.strip() in named

    # A wrong guess can spoil only the names of channels.
    reading = reading._replace(encoding=reading.encoding or encoding_of(path))
    series, doubts = Series.read(path, recognise, reading), list[str]()
    time, times = times_of(series, doubts)
    series.check_increasing(time, times.seconds)

    def load(header: str) -> Array:
        return series.numbers(header, gaps=True)

    channels = [
        Channel(header, name_and_unit(header)[1], functools.cache(functools.partial(load, header)))
        for header in series.headers
        if not is_time(header) and not is_date(header)
    ]
    form = f"a table, with the time in {time!r}"
    return Record(path, form, times, channels, None, series.chunk.places, doubts)
