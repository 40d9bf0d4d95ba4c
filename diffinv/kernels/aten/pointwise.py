"""Operators that work on one element at a time, with PyTorch's results at the edges."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import torch

from diffinv.kernels.aten.nodes import Operators, UntraceableError, as_node, each, truth
from diffinv.kernels.autodiff import sign
from diffinv.kernels.graph import Node, apply, at_most, const, is_nan, truncated, where

Rules = dict[str, Callable[..., Node]]

_BOUNDS_PASS_GRADIENTS = torch.__version__ < "2.14"


def _sum(op: str, a: Node, b: Node, alpha: Node | float = 1) -> Node:
    return apply(op, a, b * alpha)


def _product(a: Node, b: Node) -> Node:
    return apply("rounded", apply("mul", a, b))


def _across(rest: Node, b: Node) -> Node:
    return ~rest.equals(0) & ((rest < 0) ^ (b < 0))


def _remainder(a: Node, b: Node) -> Node:
    rest = apply("fmod", a, b)
    value = where(_across(rest, b), rest + b, rest)
    return apply("with_gradient_of", value, a - _floor_divide(a, b) * b)


def _floor_divide(a: Node, b: Node) -> Node:
    """As Python's //, which is not floor(a / b): 1 // 0.1 is 9."""
    rest = apply("fmod", a, b)
    whole = apply("round", apply("div", a - rest, b))
    whole = whole - _across(rest, b).to("real")
    return apply("detach", where(b.equals(0), apply("div", a, b), whole))


def _divide(a: Node, b: Node, rounding_mode: str | None = None) -> Node:
    if rounding_mode == "floor":
        return _floor_divide(a, b)
    return truncated(apply("div", a, b)) if rounding_mode else apply("div", a, b)


def _power(base: Node, exponent: Node) -> Node:
    if exponent.op != "const" or abs(exponent.value) > 8 or (2 * exponent.value) % 1:
        return apply("pow", base, exponent)
    if exponent.value in (0, 1, 2):
        return math.prod([base] * int(exponent.value), start=const(1))
    return apply("power", base, exponent)


def _clamp(x: Node, low: Node | None = None, high: Node | None = None) -> Node:
    # A NaN bound gives NaN.
    x = x if low is None else where((x < low) | is_nan(low), low, x)
    return x if high is None else where((x > high) | is_nan(high), high, x)


def _exact_clamp(x: Node, low: Node | None = None, high: Node | None = None) -> Node:
    """With PyTorch's gradient on a bound, which changed in 2.14."""
    fixed = all(bound is None or bound.op == "const" for bound in (low, high))
    if not _BOUNDS_PASS_GRADIENTS and fixed:
        on_bounds = [x.equals(bound) for bound in (low, high) if bound is not None]
        return _clamp(where(on_bounds[0] | on_bounds[-1], apply("detach", x), x), low, high)
    if not _BOUNDS_PASS_GRADIENTS:  # a tensor shares it, as in `maximum`
        shared = x if low is None else apply("maximum", x, low)
        shared = shared if high is None else apply("minimum", shared, high)
        if low is None or high is None:
            return shared
        return where(low < high, shared, _clamp(x, low, high))
    if low is not None and high is not None and low.op != "const":
        low = where(low.equals(high), apply("detach", low), low)  # neither has one, if equal
    return _clamp(x, low, high)


def _hardtanh(x: Node, low: Node | float = -1.0, high: Node | float = 1.0) -> Node:
    return where(x <= low, low, where(x >= high, high, x))


def _softplus(x: Node, beta: Node | float = 1.0, threshold: Node | float = 20.0) -> Node:
    linear = x * beta > threshold
    return where(linear, x, apply("log1p", apply("exp", where(linear, 0.0, x * beta))) / beta)


def _log_sigmoid(x: Node) -> Node:
    negative = x < 0
    return where(negative, x, 0.0) - apply("log1p", apply("exp", where(negative, x, -x)))


def _gelu(x: Node, approximate: str = "none") -> Node:
    if approximate == "tanh":
        cubic = math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x)
        return 0.5 * x * (1 + apply("tanh", cubic))
    return 0.5 * x * (1 + apply("erf", x * math.sqrt(0.5)))


def _elu(x: Node, alpha: Any = 1.0, scale: Any = 1.0, input_scale: Any = 1.0) -> Node:
    return where(x > 0, x, apply("decay", at_most(x, 0.0) * input_scale) * alpha) * scale


def _hardsigmoid(x: Node) -> Node:
    return _hardtanh(x, -3.0, 3.0) / 6 + 0.5


def _lerp(a: Node, b: Node, weight: Node) -> Node:
    return where(abs(weight) < 0.5, a + weight * (b - a), b - (1 - weight) * (b - a))


def _copysign(a: Node, b: Node) -> Node:
    return where((b < 0) | (apply("div", const(1), b) < 0), -abs(a), abs(a))


def _logit(x: Node, eps: Node | None = None) -> Node:
    x = x if eps is None else _clamp(x, eps, 1 - eps)
    return apply("log", apply("div", x, 1 - x))


def _nan_to_num(x: Node, nan: Any = None, high: Any = None, low: Any = None) -> Node:
    largest = apply("largest", const(1))
    x = where(x.equals(math.inf), largest if high is None else high, x)
    x = where(x.equals(-math.inf), -largest if low is None else low, x)
    return where(is_nan(x), 0.0 if nan is None else nan, x)


