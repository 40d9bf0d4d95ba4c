"""Runge-Kutta rules on scalar graphs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from diffinv.kernels.graph import Node, apply, at_least, at_most, const, polynomial, total, where

Vector = list[Node]


@dataclass(frozen=True)
class Rule:
    """An explicit tableau. `errors` and `bulge` also weigh the rates at the step's end."""

    rows: tuple[tuple[float, ...], ...]
    weights: tuple[float, ...]
    errors: tuple[float, ...] = ()
    bulge: tuple[float, ...] = ()

    def stages(
        self, rates: Callable[[Vector, float], Vector], state: Vector, first: Vector, h: Vector
    ) -> list[Vector]:
        """The rates at each stage. `rates` takes a state and the share of the step gone by."""
        stages = [first]
        for row in self.rows:
            stages.append(rates(combination(stages, row, h, state), sum(row)))
        return stages

    def dense(self, old: Vector, new: Vector, stages: list[Vector], h: Node) -> list[Vector]:
        """For each state, a polynomial in the share of the step: Hermite's cubic, and a bulge."""
        result = []
        bulges = combination(stages, self.bulge, [h] * len(stages[0]))
        for x0, x1, k0, k1, bulge in zip(old, new, stages[0], stages[-1], bulges, strict=False):
            rise, first = x1 - x0, h * k0
            cube = first + h * k1 - 2 * rise
            result.append([x0, first, rise - first - cube + bulge, cube - 2 * bulge, bulge])
        return result


def combination(
    stages: list[Vector], weights: Sequence[float], h: Vector, start: Vector | None = None
) -> Vector:
    """start + h·Σ weight·stage, with an h for each state. Equal weights share one product."""
    results = []
    for i, x in enumerate([const(0)] * len(stages[0]) if start is None else start):
        groups: dict[float, Node] = {}
        for weight, stage in zip(weights, stages, strict=True):
            so_far, rate = groups.get(abs(weight), const(0)), apply("rounded", stage[i])
            groups[abs(weight)] = so_far + rate if weight > 0 else so_far - rate
        results.append(total([x, *((h[i] * size) * rates for size, rates in groups.items())]))
    return results


def hull(quartic: Vector) -> Vector:
    """Its control points in Bernstein's form but for the last, which is its value at 1.

    From 0 to 1, a curve lies within their convex hull.
    """
    a, b, c, d, _ = quartic
    return [a, a + 0.25 * b, a + 0.5 * b + c / 6, a + 0.75 * b + 0.5 * c + 0.25 * d]


def crest(d: Vector, q: Vector) -> Node:
    """The share of a step at which d² + q², of two polynomials, is largest."""

    def size(x: Node) -> Node:
        return polynomial(d, x) * polynomial(d, x) + polynomial(q, x) * polynomial(q, x)

    best = const(1)
    largest = size(best)
    for x in map(const, (0.75, 0.5, 0.25, 0.0)):
        best, largest = where(size(x) > largest, x, best), at_least(largest, size(x))
    for _ in range(2):
        slope = bend = const(0)
        for part in (d, q):
            value, first, second = (polynomial(_derivative(part, n), best) for n in range(3))
            slope, bend = slope + value * first, bend + first * first + value * second
        best = where(bend < 0, at_most(at_least(best - slope / bend, 0.0), 1.0), best)
    return best


def _derivative(coefficients: Vector, order: int) -> Vector:
    for _ in range(order):
        coefficients = [c * n for n, c in enumerate(coefficients)][1:]
    return coefficients


# The 3/8 rule, because that is torchdiffeq's "rk4" and the engines must agree to round-off.
THREE_EIGHTHS = Rule(rows=((1 / 3,), (-1 / 3, 1), (1, -1, 1)), weights=(1 / 8, 3 / 8, 3 / 8, 1 / 8))

# Dormand and Prince's 5(4) pair, with its usual fourth-order dense output.
DORMAND_PRINCE = Rule(
    rows=(
        (1 / 5,),
        (3 / 40, 9 / 40),
        (44 / 45, -56 / 15, 32 / 9),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    ),
    weights=(35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
    errors=(71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40),
    bulge=(
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ),
)
RULES = {"rk4": THREE_EIGHTHS, "dopri5": DORMAND_PRINCE}
