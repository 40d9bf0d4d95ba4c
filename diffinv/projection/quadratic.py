"""The outputs at rest as a quadratic map of the current, and its inverse."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from diffinv.model.circuit import MODES, Branch
from diffinv.model.phasor import Phasor, safe_divide, safe_sqrt


class Axes(NamedTuple):
    """Coordinates in which the map is triangular, and never singular.

    With x = `first`·(w + jη), the output's component along `axis` is
    `curvature`·|x|² + `tilt`·w + `skew`·η, and the one across it is `width`·w.
    """

    axis: Phasor
    first: Phasor
    curvature: Tensor
    width: Tensor
    tilt: Tensor
    skew: Tensor


class Quadratic(NamedTuple):
    """y = a·|x|² + B·x, for x = I/i_max. Phasors serve as plain 2-vectors here."""

    a: Phasor
    row1: Phasor
    row2: Phasor

    def linear(self, x: Phasor) -> Phasor:
        return Phasor(self.row1.dot(x), self.row2.dot(x))

    def transposed(self, n: Phasor) -> Phasor:
        return self.row1 * n.d + self.row2 * n.q

    def __call__(self, x: Phasor) -> Phasor:
        return self.a * x.abs2() + self.linear(x)

    def determinant(self) -> Tensor:
        return self.row1.cross(self.row2)

    def detach(self) -> Quadratic:
        return Quadratic(*(part.detach() for part in self))

    def axes(self) -> Axes:
        curvature = torch.sqrt(self.a.abs2())
        axis = self.a / curvature
        across = self.transposed(axis.times_j())
        width = torch.sqrt(across.abs2())
        first = across / width
        tilt = self.transposed(axis).dot(first)
        return Axes(axis, first, curvature, width, tilt, -self.determinant() / width)

    def least_current(self, y: Phasor) -> tuple[Phasor, Tensor]:
        """The smallest x that gives y, whatever the limit, and whether there is one.

        Where there is none, x is on the fold: near the answer if y misses by round-off.
        """
        axis, first, curvature, width, tilt, skew = self.axes()
        w = axis.cross(y) / width
        constant = (curvature * w + tilt) * w - axis.dot(y)
        discriminant = skew * skew - 4 * curvature * constant
        exists = discriminant >= 0
        # For R = 0 in QV2 the two roots are equally small; this takes the limit of R → 0.
        root = safe_sqrt(discriminant)
        eta = safe_divide(-2 * constant, skew + torch.where(skew > 0, root, -root))
        return first * Phasor(w, torch.where(exists, eta, -skew / (2 * curvature))), exists

    def past_fold(self, x: Phasor) -> Tensor:
        """How far x lies beyond the fold: negative if it is the least current for its output."""
        _, first, curvature, _, _, skew = self.axes()
        eta = first.cross(x) + skew / (2 * curvature)
        return torch.where(skew > 0, -eta, eta)

    def least_twin(self, x: Phasor) -> Phasor:
        """x, or its mirror image in the fold, which has the same output, if that is smaller."""
        axes, back = self.axes(), 2 * self.past_fold(x).clamp(min=0)
        return x + axes.first.times_j() * torch.where(axes.skew > 0, back, -back)

    def around(self, centre: Phasor, radius: Phasor) -> Quadratic:
        """The map of u that agrees, where |u| = 1, with this one's of centre + radius·u."""
        rows = (self.row1 + centre * (2 * self.a.d), self.row2 + centre * (2 * self.a.q))
        middle = self(centre) + self.a * radius.abs2()
        return Quadratic(middle, rows[0] * radius.conj(), rows[1] * radius.conj())

    def farthest(self, direction: Phasor) -> Phasor:
        """The safe x whose output lies farthest in a direction."""
        pull = self.transposed(direction)
        size = torch.maximum(pull.abs(), -2 * self.a.dot(direction))
        # With no pull the region has a flat edge there, and any x on the limit serves.
        return Phasor(
            torch.where(size > 0, safe_divide(pull.d, size), 1.0), safe_divide(pull.q, size)
        )

    def outline(self, angle: Tensor) -> Phasor:
        """The x whose outputs go once round the edge, anticlockwise, as the angle does.

        The safe currents on the near side of the fold map one to one onto the region.
        """
        _, first, curvature, _, _, skew = self.axes()
        side = torch.where(skew > 0, 1.0, -1.0).to(skew.dtype)
        eta = torch.maximum(torch.sin(angle), -skew.abs() / (2 * curvature))
        return first * Phasor(-torch.cos(angle), side * eta)


class PerUnit(NamedTuple):
    """The map of a branch, in the frame of its source, and the way to and from SI units."""

    map: Quadratic
    origin: Phasor  # the outputs at zero current, SI
    unit: Phasor  # SI for one unit of each output
    rotation: Phasor  # amperes for one unit of x

    @classmethod
    def of(cls, mode: str, branch: Branch, emphasis: Phasor | None = None) -> PerUnit:
        """`emphasis` stretches the two outputs, so that plain distance is the weighted one."""
        source2 = branch.source.abs2()
        source = torch.sqrt(source2)
        e, zero = source / branch.E, torch.zeros_like(source)
        z = branch.impedance * (branch.i_max / branch.E)
        terms = {
            "p": (z.d, Phasor(e, zero), zero),
            "q": (z.q, Phasor(zero, -e), zero),
            "v2": (z.abs2(), z.conj() * (2 * e), source2),
        }
        (a1, row1, origin1), (a2, row2, origin2) = (terms[name] for name in MODES[mode])
        unit = branch.bases(mode)
        if emphasis is not None:
            a1, row1, a2, row2 = (
                a1 * emphasis.d,
                row1 * emphasis.d,
                a2 * emphasis.q,
                row2 * emphasis.q,
            )
            unit = Phasor(unit.d / emphasis.d, unit.q / emphasis.q)
        quadratic = Quadratic(Phasor(a1, a2), row1, row2)
        return cls(
            quadratic, Phasor(origin1, origin2), unit, branch.source * (branch.i_max / source)
        )

    def swapped(self) -> PerUnit:
        """The same, with the two outputs in the other order."""
        a, origin, unit = (Phasor(pair.q, pair.d) for pair in (self.map.a, self.origin, self.unit))
        return PerUnit(Quadratic(a, self.map.row2, self.map.row1), origin, unit, self.rotation)

    def from_si(self, outputs: Phasor) -> Phasor:
        offset = outputs - self.origin
        return Phasor(offset.d / self.unit.d, offset.q / self.unit.q)

    def to_si(self, y: Phasor) -> Phasor:
        return self.origin + Phasor(y.d * self.unit.d, y.q * self.unit.q)


def drawn_in(y: Phasor, reach: float) -> Phasor:
    """y, or its direction at that distance if it is farther, which changes its projection by
    about 1/reach. A target of 1e30, meaning "all that there is", would otherwise overflow."""
    return y / (torch.maximum(y.d.abs(), y.q.abs()) / reach).clamp(min=1)


def emphasis_of(mode: str, branch: Branch, weights: list[Tensor]) -> Phasor:
    """The stretch that SI weights call for. Only their ratio matters to a projection."""
    if not weights:
        one = branch.E.new_ones(())
        return Phasor(one, one)
    bases = branch.bases(mode)
    stretch = Phasor(weights[0].sqrt() * bases.d, weights[1].sqrt() * bases.q)
    return stretch / torch.maximum(*stretch).detach()
