"""The exact projection, elementwise, so that it runs as it stands or as a fused kernel."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from diffinv.kernels.elementwise import Fused
from diffinv.model.circuit import Branch
from diffinv.model.phasor import Phasor
from diffinv.projection.band import doubts, nearest_in_band
from diffinv.projection.boundary import nearest_on_ellipse, nearest_on_fold
from diffinv.projection.quadratic import PerUnit, Quadratic, drawn_in

FAR = 1e12  # per unit


class Point(NamedTuple):
    """An operating point in SI units, with a flag whose meaning its maker states."""

    setpoint: Phasor
    current: Phasor
    voltage: Phasor
    flag: Tensor
    doubts: tuple[Tensor, ...] = ()  # of a projection: is it on the fold, and off its voltage?

    @classmethod
    def of(cls, flat: Sequence[Tensor]) -> Point:
        setpoint, current, voltage = _pairs(flat[:6])
        return cls(setpoint, current, voltage, flat[6], tuple(flat[7:]))


def nearest_current(quadratic: Quadratic, y: Phasor) -> tuple[Phasor, Tensor]:
    """The least safe x whose output is nearest to y, and whether it gives y itself."""
    least, exists = quadratic.least_current(y)
    inside = exists & (least.abs2() <= 1)
    # Without the limit the region is the inside of a parabola. If the nearest point of that is
    # safe, it is the answer; if not, the limit binds.
    fold = nearest_on_fold(quadratic, y)
    edge = fold.where(~exists & (fold.abs2() <= 1), nearest_on_ellipse(quadratic, y))
    return least.where(inside, edge), inside


def round_off(dtype: torch.dtype) -> float:
    """How far, per unit, a point may lie outside the region and still count as on its edge."""
    return max(8 * torch.finfo(dtype).eps, 1e-12)


def _nearest(mode: str, slack: float, *values: Tensor) -> tuple[Tensor, ...]:
    branch, target, emphasis = Branch(*values[:6]), Phasor(*values[6:8]), Phasor(*values[8:])
    units = PerUnit.of(mode, branch, emphasis)
    x, inside = nearest_current(units.map, drawn_in(units.from_si(target), FAR))
    return *_point(mode, slack, branch, units, target, x, inside), *doubts(branch, units, x)


def _in_band(mode: str, slack: float, *values: Tensor) -> tuple[Tensor, ...]:
    branch, (target, emphasis, band, current) = Branch(*values[:6]), _pairs(values[6:14])
    units = PerUnit.of(mode, branch, emphasis)
    y = drawn_in(units.from_si(target), FAR)
    x, kept = nearest_in_band(mode, branch, units, y, current / units.rotation, band)
    point = _point(mode, slack, branch, units, target, x, kept & (values[14] > 0))
    on_fold, outside = doubts(branch, units, x, band)
    return *point[:-1], point[-1] & ~outside, on_fold, outside


def _point(
    mode: str,
    slack: float,
    branch: Branch,
    units: PerUnit,
    target: Phasor,
    x: Phasor,
    inside: Tensor,
) -> tuple[Tensor, ...]:
    edge, bases = units.to_si(units.map(x)), branch.bases(mode)
    miss = edge - target
    feasible = inside | (
        (miss.d.abs() <= slack * (bases.d + target.d.abs()))
        & (miss.q.abs() <= slack * (bases.q + target.q.abs()))
    )
    current = units.rotation * x
    return *target.where(feasible, edge), *current, *branch.voltage(current), feasible


def _pairs(values: Sequence[Tensor]) -> list[Phasor]:
    return [Phasor(*values[i : i + 2]) for i in range(0, len(values), 2)]


def reaches(mode: str, slack: float, branch: Branch, target: Phasor, emphasis: Phasor) -> Tensor:
    """Whether the target is feasible, to within `slack` per unit, without compiling a kernel."""
    return _nearest(mode, slack, *branch, *target, *emphasis)[6]


def _unlimited(mode: str, slack: float, *values: Tensor) -> tuple[Tensor, ...]:
    branch, target = Branch(*values[:6]), Phasor(*values[6:])
    units = PerUnit.of(mode, branch)
    y = units.from_si(target)
    x, exists = units.map.least_current(y)
    exists = exists | ((units.map(x) - y).abs2() <= slack**2 * (4 + y.abs2()))
    current = units.rotation * x.where(exists, x * 0.0)
    return *current, *branch.voltage(current), exists


@functools.cache
def fused(function: Callable[..., tuple[Tensor, ...]], inputs: int, *options: object) -> Fused:
    return Fused(function, inputs, *options)


def nearest(mode: str, branch: Branch, target: Phasor, emphasis: Phasor) -> Point:
    """The feasible point nearest to the target. The flag: was the target itself feasible?"""
    kernel = fused(_nearest, 10, mode, round_off(target.d.dtype))
    return Point.of(kernel(*branch, *target, *emphasis))


def in_band(
    mode: str, branch: Branch, target: Phasor, emphasis: Phasor, band: Phasor, best: Point
) -> Point:
    """The nearest point whose |V|/E is within the band, given the nearest of all."""
    dtype = target.d.dtype
    kernel = fused(_in_band, 15, mode, round_off(dtype))
    return Point.of(kernel(*branch, *target, *emphasis, *band, *best.current, best.flag.to(dtype)))


def unlimited(mode: str, branch: Branch, target: Phasor) -> Point:
    """The least current that gives the target, safe or not. The flag: is there one?"""
    *y, exists = fused(_unlimited, 8, mode, round_off(target.d.dtype))(*branch, *target)
    return Point(target, Phasor(*y[:2]), Phasor(*y[2:]), exists)
