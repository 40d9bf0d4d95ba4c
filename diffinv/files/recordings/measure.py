"""The voltage of one bus, from its waveforms, phasors or magnitudes."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from diffinv.files.recordings import doubts, sequences, waveforms
from diffinv.files.recordings.buses import Bus, Roles, angles_of, frequency_of
from diffinv.files.recordings.names import is_per_unit, radians_in, volts_in
from diffinv.files.recordings.record import Array, Channel, Record, runs


class Unusable(ValueError):
    """This bus holds no grid, though another of the file's may."""


@dataclass(frozen=True)
class Measured:
    """In the channels' own terms: volts RMS or per unit, and line to line if they are."""

    t: Array
    positive: Array
    negative: Array  # complex, against the positive sequence
    angle: Array | None  # radians, unwrapped, against the nominal frequency
    offset: Array | None  # hertz from the nominal frequency; needed only with no angle
    nominal_frequency: float | None
    used: dict[str, str]  # what each channel was taken for


def _in_volts(record: Record, channel: Channel) -> Array:
    try:
        values = channel.load() * (volts_in(channel.unit) or 1.0)
    except ValueError as error:
        named = str(error).startswith(str(record.path))
        raise ValueError(str(error) if named else f"{record.path}: {error}") from None
    if np.isnan(values).all():
        raise Unusable(f"{channel.name!r} has no voltage in any sample")
    if np.nanmax(abs(values)) > 1e50:
        raise Unusable(f"{channel.name!r} reaches {np.nanmax(abs(values)):g}, which is no voltage")
    return values


def measured(
    record: Record, roles: Roles, bus: Bus, frequency: Channel | None, nominal: float | None
) -> Measured:
    t = record.times.seconds
    if len({is_per_unit(channel.unit) for channel in bus.voltages}) > 1:
        raise Unusable(f"{bus.names} must all be per unit, or all in volts")
    values = np.array([_in_volts(record, channel) for channel in bus.voltages])
    unmarked = np.where([doubts.marked(channel.load()) for channel in bus.voltages], np.nan, values)
    if _are_waves(t, np.nan_to_num(unmarked)):
        return _of_waves(record, roles, bus, unmarked, nominal)
    if bus.guessed:
        raise Unusable(f"nothing shows that {bus.names} are three phases")
    frequency = frequency or frequency_of(record, roles, bus)
    return _of_magnitudes(record, roles, bus, values, frequency, nominal)


def _are_waves(t: Array, values: Array) -> bool:
    """Waves swing about as far below zero as above it, if only until their bus dies."""
    step = np.median(np.diff(t))
    below = values < -0.3 * abs(values).max(1, keepdims=True)
    dives = (np.diff(below.astype(np.int8)) > 0).sum(1)
    fragment = step < 0.002 and t[-1] - t[0] < 0.05 and below.any()
    often = (dives >= 2) & (((values < 0).mean(1) > 0.2) | (below.sum(1) >= 4))
    return bool(step < 0.02 and (fragment or often.any()))


def _labels(bus: Bus, roles: Roles, what: str) -> dict[str, str]:
    labels = {"phase": ["phase a", "phase b", "phase c"], "unknown": ["voltage"]}
    labels["positive"] = ["positive sequence", "negative sequence"]
    labels["line"] = [f"line {('ab', 'bc', 'ca')[roles[c].place]}" for c in bus.voltages]
    return {c.name: f"{x}, {what}" for c, x in zip(bus.voltages, labels[bus.kind], strict=False)}


def _as_phases(bus: Bus, roles: Roles, values: Array) -> Array:
    if bus.kind != "line":
        return values[:1] if bus.kind == "positive" else values
    own = [roles[channel] for channel in bus.voltages]
    return sequences.as_phases(values, [r.place for r in own], [r.sign for r in own])


