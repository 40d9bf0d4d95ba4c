"""Layers of networks that are single operators. The recurrent cells are made of others."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from diffinv.kernels.aten.nodes import Array, Operators, UntraceableError, array, mapped
from diffinv.kernels.aten.reductions import Dims, mean_over, reduced, sum_over, variance
from diffinv.kernels.graph import Node, apply, const, where


def _each(op: str, *args: Any) -> Array:
    return mapped(functools.partial(apply, op), *args)


def _peak(x: Array, dim: Dims) -> Array:
    """What is taken off before exp, so that it cannot overflow. It changes no gradient."""

    def largest(values: list[Node]) -> Node:
        return apply("detach", functools.reduce(lambda a, b: apply("maximum", a, b), values))

    return reduced(largest, x, dim, True)


def _softmax(x: Array, dim: int, _: bool) -> Array:
    weights = _each("exp", x - _peak(x, dim))
    return _each("div", weights, sum_over(weights, dim, True))


def _log_softmax(x: Array, dim: int, _: bool) -> Array:
    lowered = x - _peak(x, dim)
    return lowered - _each("log", sum_over(_each("exp", lowered), dim, True))


def _logsumexp(x: Array, dim: Sequence[int], keepdim: bool = False) -> Array:
    peak = mapped(lambda top: where(abs(top).equals(math.inf), 0.0, top), _peak(x, dim))
    result = peak + _each("log", sum_over(_each("exp", x - peak), dim, True))
    return result if keepdim else result.squeeze(tuple(dim))


def _normalised(
    x: Array, mean: Array, spread: Array, eps: float, weight: Array | None, bias: Array | None
) -> tuple[Array, Array, Array]:
    scale = _each("power", spread + eps, const(-0.5))
    y = (x - mean) * scale
    y = y if weight is None else y * weight
    return y if bias is None else y + bias, mean, scale


def _layer_norm(x: Array, shape: Sequence[int], weight: Any, bias: Any, eps: float) -> Any:
    dims = range(-len(shape), 0)
    return _normalised(x, mean_over(x, dims, True), variance(x, dims, 0, True), eps, weight, bias)


def _batch_norm(
    x: Array, weight: Any, bias: Any, mean: Any, spread: Any, training: bool, _: float, eps: float
) -> Any:
    if training:
        raise UntraceableError("BatchNorm in training mode mixes scenarios; use LayerNorm")
    columns: list[Any] = [
        v if v is None else v.reshape(-1, *[1] * (x.ndim - 2)) for v in (mean, spread, weight, bias)
    ]
    return _normalised(x, columns[0], columns[1], eps, columns[2], columns[3])


def _glu(x: Array, dim: int = -1) -> Array:
    value, gate = np.split(x, 2, dim)
    return array(value * _each("sigmoid", gate))


OPERATORS: Operators = {
    "_softmax": _softmax,
    "_log_softmax": _log_softmax,
    "logsumexp": _logsumexp,
    "native_layer_norm": _layer_norm,
    "native_batch_norm": _batch_norm,
    "glu": _glu,
}
