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
    const,
    is_nan,
    ordered,
    polynomial,
    where,
)

_PI_TAIL = 1.2246467991473532e-16  # π − float(π)
_LN2_TAIL = 2.3190468138462996e-17
_SMALL = {"sin": "small_sin", "cos": "small_cos", "any_sin": "small_sin", "any_cos": "small_cos"}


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
    coarse = 1.5 * 2.0 ** (52 if double else 23)  # adding it rounds to a whole number
    turns = x * (1 / period)
    # Constants are folded in float64, where float32's `coarse` would round nothing.
    turns = apply("round", turns) if x.op == "const" else turns + coarse - coarse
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


def _of_any_angle(op: str, x: Node, double: bool) -> Node:
    """Far out, reducing the angle takes more digits of π than two numbers hold."""
    return apply(f"far_{op}", abs(x) > (1e6 if double else 1e3), x, apply(op, x))


def assuming_small_angles(function: Function) -> Function | None:
    """The function without range reduction, if it has any.

    Its results are the same, bit for bit, unless its further output "wide" is true.
    """
    outputs = list(function.outputs.values())
    angles = dict.fromkeys(node.args[0] for node in ordered(outputs) if node.op in _SMALL)
    if not angles:
        return None
    wide = functools.reduce(operator.or_, (angle * angle > 0.78**2 for angle in angles))
    checked = Function(function.inputs, function.outputs | {"wide": wide})
    return Function(function.inputs, checked(function.inputs, _SMALL))


def _exponential(less: float, x: Node, double: bool, negative: bool = False) -> Node:
    """e^x − less. It takes fewer operations if x is known to be `negative`."""
    limits = np.finfo(np.float64 if double else np.float32)
    low, high = math.log(limits.tiny), math.log(limits.max)
    inside = at_least(x, low) if negative else at_most(at_least(x, low), high + 0.25)
    turns, rest = _reduce(inside, math.log(2), _LN2_TAIL, double)
    rise = rest * polynomial([1 / math.factorial(k) for k in range(1, 14 if double else 8)], rest)
    top = const(False, "bool") if negative else turns >= limits.maxexp  # 2^turns would overflow
    scale = apply("exp2_whole", where(top, turns - 1, turns))
    value = (scale - less) + scale * rise
    return where(x < low, -less if less else 0.0, where(top, value + value, value))


def _tanh(x: Node, double: bool) -> Node:
    """By the addition formula, from tanh(n·ln2/2) = (2ⁿ − 1)/(2ⁿ + 1) and a continued fraction."""
    turns, rest = _reduce(at_most(at_least(x, -20.0), 20.0), math.log(2) / 2, _LN2_TAIL / 2, double)
    z, scale = rest * rest, apply("exp2_whole", turns)
    odd = rest * polynomial([1, 4 / 33, 1 / 495] if double else [1, 1 / 15], z)
    even = polynomial([1, 5 / 11, 2 / 99, 1 / 10395] if double else [1, 2 / 5], z)
    above, below = scale + 1, 1 - scale
    return apply("div", above * odd - below * even, above * even - below * odd)


def rough_power(x: Node, exponent: float) -> Node:
    """To within 0.5%, for x between 1e-9 and 1e9 and a small exponent, with no division."""
    whole = apply("log2_whole", x)
    part = x * apply("exp2_whole", -whole) - 1
    scaled = exponent * (whole + part * (1.3466 - 0.3466 * part))
    whole = apply("floor", scaled)
    return apply("exp2_whole", whole) * polynomial([1, 0.6565, 0.3435], scaled - whole)


def _sigmoid(x: Node, double: bool) -> Node:
    decay = _exponential(0.0, -abs(x), double, negative=True)
    return where(x < 0, decay, 1.0) / (1 + decay)


def _hyperbolic(sine: bool, x: Node, double: bool) -> Node:
    root = apply("exp", 0.5 * abs(x))  # e^|x| itself overflows a little too soon
    if not sine:
        return 0.5 * root * root + 0.5 / (root * root)
    rise = apply("expm1", abs(x))
    size = where(abs(x) > 20, 0.5 * root * root, 0.5 * (rise + rise / (rise + 1)))
    return where(x < 0, -size, where(x.equals(0), x, size))


