"""Symmetrical components, from phasors or from magnitudes alone."""

from __future__ import annotations

import numpy as np

from diffinv.files.recordings.record import Array

_A = np.exp(2j * np.pi / 3)
_TURNS = _A ** np.arange(3)[:, None]


def as_phases(lines: Array, indices: list[int], signs: list[int]) -> Array:
    """Phase voltages with no zero sequence, from two or all of ab, bc and ca.

    They are scaled by √3, so that sizes stay those that the file shows.
    """
    full = np.zeros((3, lines.shape[1]), lines.dtype)
    full[indices] = lines * np.array(signs)[:, None]
    if len(indices) == 2:
        full[3 - sum(indices)] = -full.sum(0)
    return (full - np.roll(full, 1, axis=0)) / np.sqrt(3)


def of_phasors(phases: Array) -> tuple[Array, Array, bool]:
    """The positive and negative sequence of phase a, and whether the phases turn as a, c, b."""
    if len(phases) == 1:
        return phases[0], np.zeros_like(phases[0]), False
    forward, backward = (phases * _TURNS).mean(0), (phases * _TURNS.conj()).mean(0)
    if np.nansum(abs(backward) ** 2) > 1.5 * np.nansum(abs(forward) ** 2):
        return backward, forward, True
    return forward, backward, False


def of_line_magnitudes(sizes: Array) -> tuple[Array, Array]:
    """Exact, since the three line voltages close a triangle. The positive sequence is real."""
    positive, other = _closing(sizes)
    return positive, other / _A**0.5


def of_phase_magnitudes(sizes: Array) -> tuple[Array, Array]:
    """A guess at the likeliest fault, since magnitudes do not fix the angles."""
    low, middle, high = np.sort(sizes, axis=0)
    mean = (low + middle + high) / 3
    positive, other = _closing(sizes)
    # The sound phases rise: an earth fault has shifted an isolated neutral.
    shifted = (high > 1.1 * mean[0]) & (low < 0.9 * mean[0]) & (abs(positive / mean[0] - 1) < 0.1)
    # Two phases fall alike, as in a fault between them. Otherwise the angles are kept.
    between = (middle < 0.9 * high) & (middle - low < high - middle) & (low + middle >= 0.95 * high)
    kept = (sizes * _TURNS).mean(0)
    return (
        np.where(shifted | between, positive, mean),
        np.where(shifted, 0, np.where(between, other, kept)),
    )


def _closing(sizes: Array) -> tuple[Array, Array]:
    """The positive sequence, and the one other sequence that would give these magnitudes."""
    total, product = (sizes**2).mean(0), (sizes**2 * _TURNS).mean(0)
    root = np.sqrt((total**2 - 4 * abs(product) ** 2).clip(0))
    positive, other = np.sqrt((total + root) / 2), np.sqrt((total - root).clip(0) / 2)
    return positive, other * np.exp(1j * np.angle(product))
