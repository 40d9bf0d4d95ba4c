"""Write a stream of frames as one CSV or Parquet file, whole or not at all."""

from __future__ import annotations

import errno
import io
import re
from collections.abc import Collection, Iterable
from pathlib import Path

import polars as pl

from diffinv.files.storage import replacing
from diffinv.files.tables import numbers

_FORMULA = r"^\s*[=+\-@＝＋－＠]|^[\t\r]"
_PARQUET = (".parquet", ".pq")


def check_format(path: Path, schema: pl.Schema, endings: str = ".csv or .parquet") -> None:
    if path.suffix.lower() not in (".csv", *_PARQUET):
        raise ValueError(f"The output must end in {endings}; got {path}.")
    for header, dtype in schema.items():
        if path.suffix.lower() == ".csv" and (dtype.is_nested() or dtype == pl.Binary):
            raise ValueError(f"CSV cannot hold the column {header!r}, of {dtype}; write .parquet.")


def write_table(
    path: Path,
    frames: Iterable[pl.DataFrame],
    scratch: Path | None = None,
    numeric: Collection[str] = (),
    record: str = "",
) -> None:
    """In Parquet, `numeric` columns of text become numbers if that loses nothing."""
    with replacing(path, scratch) as temporary:
        if path.suffix.lower() in _PARQUET:
            _write_parquet(temporary, frames, numeric, record)
            return
        with temporary.open("wb") as file:
            for i, frame in enumerate(frames):
                text = io.BytesIO()
                _inert(frame).write_csv(text, include_header=i == 0)
                file.write(text.getbuffer())


def _inert(frame: pl.DataFrame) -> pl.DataFrame:
    """An apostrophe keeps a spreadsheet from running text as a formula. Numbers need none."""
    columns = {}
    for cells in frame:
        if cells.dtype == pl.Duration:
            cells = cells.dt.to_string("iso")
        if cells.dtype in (pl.String, pl.Categorical, pl.Enum):
            cells = cells.cast(pl.String)
            if numbers.plain(cells) is None and (risky := cells.str.contains(_FORMULA)).any():
                risky &= ~cells.str.strip_chars(" ").str.contains(numbers.NUMBER_LIKE)
                cells = cells.zip_with(~risky.fill_null(False), "'" + cells)
        name = "'" * bool(re.search(_FORMULA, cells.name)) + cells.name
        while name in columns:
            name += " "
        columns[name] = cells
    return pl.DataFrame(columns)


def _write_parquet(
    path: Path, frames: Iterable[pl.DataFrame], numeric: Collection[str], record: str
) -> None:
    """Polars cannot append to a file, but it can stream many files into one."""
    pieces: list[Path] = []
    try:
        for i, frame in enumerate(frames):
            numeric = [header for header in numeric if numbers.plain(frame[header]) is not None]
            pieces.append(path.with_suffix(f".{i}"))
            frame.write_parquet(pieces[-1], compression="lz4", statistics=False)
        query = pl.scan_parquet(pieces, glob=False, hive_partitioning=False, low_memory=True)
        query = query.cast(dict.fromkeys(numeric, pl.Float64))
        query.sink_parquet(path, metadata={"diffinv": record}, row_group_size=2**16)
    except pl.exceptions.ComputeError as error:
        raise OSError(errno.EIO, str(error).splitlines()[0]) from error
    finally:
        for piece in pieces:
            piece.unlink(missing_ok=True)
