"""Operators that combine elements: sums, extremes, norms and products of matrices."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from diffinv.kernels.arrays.rolling import products, rolled_total
from diffinv.kernels.aten.nodes import (
    Array,
    Operators,
    UntraceableError,
    array,
    each,
    mapped,
    real,
    truth,
)
from diffinv.kernels.graph import Node, apply, const, is_nan, total, where

Dims = Sequence[int] | int | None
_LARGEST_WRITTEN_OUT = 40_000  # products, in the two scenarios of a trace


def reduced(
    rule: Callable[[list[Node]], Node], x: Array, dim: Dims = None, keepdim: bool = False, **_: Any
) -> Array:
    """`rule` of the elements along those dimensions, or along all."""
    listed = [dim] if isinstance(dim, int) else dim or range(x.ndim)
    dims = sorted(d % x.ndim for d in listed) if x.ndim else []
    rows = np.moveaxis(x, dims, range(-len(dims), 0))
    shape = rows.shape[: x.ndim - len(dims)]
    rows = rows.reshape(math.prod(shape), -1)
    result = array([rule([real(v) for v in row]) for row in rows]).reshape(shape)
    return np.expand_dims(result, dims) if keepdim else result


def sum_over(x: Array, dim: Dims = None, keepdim: bool = False, **_: Any) -> Array:
    return reduced(rolled_total, x, dim, keepdim)


def mean_over(x: Array, dim: Dims = None, keepdim: bool = False, **_: Any) -> Array:
    summed = sum_over(x, dim, keepdim)
    return mapped(lambda s: apply("div", s, const(x.size // summed.size)), summed)


def variance(x: Array, dim: Dims = None, correction: Any = None, keepdim: bool = False) -> Array:
    away = x - mean_over(x, dim, True)
    summed = sum_over(away * away, dim, keepdim)
    freedom = max(0, x.size // summed.size - (1 if correction is None else correction))
    return array(summed / freedom)


def matmul(a: Array, b: Array) -> Array:
    if (dense := products(b.T, a)) is not None:
        return dense
    if (dense := products(a, b.T)) is not None:
        return dense.T
    if a.size * b.shape[1] > _LARGEST_WRITTEN_OUT:
        raise UntraceableError(
            "it multiplies by a large matrix that is computed, and not a layer's own weight"
        )
    return array([[rolled_total(list(row * column)) for column in b.T] for row in a])


def _root(square: Node) -> Node:
    """With a gradient of zero at zero."""
    return where(square.equals(0), 0.0, apply("sqrt", where(square.equals(0), 1.0, square)))


def _norm(x: Array, order: float = 2, *args: Any, **options: Any) -> Array:
    if order == 2:
        return mapped(_root, sum_over(array(x * x), *args, **options))
    if order not in (1, math.inf):
        raise UntraceableError("only the norms of order 1, 2 and infinity have kernel rules")
    return reduced(rolled_total if order == 1 else _LARGEST, array(abs(x)), *args, **options)


def _extreme(op: str, values: list[Node]) -> Node:
    """Those that tie share the gradient evenly."""
    best = apply("detach", functools.reduce(lambda a, b: apply(op, a, b), values))
    ties = [v.equals(best) for v in values]
    moved = total(where(tie, v, 0.0) for tie, v in zip(ties, values, strict=True))
    return apply("with_gradient_of", best, moved / total(tie.to("real") for tie in ties))


def _first_extreme(beats: Callable[[Node, Node], Node], part: int, values: list[Node]) -> Node:
    """The value (part 0) or the place (part 1) of the first of them; a NaN beats all."""
    best, place = values[0], const(0)
    for i, value in enumerate(values[1:], 1):
        better = (beats(value, best) | is_nan(value)) & ~is_nan(best)
        best, place = where(better, value, best), where(better, i, place)
    return (best, place)[part]


def _with_place(
    beats: Callable[[Node, Node], Node], whole: Callable[[list[Node]], Node]
) -> Callable[..., Any]:
    def rule(x: Array, dim: int | None = None, keepdim: bool = False) -> Any:
        if dim is None:
            return reduced(whole, x)
        parts = (functools.partial(_first_extreme, beats, part) for part in (0, 1))
        return tuple(reduced(part, x, dim, keepdim) for part in parts)

    return rule


def _logical(join: Callable[[Node, Node], Node]) -> Callable[..., Array]:
    return functools.partial(reduced, lambda values: functools.reduce(join, map(truth, values)))


def _batched(a: Array, b: Array) -> Array:
    return np.stack([matmul(*pair) for pair in zip(a, b, strict=True)])


def _plus(product: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    return lambda bias, a, b, beta=1, alpha=1: bias * beta + product(a, b) * alpha


def _by_vector(a: Array, vector: Array) -> Array:
    return matmul(a, vector[:, None])[:, 0]


_LARGEST, _LEAST = (functools.partial(_extreme, op) for op in ("maximum", "minimum"))
OPERATORS: Operators = {
    "sum": sum_over,
    "mean": mean_over,
    "prod": functools.partial(reduced, lambda values: math.prod(values[1:], start=values[0])),
    "cumsum": lambda x, dim, **_: np.cumsum(mapped(real, x), dim),
    "var": variance,
    "std": lambda *args, **options: each(_root)(variance(*args, **options)),
    "linalg_vector_norm": _norm,
    "amax": functools.partial(reduced, _LARGEST),
    "amin": functools.partial(reduced, _LEAST),
    "max": _with_place(operator.gt, _LARGEST),
    "min": _with_place(operator.lt, _LEAST),
    "argmax": functools.partial(reduced, functools.partial(_first_extreme, operator.gt, 1)),
    "argmin": functools.partial(reduced, functools.partial(_first_extreme, operator.lt, 1)),
    "any": _logical(operator.or_),
    "all": _logical(operator.and_),
    "mm": matmul,
    "mv": _by_vector,
    "bmm": _batched,
    "dot": lambda a, b: _by_vector(a[None], b)[0],
    "addmm": _plus(matmul),
    "addmv": _plus(_by_vector),
    "baddbmm": _plus(_batched),
}
