"""What each ATen operator does to an array of scalar nodes."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from diffinv.kernels.autodiff import sign
from diffinv.kernels.graph import Node, apply, at_most, const, total, where

Array = np.ndarray[Any, Any]  # of nodes


class UntraceableError(ValueError):
    """The equations do something that a kernel for one scenario cannot."""


def as_node(value: Node | float) -> Node:
    if isinstance(value, Node):
        return value
    return const(value, "bool" if isinstance(value, bool | np.bool_) else "real")


def _real(value: Node | float) -> Node:
    return as_node(value).to("real")


def _bool(value: Node | float) -> Node:
    return as_node(value).to("bool")


def _each(rule: Callable[..., Node], convert: Callable[..., Node] = _real) -> Callable[..., Any]:
    """Broadcast a scalar rule over its positional arguments."""

    def operator(*args: Any, **options: Any) -> Any:
        def scalar(*values: Any) -> Node:
            return rule(*(v if v is None else convert(v) for v in values), **options)

        return np.frompyfunc(scalar, len(args), 1)(*args)

    return operator


def _power(base: Node, exponent: Node) -> Node:
    if exponent.op != "const" or abs(exponent.value) > 8 or (2 * exponent.value) % 1:
        return apply("pow", base, exponent)
    whole, half = divmod(abs(exponent.value), 1)
    value = math.prod([base] * int(whole), start=apply("sqrt", base) if half else const(1))
    return value if exponent.value >= 0 else 1 / value


def _divide(a: Node, b: Node, rounding_mode: str | None = None) -> Node:
    if rounding_mode is not None:
        raise UntraceableError("torch.div with a rounding_mode has no kernel rule")
    return a / b


def _clamp(x: Node, low: Node | None = None, high: Node | None = None) -> Node:
    # A NaN bound gives NaN, as in PyTorch.
    x = x if low is None else where((x < low) | ~low.equals(low), low, x)
    return x if high is None else where((x > high) | ~high.equals(high), high, x)


def _hardtanh(x: Node, low: Node | None = None, high: Node | None = None) -> Node:
    low, high = const(-1) if low is None else low, const(1) if high is None else high
    return where(x <= low, low, where(x >= high, high, x))


def _sigmoid(x: Node) -> Node:
    return 0.5 + 0.5 * apply("tanh", 0.5 * x)


def _softplus(x: Node, beta: Node | float = 1.0, threshold: Node | float = 20.0) -> Node:
    smooth = apply("log1p", apply("exp", at_most(x * beta, threshold))) / beta
    return where(x * beta > threshold, x, smooth)


def _gelu(x: Node, approximate: str = "none") -> Node:
    if approximate == "tanh":
        return x * _sigmoid(2 * math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x))
    return 0.5 * x * (1 + apply("erf", x * math.sqrt(0.5)))


def _elu(x: Node, alpha: Any = 1.0, scale: Any = 1.0, input_scale: Any = 1.0) -> Node:
    return where(x > 0, x, apply("expm1", at_most(x, 0.0) * input_scale) * alpha) * scale


def _where(condition: Node, yes: Node, no: Node) -> Node:
    if yes.kind != no.kind:
        yes, no = yes.to("real"), no.to("real")
    return where(condition, yes, no)


def _sum(x: Array, dim: Sequence[int] | None = None, keepdim: bool = False, **_: Any) -> Any:
    return np.sum(_each(lambda v: v)(x), axis=tuple(dim) if dim else None, keepdims=keepdim)


def _mean(x: Array, *args: Any, **options: Any) -> Any:
    summed = np.asarray(_sum(x, *args, **options))
    return summed / (x.size / summed.size)


def _norm(x: Array, order: float = 2, *args: Any, **options: Any) -> Any:
    if order != 2:
        raise UntraceableError("only the Euclidean norm has a kernel rule")
    root = _each(lambda s: where(s.equals(0), 0.0, apply("sqrt", where(s.equals(0), 1.0, s))))
    return root(_sum(x * x, *args, **options))


def _matmul(a: Array, b: Array) -> Any:
    rows = [[total(x * y for x, y in zip(row, col, strict=True)) for col in b.T] for row in a]
    return np.array(rows, dtype=object)


def _slice(x: Array, dim: int = 0, start: Any = None, end: Any = None, step: int = 1) -> Any:
    return x[(slice(None),) * (dim % x.ndim) + (slice(start, end, step),)]


def _select(x: Array, dim: int, index: int) -> Any:
    return x[(slice(None),) * (dim % x.ndim) + (index, ...)]


def _squeeze(x: Array, dim: Any = None) -> Any:
    dims = range(x.ndim) if dim is None else np.atleast_1d(dim)
    return x.squeeze(tuple(d for d in dims if x.shape[d] == 1))


def _expand(x: Array, shape: Sequence[int], **_: Any) -> Any:
    return np.broadcast_to(
        x, [x.shape[i - len(shape)] if n < 0 else n for i, n in enumerate(shape)]
    )


def _filled(shape: Sequence[int], value: float, dtype: torch.dtype | None = None, **_: Any) -> Any:
    return np.full(shape, const(value, "bool" if dtype == torch.bool else "real"), dtype=object)


def _like(value: float | None) -> Callable[..., Any]:
    def operator(x: Array, fill: float = 0.0, dtype: Any = None, **_: Any) -> Any:
        dtype = dtype or (torch.bool if x.flat[0].kind == "bool" else None)
        return _filled(x.shape, fill if value is None else value, dtype)

    return operator


def _convert(x: Array, dtype: torch.dtype | None = None, **_: Any) -> Any:
    if dtype is None:
        return x.copy()
    if dtype != torch.bool and not dtype.is_floating_point:
        raise UntraceableError(f"a conversion to {dtype} has no kernel rule")
    return _each(lambda v: v, _bool if dtype == torch.bool else _real)(x)


def _value_needed(*_: Any) -> Any:
    raise UntraceableError(
        "it reads a tensor's value in Python (if, item or float); use torch.where"
    )


_PRIMITIVES = "neg abs sqrt sin cos exp expm1 log log1p tanh asin erf atan2 floor round"
_ARITHMETIC: dict[str, Callable[..., Node]] = {
    **{op: functools.partial(apply, op) for op in (*_PRIMITIVES.split(), "maximum", "minimum")},
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a * b,
    "div": _divide,
    "reciprocal": lambda a: 1 / a,
    "pow": _power,
    "rsqrt": lambda a: 1 / apply("sqrt", a),
    "hypot": lambda a, b: apply("sqrt", a * a + b * b),
    "tan": lambda a: apply("sin", a) / apply("cos", a),
    "atan": lambda a: apply("atan2", a, const(1)),
    "acos": lambda a: math.pi / 2 - apply("asin", a),
    "sinh": lambda a: 0.5 * (apply("expm1", a) - apply("expm1", -a)),
    "cosh": lambda a: 0.5 * (apply("exp", a) + apply("exp", -a)),
    "ceil": lambda a: -apply("floor", -a),
    "remainder": lambda a, b: a - b * apply("floor", a / b),
    "sign": sign,
    "sgn": sign,
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "addcmul": lambda x, a, b, value=1: x + a * b * value,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, high: _clamp(x, None, high),
    "hardtanh": _hardtanh,
    "relu": lambda a: where(a <= 0, 0.0, a),
    "leaky_relu": lambda a, slope=0.01: where(a > 0, a, a * slope),
    "sigmoid": _sigmoid,
    "silu": lambda a: a * _sigmoid(a),
    "softplus": _softplus,
    "gelu": _gelu,
    "elu": _elu,
    "lt": lambda a, b: a < b,
    "le": lambda a, b: a <= b,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "eq": lambda a, b: a.equals(b),
    "ne": lambda a, b: ~a.equals(b),
    "isnan": lambda a: ~a.equals(a),
}
_LOGIC: dict[str, Callable[..., Node]] = {
    "and": lambda a, b: a & b,
    "or": lambda a, b: a | b,
    "xor": lambda a, b: a ^ b,
    "not": lambda a: ~a,
}

OPERATORS: dict[str, Callable[..., Any]] = {
    **{name: _each(rule) for name, rule in _ARITHMETIC.items()},
    **{
        f"{family}_{name}": _each(rule, _bool)
        for name, rule in _LOGIC.items()
        for family in ("logical", "bitwise")
    },
    "where": _each(_where, as_node),
    "masked_fill": _each(lambda x, mask, value: _where(mask, value, x), as_node),
    "detach": _each(lambda x: apply("detach", x), as_node),
    "alias": lambda x: x,
    "clone": lambda x, **_: x.copy(),
    "copy": lambda x, source, *_: np.broadcast_to(source, x.shape),
    "fill": lambda x, value: _each(lambda _, v: v)(x, value),
    "_to_copy": _convert,
    "zeros_like": _like(0.0),
    "ones_like": _like(1.0),
    "full_like": _like(None),
    "new_zeros": lambda x, shape, **options: _filled(shape, 0.0, **options),
    "new_ones": lambda x, shape, **options: _filled(shape, 1.0, **options),
    "new_full": lambda x, shape, value, **options: _filled(shape, value, **options),
    "view": np.reshape,
    "_unsafe_view": np.reshape,
    "expand": _expand,
    "unsqueeze": np.expand_dims,
    "squeeze": _squeeze,
    "t": np.transpose,
    "transpose": np.swapaxes,
    "permute": np.transpose,
    "select": _select,
    "slice": _slice,
    "unbind": lambda x, dim=0: [_select(x, dim, i) for i in range(x.shape[dim])],
    "split": lambda x, size, dim=0: np.split(x, list(range(size, x.shape[dim], size)), dim),
    "split_with_sizes": lambda x, sizes, dim=0: np.split(x, np.cumsum(sizes)[:-1], dim),
    "stack": np.stack,
    "cat": np.concatenate,
    "sum": _sum,
    "mean": _mean,
    "linalg_vector_norm": _norm,
    "mm": _matmul,
    "mv": lambda a, v: _matmul(a, v[:, None])[:, 0],
    "addmm": lambda bias, a, b, beta=1, alpha=1: bias * beta + _matmul(a, b) * alpha,
    "_local_scalar_dense": _value_needed,
    "is_nonzero": _value_needed,
}
