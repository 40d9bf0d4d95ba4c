"""The sheets of an Excel workbook, as text that has lost nothing."""

from __future__ import annotations

import io
import logging
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fastexcel
import polars as pl

from diffinv.files.tables.numbers import EITHER
from diffinv.values import choose

logger = logging.getLogger("diffinv")
LARGEST_WORKBOOK = 2 * 10**9  # bytes, unpacked
_ERROR_CELL = re.compile(rb"""(<(?:\w+:)?c\s[^<>]*\bt=["'])e(["'])""")
_UNCOMPUTED = re.compile(rb'<c (r="\w+")[^<>]*><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


def sheets(path: Path, wanted: str | None, commas: bool) -> Iterator[tuple[str, pl.DataFrame]]:
    """Each sheet's name and cells. The frame's first row is the sheet's row 1."""
    try:
        book = fastexcel.read_excel(_with_errors_as_text(path))
        for name in (
            book.sheet_names if wanted is None else [choose("sheet", wanted, book.sheet_names)]
        ):

            def cells(kind: Any, name: str = name) -> pl.DataFrame:
                return book.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind).to_polars()

            text = pl.DataFrame(list(map(_unrounded, cells("string"), cells("float"))))
            if commas or any(
                column.str.contains(r"^\s*[+-]?[0-9. ]*,[0-9]").any() for column in text
            ):
                text = pl.DataFrame(list(map(_unmistakable, text, cells("boolean"))))
            yield name, text
    except (fastexcel.FastExcelError, zipfile.BadZipFile) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"{path} cannot be read as a workbook: {reason}. Save it again.") from None


def _unrounded(text: pl.Series, numbers: pl.Series) -> pl.Series:
    """The reader rounds a number to nine decimals when it makes text of it."""
    rounded = (text.cast(pl.Float64, strict=False) != numbers).fill_null(False)
    return numbers.cast(pl.String).zip_with(rounded & numbers.is_finite().fill_null(False), text)


def _unmistakable(text: pl.Series, truth: pl.Series) -> pl.Series:
    """Beside decimal commas, the number 1.125 becomes 1.1250. Text has no truth value."""
    risky = truth.is_not_null() & text.str.contains(EITHER)
    return text.zip_with(~risky.fill_null(False), text + "0")


def _with_errors_as_text(path: Path) -> bytes:
    """The reader takes #DIV/0! for an empty cell, which would quietly get a default."""
    if not zipfile.is_zipfile(path) or path.suffix.lower() in (".xlsb", ".ods"):
        logger.warning("In %s an error such as #DIV/0! reads as empty; in .xlsx it does not.", path)
        return path.read_bytes()
    copy = io.BytesIO()
    with zipfile.ZipFile(path) as book:
        if (size := sum(entry.file_size for entry in book.infolist())) > LARGEST_WORKBOOK:
            raise ValueError(
                f"{path} must unpack to at most {LARGEST_WORKBOOK:,} bytes; got {size:,}. "
                "Save it as CSV, which is streamed."
            )
        with zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as mended:
            for name in book.namelist():
                content = book.read(name)
                if b'"e"' in content or b"'e'" in content:
                    content = _ERROR_CELL.sub(rb"\1str\2", content)
                if b"</f>" in content:
                    content = _UNCOMPUTED.sub(rb'<c \1 t="str"><v>#UNCOMPUTED</v></c>', content)
                mended.writestr(name, content)
    return copy.getvalue()