def _round(x: Node, decimals: int = 0) -> Node:
    scale = const(10.0 ** abs(decimals))
    if decimals < 0:
        return _product(apply("round", apply("div", x, scale)), scale)
    return apply("div", apply("round", x * scale), scale) if decimals else apply("round", x)


def _where(condition: Node, yes: Node, no: Node) -> Node:
    if yes.kind != no.kind:
        yes, no = yes.to("real"), no.to("real")
    return where(condition.to("bool"), yes, no)


def _bitwise(rule: Callable[..., Node], *bits: Node) -> Node:
    if any(bit.kind != "bool" for bit in bits):
        raise UntraceableError("bitwise operations on integers have no kernel rule")
    return rule(*bits)


_PRIMITIVES = """neg abs sqrt exp expm1 log log1p tanh asin acos erf atan2 floor fmod maximum
    minimum hypot sigmoid sinh cosh asinh atanh"""
_RULES: Rules = {
    **{op: functools.partial(apply, op) for op in _PRIMITIVES.split()},
    "add": functools.partial(_sum, "add"),
    "sub": functools.partial(_sum, "sub"),
    "rsub": lambda a, b, alpha=1: _sum("sub", b, a, alpha),
    "mul": _product,
    "div": _divide,
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "reciprocal": lambda a: 1 / a,
    "pow": lambda a, b: apply("rounded", _power(a, b)),
    "rsqrt": lambda a: _power(a, const(-0.5)),
    "exp2": lambda a: apply("pow", const(2), a),
    "log2": lambda a: apply("div", apply("log", a), const(math.log(2))),
    "log10": lambda a: apply("div", apply("log", a), const(math.log(10))),
    "sin": functools.partial(apply, "any_sin"),
    "cos": functools.partial(apply, "any_cos"),
    "tan": functools.partial(apply, "tan"),
    "atan": lambda a: apply("atan2", a, const(1)),
    "deg2rad": lambda a: _product(a, const(math.pi / 180)),
    "rad2deg": lambda a: _product(a, const(180 / math.pi)),
    "ceil": lambda a: -apply("floor", -a),
    "trunc": truncated,
    "frac": lambda a: a - truncated(a),
    "round": _round,
    "sign": sign,
    "sgn": sign,
    "copysign": _copysign,
    "lerp": _lerp,
    "addcmul": lambda x, a, b, value=1: x + a * value * b,
    "addcdiv": lambda x, a, b, value=1: x + apply("div", a * value, b),
    "clamp": _exact_clamp,
    "clamp_min": _exact_clamp,
    "clamp_max": lambda x, high: _exact_clamp(x, None, high),
    "nan_to_num": _nan_to_num,
    "hardtanh": _hardtanh,
    "relu": lambda a: where(a <= 0, 0.0, a),
    "threshold": lambda a, limit, value: where(a <= limit, value, a),
    "leaky_relu": lambda a, slope=0.01: where(a > 0, a, a * slope),
    "_prelu_kernel": lambda a, slope: where(a > 0, a, a * slope),
    "softshrink": lambda a, width=0.5: where(abs(a) <= width, 0.0, a - sign(a) * width),
    "hardsigmoid": _hardsigmoid,
    "hardswish": lambda a: a * _hardsigmoid(a),
    "silu": lambda a: a * apply("sigmoid", a),
    "mish": lambda a: a * apply("tanh", _softplus(a)),
    "logit": _logit,
    "softplus": _softplus,
    "gelu": _gelu,
    "elu": _elu,
    "celu": lambda a, alpha=1.0: _elu(a, alpha, 1.0, 1 / alpha),
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq": lambda a, b: a.equals(b),
    "ne": lambda a, b: ~a.equals(b),
    "isnan": is_nan,
    "isinf": lambda a: abs(a).equals(math.inf),
}
_LOGIC: Rules = {
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
}
OPERATORS: Operators = {
    **{name: each(rule) for name, rule in _RULES.items()},
    **{f"logical_{name}": each(rule, truth) for name, rule in _LOGIC.items()},
    **{
        f"bitwise_{name}": each(functools.partial(_bitwise, rule), as_node)
        for name, rule in _LOGIC.items()
    },
    "log_sigmoid_forward": lambda x: (each(_log_sigmoid)(x), x),
}
SELECTIONS: Operators = {
    "where": each(_where, as_node),
    "masked_fill": each(lambda x, mask, value: _where(mask, value, x), as_node),
}

# This library's own equations hang on no last bit, sign of zero or overflow. So their products may
# fuse into sums, their reciprocals may leave the time loop, and their zeros may fold away.
_QUICK: Rules = {
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": operator.mul,
    "div": lambda a, b, rounding_mode=None: (
        _divide(a, b, rounding_mode) if rounding_mode else a / b
    ),
    "pow": _power,
    "remainder": lambda a, b: a - b * apply("floor", a / b),
    "hypot": lambda a, b: apply("sqrt", a * a + b * b),
    "clamp": _clamp if _BOUNDS_PASS_GRADIENTS else _exact_clamp,
    "sin": functools.partial(apply, "sin"),
    "cos": functools.partial(apply, "cos"),
}
QUICK: Operators = {name: each(rule) for name, rule in _QUICK.items()}
