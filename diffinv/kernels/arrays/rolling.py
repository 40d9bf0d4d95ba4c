"""Find the arrays in scalar code.

The tracer sees scalars alone. Where many of them meet, in a product with weights or in a sum, runs
that were all made in the same way are rolled up into one operation. So whatever stands between two
dense layers becomes a loop, and needs no rule of its own for that.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from diffinv.kernels.arrays.nodes import Matrix, Piece, join, part, product, spread, summed
from diffinv.kernels.graph import Node, apply, total

_Nodes = np.ndarray[Any, Any]
_SHORTEST_RUN = 8
_SMALLEST_MATRIX = 32  # entries; fewer are quicker written out
_DEEPEST = 100  # operations between layers, which keeps within Python's limit on recursion


@functools.lru_cache(maxsize=256)
def elements(name: str, size: int) -> _Nodes:
    """A shared tensor as scalars, which are all parts of one leaf. Traces reuse them."""
    whole = Node("leaf", (), "real", (size, name))
    return np.array([Node("part", (whole,), "real", (0, i)) for i in range(size)], dtype=object)


def products(matrix: _Nodes, vectors: _Nodes) -> _Nodes | None:
    """The matrix times each vector, as scalars. None unless it is a view of a shared tensor."""
    found = _view(matrix)
    if found is None:
        return None
    results = (product(*found, _Roller().array(tuple(vector))) for vector in vectors)
    return np.array([[part(y, i) for i in range(len(matrix))] for y in results], dtype=object)


def rolled_total(values: Sequence[Node]) -> Node:
    array = _Roller().rolled(tuple(values)) if len(values) >= _SHORTEST_RUN else None
    return summed(array) if array is not None and array.length else total(values)


def _view(nodes: _Nodes) -> tuple[Node, Matrix] | None:
    if nodes.size < _SMALLEST_MATRIX:
        return None
    rows, columns = nodes.shape
    corners = nodes[0, 0], nodes[1 % rows, 0], nodes[0, 1 % columns]
    if not all(x.op == "part" and x.args[0].op == "leaf" for x in corners):
        return None
    weights, (first, below, beside) = corners[0].args[0], (x.value[1] for x in corners)
    matrix = Matrix(rows, columns, first, below - first, beside - first)
    places = first + np.add.outer(np.arange(rows) * matrix[3], np.arange(columns) * matrix[4])
    if min(matrix) < 0 or places[-1, -1] >= weights.length:
        return None
    size, name = weights.value
    return (weights, matrix) if (elements(name, size)[places] == nodes).all() else None


def _pattern(entry: tuple[int, Node]) -> Hashable:
    place, node = entry
    if node.op == "part":
        return node.args[0], node.value[1] - place
    if node.op == "power":  # whose exponent must stay a constant
        return node.op, node.args[1]
    return (node.op, node.kind) if node.args and node.op != "sum" else node


class _Roller:
    def __init__(self) -> None:
        self._known: dict[tuple[Node, ...], Node | None] = {}

    def array(self, nodes: tuple[Node, ...]) -> Node:
        found = self.rolled(nodes)
        return spread(_listed(nodes) if found is None else found, len(nodes))

    def rolled(self, nodes: tuple[Node, ...], depth: int = 0) -> Node | None:
        """An array, or the one scalar that they all are. None if no loop would be gained."""
        if len(set(nodes)) == 1:
            return nodes[0]
        if nodes not in self._known:
            self._known[nodes] = self._by_runs(nodes, depth) if depth < _DEEPEST else None
        return self._known[nodes]

    def _by_runs(self, nodes: tuple[Node, ...], depth: int) -> Node | None:
        pieces: list[Piece] = []
        for _, entries in itertools.groupby(enumerate(nodes), _pattern):
            places, run = zip(*entries, strict=True)
            found = self._run(run, depth) if len(run) >= _SHORTEST_RUN else None
            if found is None:
                pieces += zip(places, run, strict=True)
            elif len(run) == len(nodes):
                return found
            else:
                pieces.append((places[0], spread(found.to("real"), len(run))))
        return _joined(pieces, nodes) if len(pieces) < len(nodes) else None

    def _run(self, run: tuple[Node, ...], depth: int) -> Node | None:
        first = run[0]
        if len(set(run)) == 1:
            return first
        if first.op == "part":
            return part(first.args[0], first.value[1], len(run))
        columns = list(zip(*(node.args for node in run), strict=True))
        if any(node.kind != column[0].kind for column in columns for node in column):
            return None
        found = [self.rolled(column, depth + 1) for column in columns]
        if not any(x is not None and x.length for x in found):
            return None
        args = (_listed(c) if x is None else x for x, c in zip(found, columns, strict=True))
        return apply(first.op, *args, kind=first.kind)


def _listed(nodes: tuple[Node, ...]) -> Node:
    return _joined(list(enumerate(nodes)), nodes)


def _joined(pieces: list[Piece], nodes: tuple[Node, ...]) -> Node:
    """Arrays are stored as reals."""
    return join([(place, x.to("real")) for place, x in pieces], len(nodes)).to(nodes[0].kind)
