"""Columns of measurements against time, as recordings and logs hold them."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from diffinv.files.recordings.waveforms import Array
from diffinv.files.tables import Chunk, Reading, Recognise, Table, numbers, open_table
from diffinv.files.units import is_unit, key_of, scale_of, split_unit

_DATES = ("%Y-%m-%d", "%d-%b-%Y", "%d %b %Y", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y")
_CLOCKS = (" %H:%M:%S%.f", " %H:%M:%S%.f%#z", " %I:%M:%S%.f %p")


class Times(NamedTuple):
    seconds: Array
    first: datetime.datetime | None  # as the file's own clock shows it


def name_and_unit(header: str) -> tuple[str, str]:
    """A header's name, as `key_of` gives it, and its unit: in brackets or as its last word."""
    name, unit = split_unit(header)
    found = re.fullmatch(r"(.+?)[\s_/]+([^\s_]+)", name)
    if unit or not found or not is_unit(found[2]):
        return key_of(name), unit
    # A last word of "a" is a phase, unless the name already ends in an axis.
    is_phase = found[2].lower() == "a" and found[1][-1].lower() not in "dq"
    return (key_of(name), "") if is_phase else (key_of(found[1]), found[2])


def is_time(header: str) -> bool:
    return bool(re.fullmatch("t|seconds|(date)?time(stamp)?(utc)?", name_and_unit(header)[0]))


@dataclass(frozen=True)
class Series:
    table: Table
    chunk: Chunk

    @classmethod
    def read(cls, path: Path, recognise: Recognise, reading: Reading | None = None) -> Series:
        table = open_table(path, recognise, reading)
        series = cls(table, table.whole())
        for row, why in series.chunk.faults.items():
            raise series.error(row, None, why)
        if len(series.chunk.frame) < 2:
            raise ValueError(f"{path} needs at least two rows; got {len(series.chunk.frame)}.")
        return series

    @property
    def headers(self) -> list[str]:
        return self.chunk.frame.columns

    def error(self, row: int, header: str | None, why: str) -> ValueError:
        column = "" if header is None else f", column {header}"
        place = f"{self.table.place} {self.chunk.places[row]}"
        return ValueError(f"{self.table.name}, {place}{column}: {why}.")

    def only(self, what: str, headers: list[str]) -> str:
        if len(headers) != 1:
            raise ValueError(
                f"{self.table.name} needs one column of {what}; got {headers or 'none'} among "
                f"{', '.join(self.headers)}. Rename the columns."
            )
        return headers[0]

    def _floats(self, header: str) -> pl.Series:
        cells = self.chunk.frame[header]
        if cells.dtype.is_numeric():
            return cells.cast(pl.Float64)
        return numbers.parse(cells.cast(pl.String), self.table.decimal)

    def numbers(self, header: str, unit: str, gaps: bool = False) -> Array:
        """With `gaps`, a cell that is empty or NaN gives NaN rather than an error."""
        floats = self._floats(header)
        gap = (self.chunk.frame[header].is_null() | floats.is_nan()).fill_null(False).to_numpy()
        values = floats.to_numpy()
        for row in np.flatnonzero(~np.isfinite(values) & ~(gap & gaps))[:1].tolist():
            text = self.chunk.frame[header][row]
            why = (
                "is empty; fill it in or delete the row"
                if text is None
                else numbers.complaint(str(text))
            )
            raise self.error(row, header, why)
        try:
            return scale_of(name_and_unit(header)[1], unit).to_si(values)  # type: ignore[no-any-return]
        except ValueError as error:
            raise ValueError(f"{self.table.name}, column {header!r}: {error}.") from None

    def times(self, header: str) -> Times:
        if self.chunk.frame[header].dtype.is_temporal() or self._floats(header)[0] is None:
            return self._stamps(header)
        seconds = self.numbers(header, "seconds")
        days = 3e4 < seconds[0] < 8e4 and np.median(np.diff(seconds)) < 1e-3
        if not name_and_unit(header)[1] and (days or seconds[0] > 1e11):
            raise self.error(
                0, header, f"{seconds[0]:g} may not be seconds; give the unit, as in time (ms)"
            )
        return Times(seconds, None)

    def _stamps(self, header: str) -> Times:
        text = self.chunk.frame[header].cast(pl.String).str.strip_chars()
        text = text.str.replace(r"(\d)T(\d)", "$1 $2").str.replace(r"(:\d\d),(\d)", "$1.$2")
        if re.match(r"\d+:", text[0] or ""):
            text = "2000-01-01 " + text
        forms = [date + clock for date in _DATES for clock in _CLOCKS]
        forms = [f for f in forms if text[:1].str.to_datetime(f, strict=False)[0] is not None]
        readings = [text.str.to_datetime(form, time_unit="us", strict=False) for form in forms]
        whole = [stamps for stamps in readings if not stamps.null_count()]
        if not whole:
            row = max((stamps.is_null().arg_max() or 0 for stamps in readings), default=0)
            wanted = "seconds, or a time such as 2025-04-28 12:33:20.5"
            raise self.error(row, header, f"must be {wanted}; got {text[row]!r}")
        elapsed = [(s - s[0]).dt.total_microseconds().to_numpy() / 1e6 for s in whole]
        if any((other != elapsed[0]).any() for other in elapsed[1:]):
            raise self.error(0, header, "the day or the month could come first; write 2025-04-28")
        local = text[:1].str.replace(r"(:\d\d(\.\d+)?) ?(Z|[+-][\d:]+)$", "$1")
        return Times(elapsed[0], local.str.to_datetime(forms[0].removesuffix("%#z"))[0])

    def check_increasing(
        self, header: str, seconds: Array, rows: Any = None, repeats: bool = False
    ) -> None:
        rows = np.arange(len(seconds)) if rows is None else rows
        steps = np.diff(seconds[rows])
        for i in np.flatnonzero(steps < 0 if repeats else steps <= 0)[:1]:
            raise self.error(
                int(rows[i + 1]), header, "time must increase; sort the rows and drop repeats"
            )
