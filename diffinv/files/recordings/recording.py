"""Recorded grid voltage and frequency, from a table or from COMTRADE."""

from __future__ import annotations

import datetime
import logging
import re
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from diffinv.files.encoding import inspect
from diffinv.files.recordings.series import Series, Times, is_time, name_and_unit
from diffinv.files.recordings.waveforms import Array, fundamental
from diffinv.files.storage import PathLike
from diffinv.files.units import scale_of
from diffinv.model.grid import Grid
from diffinv.values import Value, as_number, choose

logger = logging.getLogger("diffinv")
Moment = float | str | datetime.time | datetime.datetime
_VOLTAGE = re.compile(r".*voltage.*|[vu](l?[123abc]n?|rms|mag)?")
_FREQUENCY = re.compile(r"f|hz|.*freq(uency)?")


class _Samples(NamedTuple):
    times: Times
    voltage: Array
    frequency: Array | None
    nominal_frequency: float | None = None
    per_unit: bool = False


def read_recording(
    path: PathLike,
    *,
    start: Moment | None = None,
    stop: Moment | None = None,
    at: Value = 0.0,
    nominal_voltage: float | None = None,
    nominal_frequency: float | None = None,
    voltage_columns: Sequence[str] | None = None,
    frequency_column: str | None = None,
) -> Grid:
    """A grid that replays a recorded voltage and frequency. Simulate a long one with `rtol`.

    A table (CSV, Excel or Parquet) holds a time, one or three RMS voltages, which are averaged, and
    a frequency. COMTRADE (`.cfg` or `.cff`, with the `comtrade` extra) holds the same, or
    waveforms, of which the positive sequence is taken over a sliding window of one cycle.

    Args:
        path: The file.
        start: Where the replay begins: seconds after the first sample, or a time on the file's
            own clock, such as "12:33:00".
        stop: Where it ends, likewise. From then on, the last values hold.
        at: When the replay begins in the simulation, in seconds.
        nominal_voltage: The recorded voltage that stands for the inverter's E, in volts RMS. The
            default is the first one replayed, or 1 for a column marked as per unit.
        nominal_frequency: The recorded frequency that stands for the inverter's own, in hertz.
            The default is the file's, or else the nearer of 50 and 60.
        voltage_columns: The names of the voltage's columns or channels, if they are in doubt.
        frequency_column: The name of the frequency's.
    """
    path = Path(path)
    chosen = [voltage_columns] if isinstance(voltage_columns, str) else voltage_columns
    read = _comtrade if path.suffix.lower() in (".cfg", ".cff", ".dat") else _table
    samples = read(path, chosen, frequency_column)
    seconds = samples.times.seconds
    samples = samples._replace(voltage=_bridged(path, "voltage", seconds, samples.voltage))
    if samples.frequency is not None:
        samples = samples._replace(
            frequency=_bridged(path, "frequency", seconds, samples.frequency)
        )
    begin = seconds[0] if start is None else _seconds("start", start, samples.times)
    end = seconds[-1] if stop is None else min(seconds[-1], _seconds("stop", stop, samples.times))
    if not seconds[0] <= begin < end:
        first, length = samples.times.first, seconds[-1] - seconds[0]
        raise ValueError(
            f"start must lie in the recording, and before stop; got {start} and {stop}. {path} "
            f"lasts {length:g} s{f' from {first}' if first else ''}."
        )
    t = np.concatenate([[begin], seconds[(seconds > begin + 1e-9) & (seconds < end - 1e-9)], [end]])
    voltage = np.interp(t, seconds, samples.voltage)
    if nominal_voltage is None:
        nominal_voltage = 1.0 if samples.per_unit else float(voltage[0])
        if not nominal_voltage > samples.voltage.max() / 2 and not samples.per_unit:
            raise ValueError(f"{path} starts in a dip, at {voltage[0]:g} V; give nominal_voltage.")
    voltage = voltage / as_number("nominal_voltage", nominal_voltage, "volts RMS")
    if samples.frequency is None:
        logger.warning("%s has no frequency, so the replay keeps the nominal one.", path)
        return Grid.recorded(t, voltage, np.zeros_like(t), at)
    if nominal_frequency is None:
        first = samples.frequency[0]
        nominal_frequency = samples.nominal_frequency or (50.0 if first < 55 else 60.0)
        if not samples.nominal_frequency and abs(first - nominal_frequency) > 5:
            raise ValueError(f"{path} starts at {first:g} Hz; give nominal_frequency.")
    offset = samples.frequency - as_number("nominal_frequency", nominal_frequency, "hertz")
    return Grid.recorded(t, voltage, np.interp(t, seconds, offset), at)


def files_of(path: Path) -> list[Path]:
    """COMTRADE keeps its description and its samples in two files."""
    if path.suffix.lower() not in (".cfg", ".dat"):
        return [path]
    cased = str.upper if path.suffix.isupper() else str.lower
    return [path.with_suffix(cased(suffix)) for suffix in (".cfg", ".dat")]


def _bridged(path: Path, name: str, seconds: Array, values: Array) -> Array:
    known = ~np.isnan(values)
    if not known.any():
        raise ValueError(f"{path} has no {name} in any sample.")
    if not known.all():
        message = "%s lacks the %s in %d of %d samples; straight lines bridge the gaps."
        logger.warning(message, path, name, (~known).sum(), len(known))
    return np.interp(seconds, seconds[known], values[known])


