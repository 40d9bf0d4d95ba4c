"""The walk over a program that both back ends share."""

from __future__ import annotations

import itertools
from collections import ChainMap
from collections.abc import Callable, Mapping

from diffinv.kernels.graph import Node, ordered
from diffinv.kernels.program import Program, Statement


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

    def expression(self, node: Node) -> str:
        """Print one operation, whose arguments have names already, and return its name."""
        raise NotImplementedError
