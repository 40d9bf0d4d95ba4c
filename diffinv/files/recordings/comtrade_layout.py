"""What a COMTRADE configuration says of its samples (IEEE C37.111 of 1991, 1999 and 2013).

Recorders stray from the standard in many small ways, so only what a replay needs is required.
"""

from __future__ import annotations

import contextlib
import datetime
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from diffinv.values import choose

BINARY_TYPES = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
MOST_CHANNELS = 10_000


class Analog(NamedTuple):
    name: str
    phase: str
    circuit: str
    unit: str
    gain: float
    offset: float
    skew: float  # microseconds
    low: float  # the range of the counts
    high: float
    primary: float
    secondary: float
    on_secondary: bool


class Layout(NamedTuple):
    station: str
    revision: str
    analog: list[Analog]
    digital: int
    line_frequency: float
    rates: list[tuple[float, int]]  # samples a second, and the last sample at that rate
    start: datetime.datetime | None
    kind: str  # ASCII, or one of BINARY_TYPES
    tick: float  # seconds in one unit of a time stamp


def read_layout(text: str) -> Layout:
    place = 0

    def rows() -> Iterator[list[str]]:
        nonlocal place
        for place, line in enumerate(re.split(r"\r*\n|\r", text), 1):
            if line.strip(" \t\x1a\0") or (place == 1 and not text.strip()):
                yield [cell.strip(" \t\x1a\0") for cell in line.split(",")]

    try:
        return _layout(rows())
    except StopIteration:
        raise ValueError(f"it ends at line {place}, before the type of its data file") from None
    except ValueError as error:
        raise ValueError(f"line {place}: {str(error).removesuffix('.')}") from None


def _layout(rows: Iterator[list[str]]) -> Layout:
    title = next(rows)
    revision = title[-1] if len(title) > 2 and title[-1] else "1991"
    line = ",".join(next(rows)).upper()
    counts = re.fullmatch(r"\w*,(\d{1,9}) ?A(?:,(\d{1,9}) ?D)?,*", line)
    if not counts:
        raise ValueError(f"expected the numbers of channels, as in 7,4A,3D; got {line!r:.60}")
    analog, digital = int(counts[1]), int(counts[2] or 0)
    if analog + digital > MOST_CHANNELS:
        raise ValueError(f"there must be at most {MOST_CHANNELS:,} channels; got {line}")
    channels = [_analog(next(rows)) for _ in range(analog)]
    for _ in range(digital):
        next(rows)
    first, second = next(rows), next(rows)
    if len(second) > 1 and second[1]:  # the line frequency was left empty
        frequency, count, pending = 0.0, first, [second]
    else:
        frequency, count, pending = _number("the line frequency", first[0], 0.0), second, []
    rates: list[tuple[float, int]] = []
    for _ in range(max(1, int(_number("the number of sampling rates", count[0])))):
        row = pending.pop() if pending else next(rows)
        if ":" in row[-1] and not rates:  # with no rates, some leave their line out
            pending = [row]
            break
        rate, last = _number("a sampling rate", row[0], 0.0), _number("a count", (*row, "")[1])
        rates.append((rate, int(last)))
    start = pending.pop() if pending else next(rows)
    next(rows)  # the trigger
    kind = choose("the data file's type", next(rows)[0].upper(), ["ASCII", *BINARY_TYPES])
    tick = 1e-9 if re.search(r"\.\d{7,}$", start[-1]) else 1e-6
    with contextlib.suppress(ValueError):
        tick *= _number("the time multiplier", next(rows, ["1"])[0], 1.0) or 1.0
    moment = _moment(start, month_first=revision == "1991")
    return Layout(title[0], revision, channels, digital, frequency, rates, moment, kind, tick)


def _number(what: str, text: str, default: float | None = None) -> float:
    if not text and default is not None:
        return default
    with contextlib.suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value
    raise ValueError(f"{what} must be a number; got {text!r:.60}")


def _analog(row: list[str]) -> Analog:
    # A comma too many among the names shifts the numbers, so they are counted from the end.
    sides = [i for i, cell in enumerate(row) if i > 12 and cell.upper() in ("P", "S")]
    if sides:
        row = [*row[:3], " ".join(row[3 : sides[-1] - 8]).strip(), *row[sides[-1] - 8 :]]
    if len(row) < 7:
        raise ValueError(f"an analog channel needs at least 7 fields; got {len(row)}")
    row += [""] * 13
    defaults = {"gain": None, "offset": 0.0, "skew": 0.0, "low": -math.inf, "high": math.inf}
    defaults |= {"primary": 0.0, "secondary": 0.0}
    numbers = {
        key: _number(f"a channel's {key}", cell, default)
        for (key, default), cell in zip(defaults.items(), row[5:], strict=False)
    }
    name, phase, circuit, unit = row[1:5]
    return Analog(
        name or row[0], phase, circuit, unit, on_secondary=row[12] in ("S", "s"), **numbers
    )


def _moment(row: list[str], month_first: bool) -> datetime.datetime | None:
    found = re.fullmatch(
        r"(\d+)\D(\d+)\D(\d+),(\d+):(\d+):(\d\d?(?:\.\d*)?)", ",".join(row[:2]).replace(" ", "")
    )
    if found:
        day, month, year, hour, minute = map(int, found.groups()[:5])
        day, year = (year, day) if day > 31 else (day, year)
        day, month = (month, day) if month > 12 or (month_first and day <= 12) else (day, month)
        year += 0 if year >= 100 else 1900 if year >= 70 else 2000
        with contextlib.suppress(ValueError, OverflowError):
            whole = datetime.datetime(year, month, day, hour, minute)
            return whole + datetime.timedelta(seconds=float(found[6]))
    return None
