"""The operations that make or take apart an array, which is a node with a `length`.

Any other operation works on each element, and a scalar argument stands for all of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from diffinv.kernels.graph import Node, shaped

Piece = tuple[int, Node]  # a scalar or an array, and where in a longer array it starts
STRUCTURAL = {"leaf", "part", "join", "product"}


class Matrix(NamedTuple):
    """Where a matrix lies in a flat tensor of weights."""

    rows: int
    columns: int
    offset: int
    row_step: int
    column_step: int

    def transposed(self) -> Matrix:
        return Matrix(self.columns, self.rows, self.offset, self.column_step, self.row_step)

    def at(self, row: Node, column: Node) -> Node:
        return row * self.row_step + column * self.column_step + self.offset


def part(array: Node, offset: int, length: int = 0) -> Node:
    """So many elements; with no length, one as a scalar."""
    return array if length == array.length else shaped("part", [array], (length, offset))


def join(pieces: Sequence[Piece], length: int) -> Node:
    """Zeros, with each piece added in its place."""
    offsets, terms = zip(*pieces, strict=True)
    return shaped("join", terms, (length, offsets))


def pieces_of(joined: Node) -> list[Piece]:
    return list(zip(joined.value[1], joined.args, strict=True))


def spread(value: Node, length: int) -> Node:
    return value if value.length else shaped("spread", [value], (length,))


def summed(array: Node) -> Node:
    return shaped("sum", [array], (0,))


def product(weights: Node, matrix: Matrix, vector: Node) -> Node:
    return shaped("product", [weights, vector], matrix)


def outer(left: Node, right: Node, matrix: Matrix) -> Node:
    """The gradient of a product's matrix. It is only ever added up, never stored."""
    return shaped("outer", [left, right], matrix)
