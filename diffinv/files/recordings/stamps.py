"""A table's times: seconds, dates, clocks, a spreadsheet's day numbers, or a computer's ticks."""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np
import polars as pl

from diffinv.files.recordings.names import name_and_unit
from diffinv.files.recordings.record import Array, Times
from diffinv.files.recordings.series import Series
from diffinv.files.units import is_unit, key_of
from diffinv.values import as_number

Moment = float | str | datetime.time | datetime.datetime
_DATES = ["%Y-%m-%d", "%d-%b-%Y", "%d %b %Y", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y"]
_DATES += ["%d-%m-%Y", "%m-%d-%Y", "%Y.%m.%d", "%Y%m%d", "%b %d %Y"]
_CLOCKS = (" %H:%M:%S%.f", " %H:%M:%S%.f%#z", " %I:%M:%S%.f %p", " %H:%M", " %I:%M %p")
_TIME = re.compile(
    r"t|ts|sec(ond)?s|dtm|utc|epoch|soc|zeit(stempel)?|uhrzeit|tiempo|tempo|hora|время|时间|"
    r"(date(and)?|utc|local|unix|epoch|gps|elapsed|relative|sample|measurement|humanreadable)?"
    r"time(stamp)?(utc|gmt|local|cet|sec|in)?"
)
_DAY = 86400.0
_FRAME_RATES = np.array([5, 10, 12, 15, 20, 25, 30, 40, 50, 60, 100, 120, 200, 240])
# How computers count from 1970; and .NET, from the year 1. Each with the counts of these decades.
_TICKS = {
    "milliseconds": (1e3, 5e11, 4e12),
    "microseconds": (1e6, 5e14, 4e15),
    "ticks of 100 ns": (1e7, 6.2e17, 6.6e17),
    "nanoseconds": (1e9, 7e17, 4e18),
}


def is_time(header: str) -> bool:
    return bool(_TIME.fullmatch(key_of(name_and_unit(header)[0])))


def is_date(header: str) -> bool:
    return key_of(name_and_unit(header)[0]) in ("date", "datum", "fecha", "дата", "日期")


def times_of(series: Series, doubts: list[str]) -> tuple[str, Times]:
    """The column of times, and what it holds. Of several, the first that rises throughout."""
    dates = list(filter(is_date, series.headers))
    headers = list(filter(is_time, series.headers)) or dates
    if not headers:
        series.only("time", headers)
    for header in headers[:-1]:
        try:
            times = _times(series, header, dates, own := list[str]())
        except ValueError:
            continue
        if (np.diff(times.seconds) > 0).all():
            doubts += own
            return header, times
    return headers[-1], _times(series, headers[-1], dates, doubts)


def _times(series: Series, header: str, dates: list[str], doubts: list[str]) -> Times:
    if series.chunk.frame[header].dtype.is_temporal() or series.floats(header)[0] is None:
        return _stamps(series, header, dates)
    unit, numbers = name_and_unit(header)[1], series.numbers(header)
    if abs(numbers).max() > 1e30:
        raise series.error(int(abs(numbers).argmax()), header, "is too large for a time")
    in_days = unit.lower() in ("d", "day", "days")
    if is_unit(unit):
        return Times(series.numbers(header, "seconds"), None)
    if in_days or _are_days(numbers):
        if not in_days:
            doubts.append(
                f"{header!r} is taken for a spreadsheet's day numbers; if it holds seconds, add "
                "(s) to its name."
            )
        first = None
        if 1 < numbers[0] < 1e6:
            first = datetime.datetime(1899, 12, 30) + datetime.timedelta(
                seconds=round(numbers[0] * _DAY, 3)
            )
        return Times(((numbers - numbers[0]) * _DAY).round(6), first)
    for name, (per_second, low, high) in _TICKS.items():
        if low < numbers[0] < high:
            doubts.append(f"{header!r} is taken to count {name}.")
            return Times((numbers - numbers[0]) / per_second, None)
    if numbers[0] > 1e11:
        why = f"{numbers[0]:g} may not be seconds; give the unit, as in time (ms)"
        raise series.error(0, header, why)
    is_zone = unit.upper() in ("", "UTC", "GMT", "LOCAL")
    return Times(numbers if is_zone else series.numbers(header, "seconds"), None)


def _are_days(numbers: Array) -> bool:
    """Days from 1982 to 2119 look like the seconds since midnight, but for their spacing."""
    step = float(np.median(np.diff(numbers)))
    if not (3e4 < numbers[0] < 8e4 and 0 < step < 0.3):
        return False
    is_frame = (abs(step * _FRAME_RATES - 1) < 0.025).any() or abs(step * 1e3 % 1 - 0.5) > 0.4999
    return step < 5e-5 or not (is_frame or abs(step * 1e4 % 1 - 0.5) > 0.4999)


def _stamps(series: Series, header: str, dates: list[str]) -> Times:
    def text_of(column: str) -> pl.Series:
        text = series.chunk.frame[column].cast(pl.String).str.strip_chars(" \t'")
        return text.str.replace(r"(\d)[T_](\d)", "$1 $2").str.replace_all(r",?\s+", " ")

    text = text_of(header).str.replace(r"(:\d\d),(\d)", "$1.$2").str.replace(r" (UTC|GMT)$", "")
    text = text.str.replace(r"(\d+:\d\d:\d\d):(\d{3})", "$1.$2")
    text = text.str.replace(r"^1899-12-3[01] ", "")  # how a workbook keeps a time of day
    undated = bool(re.match(r"\d+:", text[0] or ""))
    if undated and dates and dates[0] != header:
        text, undated = text_of(dates[0]).str.replace(" 00:00:00.*", "") + " " + text, False
    text = "2000-01-01 " + text if undated else text
    forms = [date + clock for date in _DATES for clock in _CLOCKS]
    forms = [f for f in forms if text[:1].str.to_datetime(f, strict=False)[0] is not None]
    readings = {form: text.str.to_datetime(form, time_unit="us", strict=False) for form in forms}
    whole = {form: stamps for form, stamps in readings.items() if not stamps.null_count()}
    if not whole:
        row = max((stamps.is_null().arg_max() or 0 for stamps in readings.values()), default=0)
        wanted = "seconds, or a time such as 2025-04-28 12:33:20.5"
        raise series.error(row, header, f"must be {wanted}; got {text[row]!r:.60}")
    seconds, *others = ((s - s[0]).dt.total_microseconds().to_numpy() / 1e6 for s in whole.values())
    if any((other != seconds).any() for other in others):
        raise series.error(0, header, "the day or the month could come first; write 2025-04-28")
    if undated:  # a clock that passes midnight
        seconds = seconds + _DAY * np.cumsum(np.diff(seconds, prepend=0) < -_DAY / 2)
    local = text[:1].str.replace(r"(:\d\d(\.\d+)?) ?(Z|[+-][\d:]+)$", "$1")
    first = local.str.to_datetime(next(iter(whole)).removesuffix("%#z"), strict=False)
    return Times(seconds, first[0] if first.dt.year()[0] in range(1, 9999) else None)


def seconds_at(name: str, moment: Any, times: Times) -> float:
    """Where a `Moment` lies on a record's own axis."""
    if isinstance(moment, str):
        kind: Any = datetime.time if re.match(r"\d\d:", moment) else datetime.datetime
        try:
            moment = kind.fromisoformat(moment)
        except ValueError:
            raise ValueError(
                f"{name} must be seconds, or a time such as '12:33:00'; got {moment!r}."
            ) from None
    if not isinstance(moment, datetime.time | datetime.datetime):
        return float(times.seconds[0] + as_number(name, moment, "seconds", "zero or positive"))
    if times.first is None or moment.tzinfo is not None:
        raise ValueError(f"{name} must be seconds, or a time as the file writes it, with no zone.")
    if isinstance(moment, datetime.time):
        moment = datetime.datetime.combine(times.first.date(), moment)
        moment += datetime.timedelta(days=moment < times.first)
    return float((moment - times.first).total_seconds())