def _seconds(name: str, moment: Any, times: Times) -> float:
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


def _phases(
    path: Path, names: list[str], found: list[str], chosen: Sequence[str] | None
) -> list[str]:
    found = found if chosen is None else [choose("voltage_columns", name, names) for name in chosen]
    if len(found) not in (1, 3):
        raise ValueError(
            f"{path} needs one or three voltages; got {found or 'none'} among {', '.join(names)}. "
            "Name them with voltage_columns."
        )
    return found


def _table(path: Path, voltages: Sequence[str] | None, frequency: str | None) -> _Samples:
    def like(pattern: re.Pattern[str], headers: list[str]) -> list[str]:
        return [header for header in headers if pattern.fullmatch(name_and_unit(header)[0])]

    def recognise(header: str) -> bool:
        named = header.strip() in (*(voltages or ()), frequency)
        return named or is_time(header) or any(like(p, [header]) for p in (_VOLTAGE, _FREQUENCY))

    series = Series.read(path, recognise)
    time = series.only("time", list(filter(is_time, series.headers)))
    times = series.times(time)
    series.check_increasing(time, times.seconds)
    phases = _phases(path, series.headers, like(_VOLTAGE, series.headers), voltages)
    per_unit = name_and_unit(phases[0])[1].lower() in ("pu", "p.u.", "%")
    sizes = [
        series.numbers(header, "per unit" if per_unit else "volts", gaps=True) for header in phases
    ]
    for header, size in zip(phases, sizes, strict=True):
        if (size < 0).any():
            why = "must be an RMS voltage, but is negative; save waveforms as COMTRADE"
            raise series.error(int((size < 0).argmax()), header, why)
    found = like(_FREQUENCY, series.headers)
    if frequency is not None:
        found = [choose("frequency_column", frequency, series.headers)]
    hertz = series.numbers(series.only("frequency", found), "hertz", gaps=True) if found else None
    return _Samples(times, np.sort(sizes, axis=0).mean(0), hertz, per_unit=per_unit)


def _load(path: Path) -> Any:
    try:
        import comtrade
    except ImportError:
        raise ValueError(
            f"Reading {path} needs the comtrade package: pip install comtrade."
        ) from None
    first, *others = files_of(path)
    options = {"use_numpy_arrays": True, "use_double_precision": True, "ignore_warnings": True}
    encoding = {"encoding": inspect(first).encoding} if others else {}
    try:
        return comtrade.load(str(first), *map(str, others), **options, **encoding)
    except (comtrade.ComtradeError, ValueError, TypeError, IndexError, struct.error) as error:
        raise ValueError(f"{path} cannot be read as COMTRADE: {error}.") from None


def _comtrade(path: Path, voltages: Sequence[str] | None, frequency: str | None) -> _Samples:
    record = _load(path)
    channels, t = record.cfg.analog_channels, np.asarray(record.time, dtype=float)
    names = [
        f"{c.name} ({c.n})" if record.analog_channel_ids.count(c.name) > 1 else c.name
        for c in channels
    ]
    by_name = dict(zip(names, channels, strict=True))
    found = [name for name, c in by_name.items() if c.uu.lower() in ("v", "kv")]
    if len(found) > 3:  # such as a neutral beside the phases
        found = [
            name for name in found if re.fullmatch("l?[abcrst123]n?", by_name[name].ph.lower())
        ] or found
    if len(t) < 2 or (np.diff(t) <= 0).any():
        raise ValueError(f"{path}: its times must increase; check that its samples are all there.")

    def values(name: str, unit: str) -> Array:
        channel = by_name[name]
        samples = np.asarray(record.analog[names.index(name)], dtype=float)
        if not np.isfinite(samples).all():
            raise ValueError(f"{path}: {name} lacks sample {np.isfinite(samples).argmin() + 1}.")
        if (
            unit == "volts"
            and channel.pors.upper() == "S"
            and channel.primary
            and channel.secondary
        ):
            samples = samples * channel.primary / channel.secondary
        return scale_of(channel.uu, unit).to_si(samples)  # type: ignore[no-any-return]

    phases = _phases(path, names, found, voltages)
    sizes = [values(name, "volts") for name in phases]
    if min(size.min() for size in sizes) >= 0:  # RMS values, as a phasor recorder keeps
        found = [name for name, c in by_name.items() if c.uu.lower() == "hz"]
        found = found if frequency is None else [choose("frequency_column", frequency, names)]
        size, hertz = np.mean(sizes, axis=0), values(found[0], "hertz") if found else None
    elif not record.frequency > 0:
        raise ValueError(f"{path} must state the line frequency; got {record.frequency}.")
    else:
        skews = [by_name[name].skew * 1e-6 for name in phases]
        try:
            centres, size, hertz = fundamental(t, sizes, skews, record.frequency)
        except ValueError as error:
            raise ValueError(f"{path}: {error}.") from None
        # Half a window is missing at each end; holding the values there keeps the clock.
        t = np.concatenate([t[:1], centres, t[-1:]])
        size, hertz = np.pad(size, 1, "edge"), np.pad(hertz, 1, "edge")
    return _Samples(Times(t, record.start_timestamp), size, hertz, record.frequency)
