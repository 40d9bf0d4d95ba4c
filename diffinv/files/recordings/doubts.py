"""Signs that a record holds something other than a grid. Each doubt names its place."""

from __future__ import annotations

import math

import numpy as np

from diffinv.files.recordings.names import is_deviation, is_per_unit
from diffinv.files.recordings.record import Array, Channel, Record, runs
from diffinv.files.recordings.waveforms import Fundamental
from diffinv.files.units import scale_of

REVERSED = "its phases turn as a, c, b, so b and c are exchanged."
_MARKERS = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 32768, 65535)
_LONGEST_DROPOUT = 0.2  # seconds; a longer run of 0 V at 0 Hz is an interruption


def bridged(t: Array, values: Array) -> Array:
    known = ~np.isnan(values)
    return values if known.all() else np.interp(t, t[known], values[known])


def without_markers(values: Array, usual: float) -> Array:
    """NaN for the numbers that loggers write when they have none."""
    marked = np.isin(abs(values), _MARKERS) | (abs(values) > 1e15)
    return np.where(marked & ((values < 0) | (values > 2 * usual)), np.nan, values)


def marked(values: Array) -> Array:
    """Where those numbers stand, unless the other values swing as far."""
    suspect = np.isin(abs(values), _MARKERS) | (abs(values) > 1e15)
    others = values[~suspect & ~np.isnan(values)]
    return suspect & ((values < 1.2 * others.min(initial=0)) | (values > 2 * others.max(initial=0)))


def frequency_offset(
    record: Record, channel: Channel, nominal: float | None
) -> tuple[Array, float | None, Array]:
    """The offset from the nominal frequency, that frequency, and which samples were lost."""
    t, values = record.times.seconds, channel.load()
    nominal = nominal or record.line_frequency
    try:
        if is_per_unit(channel.unit) and nominal:
            hertz = scale_of(channel.unit, "per unit").to_si(values) * nominal
        else:
            hertz = scale_of(channel.unit.lower().replace("гц", "hz"), "hertz").to_si(values)
    except ValueError as error:
        remedy = ", or give nominal_frequency" * is_per_unit(channel.unit)
        raise ValueError(f"{record.path}, {channel.name!r}: {error}{remedy}.") from None
    hertz = without_markers(hertz, usual=400)
    if np.isnan(hertz).all():
        raise ValueError(f"{record.path} has no frequency in any sample of {channel.name!r}.")
    if is_deviation(channel) and np.nanmedian(abs(hertz)) < 10:
        offset, most = hertz, 12.0
    else:
        usual = np.median(hertz[hertz > 0]) if (hertz > 0).any() else 0.0
        mains = hertz[abs(hertz - 55) < 10]
        if nominal is None and len(mains) >= (hertz > 0).sum() / 10 > 0:
            nominal = 50.0 if np.median(mains) < 55 else 60.0
        if nominal is None or not (abs(hertz - nominal) <= nominal / 4).any():
            raise ValueError(
                f"{record.path}: {channel.name!r} is at about {usual:g} Hz; give that as "
                "nominal_frequency, or name the column 'frequency deviation', with its unit."
            )
        offset, most = hertz - nominal, nominal / 4
    if (lost := ~(abs(offset) <= most)).any():
        value = values[lost.argmax()]
        what = "has no frequency" if math.isnan(value) else f"reads {value:g}, which is no grid's,"
        record.doubts.append(
            f"{channel.name!r} {what} {record.where(t, lost)}; straight lines bridge the gaps."
        )
    if lost.all():
        raise ValueError(f"{record.path} has no grid's frequency in {channel.name!r}.")
    return bridged(t, np.where(lost, np.nan, offset)), nominal, lost


