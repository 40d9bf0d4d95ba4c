"""A plan's rules as scalar functions, and what follows from reading them."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

from diffinv.kernels.graph import Function, Node, leaf, ordered
from diffinv.kernels.passes.plan import CLOCK, Field, Operation, Pass, Plan, When
from diffinv.kernels.trace import trace

_traces: dict[Hashable, tuple[Function, bytes]] = {}


class Sweep(NamedTuple):
    """A pass without its data. `number` is its place among the plan's passes."""

    number: int
    table: str
    function: Function
    targets: dict[str, Field]
    links: tuple[str, ...]
    backwards: bool = False
    series: str | None = None

    def written(self) -> list[str]:
        return [] if self.series else list(self.function.outputs)


class Guard(NamedTuple):
    flag: str
    body: list[Stage]


Stage: TypeAlias = "Sweep | Guard"


def sweeps(stages: Iterable[Stage]) -> list[Sweep]:
    return [x for s in stages for x in (sweeps(s.body) if isinstance(s, Guard) else [s])]


def traced(plan: Plan, one: Pass) -> tuple[Function, bytes]:
    """The pass's rule, and a digest of what it computes."""
    table, weights = one.table, {name: tuple(x.shape) for name, x in plan.weights.items()}
    links = {name: link.table for name, link in table.links.items()} | {CLOCK: CLOCK}
    labels = [f"{name}:{x}" for name, other in links.items() for x in plan.tables[other].fields]
    labels += table.fields
    key = (one.key or one.rule, *labels, *weights.items())
    if one.key is not None and key in _traces:
        return _traces[key]
    function = trace(one.rule, labels, weights)
    found = function, hashlib.sha256(repr(function.signature()).encode()).digest()
    if one.key is not None:
        _traces[key] = found
    return found


def signature(plan: Plan, digests: dict[Pass, bytes]) -> Hashable:
    """Equal for plans that differ only in their sizes, links and values."""
    numbers = {one: number for number, one in enumerate(digests)}

    def described(operation: Operation) -> Any:
        if isinstance(operation, When):
            return operation.flag, *map(described, operation.body)
        one = operation
        return numbers[one], one.table.name, digests[one], one.backwards, one.series

    tables = [
        (table.name, *table.fields, *((name, link.table) for name, link in table.links.items()))
        for table in plan.tables.values()
    ]
    weights = [(name, x.shape) for name, x in plan.weights.items()]
    return *tables, *weights, *map(described, [*plan.start, *plan.step])


class Outline:
    """What the kernels of a plan are printed from.

    Whatever a rule computes from constants alone is done once, in `start`, into further fields.
    """

    def __init__(self, plan: Plan, functions: dict[Pass, Function]) -> None:
        self.fields = {name: list(table.fields) for name, table in plan.tables.items()}
        for name, x in plan.weights.items():
            self.fields[CLOCK] += weight_fields(name, x.numel())
        whole = {one: _sweep(i, one, f) for i, (one, f) in enumerate(functions.items())}
        self.changing = {s.targets[label] for s in whole.values() for label in s.written()}
        self.start: list[Sweep] = []
        lean = {one: self._hoisted(sweep) for one, sweep in whole.items()}
        self.start += [lean[one] for one in plan.start]

        def staged(operations: Sequence[Operation]) -> list[Stage]:
            return [
                Guard(x.flag, staged(x.body)) if isinstance(x, When) else lean[x]
                for x in operations
            ]

        self.step = staged(plan.step)
        # What a step uses lies together, and an odd width spreads items over the cache's sets.
        usual = [x for s in self.step if isinstance(s, Sweep) for x in s.targets.values()]
        self.columns: dict[Field, int] = {}
        for table, names in self.fields.items():
            order = dict.fromkeys([name for owner, name in usual if owner == table] + names)
            self.columns |= {(table, name): column for column, name in enumerate(order)}
        self.widths = {table: len(names) | 1 for table, names in self.fields.items()}

    def _hoisted(self, sweep: Sweep) -> Sweep:
        function, targets = sweep.function, sweep.targets
        moving = {function.inputs[x] for x in function.used if targets[x] in self.changing}
        order = ordered(function.outputs.values())
        for node in order:
            if node.args and (node.kind != "real" or not moving.isdisjoint(node.args)):
                moving.add(node)
        edge = [arg for node in order if node in moving for arg in node.args]
        edge = [x for x in dict.fromkeys(edge) if x.args and x not in moving]
        if not edge:
            return sweep
        constants = {f"constant {sweep.number}.{i}": node for i, node in enumerate(edge)}
        self.fields[sweep.table] += constants
        targets = targets | {name: (sweep.table, name) for name in constants}
        once = Function(function.inputs, constants)
        self.start.append(sweep._replace(function=once, targets=targets, series=None))
        cut = Function(function.inputs | constants, function.outputs)
        leaves = {label: leaf() for label in cut.used}
        return sweep._replace(function=Function(leaves, cut(leaves)), targets=targets)

    @functools.cached_property
    def _flows(self) -> list[tuple[set[Field], Field]]:
        flows = []
        for sweep in sweeps([*self.start, *self.step]):
            read = {sweep.function.inputs[x]: sweep.targets[x] for x in sweep.function.used}
            for label in sweep.written():
                nodes = ordered([sweep.function.outputs[label]], _has_no_slope)
                flows.append(({read[x] for x in nodes if x in read}, sweep.targets[label]))
        return flows

    def reached(self, sources: Iterable[Field]) -> set[Field]:
        """The fields with a derivative by those."""
        found = set(sources)
        while more := {to for origins, to in self._flows if origins & found} - found:
            found |= more
        return found


def _has_no_slope(node: Node) -> bool:
    return node.op == "detach" or node.kind != "real"


def weight_fields(name: str, size: int) -> list[str]:
    return [f"{name}[{i}]" for i in range(size)]


def _sweep(number: int, one: Pass, function: Function) -> Sweep:
    labels = [*function.used, *([] if one.series else function.outputs)]
    targets = {x: (CLOCK, x) if x.endswith("]") else one.table.target(x) for x in labels}
    links = tuple(one.table.links)
    return Sweep(number, one.table.name, function, targets, links, one.backwards, one.series)
