"""Kernels as statements around scalar expressions, written once for every back end.

A program describes the work of one *block* of scenarios. On the CPU a block is a vector of
lanes that run in step; on CUDA it is one thread.
"""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from diffinv.kernels.graph import Kind, Node, const, leaf

# "lanes": a (rows, scenarios) tensor. "shared": a flat tensor that all scenarios read.
# "scratch": rows private to a worker, which no other block sees while this one runs.
# "summed": a flat tensor that all scenarios add to.
Layout = Literal["lanes", "shared", "scratch", "summed"]
Statement = tuple[Any, ...]


@dataclass(frozen=True)
class Buffer:
    name: str
    kind: Kind
    layout: Layout


class Variable:
    """A value that changes from one pass of a loop to the next."""

    def __init__(self, program: Program, initial: Node) -> None:
        self._program, self.kind = program, initial.kind
        program.variables.append(self)
        self.set(initial)

    def get(self) -> Node:
        return self._program.bind(self.kind, "read", self)

    def set(self, value: Node) -> None:
        self._program.emit("write", self, value.to(self.kind))

    def add(self, value: Node | float) -> None:
        if not (isinstance(value, Node) and value.is_(0)):
            self.set(self.get() + value)


class Program:
    """Records statements. Expressions are evaluated where a statement first needs them.

    A `crowded` program keeps far more values alive than a CPU has registers.
    """

    def __init__(self, crowded: bool = False) -> None:
        self.crowded = crowded
        self.body: list[Statement] = []
        self.buffers: dict[str, Buffer] = {}
        self.written: set[str] = set()
        self.sizes: dict[str, int] = {}  # rows, of the buffers that the back end provides
        self.has_arrays = False
        self.integers: dict[str, Node] = {}
        self.variables: list[Variable] = []
        self._block = self.body

    def emptied(self) -> Program:
        """The same buffers, integers and variables, with no statements yet."""
        other = Program()
        for name in ("buffers", "written", "sizes", "integers", "variables"):
            setattr(other, name, copy.copy(getattr(self, name)))
        return other

    def emit(self, *statement: Any) -> None:
        self._block.append(statement)

    def bind(self, kind: Kind, action: str, *operands: Any) -> Node:
        result = leaf(kind)
        self.emit(action, result, *operands)
        return result

    def integer(self, name: str) -> Node:
        """An integer argument of the kernel."""
        return self.integers.setdefault(name, leaf("index"))

    def variable(self, initial: Node | float = 0.0, kind: Kind = "real") -> Variable:
        return Variable(self, initial if isinstance(initial, Node) else const(initial, kind))

    def hold(self, value: Node) -> Node:
        """The same value as a new leaf, at which derivatives can be taken."""
        return self.bind(value.kind, "hold", value)

    def load(
        self,
        name: str,
        row: Node | int = 0,
        *,
        kind: Kind = "real",
        layout: Layout = "lanes",
        only: Node | None = None,
    ) -> Node:
        """Lanes outside `only` read zero and touch no memory."""
        stored: Kind = "real" if kind == "real" else "int"
        buffer = self.buffers.setdefault(name, Buffer(name, stored, layout))
        return self.bind(stored, "load", buffer, _row(row), only).to(kind)

    def weights(self, name: str, shape: tuple[int, ...]) -> dict[str, Node]:
        """The arguments that a traced function takes for one shared tensor."""
        if not math.prod(shape):
            return {}
        array, self.has_arrays = Node("leaf", (), "real", (math.prod(shape),)), True
        self.emit("share", array, self.buffers.setdefault(name, Buffer(name, "real", "shared")))
        return {name: array}

    def add_up(self, name: str, cotangent: Node, only: Node) -> None:
        """Add what `vjp` gave for a shared tensor to a buffer like it, from the lanes in `only`."""
        if not cotangent.is_(0):
            buffer = self.buffers.setdefault(name, Buffer(name, "real", "summed"))
            self.written.add(name)
            self.sizes[name] = cotangent.length
            self.emit("add_up", buffer, cotangent, only)

    def store(
        self,
        name: str,
        row: Node | int,
        value: Node,
        *,
        layout: Layout = "lanes",
        only: Node | None = None,
    ) -> None:
        stored: Kind = "real" if value.kind == "real" else "int"
        buffer = self.buffers.setdefault(name, Buffer(name, stored, layout))
        self.written.add(name)
        self.emit("store", buffer, _row(row), value.to(stored), only)

    @contextlib.contextmanager
    def nested(self, *head: Any) -> Iterator[None]:
        outer, self._block = self._block, []
        outer.append((*head, self._block))
        yield
        self._block = outer

    def loop(self) -> contextlib.AbstractContextManager[None]:
        """Repeat until `continue_while` or `leave_if` ends it."""
        return self.nested("loop")

    def shortcut(self) -> contextlib.AbstractContextManager[None]:
        """A loop that only gets through some of the later work sooner. It may be left out."""
        return self.nested("shortcut")

    @contextlib.contextmanager
    def range(
        self, start: Node | int, stop: Node | int | None = None, step: int = 1
    ) -> Iterator[Node]:
        """A loop that counts as Python's `range` does, with an index that all lanes share."""
        start, stop = (0, start) if stop is None else (start, stop)
        index = leaf("index")
        with self.nested("count", index, _row(start), _row(stop), step):
            yield index

    def continue_while(self, condition: Node) -> None:
        """Leave the innermost loop unless some lane meets the condition."""
        self.emit("continue_while", condition)

    def leave_if(self, condition: Node) -> None:
        """Leave the innermost loop if some lane meets the condition."""
        self.emit("leave_if", condition)

    def if_any(self, condition: Node) -> contextlib.AbstractContextManager[None]:
        """Run for all lanes if some lane meets the condition; the body masks its own effects."""
        return self.nested("if_any", condition)


def _row(row: Node | int) -> Node:
    return row if isinstance(row, Node) else const(row, "index")
