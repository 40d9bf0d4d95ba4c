"""From sampled voltages to the sequences of their fundamental."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from diffinv.files.recordings import sequences
from diffinv.files.recordings.record import Array

FAINT = 0.05  # of the largest magnitude; below it an angle is noise
FEWEST_PER_CYCLE = 3.5  # samples
FEWEST_CYCLES = 1.5
_WINDOWS = 32  # in a cycle
_KEPT = 4  # results in a cycle, away from sudden changes
_TRACKED = 11  # cycles over which the frequency is a median, so that a phase jump is none


class Fundamental(NamedTuple):
    t: Array
    positive: Array  # RMS magnitude
    negative: Array  # complex, against the positive sequence
    angle: Array  # of the positive sequence, unwrapped; it grows by 2π in a cycle
    distortion: Array  # RMS of all that is neither the fundamental nor a zero sequence
    zero: Array  # RMS of the zero sequence
    reversed: Array  # whether the phases turn as a, c, b


def dominant_frequency(t: Array, waves: Array) -> float:
    """The frequency of the highest peak in the spectrum, above 10 Hz."""
    step = max(float(np.median(np.diff(t))), (t[-1] - t[0]) / (4 * len(t)))
    even = np.arange(t[0], t[-1], step)
    length = fft.next_fast_len(max(len(even), min(16 * len(even), 2**17)), real=True)
    power = sum(abs(fft.rfft(np.interp(even, t, x - x.mean()), length)) ** 2 for x in waves)
    hertz = fft.rfftfreq(length, step)
    return float(hertz[np.where(hertz > 10, power, 0).argmax()])


def filled(t: Array, wave: Array, hertz: float) -> Array:
    """Each short run of missing samples replaced by the sine through its neighbours."""
    known, missing = np.flatnonzero(~np.isnan(wave)), np.flatnonzero(np.isnan(wave))
    missing = missing[(missing > known[0]) & (missing < known[-1])]
    place = np.searchsorted(known, missing)
    before, after = known[place - 1], known[place]
    since, until = (
        2 * math.pi * hertz * d for d in (t[missing] - t[before], t[after] - t[missing])
    )
    sine = (wave[before] * np.sin(until) + wave[after] * np.sin(since)) / np.sin(since + until)
    wave = wave.copy()
    wave[missing] = np.where(since + until < 2 * math.pi / FEWEST_PER_CYCLE, sine, np.nan)
    return wave


def fundamental(t: Array, waves: Array, hertz: float) -> Fundamental:
    """Of one wave, or three phases. The second pass has a window that follows the frequency."""
    cycles = hertz * (t - t[0])
    centres = np.linspace(0.5, cycles[-1] - 0.5, math.ceil(2 * cycles[-1]))
    rough = sequences.of_phasors(_windows(cycles, waves, centres))[0]
    turning = np.angle(rough[1:] * rough[:-1].conj()) / np.diff(centres) / (2 * math.pi)
    turning[~_clear(np.minimum(abs(rough[1:]), abs(rough[:-1])))] = 0
    turning = ndimage.median_filter(turning, min(2 * _TRACKED + 1, len(turning)), mode="reflect")
    speed = 1 + np.interp(cycles[1:], centres[1:], turning.clip(-0.2, 0.2))
    cycles = np.concatenate([[0], np.cumsum(speed * np.diff(cycles))])

    points = np.linspace(0, cycles[-1], math.ceil(_WINDOWS * cycles[-1]) + 1)
    centres = points.clip(0.5, cycles[-1] - 0.5)
    common = waves.mean(0) if len(waves) == 3 else np.zeros_like(t)
    phasors = _windows(cycles, waves - common, centres)
    energy = _means(cycles, ((waves - common) ** 2).mean(0), centres)
    misfit = abs(energy - (abs(phasors) ** 2).mean(0))
    best = _smoothest(misfit, 1e-5 * energy.max())
    positive, negative, backwards = sequences.of_phasors(phasors[:, best])

    clear = _clear(abs(positive))
    angle = np.interp(points, points[clear], np.unwrap(np.angle(positive[clear])))
    sudden = abs(np.diff(positive)) + abs(np.diff(negative)) > 0.01 * abs(positive).max()
    kept = np.arange(len(points)) % (_WINDOWS // _KEPT) == 0
    kept |= np.pad(sudden, (1, 0)) | np.pad(sudden, (0, 1), constant_values=True)
    return Fundamental(
        np.interp(points, cycles, t)[kept],
        abs(positive)[kept],
        (negative * np.exp(-1j * angle))[kept],
        (angle + 2 * math.pi * points)[kept],
        np.sqrt(misfit[best])[kept],
        np.sqrt(_means(cycles, common**2, centres[kept]).clip(0)),
        np.array([backwards]),
    )


def _clear(size: Array) -> Array:
    return size >= FAINT * size.max()


def _means(cycles: Array, values: Array, centres: Array) -> Array:
    """Over the cycle around each centre."""
    area = np.concatenate([[0], np.cumsum((values[1:] + values[:-1]) / 2 * np.diff(cycles))])
    return np.interp(centres + 0.5, cycles, area) - np.interp(centres - 0.5, cycles, area)


def _windows(cycles: Array, waves: Array, centres: Array) -> Array:
    turn = math.sqrt(2) * np.exp(-2j * math.pi * cycles)
    return np.array([_means(cycles, wave * turn, centres) for wave in waves])


def _smoothest(misfit: Array, floor: float) -> Array:
    """For each point, which of the windows that hold it to believe.

    A window across a fault's edge would spread it over a cycle, and so soften it. One that lies
    wholly on the point's own side fits a sine far better, and is taken instead.
    """
    reach, own = _WINDOWS // 2, np.arange(len(misfit))
    around = sliding_window_view(np.pad(misfit, reach, constant_values=np.inf), 2 * reach + 1)
    best = own + around.argmin(1) - reach
    return np.where(misfit > 4 * misfit[best] + floor, best, own)
