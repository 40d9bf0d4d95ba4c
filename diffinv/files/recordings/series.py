"""Columns of measurements against time, as recordings and logs hold them."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from diffinv.files.recordings.names import name_and_unit
from diffinv.files.recordings.record import Array
from diffinv.files.tables import Chunk, Reading, Recognise, Table, numbers, open_table
from diffinv.files.units import scale_of

_NO_VALUE = ("", "-", "--", "---", "n/a", "na", "#n/a", "null", "none", "nan", "-nan")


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
                f"{', '.join(self.headers):.400}. Rename the columns."
            )
        return headers[0]

    def floats(self, header: str) -> pl.Series:
        cells = self.chunk.frame[header]
        if cells.dtype.is_numeric():
            return cells.cast(pl.Float64)
        return numbers.parse(cells.cast(pl.String), self.table.decimal)

    def numbers(self, header: str, unit: str | None = None, gaps: bool = False) -> Array:
        """In `unit`, or as written. With `gaps`, a cell that holds no value gives NaN."""
        floats = self.floats(header)
        gap = (self.chunk.frame[header].is_null() | floats.is_nan()).fill_null(False).to_numpy()
        if floats.null_count():
            words = self.chunk.frame[header].cast(pl.String).str.strip_chars().str.to_lowercase()
            gap = gap | words.is_in(_NO_VALUE).fill_null(False).to_numpy()
        values = floats.to_numpy()
        for row in np.flatnonzero(~np.isfinite(values) & ~(gap & gaps))[:1].tolist():
            text = self.chunk.frame[header][row]
            why = (
                "is empty; fill it in or delete the row"
                if text is None
                else numbers.complaint(str(text))
            )
            raise self.error(row, header, why)
        if unit is None:
            return values
        try:
            return scale_of(name_and_unit(header)[1], unit).to_si(values)  # type: ignore[no-any-return]
        except ValueError as error:
            raise ValueError(f"{self.table.name}, column {header!r}: {error}.") from None

    def check_increasing(
        self, header: str, seconds: Array, rows: Any = None, repeats: bool = False
    ) -> None:
        rows = np.arange(len(seconds)) if rows is None else rows
        steps = np.diff(seconds[rows])
        for i in np.flatnonzero(steps < 0 if repeats else steps <= 0)[:1]:
            raise self.error(
                int(rows[i + 1]), header, "time must increase; sort the rows and drop repeats"
            )
