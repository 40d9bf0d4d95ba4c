"""The walk over a program that all back ends share."""

from __future__ import annotations

import contextlib
import itertools
from collections import ChainMap
from collections.abc import Callable, Mapping

import numpy as np

from diffinv.kernels.graph import Node, ordered
from diffinv.kernels.program import Program, Statement

LIBM = ("log", "log1p", "atan2", "asin", "erf", "pow", "fmod")  # operations left to the C library


def product_in(node: Node) -> list[tuple[Node, bool]] | None:
    """A sum as a·b + c: those three, each with whether it is negated. None if it has no product.

    Products are fused by the shape of the expression alone, and never by an optimiser, because
    the backward kernel must retrace the forward one bit for bit.
    """
    if node.kind != "real" or node.op not in ("add", "sub"):
        return None
    (first, second), minus = node.args, node.op == "sub"
    if second.op == "mul":
        return [(second.args[0], minus), (second.args[1], False), (first, False)]
    if first.op == "mul":
        return [(first.args[0], False), (first.args[1], False), (second, minus)]
    return None


class Printer:
    """Prints each statement through the method of its name, and each expression once."""

    def __init__(
        self, program: Program, double: bool, expansions: Mapping[str, Callable[..., Node]]
    ) -> None:
        self.program, self.double, self._expansions = program, double, expansions
        self.lines: list[str] = []
        self.names: ChainMap[Node, str] = ChainMap()
        self.slots = {variable: f"slot{i}" for i, variable in enumerate(program.variables)}
        self._expanded: dict[Node, Node] = {}
        self._numbers = itertools.count()

    def fresh(self) -> str:
        return f"v{next(self._numbers)}"

    def block(self, statements: list[Statement]) -> None:
        self.names = self.names.new_child()
        for action, *operands in statements:
            getattr(self, action)(*operands)
        self.names = self.names.parents

    def value(self, root: Node) -> str:
        for node in self.schedule(ordered([root], self.names.__contains__, self.operands)):
            expanded = node.op in self._expansions
            self.names[node] = (
                self.names[self.operands(node)[0]] if expanded else self.expression(node)
            )
        return self.names[root]

    def operands(self, node: Node) -> tuple[Node, ...]:
        """What must be printed before a node: its arguments, or all that it expands to."""
        if node.op not in self._expansions:
            return node.args
        if node not in self._expanded:
            self._expanded[node] = self._expansions[node.op](*node.args, self.double)
        return (self._expanded[node],)

    def schedule(self, nodes: list[Node]) -> list[Node]:
        """The order to print them in. They come depth first, which keeps the fewest alive."""
        return nodes

    def hold(self, result: Node, value: Node) -> None:
        self.names[result] = self.value(value)

    def count(self, index: Node, start: Node, stop: Node, step: int, body: list[Statement]) -> None:
        with self.counting(self.value(start), self.value(stop), step) as self.names[index]:
            self.block(body)

    def rounded(self, value: float) -> float:
        with np.errstate(over="ignore"):
            return value if self.double else float(np.float32(value))

    def counting(self, start: str, stop: str, step: int) -> contextlib.AbstractContextManager[str]:
        """Print a counted loop around what is printed meanwhile, and give its index's name."""
        raise NotImplementedError

    def expression(self, node: Node) -> str:
        """Print one operation, whose arguments have names already, and return its name."""
        raise NotImplementedError
