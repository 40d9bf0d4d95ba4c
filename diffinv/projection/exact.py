"""The exact projection, elementwise, so that it runs as it stands or as a fused kernel."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from diffinv.kernels.elementwise import Fused
from diffinv.model.circuit import Branch
from diffinv.model.phasor import Phasor
from diffinv.projection.boundary import nearest_on_ellipse, nearest_on_fold
from diffinv.projection.quadratic import PerUnit, Quadratic, drawn_in

FAR = 1e12  # per unit


class Point(NamedTuple):
    """An operating point in SI units, with a flag whose meaning its maker states."""

    setpoint: Phasor
    current: Phasor
    voltage: Phasor
    flag: Tensor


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
    edge, bases = units.to_si(units.map(x)), branch.bases(mode)
    miss = edge - target
    feasible = inside | (
        (miss.d.abs() <= slack * (bases.d + target.d.abs()))
        & (miss.q.abs() <= slack * (bases.q + target.q.abs()))
    )
    current = units.rotation * x
    return *target.where(feasible, edge), *current, *branch.voltage(current), feasible


def reaches(mode: str, slack: float, branch: Branch, target: Phasor, emphasis: Phasor) -> Tensor:
    """Whether the target is feasible, to within `slack` per unit, without compiling a kernel."""
    return _nearest(mode, slack, *branch, *target, *emphasis)[-1]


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
    *y, feasible = fused(_nearest, 10, mode, round_off(target.d.dtype))(*branch, *target, *emphasis)
    return Point(Phasor(*y[:2]), Phasor(*y[2:4]), Phasor(*y[4:]), feasible)


def unlimited(mode: str, branch: Branch, target: Phasor) -> Point:
    """The least current that gives the target, safe or not. The flag: is there one?"""
    *y, exists = fused(_unlimited, 8, mode, round_off(target.d.dtype))(*branch, *target)
    return Point(target, Phasor(*y[:2]), Phasor(*y[2:]), exists)
