"""Tables in CSV, Excel, Parquet or memory, behind one interface that streams them in chunks."""

from __future__ import annotations

import functools
import itertools
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from diffinv.files.encoding import inspect
from diffinv.files.tables import numbers
from diffinv.files.tables.delimited import SEPARATORS, Reader, Records
from diffinv.files.units import NO_UNIT, is_unit, key_of, split_unit

logger = logging.getLogger("diffinv")
MOST_COLUMNS = 2_000
_HEADER_WITHIN = 100  # lines from the top
_SURVEYED = 10_000  # lines that settle the decimal mark, whatever the chunk size
_CHUNK_CELLS, _CHUNK_BYTES = 2**21, 2**25  # a chunk of wide rows has fewer of them
_UNITS_LABELS = ("unit", "units", "einheit", "unité", "unidad", "unidade")

Recognise = Callable[[str], bool]


class Reading(NamedTuple):
    """What a file cannot always tell of itself."""

    encoding: str | None = None
    decimal: numbers.Decimal | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class Chunk:
    frame: pl.DataFrame
    places: np.ndarray[Any, Any]  # each row's line in the file, or its number, from 1
    faults: dict[int, str] = field(default_factory=dict)  # rows that could not be split


class Span(NamedTuple):
    """A chunk that has not been loaded yet, since another process may be the one to do it."""

    start: int
    stop: int
    load: Callable[[], Chunk]


@dataclass(frozen=True)
class Table:
    name: str
    schema: pl.Schema
    length: int  # the `stop` of the last span
    spans: Callable[[int], Iterator[Span]]  # given the most rows in a chunk
    place: str = "row"
    decimal: numbers.Decimal | None = None

    def whole(self) -> Chunk:
        chunks = [span.load() for span in self.spans(2**16)]
        starts = itertools.accumulate((len(chunk.frame) for chunk in chunks), initial=0)
        return Chunk(
            pl.concat([pl.DataFrame(schema=self.schema), *(chunk.frame for chunk in chunks)]),
            np.concatenate([np.empty(0, int), *(chunk.places for chunk in chunks)]),
            {
                s + i: why
                for s, c in zip(starts, chunks, strict=False)
                for i, why in c.faults.items()
            },
        )


def sliced(name: str, length: int, rows: Callable[[int, int], pl.DataFrame]) -> Table:
    """A table whose rows from `start` to `stop` can be had directly."""
    schema = rows(0, 0).schema
    _check_width(name, len(schema))

    def load(start: int, stop: int) -> Chunk:
        return Chunk(rows(start, stop), np.arange(start, stop) + 1)

    return Table(name, schema, length, functools.partial(_spans, length, len(schema), load))


def _spans(length: int, width: int, load: Callable[[int, int], Chunk], size: int) -> Iterator[Span]:
    size = min(size, _CHUNK_CELLS // max(1, width))
    for start in range(0, length, size):
        stop = min(start + size, length)
        yield Span(start, stop, functools.partial(load, start, stop))


def open_table(path: Path, recognise: Recognise, reading: Reading | None = None) -> Table:
    """The header is the row near the top with the most names that `recognise` accepts."""
    reading = reading or Reading()
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} must be a file; got a folder, a pipe or a device.")
    with path.open("rb") as file:
        magic = file.read(4)
    if not magic:
        raise ValueError(f"{path} is empty; it needs a header and rows.")
    if magic == b"PAR1":
        return _parquet(path, reading)
    if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return _workbook(path, recognise, reading)
    return _delimited(path, recognise, reading)


def _parquet(path: Path, reading: Reading) -> Table:
    def collected(query: pl.LazyFrame) -> pl.DataFrame:
        try:
            return query.collect()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            reason = str(error).splitlines()[0]
            raise ValueError(f"{path} cannot be read as Parquet: {reason}.") from None

    scan = pl.scan_parquet(path, glob=False, hive_partitioning=False)
    length = collected(scan.select(pl.len())).item()
    table = sliced(str(path), length, lambda a, b: collected(scan.slice(a, b - a)))
    return Table(table.name, table.schema, length, table.spans, decimal=reading.decimal)


