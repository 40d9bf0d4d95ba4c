"""Tables, read at places that differ from one scenario to the next.

Where PyTorch would raise for an index outside the table, a kernel gives NaN: that scenario fails.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from diffinv.kernels.aten.nodes import (
    Array,
    Operators,
    UntraceableError,
    array,
    as_node,
    mapped,
    real,
)
from diffinv.kernels.aten.pointwise import SELECTIONS
from diffinv.kernels.graph import Node, apply, total, where


def _pick(entries: Array, index: Node, wraps: bool = False) -> Array:
    """entries[index], chosen by one binary digit of the index at a time."""
    count = len(entries)
    if index.op == "const" and -count * wraps <= index.value < count:
        return array(entries[int(index.value)])
    if wraps:
        index = where(index < 0, index + count, index)
    inside, rows = (index >= 0) & (index < count), list(mapped(real, entries))
    while len(rows) > 1:
        half = apply("floor", 0.5 * index)
        pairs = zip(rows[1::2], rows[::2], strict=False)
        unpaired = rows[len(rows) // 2 * 2 :]
        rows = [mapped(where, 0.5 * index > half, *pair) for pair in pairs] + unpaired
        index = half
    return mapped(where, inside, rows[0], math.nan)


def _rows(table: Array, *indices: Array, wraps: bool = False) -> Array:
    """table[indices], whose indices broadcast and address its leading dimensions."""
    indices = np.broadcast_arrays(*indices)
    rows = []
    for place in zip(*(index.flat for index in indices), strict=True):
        row = table
        for index in place:
            row = _pick(row, index, wraps)
        rows.append(row)
    return np.stack(rows).reshape(indices[0].shape + table.shape[len(indices) :])


def _index(x: Array, indices: Sequence[Array | None]) -> Array:
    used = {dim: index for dim, index in enumerate(indices) if index is not None}
    if any(node.kind == "bool" for index in used.values() for node in index.flat):
        raise UntraceableError("indexing by a mask has no kernel rule; use torch.where")
    dims = list(used)
    found = _rows(np.moveaxis(x, dims, range(len(dims))), *used.values(), wraps=True)
    new = found.ndim - (x.ndim - len(dims))
    start = dims[0] if dims[-1] - dims[0] < len(dims) else 0  # adjacent indices stay in place
    return np.ascontiguousarray(np.moveaxis(found, range(new), range(start, start + new)))


def _gather(x: Array, dim: int, index: Array, **_: Any) -> Array:
    dim, found = dim % x.ndim, np.empty(index.shape, dtype=object)
    for place in np.ndindex(index.shape):
        row = x[(*place[:dim], slice(None), *place[dim + 1 :])]
        found[place] = _pick(row, index.item(place)).item()
    return found


def _index_select(x: Array, dim: int, index: Array) -> Array:
    return np.moveaxis(_rows(np.moveaxis(x, dim, 0), index.reshape(-1)), 0, dim).copy()


def _embedding(table: Array, index: Array, padding: int = -1, *by_frequency: bool) -> Array:
    if padding >= 0 or any(by_frequency):
        raise UntraceableError("an Embedding that alters its own gradient has no kernel rule")
    return _rows(table, index)


def _search(
    edges: Array, x: Any, right: bool = False, side: str | None = None, sorter: Any = None, **_: Any
) -> Array:
    if sorter is not None or edges.ndim != 1:
        raise UntraceableError("only searches in one sorted row have a kernel rule")

    def place(value: Node | float) -> Node:
        v = real(value)
        beyond = ((e > v if right or side == "right" else e >= v) for e in map(real, edges))
        return total((~edge).to("real") for edge in beyond)

    return mapped(place, x)


def _put(x: Array, indices: Sequence[Any], value: Array, accumulate: bool = False) -> Array:
    """x[mask] = number."""
    mask = indices[0]
    masked = len(indices) == 1 and mask is not None and as_node(mask.flat[0]).kind == "bool"
    if accumulate or value.size != 1 or not masked:
        raise UntraceableError("writing at indices has no kernel rule; use torch.where")
    mask = mask.reshape(mask.shape + (1,) * (x.ndim - mask.ndim))
    return SELECTIONS["masked_fill"](x, mask, value.reshape(()))


OPERATORS: Operators = {
    "index": _index,
    "gather": _gather,
    "index_select": _index_select,
    "take": lambda x, index: _rows(x.reshape(-1), index, wraps=True),
    "embedding": _embedding,
    "searchsorted": _search,
    "bucketize": lambda x, edges, **options: _search(edges, x, **options),
    "index_put": _put,
}
