"""A chunk's cells as arrays, and the means to read rows that are all of one kind."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, NoReturn, TypeAlias

import numpy as np
import polars as pl

from diffinv.files.config import fields
from diffinv.files.config.fields import Field
from diffinv.files.tables import Chunk, Table, numbers
from diffinv.screening.header import Column
from diffinv.values import Rule, suggestion

Array: TypeAlias = "np.ndarray[Any, Any]"


class Parsed(NamedTuple):
    values: Array  # in SI units, or the index of a word; NaN where empty or unreadable
    given: Array


class Cells:
    """The table's own cells come first, then the config's defaults."""

    def __init__(
        self, table: Table, chunk: Chunk, columns: Mapping[str, Column], defaults: Mapping[str, Any]
    ) -> None:
        self.chunk, self.columns, self.place = chunk, columns, table.place
        self.own = {
            name: _parse(chunk.frame[column.header], column, table.decimal)
            for name, column in columns.items()
        }
        self.defaults = {
            name: float(field_of(name).options.index(v)) if isinstance(v, str) else v
            for name, v in defaults.items()
        }
        self.faults = {row: f"{self.where(row)}: {why}" for row, why in chunk.faults.items()}

    def where(self, row: int) -> str:
        return f"{self.place} {self.chunk.places[row]}"

    def blame(self, row: int, column: str, why: str) -> None:
        header = self.columns[column].header if column in self.columns else column
        self.faults[row] = f"{self.where(row)}, column {header}: {why}"

    def text(self, column: str, row: int) -> str:
        return str(self.chunk.frame[self.columns[column].header][row])

    def sound(self) -> Array:
        return np.delete(np.arange(len(self.chunk.frame)), list(self.faults))


def field_of(column: str) -> Field:
    field = fields.find(column)
    assert field is not None
    return field


def _parse(cells: pl.Series, column: Column, decimal: numbers.Decimal | None) -> Parsed:
    if column.field.is_number and (plain := numbers.plain(cells, decimal)) is not None:
        values, given = plain, cells.is_not_null()
    else:
        try:
            text = cells.cast(pl.String)
        except pl.exceptions.PolarsError:
            raise ValueError(
                f"The column {column.header!r} must hold numbers or text; got {cells.dtype}."
            ) from None
        given = (text.str.strip_chars() != "").fill_null(False)
        if column.field.is_number:
            values = numbers.parse(text, decimal)
        else:
            words = text.drop_nulls().unique().to_list()
            codes = {word: fields.option_index(column.field, word) for word in words}
            values = text.replace_strict(codes, default=None, return_dtype=pl.Float64)
    with np.errstate(over="ignore"):
        return Parsed(column.scale.to_si(values.cast(pl.Float64).to_numpy()), given.to_numpy())


class Split(Exception):
    """The rows are not all of one kind, or not all sound: start again on each of these parts."""

    def __init__(self, parts: Iterable[Array]) -> None:
        self.parts = [part for part in parts if len(part)]


class Rows:
    """Some rows of a chunk. A question to which they give different answers raises `Split`.

    So the code that reads them is written for one scenario, and looks only at the cells it uses.
    """

    def __init__(self, cells: Cells, index: Array) -> None:
        self.cells, self.index = cells, index

    def refuse(self, bad: Any, column: str, why: str | Callable[[int], str]) -> None:
        """Take out the rows where `bad` holds. `why` gets a position among these rows."""
        bad = np.broadcast_to(bad, self.index.shape)
        if bad.any():
            for i in np.flatnonzero(bad).tolist():
                self.cells.blame(
                    int(self.index[i]), column, why if isinstance(why, str) else why(i)
                )
            raise Split([self.index[~bad]])

    def refuse_all(self, column: str, why: str) -> NoReturn:
        self.refuse(True, column, why)
        raise Split([])

    def same(self, answers: Any) -> Any:
        if np.ndim(answers) == 0:
            return answers
        if (answers != answers[0]).any():
            order = np.argsort(answers, kind="stable")
            edges = np.flatnonzero(answers[order][1:] != answers[order][:-1]) + 1
            raise Split(np.split(self.index[order], edges))
        return answers[0].item()

    def given(self, column: str, own: bool = False) -> Any:
        """For each row, whether it has a value; with `own`, one that is not a default."""
        if column in self.cells.defaults and not own:
            return np.True_
        return self.cells.own[column].given[self.index] if column in self.cells.own else np.False_

    def has(self, *columns: str, own: bool = False) -> bool:
        anywhere = np.False_
        for column in columns:
            anywhere = anywhere | self.given(column, own)
        return bool(self.same(anywhere))

    def _values(self, column: str, default: Any, need: str) -> Any:
        default = self.cells.defaults.get(column, default)
        given = self.given(column, own=True)
        if default is None:
            self.refuse(~given, column, f"is empty; it needs {need}")
        if not given.any():
            return default
        values = self.cells.own[column].values[self.index]
        return values if given.all() else np.where(given, values, default)

    def number(self, column: str, default: Any = None, rule: Rule | None = None) -> Any:
        """An array with a value for each row, or one float for all."""
        field = field_of(column)
        rule = rule or field.rule
        values = self._values(column, default, f"a number, in {field.unit}")

        def why(i: int) -> str:
            value = values[i] if np.ndim(values) else values
            if np.isnan(value):
                return numbers.complaint(self.cells.text(column, int(self.index[i])))
            wanted = rule if np.isfinite(value) else "finite"
            return f"must be {wanted}, in {field.unit}; got {value:g}"

        least = {"finite": -np.inf, "positive": np.nextafter(0, 1), "zero or positive": 0.0}[rule]
        self.refuse(~(np.isfinite(values) & (values >= least)), column, why)
        return values

    def optional(self, column: str, rule: Rule | None = None) -> Any:
        return self.number(column, rule=rule) if self.has(column) else None

    def word(self, column: str, default: str | None = None) -> str:
        options = field_of(column).options
        listed = f"one of {', '.join(options)}"
        codes = self._values(column, None if default is None else options.index(default), listed)
        hints: dict[str, str] = {}

        def why(i: int) -> str:
            text = self.cells.text(column, int(self.index[i]))[:60]
            if text not in hints:
                hints[text] = suggestion(text, options)
            return f"must be {listed}; got {text!r}.{hints[text]}".removesuffix(".")

        self.refuse(np.isnan(codes), column, why)
        return options[int(self.same(codes))]

    def flag(self, column: str, default: bool) -> bool:
        return self.word(column, fields.NO_YES[default]) == "true"
