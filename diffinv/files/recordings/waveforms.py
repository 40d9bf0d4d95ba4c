"""From sampled phase voltages to the magnitude and frequency of their fundamental."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = "np.ndarray[Any, Any]"
_PER_CYCLE = 4  # results
_FAINT = 0.02  # of the largest magnitude; below it the angle is noise


def fundamental(
    t: Array, phases: list[Array], skews: list[float], nominal: float
) -> tuple[Array, Array, Array]:
    """Times, RMS positive-sequence magnitudes and frequencies, over a window of one cycle."""
    period = 1 / nominal
    if len(t) < 2 or t[-1] - t[0] < 2 * period or np.diff(t).max() > period / 4 * 1.001:
        raise ValueError(
            f"waveforms need two cycles of {nominal:g} Hz, with at least four samples in each"
        )
    centres = np.arange(t[0] + period / 2, t[-1] - period / 2, period / _PER_CYCLE)

    def phasor(values: Array, skew: float) -> Array:
        turned = values * np.exp(-2j * math.pi * nominal * (t + skew))
        area = np.concatenate([[0], np.cumsum((turned[1:] + turned[:-1]) / 2 * np.diff(t))])
        before, after = (np.interp(centres + side * period / 2, t, area) for side in (-1, 1))
        return math.sqrt(2) * (after - before) / period  # type: ignore[no-any-return]

    each = np.array(list(map(phasor, phases, skews)))
    turns = np.exp(2j * math.pi / 3 * np.arange(len(phases)))[:, None]
    # The larger sequence is the positive one, whichever way round the channels were wired.
    sequences = [(each * way).mean(0) for way in (turns, turns.conj())]
    positive = max(sequences, key=lambda sequence: abs(sequence).sum())
    size = abs(positive)
    clear = size >= _FAINT * size.max()
    angle = np.interp(centres, centres[clear], np.unwrap(np.angle(positive[clear])))
    offset = np.gradient(angle, centres) / (2 * math.pi)
    # The window shrinks a wave that is off its frequency. A phase jump is not such a wave.
    return centres, size / np.sinc(np.median(offset) * period), nominal + offset
