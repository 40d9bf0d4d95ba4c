"""Operators that make, view and rearrange tensors. A view of a tensor is a view of its nodes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from diffinv.kernels.aten.nodes import Array, Operators, array, as_node, each, mapped
from diffinv.kernels.graph import apply


def _slice(x: Array, dim: int = 0, start: Any = None, end: Any = None, step: int = 1) -> Array:
    return x[(slice(None),) * (dim % x.ndim) + (slice(start, end, step),)]


def _select(x: Array, dim: int, index: int) -> Array:
    return x[(slice(None),) * (dim % x.ndim) + (index, ...)]


def _squeeze(x: Array, dim: Any = None) -> Array:
    dims = range(x.ndim) if dim is None or not x.ndim else np.atleast_1d(dim)
    return x.squeeze(tuple(d for d in dims if x.shape[d] == 1))


def _expand(x: Array, shape: Sequence[int], **_: Any) -> Array:
    sizes = [x.shape[i - len(shape)] if n < 0 else n for i, n in enumerate(shape)]
    return x if x.shape == tuple(sizes) else np.broadcast_to(x, sizes)


def _split(x: Array, size: int, dim: int = 0) -> list[Array]:
    return np.split(x, list(range(size, x.shape[dim], size)), dim)


def _pad(x: Array, widths: Sequence[int], value: float = 0.0) -> Array:
    pairs = [(0, 0)] * (x.ndim - len(widths) // 2)
    pairs += reversed(list(zip(widths[::2], widths[1::2], strict=True)))
    return np.pad(x, pairs, constant_values=array(as_node(value)))


def _clone(x: Array, memory_format: Any = None, **_: Any) -> Array:
    return x.copy("C" if memory_format == torch.contiguous_format else "K")


def _filled(shape: Sequence[int], value: Any) -> Array:
    return mapped(as_node, np.full(shape, value, dtype=object))


def _joined(join: Callable[..., Array]) -> Callable[..., Array]:
    return lambda parts, dim=0: np.ascontiguousarray(join(parts, dim))


OPERATORS: Operators = {
    "detach": each(lambda x: apply("detach", x), as_node),
    "alias": lambda x: x,
    "clone": _clone,
    "_to_copy": _clone,
    "copy": lambda x, source, *_: np.broadcast_to(source, x.shape),
    "fill": lambda x, value: _filled(x.shape, value),
    "zero": lambda x: _filled(x.shape, 0.0),
    "empty_like": lambda x, **_: _filled(x.shape, np.nan),
    "zeros_like": lambda x, **_: _filled(x.shape, 0.0),
    "ones_like": lambda x, **_: _filled(x.shape, 1.0),
    "full_like": lambda x, value, **_: _filled(x.shape, value),
    "new_zeros": lambda x, shape, **_: _filled(shape, 0.0),
    "new_ones": lambda x, shape, **_: _filled(shape, 1.0),
    "new_full": lambda x, shape, value, **_: _filled(shape, value),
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
    "split": _split,
    "unsafe_split": _split,
    "split_with_sizes": lambda x, sizes, dim=0: np.split(x, np.cumsum(sizes)[:-1], dim),
    "stack": _joined(np.stack),
    "cat": _joined(np.concatenate),
    "flip": lambda x, dims: np.flip(x, dims).copy(),
    "roll": lambda x, shifts, dims=(): np.roll(x, shifts, dims or None),
    "repeat": lambda x, times: np.tile(x, times),
    "constant_pad_nd": _pad,
}
