"""COMTRADE: a `.cfg` beside its `.dat`, or both in one `.cff`."""

from __future__ import annotations

import collections
import functools
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl

from diffinv.files.encoding import decoded
from diffinv.files.recordings.comtrade_layout import BINARY_TYPES, Analog, Layout, read_layout
from diffinv.files.recordings.record import Array, Channel, Record, Times

SUFFIXES = (".cfg", ".dat", ".cff")
LARGEST_LAYOUT = 2 * 10**6  # bytes
_SECTION = re.compile(rb"(?im)^(?:\xef\xbb\xbf)?-+ ?file type:? *(\w+)[^\r\n]*\r*\n")
_MISSING = {"ASCII": (99999, 999999), "BINARY": (-(2**15),), "BINARY32": (-(2**31),)}
Columns = Callable[[int], Array]  # the samples' numbers, their time stamps, then each channel


def files_of(path: Path) -> list[Path]:
    """The files that a recording lies in. COMTRADE's two may differ in letter case."""
    if path.suffix.lower() not in (".cfg", ".dat"):
        return [path]

    def beside(suffix: str) -> Path:
        usual = path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)
        if path.suffix.lower() == suffix:
            return path
        if usual.exists() or not path.exists():
            return usual
        alike = (p for p in sorted(path.parent.iterdir()) if p.name.lower() == usual.name.lower())
        return next(alike, usual)

    return [beside(".cfg"), beside(".dat")]


def read_comtrade(path: Path, encoding: str | None) -> Record:
    files = files_of(path)
    try:
        if len(files) == 1:
            description, data = _sections(path.read_bytes())
        else:
            with files[0].open("rb") as stream:
                description, data = stream.read(LARGEST_LAYOUT + 1), b""
        if len(description) > LARGEST_LAYOUT:
            raise ValueError(f"its configuration must be at most {LARGEST_LAYOUT:,} bytes long")
        text, encoding = decoded(description, encoding)
        layout, doubts = read_layout(text), list[str]()
        data = data if len(files) == 1 else files[1].read_bytes()
        column = (_ascii if layout.kind == "ASCII" else _binary)(data, layout)
        seconds = _seconds(layout, column(0), column(1), doubts)
    except ValueError as error:
        reason = str(error).removesuffix(".")
        raise ValueError(f"{files[0]} cannot be read as COMTRADE: {reason}.") from None

    repeats = collections.Counter(analog.name for analog in layout.analog)
    channels = []
    for i, analog in enumerate(layout.analog):
        ratio = analog.primary / analog.secondary if analog.primary > 0 < analog.secondary else 1.0
        scale = ratio if analog.on_secondary else 1.0

        def load(i: int = i, analog: Analog = analog, scale: float = scale) -> Array:
            counts = _without_markers(column(i + 2)[: len(seconds)], analog, layout)
            return (counts * analog.gain + analog.offset) * scale

        channels.append(
            Channel(
                analog.name + f" ({i + 1})" * (repeats[analog.name] > 1),
                analog.unit,
                functools.cache(load),
                analog.phase,
                analog.circuit,
                analog.skew * 1e-6,
                abs(analog.gain) * scale if layout.kind in ("BINARY", "BINARY32") else 0.0,
                # Many give only the ratio. A secondary of 50 to 130 V shows true ratings.
                analog.primary if 50 <= analog.secondary <= 130 and ratio > 1 else None,
            )
        )
    form = f"COMTRADE {layout.revision}, {layout.kind.lower()}, {encoding}: {layout.station}"
    frequency = layout.line_frequency if layout.line_frequency > 0 else None
    return Record(files[0], form, Times(seconds, layout.start), channels, frequency, None, doubts)


def _sections(content: bytes) -> tuple[bytes, bytes]:
    marks: dict[bytes, tuple[int, int]] = {}
    for mark in _SECTION.finditer(content):
        marks.setdefault(mark[1].upper(), mark.span())
        if b"DAT" in marks:  # which comes last, and may hold any bytes
            break
    if not {b"CFG", b"DAT"} <= marks.keys():
        raise ValueError("it needs the sections '--- file type: CFG ---' and DAT, in that order")
    start = marks[b"CFG"][1]
    stop = min(first for first, _ in marks.values() if first >= start)
    return content[start:stop], content[marks[b"DAT"][1] :]