def _of_waves(
    record: Record, roles: Roles, bus: Bus, waves: Array, nominal: float | None
) -> Measured:
    t = record.times.seconds
    hertz = waveforms.dominant_frequency(t, np.nan_to_num(waves))
    stated = nominal or record.line_frequency or (50.0 if hertz < 55 else 60.0)
    if (t[-1] - t[0]) * stated < waveforms.FEWEST_CYCLES:
        raise Unusable(f"{t[-1] - t[0]:g} s of waveforms are less than two cycles of {stated:g} Hz")
    plausible = 0.75 < hertz / stated < 1.25
    resolved = 10 < hertz < 1 / (waveforms.FEWEST_PER_CYCLE * np.median(np.diff(t)))
    hertz = hertz if plausible or resolved else stated
    for i, channel in enumerate(bus.voltages):
        if (missing := np.isnan(waves[i])).any():
            record.doubts.append(f"{channel.name!r} lacks samples {record.where(t, missing)}.")
            waves[i] = waveforms.filled(t, waves[i], hertz)
    known = ~np.isnan(waves).any(0)
    t, waves = t[known], waves[:, known]

    parts = []
    for start, stop in _unbroken(t, hertz):
        if (t[stop] - t[start]) * hertz >= waveforms.FEWEST_CYCLES:
            own = t[start : stop + 1]
            aligned = [
                _undelayed(own, wave, channel.skew, hertz)
                for wave, channel in zip(waves[:, start : stop + 1], bus.voltages, strict=True)
            ]
            parts.append(
                waveforms.fundamental(own, _as_phases(bus, roles, np.array(aligned)), hertz)
            )
    if not parts:
        raise Unusable(f"{bus.names} have no two cycles of {stated:g} Hz with four samples in each")
    whole = waveforms.Fundamental(*map(np.hstack, zip(*parts, strict=True)))
    _check_alive(bus, whole)
    if not plausible:
        raise Unusable(
            f"the waves of {bus.names} are at {hertz:.3g} Hz, not {stated:g} Hz; check the "
            "file's sampling rate, or give nominal_frequency"
        )
    if nominal is None and stated in (50, 60) and abs(hertz - (110 - stated)) < 2:
        record.doubts.append(f"it states {stated:g} Hz, but its waves are at {hertz:.3g} Hz.")
        stated = 110 - stated

    # What the angle did in a gap is unknown, so it goes on from where it was.
    steps = np.diff(whole.angle) - 2 * math.pi * stated * np.diff(whole.t)
    gaps = np.isin(whole.t[1:], [part.t[0] for part in parts])
    steps[gaps] = np.median(steps / np.diff(whole.t)) * np.diff(whole.t)[gaps]
    doubts.of_waves(record, whole, gaps)
    angle, used = np.concatenate([[0], steps.cumsum()]), _labels(bus, roles, "waveform")
    return Measured(whole.t, whole.positive, whole.negative, angle, None, stated, used)


def _unbroken(t: Array, hertz: float) -> list[tuple[int, int]]:
    """The first and last sample of each stretch that is sampled evenly, and often enough."""
    steps = np.diff(t)
    if len(steps) < 2:
        return []
    padded = np.pad(steps, 1, "reflect")
    jumps = steps > 1.7 * np.maximum(padded[:-2], padded[2:])
    return list(runs(~jumps & (steps * hertz * waveforms.FEWEST_PER_CYCLE < 1)))


def _undelayed(t: Array, wave: Array, skew: float, hertz: float) -> Array:
    """A recorder with one converter samples its channels in turn."""
    if not 0 < abs(skew) * hertz < 0.1:
        return wave
    omega, steps = 2 * math.pi * hertz, np.gradient(t)
    quadrature = np.gradient(wave, t) * steps / np.sin(omega * steps)
    return wave * math.cos(omega * skew) - quadrature * math.sin(omega * skew)


def _check_alive(bus: Bus, whole: waveforms.Fundamental) -> None:
    first = bus.voltages[0]
    scale, peak = volts_in(first.unit) or 1.0, whole.positive.max()
    clean = (whole.distortion < 0.3 * whole.positive) & (whole.positive > 0.5 * peak)
    if not clean.any() or peak < 10 * first.resolution * scale:
        raise Unusable(f"{bus.names} hold only noise, as on a dead bus")
    balanced = np.maximum(abs(whole.negative), whole.zero) < 0.15 * whole.positive
    if bus.guessed and not (clean & balanced).any():
        raise Unusable(f"nothing shows that {bus.names} are three phases")


