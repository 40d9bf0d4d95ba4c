"""How far the region reaches from a point, and along a line. Both are per unit and elementwise."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from diffinv.model.phasor import Phasor, safe_divide, safe_sqrt
from diffinv.projection.boundary import nearest_on_ellipse, nearest_on_fold
from diffinv.projection.exact import FAR
from diffinv.projection.quadratic import Quadratic, drawn_in


def signed_distance(quadratic: Quadratic, y: Phasor) -> Tensor:
    """The distance from y to the edge, positive inside.

    For a convex set that is the least, over unit normals n, of how far the set reaches past y
    along n. Any n bounds it from above, so a wrong candidate does no harm. And at the best n the
    derivative through n vanishes, so the gradient has no singularity on the edge.
    """
    normals, guide = [], drawn_in(y, FAR)
    for far_side in (False, True):
        tangent = quadratic.linear(nearest_on_ellipse(quadratic, guide, far_side).times_j())
        normals += [tangent.times_j(), -tangent.times_j()]
        normals.append(_fold_normal(quadratic, nearest_on_fold(quadratic, guide, far_side)))
    # A singular map flattens the ellipse to a line, whose ends are corners with no one tangent.
    normals.append(guide - quadratic(nearest_on_ellipse(quadratic, guide)))

    def reach(normal: Phasor) -> Tensor:
        usable = normal.abs2() > 1e-30
        normal = normal.where(usable, quadratic.a)
        normal = normal / torch.sqrt(normal.abs2())
        return normal.dot(quadratic(quadratic.farthest(normal)) - y)

    return functools.reduce(lambda a, b: torch.where(b < a, b, a), map(reach, normals))


def _fold_normal(quadratic: Quadratic, x: Phasor) -> Phasor:
    axis, first, curvature, width, tilt, _ = quadratic.axes()
    return axis * Phasor(-width, 2 * curvature * first.dot(x) + tilt)


def chord(quadratic: Quadratic, level: Tensor, slack: float) -> tuple[Tensor, Tensor, Tensor]:
    """The least and most of the second output where the first is `level`, and if there are any."""
    size = torch.sqrt(quadratic.row1.abs2())
    unit = quadratic.row1 / size
    # With x = unit·(u + jv) and s = |x|², the first output fixes u = middle − slope·s. That leaves
    # v² = s − u², and the second output is base + rise·s ± swing·√(s − u²).
    middle, slope = level / size, quadratic.a.d / size
    along, swing = quadratic.row2.dot(unit), quadratic.row2.cross(unit).abs()
    base, rise = along * middle, quadratic.a.q - along * slope
    linear = 1 + 2 * middle * slope
    discriminant = 2 * linear - 1
    root = safe_sqrt(discriminant)
    least = safe_divide(2 * middle * middle, linear + root)
    exists = (discriminant >= -4 * slack) & (least <= 1 + 4 * slack * (1 + slope))
    length = safe_sqrt(rise * rise + (swing * slope) ** 2)

    def end(sign: float) -> Tensor:
        # Without the limit the best s is least + top/bottom, in a form that does not cancel.
        gain = sign * rise
        spare = torch.where(gain < 0, length - gain, 1.0)
        top = torch.where(gain < 0, root * swing * swing / spare, root * (length + gain))
        bottom = torch.where(gain < 0, 2 * length, 2 * length * slope * slope)
        limited = (top >= bottom * (1 - least)) | (bottom == 0)
        s = torch.where(limited, 1.0, least + top / torch.where(limited, 1.0, bottom))
        return base + rise * s + sign * swing * safe_sqrt(s - (middle - slope * s) ** 2)

    return end(-1), end(1), exists
