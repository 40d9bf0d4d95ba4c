"""The cotangents of arrays, which arrive in pieces."""

from __future__ import annotations

from collections.abc import Iterator

from diffinv.kernels.arrays.nodes import Piece, join, outer, part, pieces_of, product, spread
from diffinv.kernels.graph import Node, total

OPERATIONS = {"part", "join", "spread", "sum", "product"}


def assembled(array: Node, pieces: list[Piece]) -> Node:
    """Those of weights stay apart, for `Program.add_up`."""
    if array.op != "leaf" and all(term.length == array.length for _, term in pieces):
        return total(term for _, term in pieces)
    return join(pieces, array.length)


def pulled_back(node: Node, cotangent: Node) -> Iterator[tuple[Node, Piece]]:
    """Each argument, with a piece of its cotangent."""
    source = node.args[-1]
    match node.op:
        case "part":
            yield source, (node.value[1], cotangent)
        case "join":
            for offset, term in pieces_of(node):
                yield term, (0, part(cotangent, offset, term.length))
        case "spread":
            yield source, (0, cotangent)
        case "sum":
            yield source, (0, spread(cotangent, source.length))
        case "product":
            weights, matrix = node.args[0], node.value
            yield weights, (0, outer(cotangent, source, matrix))
            yield source, (0, product(weights, matrix.transposed(), cotangent))
