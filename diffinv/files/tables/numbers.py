"""Numbers as people type them: with a decimal point or comma, and perhaps grouped in thousands."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Literal

import polars as pl

# What a file's own numbers show its decimal mark to be.
Decimal = Literal["point", "comma", "unknown"]
EITHER = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"  # 1.250 or 1,250: a fraction, or thousands?
_FRACTION = r"^[+-]?[0-9]*{}[0-9]+([eE][+-]?[0-9]+)?$"
_GROUPED = r"^[+-]?[1-9][0-9]{{0,2}}({}[0-9]{{3}})+({}[0-9]+)?$"
NUMBER_LIKE = r"^[+-]?([0-9][0-9.,]*|[.,][0-9]+)([eE][+-]?[0-9]+)?$"


def decimal_of(columns: Iterable[pl.Series], usual: Decimal | None) -> Decimal | None:
    """The mark of the numbers that can be read in only one way; `usual` if there are none."""
    seen: set[Decimal] = set()
    for column in columns:
        text = _tidy(column)
        text = text.filter(~text.str.contains(EITHER))
        for name, mark, other in (("point", r"\.", ","), ("comma", ",", r"\.")):
            if text.str.contains(f"{_FRACTION.format(mark)}|{_GROUPED.format(other, mark)}").any():
                seen.add(name)  # type: ignore[arg-type]
    return "unknown" if len(seen) > 1 else next(iter(seen), usual)


def parse(text: pl.Series, decimal: Decimal | None) -> pl.Series:
    """Floats, and null for what is empty, no number, or ambiguous.

    With no `decimal`, a point is a decimal point and a comma is in doubt.
    """
    floats = plain(text, decimal)
    return normalised(text, decimal).cast(pl.Float64, strict=False) if floats is None else floats


def plain(cells: pl.Series, decimal: Decimal | None = None) -> pl.Series | None:
    """The cells as floats, if each is null or a number as a program writes it."""
    if cells.dtype.is_numeric() or (cells.dtype == pl.String and decimal in ("point", None)):
        floats = cells.cast(pl.Float64, strict=False)
        if floats.null_count() == cells.null_count():
            return floats
    return None


def normalised(text: pl.Series, decimal: Decimal | None) -> pl.Series:
    """Numbers with a decimal point and no grouping; null for an ambiguous one."""
    cell = pl.col("cell")
    from_point = cell.str.replace_all(",", "", literal=True)
    from_comma = cell.str.replace_all(".", "", literal=True).str.replace(",", ".", literal=True)
    either = {
        "point": from_point,
        "comma": from_comma,
        "unknown": pl.lit(None, pl.String),
        None: pl.when(~cell.str.contains(",", literal=True)).then(cell),
    }
    number = (
        pl.when(cell.str.contains(EITHER))
        .then(either[decimal])
        .when(cell.str.contains(_GROUPED.format(",", r"\.")))
        .then(from_point)
        .when(cell.str.contains(_GROUPED.format(r"\.", ",")))
        .then(from_comma)
        .otherwise(cell.str.replace(",", ".", literal=True))
    )
    return _tidy(text).to_frame("cell").select(number).to_series().alias(text.name)


def _tidy(text: pl.Series) -> pl.Series:
    text = text.str.strip_chars()
    if not text.str.contains(r"[^0-9.,eE+-]").any():
        return text
    text = text.str.normalize("NFKC").str.replace("−", "-", literal=True)
    spaced = text.str.contains(_GROUPED.format("[ '’]", "[.,]"))
    return text.str.replace_all("[ '’]", "").zip_with(spaced.fill_null(False), text)


def complaint(text: str) -> str:
    """Why a cell that `parse` left null is not a number."""
    if re.match(EITHER, text.strip()):
        return (
            f"{text!r} could be a fraction or thousands; "
            "say which mark is the decimal one, with --decimal point or --decimal comma"
        )
    return f"must be a number; got {text!r:.60}"