def _of_magnitudes(
    record: Record,
    roles: Roles,
    bus: Bus,
    sizes: Array,
    frequency: Channel | None,
    nominal: float | None,
) -> Measured:
    t, used = record.times.seconds, _labels(bus, roles, "RMS")
    offset, lost = None, np.zeros(len(t), bool)
    if frequency is not None:
        offset, nominal, lost = doubts.frequency_offset(record, frequency, nominal)
        used[frequency.name] = "frequency"
    sizes, missing = doubts.magnitudes(record, bus.voltages, sizes, lost)
    if not sizes.max() > 0:
        raise Unusable(f"{bus.names} stay at zero, as on a dead bus")
    # No RMS value moves so fast. This is a converter's noise, on top of its offset.
    jitter = np.median(abs(np.diff(sizes)), axis=1).max() / sizes.max()
    if np.median(np.diff(t)) < 0.003 and jitter > 0.02 and len(t) > 20:
        raise Unusable(f"{bus.names} hold only noise, as on a dead bus")
    doubts.of_times(record)

    angles, turns = angles_of(bus, roles), []
    for channel in filter(None, angles):
        if (turn := _radians(record, channel, offset)) is not None:
            turns.append(np.where(missing, np.nan, turn))
            used[channel.name] = "angle"
    angle = turns[0] if turns and angles[0] is not None else None
    if len(turns) == len(sizes) > 1:
        phasors = sizes * np.exp(1j * np.array(turns))
        if bus.kind == "positive":
            forward, backward = phasors
        else:
            forward, backward, backwards = sequences.of_phasors(_as_phases(bus, roles, phasors))
            record.doubts.extend([doubts.REVERSED] * backwards)
        angle = np.angle(forward)
        if np.isnan(angle).all():
            raise Unusable(f"{bus.names} have no sample with all their angles")
        positive = doubts.bridged(t, abs(forward))
        negative = doubts.bridged(t, backward * np.exp(-1j * angle))
    else:
        positive, negative = _without_angles(record, bus, sizes)
    if angle is not None:
        clear = ~np.isnan(angle) & (positive >= waveforms.FAINT * positive.max())
        angle = _unwrapped(record, angle, clear, offset) if clear.sum() > 1 else None
    return Measured(t, positive, negative, angle, offset, nominal, used)


def _without_angles(record: Record, bus: Bus, sizes: Array) -> tuple[Array, Array]:
    t, negative = record.times.seconds, np.zeros(sizes.shape[1], complex)
    if len(sizes) == 1:
        return sizes[0], negative
    if bus.kind == "positive":
        return sizes[0], negative + sizes[1]  # as in a fault between b and c
    if bus.kind == "line" and len(sizes) == 3:
        return sequences.of_line_magnitudes(sizes)
    if (uneven := np.ptp(sizes, axis=0) > 0.1 * sizes.mean(0).max()).any():
        record.doubts.append(
            f"the voltages are unbalanced {record.where(t, uneven)}. Magnitudes alone do not fix "
            "the sequences, so they are a guess there; use waveforms or phasors if you have them."
        )
    return (sizes.mean(0), negative) if len(sizes) == 2 else sequences.of_phase_magnitudes(sizes)


def _wrapped(angle: Array) -> Array:
    return (angle + math.pi) % (2 * math.pi) - math.pi


def _expected_steps(t: Array, offset: Array | None) -> Array:
    return (
        np.zeros(len(t) - 1)
        if offset is None
        else math.pi * (offset[1:] + offset[:-1]) * np.diff(t)
    )


def _radians(record: Record, channel: Channel, offset: Array | None) -> Array | None:
    t, values = record.times.seconds, doubts.without_markers(channel.load(), usual=180)
    if (missing := np.isnan(values)).any():
        record.doubts.append(f"{channel.name!r} lacks the angle {record.where(t, missing)}.")
    if missing.all():
        return None
    scale = radians_in(channel.unit)
    if scale is None and np.nanmax(abs(values)) <= 2 * math.pi + 1e-3:
        steps, expected = np.nan_to_num(np.diff(values)), _expected_steps(t, offset)
        as_radians, as_degrees = (
            np.median(abs(_wrapped(steps * s - expected))) for s in (1, math.pi / 180)
        )
        wraps = (abs(steps) > 6).any() or abs(np.nanmedian(abs(values)) - 2.09) < 0.02
        if wraps or as_radians < as_degrees / 3:
            scale = 1.0
        elif not as_degrees < as_radians / 3 and abs(steps).max() > 0:
            scale = 1.0  # the harsher of the two
            record.doubts.append(
                f"{channel.name!r} is taken for radians; if it is not, add (deg) to its name."
            )
    return values * (scale or math.pi / 180)


def _unwrapped(record: Record, angle: Array, clear: Array, offset: Array | None) -> Array:
    """The frequency tells how many turns lie between two samples, and bridges unclear ones."""
    t = record.times.seconds
    drift = np.concatenate([[0], _expected_steps(t, offset).cumsum()])
    steps, expected = np.diff(angle[clear]), np.diff(drift[clear])
    surprise = _wrapped(steps - expected)
    off_nominal = abs(expected) > 2 * math.pi * 0.02 * np.diff(t[clear])
    if off_nominal.sum() >= min(10, len(steps) / 2) and (
        np.median(abs(_wrapped(steps[off_nominal]))) < np.median(abs(surprise[off_nominal])) / 2
    ):
        record.doubts.append(
            "its angle does not follow its frequency, so it is taken to be against another bus, "
            "and is added to what the frequency gives."
        )
        surprise = _wrapped(steps)
    return drift + np.interp(t, t[clear], np.concatenate([[0], surprise.cumsum()]))
