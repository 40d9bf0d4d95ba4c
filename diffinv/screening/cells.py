"""A chunk's cells as arrays, and the means to read rows that are all of one kind."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn, TypeAlias

import numpy as np
import polars as pl

from diffinv.files import registry
from diffinv.files.config import fields
from diffinv.files.config.fields import Field
from diffinv.files.tables import Chunk, Table, numbers
from diffinv.screening.header import Column
from diffinv.values import Rule, suggestion

Array: TypeAlias = "np.ndarray[Any, Any]"
logger = logging.getLogger("diffinv")


@dataclass(frozen=True)
class Remarks:
    """Warnings about cells. Each is given once for a whole table, at its first row."""

    keys: Collection[str]  # the config's, each of which some row should read
    given: set[tuple[str, str]] = field(default_factory=set)

    def add(self, where: str, column: str, what: str) -> None:
        if (column, what) not in self.given:
            self.given.add((column, what))
            logger.warning("%s: %s %s.", where, column, what)


class Parsed(NamedTuple):
    values: Array  # in SI units, or the index of a word; NaN where empty or unreadable
    given: Array


class Cells:
    """The table's own cells come first, then the config's defaults."""

    def __init__(
        self,
        table: Table,
        chunk: Chunk,
        columns: Mapping[str, Column],
        defaults: Mapping[str, Any],
        remarks: Remarks,
    ) -> None:
        self.chunk, self.columns, self.place = chunk, columns, table.place
        self.remarks, self.read = remarks, set[str]()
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

    def header(self, column: str) -> str:
        return self.columns[column].header if column in self.columns else column

    def blame(self, row: int, column: str, why: str) -> None:
        self.faults[row] = f"{self.where(row)}, column {self.header(column)}: {why}"

    def remark_on_unread_keys(self) -> None:
        for key in self.remarks.keys if self.read else ():
            if key not in self.read:
                rows = f"{self.where(0)} to {self.chunk.places[-1]}"
                where = "The config" if len(self.chunk.frame) == 1 else f"The config, for {rows}"
                self.remarks.add(where, key, _unused(key, "no controller or mode here has it"))

    def text(self, column: str, row: int) -> str:
        return str(self.chunk.frame[self.columns[column].header][row])

    def sound(self) -> Array:
        return np.delete(np.arange(len(self.chunk.frame)), list(self.faults))


def field_of(column: str) -> Field:
    found = fields.find(column)
    assert found is not None
    return found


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


# Why a value goes unread, by its key or its section, if its controller and mode are not the cause.
_NEEDS = {
    "scr": "it goes with r_pu and x_pu; beside R and L, give R_grid and L_grid",
    "base": "it goes with a droop in percent, or with a vsm",
    "damping_pu": "it goes with c_pu",
    "inverter": "the inverter is given in another way, or without scr",
    "grid": "its event has no size, or is switched off",
    **dict.fromkeys(registry.WRAPPERS, "its wrapper is switched off"),
}


def _unused(column: str, otherwise: str) -> str:
    about = field_of(column)
    why = _NEEDS.get(about.key) or _NEEDS.get(about.section.partition(".")[0], otherwise)
    return f"is not used, since {why}"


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
        self.read: set[str] = set()
        self.times: dict[str, Any] = {}  # of the steps and events that have been read

    def remark(self, about: Any, column: str, what: str) -> None:
        """Warn of a column, if `about` holds in any row."""
        if np.any(about):
            where = self.cells.where(int(self.index[np.argmax(about)]))
            self.cells.remarks.add(f"First at {where}", self.cells.header(column), what)

    def remark_on_unread(self, label: str) -> None:
        self.cells.read |= self.read
        for name, column in self.cells.columns.items():
            if name == column.field.column and name not in self.read:
                self.remark(self.given(name, own=True), name, _unused(name, f"{label} has none"))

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

    def either(self, first: str, second: str) -> str:
        """Which of two columns that say the same is given. A row's own outranks the config's."""
        own = self.has(first) and self.has(first, second, own=True)
        if not self.has(first, own=own):
            self.read.add(first)
            return second
        self.refuse(self.given(second, own), first, f"give it or {second}, not both")
        return first

    def numbers_in_use(self, columns: list[str]) -> list[int]:
        """The numbers, from 1, under which the rows give any of these columns."""
        pattern = re.compile(rf"(?:{'|'.join(columns)})(?:_(\d+))?")
        known = map(pattern.fullmatch, [*self.cells.columns, *self.cells.defaults])
        found = sorted({int(match[1] or 1) for match in known if match})
        return [n for n in found if self.has(*(fields.numbered(column, n) for column in columns))]

    def _values(self, column: str, default: Any, need: str) -> Any:
        self.read.add(column)
        default = self.cells.defaults.get(column, default)
        given = self.given(column, own=True)
        if default is None:
            self.refuse(~given, column, f"is empty; it needs {need}")
        if not given.any():
            return default
        values = self.cells.own[column].values[self.index]
        return values if given.all() else np.where(given, values, default)

    def number(
        self, column: str, default: Any = None, rule: Rule | None = None, unit: str | None = None
    ) -> Any:
        """An array with a value for each row, or one float for all."""
        about = field_of(column)
        rule, unit = rule or about.rule, about.unit if unit is None else unit
        values = self._values(column, default, f"a number, in {unit}")
        if unit != about.unit and column in self.cells.columns and self.cells.columns[column].unit:
            clash = f"is in {unit} for this controller; remove the unit from the header"
            self.refuse(self.given(column, own=True), column, clash)

        def why(i: int) -> str:
            value = values[i] if np.ndim(values) else values
            if np.isnan(value):
                return numbers.complaint(self.cells.text(column, int(self.index[i])))
            wanted = rule if np.isfinite(value) else "finite"
            return f"must be {wanted}, in {unit}; got {value:g}"

        least = {"finite": -np.inf, "positive": np.nextafter(0, 1), "zero or positive": 0.0}[rule]
        self.refuse(~(np.isfinite(values) & (values >= least)), column, why)
        return values

    def optional(self, column: str, rule: Rule | None = None) -> Any:
        return self.number(column, rule=rule) if self.has(column) else None

    def time(self, column: str, default: float | None = None) -> Any:
        self.times[column] = self.number(column, default)
        return self.times[column]

    def word(self, column: str, default: str | None = None) -> str:
        return field_of(column).options[int(self.same(self._codes(column, default)))]

    def words(self, column: str, default: str) -> Any:
        """An array with a word for each row if the table has that column, or else one word."""
        if column not in self.cells.own:
            return self.word(column, default)
        codes = np.broadcast_to(self._codes(column, default), self.index.shape)
        return np.array(field_of(column).options)[codes.astype(int)]

    def _codes(self, column: str, default: str | None) -> Any:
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
        return codes

    def flag(self, column: str, default: bool) -> bool:
        return self.word(column, registry.NO_YES[default]) == "true"
