"""The least squares behind `identify`, for a flat batch of logs in float64.

The circuit's equation is integrated under overlapping Hann windows about two cycles long. So
noise in the current is averaged before it is differentiated, and hardly biases the fit.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from diffinv.model.phasor import safe_sqrt

FEWEST_SAMPLES = 8
_FEWEST_WINDOWS = 24  # where the log allows: fewer say too little about the noise
_SIGNIFICANT = 4.0  # standard errors
_NEGLIGIBLE = 0.005  # of the voltage that the impedance explains: a smaller misfit is not flagged
_TURNS = 12  # of Gauss-Newton, when the grid's angle moves


class Windows(NamedTuple):
    """Each window's equation, (B, K): voltage = R·current + X·flux + mass·E."""

    voltage: Tensor
    current: Tensor
    flux: Tensor  # jI + (dI/dt)/ω
    mass: Tensor  # 1 for a whole window
    overlap: Tensor  # (B,): the factor by which shared samples widen the variances


class Fit(NamedTuple):
    values: Tensor  # (B, 3): R, X and |E|
    covariance: Tensor
    angle: Tensor
    freedom: Tensor
    identifiable: Tensor
    consistent: Tensor


def windowed(t: Tensor, voltage: Tensor, current: Tensor, omega: Tensor) -> Windows:
    sound = t.isfinite() & voltage.isfinite() & current.isfinite()
    # Sound samples move to the front, so that a dropped one only makes a longer interval.
    order = (~sound).to(torch.int8).argsort(dim=-1, stable=True)
    t, voltage, current = (
        torch.where(sound, x, 0).gather(-1, order) for x in (t, voltage, current)
    )
    count = sound.sum(-1, keepdim=True)
    index = torch.arange(t.shape[-1] - 1, device=t.device)
    usable = (index < count - 1) & (count >= FEWEST_SAMPLES)
    gaps = torch.where(usable, t.diff(), 0)
    usual = torch.where(gaps > 0, gaps, math.nan).nanmedian(-1, keepdim=True).values.nan_to_num(1.0)
    # Little is known of what happened in a long gap, so it counts for no more than a short one.
    weights = usable / usual / (gaps / (3 * usual)).clamp(min=1)

    # Half a window, in intervals.
    half = (2 * math.pi / (omega[:, None] * usual)).detach().clamp(min=8)
    half = torch.minimum(half, count / _FEWEST_WINDOWS).floor().clamp(min=2)
    position = torch.where(usable, (index + 0.5) / half, 0)
    earlier, share = position.long(), torch.sin(math.pi / 2 * position.frac()) ** 2
    windows = 2 + (int(earlier.max()) if earlier.numel() else 0)

    def summed(integrals: Tensor) -> Tensor:
        terms = integrals * (weights / half)
        sums = terms.new_zeros((len(terms), windows)).scatter_add(1, earlier, terms * (1 - share))
        return sums.scatter_add(1, earlier + 1, terms * share)

    volts, amperes = (summed((x[:, 1:] + x[:, :-1]) * (gaps / 2)) for x in (voltage, current))
    flux = 1j * amperes + summed(current.diff()) / omega[:, None]
    overlap = 4 / (2 + torch.cos(math.pi / (2 * half[:, 0])) ** 2)
    return Windows(volts, amperes, flux, summed(gaps), overlap)


def best_fit(windows: Windows, precision: float) -> Fit:
    """In a frame in which the grid stands still, unless only one in which it moves fits."""
    still, moving = _still_grid(windows, precision), _moving_grid(windows, precision)
    moves = moving.consistent & moving.identifiable & ~still.consistent
    pairs = zip(moving, still, strict=True)
    return Fit(*(torch.where(moves.view(-1, *[1] * (a.dim() - 1)), a, b) for a, b in pairs))


