"""PyTorch's rules of dtype, in a kernel that has one kind of number.

An integer is held as a whole real, and a float32 in a float64 kernel as a rounded one.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from diffinv.kernels.aten.nodes import Array, UntraceableError, mapped, real, truth
from diffinv.kernels.graph import Node, apply, const, truncated

_WHOLE = (torch.int64, torch.int32)
_DIVISIONS = {"div", "floor_divide", "remainder", "fmod"}


class _Blank(NamedTuple):
    """As much of a tensor as bears on a result's dtype."""

    shape: tuple[int, ...]
    dtype: torch.dtype


def result_dtypes(func: Any, args: Any, kwargs: dict[str, Any]) -> tuple[torch.dtype, ...]:
    """Found by running the operator on blanks, so it raises whatever PyTorch would."""
    options = tuple((k, _blank(v)) for k, v in kwargs.items() if k != "device")
    return _tried(func, _blank(args), options, torch.get_default_dtype())


def _blank(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return _Blank(tuple(value.shape), value.dtype)
    if isinstance(value, list | tuple):
        return tuple(map(_blank, value))
    return type(value), value  # 1, 1.0 and True are equal, but promote differently


@functools.lru_cache(maxsize=4096)
def _tried(func: Any, args: Any, options: Any, default: torch.dtype) -> tuple[torch.dtype, ...]:
    fill = func.overloadpacket.__name__.removesuffix("_") in _DIVISIONS

    def filled(value: Any) -> Any:
        if isinstance(value, _Blank):
            return torch.full(value.shape, fill, dtype=value.dtype, device="cpu")
        return value[1] if value and isinstance(value[0], type) else list(map(filled, value))

    result = func(*filled(args), **{name: filled(value) for name, value in options})
    return tuple(x.dtype for x in (result if isinstance(result, list | tuple) else [result]))


def converted(nodes: Array, dtype: torch.dtype, kernel: torch.dtype, exact: bool) -> Array:
    """The nodes as values of that dtype. They are `exact` if they need no rounding to be so."""
    rule: Callable[[Node], Node]
    if dtype == torch.bool:
        rule = truth
    elif dtype in _WHOLE:
        rule = real if exact else _whole
    elif dtype in (torch.float32, torch.float64):
        rule = real if exact or dtype in (kernel, torch.float64) else _single
    else:
        raise UntraceableError(f"{dtype} has no kernel rule")
    if rule is not real and rule is not truth:
        return mapped(rule, nodes)
    kind = "bool" if rule is truth else "real"
    return nodes if all(x.kind == kind for x in nodes.flat) else mapped(rule, nodes)


def _whole(x: Node) -> Node:
    return apply("add", truncated(real(x)), const(0))  # an integer has no −0


def _single(x: Node) -> Node:
    return apply("single", real(x))
