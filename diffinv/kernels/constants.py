"""Turn some of a function's constants into inputs, so that one kernel serves all their values.

A *site* is one use of a real constant. Functions with equal outlines have their sites in the same
order, and differ only in the numbers there.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Hashable, Sequence

from diffinv.kernels.graph import Function, Node, apply, leaf, ordered, shaped

PREFIX = "constant"


def _is_number(node: Node) -> bool:
    return node.op == "const" and node.kind == "real"


def outline(functions: Sequence[Function]) -> tuple[Hashable, list[float]]:
    """All that the functions do, apart from their numbers; and the number at each site."""
    lines: list[Hashable] = []
    numbers: list[float] = []
    places: dict[Node, int] = {}

    def place(node: Node) -> int | None:
        if node not in places:
            numbers.append(node.value)
        return places.get(node)

    for function in functions:
        names = {node: name for name, node in function.inputs.items()}
        for node in ordered(function.outputs.values(), _is_number):
            lines.append((node.op, node.kind, names.get(node), node.value, *map(place, node.args)))
            places[node] = len(lines)
        lines += ((name, place(node)) for name, node in function.outputs.items())
    return tuple(lines), numbers


def lifted(functions: Sequence[Function], sites: Collection[int]) -> list[Function]:
    """The functions, reading "constant.0", "constant.1" and so on at those sites, in order."""
    inputs = {site: leaf() for site in sorted(sites)}
    named = {f"{PREFIX}.{i}": node for i, node in enumerate(inputs.values())}
    count, new = itertools.count(), dict[Node, Node]()

    def replaced(node: Node) -> Node:
        return inputs.get(next(count), node) if _is_number(node) else new[node]

    results = []
    for function in functions:
        for node in ordered(function.outputs.values(), _is_number):
            args = tuple(map(replaced, node.args))
            if args == node.args:
                new[node] = node
            elif node.value is not None:
                new[node] = shaped(node.op, args, node.value)
            else:
                varies = node.op == "power" and args[1].op != "const"
                new[node] = apply("pow" if varies else node.op, *args, kind=node.kind)
        outputs = {name: replaced(node) for name, node in function.outputs.items()}
        results.append(Function(function.inputs | named, outputs))
    return results
