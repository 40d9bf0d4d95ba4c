"""The nearest points on the two curves that bound the region: the ellipse and the fold.

Each is found without gradients, then refined by Newton steps on its optimality condition.
At a root, the derivative of a Newton step is the implicit derivative, and two steps get the
second derivatives right as well.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from diffinv.model.phasor import Phasor, safe_divide
from diffinv.projection.quadratic import Quadratic

_TINY = 1e-18  # its square is still a float32
_Equation = Callable[[Tensor], tuple[Tensor, Tensor]]


def rising_root(equation: _Equation, low: Tensor, high: Tensor) -> Tensor:
    """The zero of a function, given with its slope, that crosses upwards once in (low, high).

    Halving the logarithm of the bracket costs the same however badly the problem is scaled.
    """
    for _ in range(9):
        middle = torch.sqrt(low * high)
        above = equation(middle)[0] > 0
        low, high = torch.where(above, low, middle), torch.where(above, middle, high)

    def uphill(x: Tensor) -> tuple[Tensor, Tensor]:
        # Where the zero lies past the bracket the function may be falling, and would lead away.
        value, slope = equation(x)
        return value, slope.abs()

    return _newton(uphill, torch.sqrt(low * high), low, high, 4)


def _newton(equation: _Equation, x: Tensor, low: Tensor, high: Tensor, steps: int) -> Tensor:
    for _ in range(steps):
        value, slope = equation(x)
        x = torch.clamp(x - safe_divide(value, slope), low, high)
    return x


def _refinement(descent: Tensor, curvature: Tensor) -> Tensor:
    """A Newton step, or none where the point is not next to a minimum."""
    near = descent.abs() < 0.1 * curvature
    return torch.where(near, descent / torch.where(near, curvature, 1.0), 0.0)


def _sign(x: Tensor) -> Tensor:
    one = torch.ones_like(x)
    return torch.where(x >= 0, one, -one)


def nearest_on_ellipse(quadratic: Quadratic, y: Phasor, far_side: bool = False) -> Phasor:
    """The x with |x| = 1 whose output is nearest to y.

    With `far_side`, the other local minimum, which some y inside the ellipse have.
    """
    x = _ellipse_root(quadratic.detach(), y.detach(), far_side)
    for _ in range(2):
        radial, tangent = quadratic.linear(x), quadratic.linear(x.times_j())
        miss = y - quadratic.a - radial
        x = x + x.times_j() * _refinement(miss.dot(tangent), tangent.abs2() + miss.dot(radial))
        x = x / torch.sqrt(x.abs2())
    return x


def _ellipse_root(quadratic: Quadratic, y: Phasor, far_side: bool) -> Phasor:
    # Along the singular vectors of B the answer is x = (k₁/(gap + μ), k₂/μ), with |x| = 1.
    row1, row2 = quadratic.row1, quadratic.row2
    doubled = row1 * row1 + row2 * row2  # at twice the angle of the major singular vector
    spread = doubled.abs()
    largest2 = (row1.abs2() + row2.abs2() + spread) / 2
    doubled, gap = doubled / largest2, spread / largest2
    major = Phasor(gap + doubled.d + _TINY, doubled.q).where(
        doubled.d >= 0, Phasor(doubled.q, gap - doubled.d)
    )
    major = major / major.abs()
    image, offset = quadratic.linear(major) / largest2, y - quadratic.a
    determinant = quadratic.determinant()
    along, across = image.dot(offset), image.cross(offset)
    k1, k2 = along.abs(), (across * determinant / largest2).abs().clamp(min=_TINY)

    def equation(mu: Tensor) -> tuple[Tensor, Tensor]:
        first, second = 1 / (gap + mu), 1 / mu
        x1, x2 = (k1 * first) ** 2, (k2 * second) ** 2
        return 1 - x1 - x2, 2 * (x1 * first + x2 * second)

    if far_side:
        mu = _newton(equation, -k2, (k1 - gap).clamp(max=-_TINY) * 0.999, -k2, 12)
    else:
        mu = rising_root(equation, torch.maximum(k2, k1 - gap), k1 + k2)
    x = Phasor(safe_divide(along, gap + mu), _sign(across) * _sign(determinant) * k2 / mu)
    return major * (x / x.abs())


def nearest_on_fold(quadratic: Quadratic, y: Phasor, far_side: bool = False) -> Phasor:
    """The x on the fold whose output is nearest to y; |x| > 1 if that is past the limit.

    With `far_side`, the other local minimum, which some y inside the parabola have.
    """
    axis, first, curvature, width, tilt, skew = quadratic.axes()
    eta = -skew / (2 * curvature)
    along, across = axis.dot(y) + curvature * eta * eta, axis.cross(y)
    w = _fold_root(far_side, *(v.detach() for v in (curvature, width, tilt, along, across)))
    for _ in range(2):
        slope, miss = 2 * curvature * w + tilt, along - (curvature * w + tilt) * w
        descent = width * (across - width * w) + miss * slope
        w = w + _refinement(descent, width * width + slope * slope - 2 * curvature * miss)
    return first * Phasor(w, eta)


def _fold_root(
    far_side: bool, curvature: Tensor, width: Tensor, tilt: Tensor, along: Tensor, across: Tensor
) -> Tensor:
    # Measured from the parabola's vertex, the distance v solves v³ + βv = γ.
    vertex, ratio = -tilt / (2 * curvature), width / curvature
    side = across / curvature - ratio * vertex
    beta = ratio * ratio / 2 - along / curvature - vertex * vertex
    gamma = (ratio * side / 2).abs()
    reach = vertex.abs() + 2  # any further is past the limit for certain

    def equation(v: Tensor) -> tuple[Tensor, Tensor]:
        return v * (v * v + beta) - gamma, 3 * v * v + beta

    if far_side:
        start = -torch.sqrt((-beta).clamp(min=_TINY))
        v = _newton(equation, start, start, start / 2, 12)
    else:
        v = rising_root(equation, torch.full_like(reach, _TINY), reach)
    return (vertex + _sign(side) * v).clamp(-2, 2)