def _check_width(name: Any, width: int) -> None:
    if width > MOST_COLUMNS:
        raise ValueError(f"{name} must have at most {MOST_COLUMNS:,} columns; got {width:,}.")


class _Header(NamedTuple):
    known: int
    row: int


def _find_header(rows: Sequence[Sequence[str | None]], recognise: Recognise) -> _Header:
    counts = [sum(recognise(cell) for cell in row[:MOST_COLUMNS] if cell) for row in rows] or [0]
    return _Header(max(counts), counts.index(max(counts)))


def _no_header(path: Path) -> ValueError:
    return ValueError(
        f"{path}: none of the first {_HEADER_WITHIN} lines is a header with a known column name. "
        "Add one, with commas, semicolons or tabs between the names."
    )


def _names(rows: Sequence[Sequence[str | None]], recognise: Recognise) -> tuple[list[str], int]:
    """The column names, and how many rows the header takes, from the top of `rows`."""
    names, units, third = ([(cell or "").strip() for cell in row] for row in [*rows, [], []][:3])
    units += [""] * len(names)
    if key_of(units[0]) in _UNITS_LABELS and not recognise(names[0]):
        units[0] = ""
    under_known = [u.strip("()[]") for n, u in zip(names, units, strict=False) if recognise(n)]
    given = [unit for unit in under_known if unit not in NO_UNIT]
    has_number = any(re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", unit) for unit in given)
    if not any(under_known) or has_number or 2 * sum(map(is_unit, given)) < len(given):
        return names, 1
    for i, (name, unit) in enumerate(zip(names, units, strict=False)):
        unit = unit[1:-1] if unit[:1] + unit[-1:] in ("()", "[]") else unit
        if name and unit not in NO_UNIT and split_unit(name)[1] != unit:
            names[i] = f"{name} ({unit})"
    # The libraries of NREL's SAM go on with a row of that program's own names.
    return names, 2 + (third[:1] == ["[0]"])


def _kept(names: list[str], sample: pl.DataFrame) -> dict[int, str]:
    """Distinct names, by position, for the columns that have a name or hold something."""
    kept: dict[int, str] = {}
    for i, name in enumerate(names):
        if name or sample.to_series(i).str.strip_chars().str.len_bytes().sum():
            name = name or f"column {i + 1}"
            while name in kept.values():
                name += " "  # read as the same name, so that a repeated known one is refused
            kept[i] = name
    return kept


def _tidied(
    cells: pl.DataFrame, places: Any, faults: dict[int, str], kept: dict[int, str]
) -> Chunk:
    """Without empty rows and unnamed columns, and with null for an empty cell."""
    text = pl.all().str.strip_chars()
    cells = cells.select(pl.when(text != "").then(pl.all()))
    for i in set(range(cells.width)) - set(kept):
        for row in cells.to_series(i).is_not_null().arg_true():
            faults.setdefault(row, f"cell {i + 1} is not empty, but the header has no name for it")
    filled = cells.select(pl.any_horizontal(pl.all().is_not_null())).to_series().to_numpy().copy()
    filled[list(faults)] = True
    position = np.cumsum(filled) - 1
    frame = pl.DataFrame({name: cells.to_series(i) for i, name in kept.items()}).filter(filled)
    moved = {int(position[row]): why for row, why in faults.items()}
    return Chunk(frame, np.asarray(places, dtype=int)[filled], moved)


def _known_columns(chunk: Chunk, recognise: Recognise) -> list[pl.Series]:
    return [column for column in chunk.frame if recognise(column.name)]


def _workbook(path: Path, recognise: Recognise, reading: Reading) -> Table:
    from diffinv.files.tables.workbook import sheets

    found = {}
    for name, cells in sheets(path, reading.sheet, reading.decimal == "comma"):
        header = _find_header(cells.head(_HEADER_WITHIN).rows(), recognise)
        if header.known:
            found[name] = header, cells
    if not found:
        raise _no_header(path)
    most = max(header.known for header, _ in found.values())
    if len(likely := [name for name, (h, _) in found.items() if 2 * h.known > most]) > 1:
        raise ValueError(
            f"{path} has a table on each of the sheets {likely}; pick one with --sheet."
        )
    header, cells = found[likely[0]]
    _check_width(path, cells.width)
    names, height = _names(cells.slice(header.row, 3).rows(), recognise)
    top = header.row + height
    cells = cells[top:]
    kept = _kept(names, cells)

    def load(start: int, stop: int) -> Chunk:
        return _tidied(cells[start:stop], np.arange(start, stop) + top + 1, {}, kept)

    sample = load(0, min(len(cells), _SURVEYED))
    decimal = reading.decimal or numbers.decimal_of(_known_columns(sample, recognise), None)
    spans = functools.partial(_spans, len(cells), cells.width, load)
    return Table(str(path), sample.frame.schema, len(cells), spans, "line", decimal)


def _delimited(path: Path, recognise: Recognise, reading: Reading) -> Table:
    text = inspect(path, reading.encoding)

    def top(separator: str, count: int) -> Records:
        with path.open(encoding=text.encoding, newline="") as file:
            return Reader(file, separator).read(count)

    headers = {s: _find_header(top(s, _HEADER_WITHIN).cells, recognise) for s in SEPARATORS}
    separator = max(headers, key=lambda s: headers[s].known)
    known, row = headers[separator]
    if not known:
        raise _no_header(path)
    bytes_each = path.stat().st_size // text.lines + 1
    most = _CHUNK_BYTES // bytes_each
    _check_width(path, width := len(top(separator, _HEADER_WITHIN).cells[row]))
    most = min(most, _CHUNK_CELLS // width)
    cells, lines, _ = top(separator, _HEADER_WITHIN + min(most, _SURVEYED))
    names, height = _names(cells[row : row + 3], recognise)
    first = row + height
    skipped = lines[first] - 1 if first < len(cells) else text.lines
    warned = False

    def rectangle(records: Records) -> pl.DataFrame:
        nonlocal warned
        rows = records.cells
        for i in np.flatnonzero(np.fromiter(map(len, rows), int, len(rows)) != width).tolist():
            count = len(rows[i])
            if any(cell.strip() for cell in rows[i][width:]):
                remedy = f"put quotation marks around any that holds a {separator!r}"
                records.faults.setdefault(i, f"has {count} cells for {width} columns; {remedy}")
            elif any(names[count:]) and "".join(rows[i]).strip() and not warned:
                warned = True
                message = "%s, line %d: has %d cells for %d columns; the last are taken as empty."
                logger.warning(message, path, records.lines[i], count, width)
            rows[i] = (rows[i] + [""] * width)[:width]
        flat = pl.Series(list(itertools.chain.from_iterable(rows)), dtype=pl.String)
        return pl.DataFrame({str(i): flat.gather_every(width, i) for i in range(width)})

    def load(records: Records) -> Chunk:
        return _tidied(rectangle(records), records.lines, records.faults, kept)

    def spans(size: int) -> Iterator[Span]:
        with path.open(encoding=text.encoding, newline="") as file:
            reader = Reader(file, separator)
            reader.read(skipped)
            while True:
                start, count = reader.position, min(size, most)
                if (regular := reader.read_regular(count, width)) is not None:
                    places = np.arange(start, reader.position) + 1
                    chunk = functools.partial(_tidied, regular, places, {}, kept)
                elif (records := reader.read(count)).cells:
                    chunk = functools.partial(load, records)
                else:
                    return
                yield Span(start - skipped, reader.position - skipped, chunk)

    surveyed = Records(cells[first:], lines[first:], {})
    kept = _kept(names, rectangle(surveyed))
    sample = load(surveyed)
    # Semicolons come from a spreadsheet whose decimal mark may well be the comma.
    usual: numbers.Decimal | None = "unknown" if separator == ";" else None
    decimal = reading.decimal or numbers.decimal_of(_known_columns(sample, recognise), usual)
    return Table(str(path), sample.frame.schema, text.lines - skipped, spans, "line", decimal)
