"""The voltage that stands for the inverter's own, and the frequency that a record leaves behind."""

from __future__ import annotations

import math

import numpy as np

from diffinv.files.recordings.buses import Bus
from diffinv.files.recordings.measure import Measured
from diffinv.files.recordings.names import is_per_unit, volts_in
from diffinv.files.recordings.record import Array, Record

_NORMAL = 1.1  # a grid's voltage stays within this factor of its usual level
_SETTLING = 0.2  # seconds at the end, over which a level is taken


def base_voltage(
    record: Record, bus: Bus, found: Measured, begin: float, stated: float | None
) -> float:
    """By default the first voltage replayed, unless that lies inside a sag or a swell."""
    size, channel = found.positive, bus.voltages[0]
    usual, first = _usual(found.t, size), float(np.interp(begin, found.t, size))
    if stated is not None:
        if bus.kind == "line" and abs(usual / stated / math.sqrt(3) - 1) < 0.1:
            record.doubts.append(
                "nominal_voltage is taken as line to neutral, beside line voltages."
            )
            return stated * math.sqrt(3)
        if size.max() < 0.7 * stated:
            record.doubts.append(
                f"the voltage never passes {size.max() / stated:.2g} per unit. nominal_voltage is "
                f"in the channels' own terms, where the record reaches {size.max():.6g}."
            )
        return stated
    if is_per_unit(channel.unit):
        return 1.0
    if not usual > 0.1 * size.max():
        raise ValueError(f"{record.path} starts in a dip, at {first:g} V; give nominal_voltage.")
    if channel.rated and usual < 0.45 * channel.rated * min(volts_in(channel.unit) or 1.0, 1.0):
        record.doubts.append(
            f"{usual:.6g} V stands for 1 per unit, though its transformer is rated "
            f"{channel.rated:g}. If the bus is dead or in a sag throughout, give nominal_voltage."
        )
    if not usual / _NORMAL <= first <= usual * _NORMAL:
        record.doubts.append(
            f"the replay starts at {first:.6g} V, which seems to be inside a "
            f"{'sag' if first < usual else 'swell'}, so {usual:.6g} V stands for 1 per unit; "
            "nominal_voltage sets another."
        )
        return usual
    if abs(np.interp(begin, found.t, found.negative)) > 0.1 * first:
        record.doubts.append(
            f"the replay starts unbalanced, as inside a fault, yet its {first:.6g} V stand for "
            "1 per unit; nominal_voltage sets another."
        )
    elif _largely_above(found.t, size / first):
        record.doubts.append(
            f"its first {first:.6g} V stand for 1 per unit, so the replay is largely a swell, of "
            f"up to {size.max() / first:.3g}. If it starts inside a sag, give nominal_voltage."
        )
    return first


def _largely_above(t: Array, size: Array) -> bool:
    middle, steps = (size[1:] + size[:-1]) / 2, np.diff(t)
    return bool(steps[middle > _NORMAL].sum() > 0.4 * steps[middle > 1 / _NORMAL].sum())


def _usual(t: Array, size: Array) -> float:
    """The level at the start, unless the record goes on to hold a higher one."""
    first, held = float(size[0]), np.minimum(size[1:], size[:-1])
    last = float(np.median(size[t >= t[-1] - min(_SETTLING, (t[-1] - t[0]) / 10)]))
    if last > _NORMAL * first and (len(t) > 2 or first > last / 2):
        return last
    # A swell is small, and ends where it began.
    most = 1.5 if first / _NORMAL <= last else 1.25
    high = held > most * first
    if np.diff(t)[high].sum() > 0.05:
        return float(np.median(held[held > (first + held.max()) / 2]))
    return first


def settled_offset(t: Array, offset: Array, sound: Array) -> float:
    """The last frequency if it ends a steady trend; the median of the last few if it is noisy."""
    t, offset = (t[sound], offset[sound]) if sound.any() else (t, offset)
    recent = t >= t[-1] - _SETTLING
    if recent.sum() < 5:
        return float(offset[-1])
    # At even times, since samples crowd around a sudden change.
    tail = np.interp(np.linspace(t[recent][0], t[-1], 41), t, offset)
    steps = np.diff(tail)
    trend = abs(steps - np.median(steps)).max() < 0.5 * abs(np.median(steps))
    return float(tail[-1] if trend else np.median(tail))