def _binary(data: bytes, layout: Layout) -> Columns:
    kind, words = np.dtype(BINARY_TYPES[layout.kind]), -(-layout.digital // 16)
    row = [("head", "<u4", (2,)), ("analog", kind, (len(layout.analog),)), ("", "<u2", (words,))]
    rows = np.frombuffer(data, np.dtype(row), len(data) // np.dtype(row).itemsize)

    def column(i: int) -> Array:
        if i < 2:
            return np.where(rows["head"][:, i] == 2**32 - 1, np.nan, rows["head"][:, i])
        analog, counts = layout.analog[i - 2], rows["analog"][:, i - 2]
        unsigned = layout.kind == "BINARY" and analog.low >= 0 and 2**15 < analog.high < 2**16
        with np.errstate(invalid="ignore"):
            return (counts.view("<u2") if unsigned else counts).astype(float)

    return column


def _ascii(data: bytes, layout: Layout) -> Columns:
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        data = decoded(data, None)[0].encode()
    data = data.removeprefix(b"\xef\xbb\xbf").translate(bytes.maketrans(b"\r", b"\n"), b" \t\x1a\0")
    data, width = re.sub(rb"\n[\n,]*\n", b"\n", data).strip(b"\n"), len(layout.analog) + 2
    if not data.isascii():
        raise ValueError("its data file is not text, though the configuration says ASCII")
    if (found := data.partition(b"\n")[0].count(b",") + 1) < width:
        raise ValueError(f"a row of its data file needs {width} values or more; got {found}")
    if (data.count(b"\n") + 1) * width > 2 * len(data) + 2:
        raise ValueError(f"most rows of its data file have fewer than {width} values")
    cells = pl.read_csv(
        data,
        has_header=False,
        columns=list(range(width)),
        infer_schema=False,
        quote_char=None,
        truncate_ragged_lines=True,
    )

    def column(i: int) -> Array:
        values = (text := cells.to_series(i)).cast(pl.Float64, strict=False)
        if values.null_count() > text.null_count():
            row = (values.is_null() & text.is_not_null()).arg_true()[0]
            raise ValueError(
                f"sample {row + 1}, column {i + 1} of the data file must be a number; "
                f"got {text[row]!r:.60}."
            )
        return values.to_numpy()

    return column


def _without_markers(counts: Array, analog: Analog, layout: Layout) -> Array:
    """A marker for a missing sample may also be a true count, in a wave that passes through it."""
    counts = np.where(abs(counts) < 1e38, counts, np.nan)
    old_binary = (-1,) if (layout.revision, layout.kind) == ("1991", "BINARY") else ()
    for marker in (*_MISSING.get(layout.kind, ()), *old_binary):
        marked = counts == marker
        known = np.flatnonzero(~marked & ~np.isnan(counts))
        if marked.any() and analog.low <= marker <= analog.high and len(known) > 1:
            expected = np.interp(np.arange(len(counts)), known, counts[known])
            marked &= abs(expected - marker) > abs(np.diff(counts[known])).max() + 1
        counts[marked] = np.nan
    return counts


def _seconds(layout: Layout, numbers: Array, stamps: Array, doubts: list[str]) -> Array:
    """Stated rates are exact, and stamps are rounded. But only stamps show a jump in time."""
    rates = np.array([rate for rate, _ in layout.rates])
    ends = np.array([last for _, last in layout.rates], dtype=float)
    if len(ends) > 1 and ends.sum() == len(numbers):  # counts at each rate, not last samples
        ends = ends.cumsum()
    stated = int(ends.max(initial=0))
    # Rows beyond the stated number are samples if they count on, and padding if not.
    stray = np.flatnonzero(np.diff(numbers[max(stated, 1) - 1 :]) != 1)
    count = max(stated, 1) + int(stray[0]) if len(stray) and stated else len(numbers)
    if count < max(2, 0.99 * stated - 1):
        raise ValueError(
            f"it states {stated:,} samples, but its data file holds {count:,}; copy it again"
        )
    if count < stated - 1:
        doubts.append(f"its data file ends after {count:,} of {stated:,} samples.")
    stamped = np.diff(stamps[:count]) * layout.tick
    if not len(rates) or not ((rates > 1e-9) & (rates < 1e12)).all():
        if not (rising := (stamped > 0) & (stamped < 1e9)).all():
            raise ValueError(f"time must increase; sample {rising.argmin() + 2} does not")
        return np.concatenate([[0.0], stamped.cumsum()])
    at_rate = np.searchsorted(np.maximum.accumulate(ends), np.arange(2, count + 1))
    steps = 1 / rates[at_rate.clip(max=len(rates) - 1)]
    padded = np.pad(steps, 1, "edge")
    usual = np.median(stamped[stamped > 0]) if (stamped > 0).any() else np.inf
    slack = 0.75 * np.maximum(np.maximum(padded[:-2], padded[2:]), usual)
    jumps = (abs(stamped - steps) > slack) & (abs(stamped) < 1e9)
    agree = abs(np.nansum(stamped[~jumps]) - steps[~jumps].sum()) <= 0.05 * steps[~jumps].sum()
    if agree and 20 * jumps.sum() < count:
        overflows = np.array([[2**16], [2**32]]) * layout.tick
        wrapped = (abs(stamped - steps + overflows) <= slack).any(0)
        if (back := jumps & (stamped <= 0) & ~wrapped).any():
            doubts.append(f"its clock goes back at sample {back.argmax() + 2}; its rate is used.")
        steps = np.where(jumps & (stamped > 0), stamped, steps)
    return np.concatenate([[0.0], steps.cumsum()])