def magnitudes(
    record: Record, channels: list[Channel], sizes: Array, lost: Array
) -> tuple[Array, Array]:
    """With dropouts bridged; and where those were. `lost` marks the samples with no frequency."""
    t = record.times.seconds
    dropout = np.zeros(len(t), bool)
    for start, stop in runs(lost & (sizes == 0).all(0)):
        dropout[start:stop] = t[stop - 1] - t[start] < _LONGEST_DROPOUT and stop - start < len(t)
    mended, anywhere = [], np.zeros(len(t), bool)
    for channel, size in zip(channels, sizes, strict=True):
        raw = channel.load()
        ordinary = raw[(raw >= 0) & ~np.isin(raw, _MARKERS)]
        marked = np.isnan(without_markers(raw, np.median(ordinary) if len(ordinary) else np.inf))
        missing = dropout | marked
        if (negative := ~missing & (size < -0.02 * size[~missing].max(initial=0))).any():
            raise ValueError(
                f"{record.path}: {channel.name!r} must be an RMS voltage, but is negative "
                f"{record.where(t, negative)}. A waveform needs four samples in a cycle."
            )
        if missing.all():
            raise ValueError(f"{record.path} has no voltage in any sample of {channel.name!r}.")
        if (missing & ~anywhere).any():
            record.doubts.append(
                f"{channel.name!r} has no voltage {record.where(t, missing)}; straight lines "
                "bridge the gaps."
            )
        anywhere |= missing
        mended.append(bridged(t, np.where(missing, np.nan, size.clip(0))))
    zero = (np.array(mended) == 0).all(0)
    if (lone := zero & ~np.pad(zero[1:], (0, 1)) & ~np.pad(zero[:-1], (1, 0))).any():
        record.doubts.append(
            f"the voltage is exactly 0 for one sample {record.where(t, lone)}. It is replayed so; "
            "if that was a lost frame, empty the cell."
        )
    return np.array(mended), anywhere


def of_times(record: Record) -> None:
    steps = np.diff(record.times.seconds)
    usual = np.quantile(steps, 0.5, method="lower")
    regular = np.mean(abs(steps / usual - 1) < 0.25) > 0.6
    _gaps(record, record.times.seconds, steps > (1.75 if regular else 20) * usual)


def _gaps(record: Record, t: Array, gaps: Array) -> None:
    if gaps.any():
        worst = int(np.where(gaps, np.diff(t), 0).argmax())
        count = f", the longest of {gaps.sum():,} gaps" * (int(gaps.sum()) > 1)
        record.doubts.append(
            f"it has a gap in time from {record.when(t[worst])} to {record.when(t[worst + 1])}"
            f"{count}; straight lines bridge it. start and stop choose one part."
        )


def of_waves(record: Record, whole: Fundamental, gaps: Array) -> None:
    _gaps(record, whole.t, gaps)
    t = record.times.seconds
    if whole.t[0] - t[0] + t[-1] - whole.t[-1] > 0.01:
        record.doubts.append(
            f"it holds waveforms only from {record.when(whole.t[0])} to "
            f"{record.when(whole.t[-1])}; the rest is left out."
        )
    record.doubts.extend([REVERSED] * bool(whole.reversed.any()))
    if (rough := whole.distortion > 0.15 * whole.positive.max()).any():
        record.doubts.append(
            f"the waves are far from sines {record.where(whole.t, rough)}. Only their "
            "fundamental is replayed, which may be milder."
        )


def of_replay(record: Record, t: Array, voltage: Array, offset: Array, nominal: float) -> None:
    """`voltage` is per unit."""

    def lasting(found: Array, seconds: float, or_to_the_end: bool = False) -> Array:
        kept = np.zeros_like(found)
        for start, stop in runs(found):
            to_the_end = or_to_the_end and stop == len(t)
            kept[start:stop] = to_the_end or t[stop - 1] - t[start] >= seconds
        return kept

    if (dead := lasting(voltage < 0.05, 0.5, or_to_the_end=True)).any():
        record.doubts.append(
            f"the bus is dead {record.where(t, dead)}, which is replayed as a short circuit; "
            "stop ends the replay before it."
        )
    if (high := voltage > 1.5).any():
        record.doubts.append(
            f"the voltage reaches {voltage.max():.3g} per unit {record.where(t, high)}; check "
            "nominal_voltage."
        )
    if (far := lasting(abs(offset) > 0.1 * nominal, 0.06) & (voltage >= 0.05)).any():
        record.doubts.append(f"the frequency is over 10% off {record.where(t, far)}.")