def _asinh(x: Node, double: bool) -> Node:
    near = apply("log1p", abs(x) + x * x / (1 + apply("sqrt", 1 + x * x)))
    size = where(abs(x) > 1e9, apply("log", abs(x)) + math.log(2), near)
    return where(x < 0, -size, where(x.equals(0), x, size))


def _hypot(a: Node, b: Node, double: bool) -> Node:
    """Scaled by a power of two, so that the squares neither overflow nor vanish."""
    reach, size = 2.0 ** (400 if double else 45), abs(a) + abs(b)
    shrink, grow = 2.0 ** (-600 if double else -80), 2.0 ** (600 if double else 80)
    scale, back = (
        where(size > reach, large, where(size < 1 / reach, small, 1.0))
        for large, small in ((shrink, grow), (grow, shrink))
    )
    x, y = a * scale, b * scale
    infinite = abs(a).equals(math.inf) | abs(b).equals(math.inf)
    return where(infinite, math.inf, apply("rounded", apply("sqrt", x * x + y * y) * back))


def _power(x: Node, exponent: Node, double: bool) -> Node:
    """To a constant exponent that is a whole number of halves."""
    whole, half = divmod(abs(exponent.value), 1)
    if half and whole:  # pow takes −0 and −∞ by their size, and sqrt does not
        x = where(x.equals(-math.inf) | x.equals(0), abs(x), x)
    value = math.prod([x] * int(whole), start=apply("sqrt", x) if half else const(1))
    return apply("rounded", value) if exponent.value >= 0 else 1 / value


def _single(x: Node, double: bool) -> Node:
    """The nearest float32, by Veltkamp's splitting."""
    if not double:
        return x
    limits = np.finfo(np.float32)
    spread = apply("rounded", x * (2.0**29 + 1))
    nearest = where(abs(x) < 1e39, spread - (spread - x), x)
    nearest = where(abs(nearest) > float(limits.max), x * math.inf, nearest)
    unit = float(limits.smallest_subnormal)
    return where(abs(x) < float(limits.tiny), apply("round", x / unit) * unit, nearest)


def _extreme(larger: bool, a: Node, b: Node, double: bool) -> Node:
    return where((a > b if larger else a < b) | is_nan(a), a, b)


# Each takes the node's arguments, then whether the kernel is in double precision.
EXPANSIONS: dict[str, Callable[..., Node]] = {
    "sin": functools.partial(_sine_or_cosine, True),
    "cos": functools.partial(_sine_or_cosine, False),
    "small_sin": functools.partial(_near_zero, True),
    "small_cos": functools.partial(_near_zero, False),
    "exp": functools.partial(_exponential, 0.0),
    "expm1": functools.partial(_exponential, 1.0),
    "decay": functools.partial(_exponential, 1.0, negative=True),  # with its tail's own slope
    "any_sin": functools.partial(_of_any_angle, "sin"),
    "any_cos": functools.partial(_of_any_angle, "cos"),
    "tan": lambda x, double: apply("div", apply("any_sin", x), apply("any_cos", x)),
    "acos": lambda x, double: apply("atan2", apply("sqrt", (1 - x) * (1 + x)), x),
    "tanh": _tanh,
    "sigmoid": _sigmoid,
    "sinh": functools.partial(_hyperbolic, True),
    "cosh": functools.partial(_hyperbolic, False),
    "asinh": _asinh,
    "atanh": lambda x, double: 0.5 * (apply("log1p", x) - apply("log1p", -x)),
    "hypot": _hypot,
    "power": _power,
    "single": _single,
    "largest": lambda _, double: const(float(np.finfo(np.float64 if double else np.float32).max)),
    "with_gradient_of": lambda value, source, double: value,
    "maximum": functools.partial(_extreme, True),
    "minimum": functools.partial(_extreme, False),
    "detach": lambda x, double: x,
    "rounded": lambda x, double: x,  # a product that is not to be fused into a sum
}