def _still_grid(w: Windows, precision: float) -> Fit:
    columns = torch.stack([w.current, w.flux, w.mass + 0j, w.mass * 1j], -1)
    design = torch.stack([columns.real, columns.imag], 2)
    values, covariance, *verdicts = _regress(design, torch.view_as_real(w.voltage), w, precision)
    source = values[:, 2:]
    E = safe_sqrt(source.square().sum(-1, keepdim=True))
    slopes = torch.eye(3, 4, dtype=E.dtype, device=E.device).repeat(len(E), 1, 1)
    slopes[:, 2, 2:] = source / torch.where(E > 0, E, 1.0)
    angle = torch.atan2(source[:, 1], torch.where(E[:, 0] > 0, source[:, 0], 1.0))
    return Fit(torch.cat([values[:, :2], E], -1), slopes @ covariance @ slopes.mT, angle, *verdicts)


def _moving_grid(w: Windows, precision: float) -> Fit:
    """Only the magnitude of each window's equation holds: the part along that window's own E."""
    source = w.voltage
    for _ in range(_TURNS):
        turn = source.sgn().conj()
        design = torch.stack([(w.current * turn).real, (w.flux * turn).real, w.mass], -1)
        along = (w.voltage * turn).real
        values, covariance, *verdicts = _regress(design[:, :, None], along[..., None], w, precision)
        source = w.voltage - values[:, :1] * w.current - values[:, 1:2] * w.flux
    return Fit(values, covariance, torch.full_like(w.overlap, math.nan), *verdicts)


def _regress(design: Tensor, voltage: Tensor, w: Windows, precision: float) -> tuple[Tensor, ...]:
    """`design` is (B, K, axes, unknowns), with R and X first.

    Returns the unknowns, their covariance, and the last three fields of a `Fit`.
    """
    A, y, axes, unknowns = design.flatten(1, 2), voltage.flatten(1), *design.shape[2:]
    norms = safe_sqrt(A.square().sum(1))
    norms = torch.where(norms > 0, norms, 1.0)
    unit = A / norms[:, None]
    gram = unit.mT @ unit
    # In one steady state the current's columns are multiples of the source's.
    excited = torch.linalg.eigvalsh(gram.detach())[:, 0] > max(1e-12, (100 * precision) ** 2)
    identity = torch.eye(unknowns, dtype=A.dtype, device=A.device)
    inverse = torch.linalg.inv(torch.where(excited[:, None, None], gram, identity))
    inverse = inverse / norms[:, :, None] / norms[:, None, :]
    values, residual = torch.zeros_like(norms), y
    for _ in range(2):  # the second pass wins back what the normal equations lose
        values = values + (inverse @ (A.mT @ residual[..., None]))[..., 0]
        residual = y - (A @ values[..., None])[..., 0]

    freedom = (axes * (w.mass > 0).sum(-1) - axes) / w.overlap - unknowns
    squares = residual.square().sum(-1)
    floor = (precision * voltage.abs().amax((1, 2))) ** 2
    variance = squares / freedom.clamp(min=1) + floor
    # Windows two apart share no sample, so noise alone leaves their residuals uncorrelated.
    echo = (residual[:, 2 * axes :] * residual[:, : -2 * axes]).sum(-1)
    echo = echo / (squares + torch.finfo(A.dtype).tiny ** 0.5)
    lingers = echo * freedom.clamp(min=1).sqrt() > _SIGNIFICANT
    widening = torch.where(lingers, (1 + echo) / (1 - echo.clamp(max=0.99)), 1.0)
    covariance = inverse * (variance * widening)[:, None, None]

    impedance, spread = values[:, :2], covariance.diagonal(dim1=1, dim2=2)[:, :2]
    resolved = impedance.square().sum(-1) > _SIGNIFICANT**2 * spread.sum(-1)
    explained = impedance.square().sum(-1) / inverse[:, 0, 0].clamp(min=inverse[:, 1, 1])
    misfit = lingers & (squares > _NEGLIGIBLE**2 * explained)
    slack = _SIGNIFICANT * spread[:, 0].sqrt() + _NEGLIGIBLE * values[:, 1].abs()
    physical = (values[:, 0] > -slack) & (values[:, 1] > 0)
    identifiable = excited & resolved & (freedom >= 1)
    return values, covariance, freedom.clamp(min=1), identifiable, physical & ~misfit
