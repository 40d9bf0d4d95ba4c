"""Elementary functions as polynomials, because libm's take one lane at a time."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable

import numpy as np

from diffinv.kernels.graph import (
    Function,
    Node,
    apply,
    at_least,
    at_most,
    ordered,
    polynomial,
    where,
)

_PI_TAIL = 1.2246467991473532e-16  # π − float(π)
_LN2_TAIL = 2.3190468138462996e-17


@functools.cache
def _economised(first: int, terms: int) -> list[float]:
    """Σ (−1)^(k+1) z^k / (first + 2k)! on z in [0, (π/4)²], cut short in Chebyshev form."""
    taylor = np.polynomial.Polynomial(
        [(-1) ** (k + 1) / math.factorial(first + 2 * k) for k in range(14)]
    )
    series = taylor.convert(domain=[0, 0.617], kind=np.polynomial.Chebyshev)
    return [float(c) for c in series.truncate(terms).convert(kind=np.polynomial.Polynomial).coef]


def _reduce(x: Node, period: float, tail: float, double: bool) -> tuple[Node, Node]:
    """x = turns·period + rest, with the period in two parts so that the rest stays exact."""
    head = period if double else float(np.float32(period))
    turns = apply("round", x * (1 / period))
    return turns, x - turns * head - turns * (period - head + tail)


def _near_zero(sine: bool, x: Node, double: bool) -> Node:
    z = x * x
    tail = polynomial(_economised(3 if sine else 2, 6 if double else 3 if sine else 4), z)
    return x + x * z * tail if sine else 1 + z * tail


def _sine_or_cosine(sine: bool, x: Node, double: bool) -> Node:
    quarters, rest = _reduce(x, math.pi / 2, _PI_TAIL / 2, double)
    halves = apply("floor", 0.5 * quarters)
    across = _near_zero(not sine, rest, double)
    value = where(
        0.5 * quarters > halves, across if sine else -across, _near_zero(sine, rest, double)
    )
    return apply("flip_if_odd", halves, value)


def assuming_small_angles(function: Function) -> Function | None:
    """The function without range reduction, if it has any.

    Its results are the same, bit for bit, unless its further output "wide" is true.
    """
    outputs = list(function.outputs.values())
    angles = dict.fromkeys(node.args[0] for node in ordered(outputs) if node.op in ("sin", "cos"))
    if not angles:
        return None
    wide = functools.reduce(operator.or_, (angle * angle > 0.78**2 for angle in angles))
    checked = Function(function.inputs, function.outputs | {"wide": wide})
    return Function(
        function.inputs, checked(function.inputs, {"sin": "small_sin", "cos": "small_cos"})
    )


def _exponential(less: float, x: Node, double: bool) -> Node:
    """e^x − less."""
    limit = 708.0 if double else 87.0
    turns, rest = _reduce(at_most(at_least(x, -limit), limit), math.log(2), _LN2_TAIL, double)
    terms = [1 / math.factorial(k) for k in range(1, 14 if double else 8)]
    scale = apply("exp2_whole", where(turns.equals(turns), turns, 0.0))
    value = (scale - less) + scale * (rest * polynomial(terms, rest))
    return where(x > limit, math.inf, where(x < -limit, -less, value))


def _tanh(x: Node, double: bool) -> Node:
    decay = _exponential(1.0, -2 * abs(x), double)
    value = decay / (decay + 2)
    return where(x < 0, value, -value)


def _extreme(larger: bool, a: Node, b: Node, double: bool) -> Node:
    return where((a > b if larger else a < b) | ~a.equals(a), a, b)


# Each takes the node's arguments, then whether the kernel is in double precision.
EXPANSIONS: dict[str, Callable[..., Node]] = {
    "sin": functools.partial(_sine_or_cosine, True),
    "cos": functools.partial(_sine_or_cosine, False),
    "small_sin": functools.partial(_near_zero, True),
    "small_cos": functools.partial(_near_zero, False),
    "exp": functools.partial(_exponential, 0.0),
    "expm1": functools.partial(_exponential, 1.0),
    "tanh": _tanh,
    "maximum": functools.partial(_extreme, True),
    "minimum": functools.partial(_extreme, False),
    "detach": lambda x, double: x,
    "rounded": lambda x, double: x,  # a product that is not to be fused into a sum
}
