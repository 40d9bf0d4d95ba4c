"""Rewrite a program so that its arrays are computed by counted loops, for any back end.

No expression is changed. Statements are put in that give a value to the nodes that a printer could
not work out: within a loop, an array's node stands for its current element.
"""

from __future__ import annotations

import contextlib
import itertools
from collections import ChainMap, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from diffinv.kernels.arrays.arena import Arena, Block
from diffinv.kernels.arrays.nodes import STRUCTURAL, Matrix, pieces_of
from diffinv.kernels.graph import Node, const, leaf, ordered, total, where
from diffinv.kernels.program import Buffer, Program, Statement

ARENA = Buffer("arrays", "real", "scratch")
# These are computed again wherever they are needed. Any other result is kept for its next use.
_CHEAP = {"add", "sub", "mul", "neg", "abs", "where", "spread", "rounded", "detach", "cast"}
ZERO = const(0, "index")


class Place(NamedTuple):
    home: Block | Buffer
    offset: int = 0


Factors = Sequence[tuple[Place, Place]]  # of outer products that are to be added together


class Loops:
    """`program` is the result. Its `sizes` give the rows of the buffers that it has gained."""

    rows_at_once = 4  # of a product: each element of the vector that is loaded serves so many

    def __init__(self, source: Program) -> None:
        self.program, self.arena = source.emptied(), Arena()
        self.known: ChainMap[Node, Place | None] = ChainMap()
        self.block(source.body)
        starts = self.arena.starts()
        self.program.body[:0] = [("hold", b.start, const(n, "index")) for b, n in starts.items()]
        if starts:
            self.program.buffers[ARENA.name] = ARENA
            self.program.written.add(ARENA.name)
            self.program.sizes[ARENA.name] = max(n + b.rows for b, n in starts.items())

    def block(self, statements: list[Statement]) -> None:
        self.known = self.known.new_child()
        for action, *operands in statements:
            if action in ("share", "add_up"):
                getattr(self, action)(*operands)
                continue
            for operand in operands:
                if isinstance(operand, Node):
                    self.prepare(operand)
            if isinstance(operands[-1], list):
                with self.arena.loop(), self.program.nested(action, *operands[:-1]):
                    self.block(operands[-1])
            else:
                self.program.emit(action, *operands)
        self.known = self.known.parents

    def prepare(self, root: Node) -> None:
        """Compute all that a scalar takes from arrays, or an array itself."""
        for node in ordered([root], self.known.__contains__):
            if not node.length:
                if node.op == "part":
                    self.load(self.place(node.args[0]), const(node.value[1], "index"), node)
                elif node.op == "sum":
                    self.sum(node)
                self.known[node] = None
            elif node.op in STRUCTURAL:
                self.known[node] = getattr(self, node.op)(node)

    def place(self, array: Node) -> Place:
        self.prepare(array)
        if array not in self.known:
            place = Place(self.arena.new(array.length))
            with self.elements(array) as i:
                self.store(place, i, array)
            self.known[array] = place
        return self.known[array]  # type: ignore[return-value]

    @contextlib.contextmanager
    def repeat(self, start: int, stop: int, step: int = 1) -> Iterator[Node]:
        with self.arena.loop(), self.program.range(start, stop, step) as index:
            yield index

    @contextlib.contextmanager
    def elements(self, array: Node) -> Iterator[Node]:
        """A loop in which an elementwise array has its element's value."""

        def given(node: Node) -> bool:
            # A product is never read back, so that it is fused into the same sums in every kernel.
            return not node.length or (node in self.known and node.op != "mul")

        nodes = ordered([array], operands=lambda node: () if given(node) else node.args)
        for node in nodes:
            if not node.length:
                self.program.emit("hold", node, node)
        costly = (x for x in nodes[:-1] if not given(x) and x.kind == "real" and x.op not in _CHEAP)
        kept = {node: Place(self.arena.new(node.length)) for node in costly}
        with self.repeat(0, array.length) as i:
            for node in nodes:
                if node.length and given(node):
                    self.load(self.place(node), i, node)
                elif node.op == "spread":
                    self.program.emit("hold", node, node.args[0])
            yield i
            for node, place in kept.items():
                self.store(place, i, node)
        self.known.update(kept)

    def row(self, place: Place, index: Node) -> tuple[Buffer, Node]:
        if isinstance(place.home, Buffer):
            return place.home, index + place.offset
        self.arena.touch(place.home)
        return ARENA, index + (place.home.start + place.offset)

    def load(self, place: Place, index: Node, result: Node | None = None) -> Node:
        result = leaf() if result is None else result
        self.program.emit("load", result, *self.row(place, index), None)
        return result

    def store(self, place: Place, index: Node, value: Node) -> None:
        self.program.emit("store", *self.row(place, index), value, None)

    def share(self, weights: Node, buffer: Buffer) -> None:
        self.known[weights] = Place(buffer)

    def part(self, node: Node) -> Place:
        whole = self.place(node.args[0])
        return Place(whole.home, whole.offset + node.value[1])

    def sum(self, node: Node) -> None:
        so_far = self.program.variable()
        with self.elements(node.args[0]):
            so_far.add(node.args[0])
        self.program.emit("read", node, so_far)

    def join(self, node: Node) -> Place:
        pieces, place = pieces_of(node), Place(self.arena.new(node.length))
        ends = itertools.accumulate((term.length or 1 for _, term in pieces), initial=0)
        tiled = [*node.value[1], node.length] == list(ends)
        if not tiled:
            with self.repeat(0, node.length) as i:
                self.store(place, i, const(0))
        for offset, term in pieces:
            with self.elements(term) if term.length else contextlib.nullcontext(ZERO) as i:
                self.store(
                    place, i + offset, term if tiled else self.load(place, i + offset) + term
                )
        return place

    def product(self, node: Node) -> Place:
        """A few rows at a time, each summed in a register in the order of its columns."""
        weights, vector = map(self.place, node.args)
        matrix, at_once = node.value, self.rows_of(node.value)
        result = Place(self.arena.new(-(-matrix.rows // at_once) * at_once))
        with self.repeat(0, matrix.rows, at_once) as i:
            sums = [self.program.variable() for _ in range(at_once)]
            with self.repeat(0, matrix.columns) as j:
                x = self.load(vector, j)
                for r, so_far in enumerate(sums):
                    so_far.add(self.weight(weights, matrix, i, r, j) * x)
            for r, so_far in enumerate(sums):
                self.store(result, i + r, so_far.get())
        return result

    def rows_of(self, matrix: Matrix) -> int:
        return max(n for n in range(1, self.rows_at_once + 1) if matrix.rows % n == 0)

    def weight(self, weights: Place, matrix: Matrix, first: Node, row: int, column: Node) -> Node:
        return self.load(weights, matrix.at(first + row, column))

    def add_up(self, buffer: Buffer, cotangent: Node, only: Node) -> None:
        """Pieces for the same place are added together first, as those of a rule's stages are."""
        self.prepare(only)
        matrices: dict[Matrix, list[tuple[Place, Place]]] = defaultdict(list)
        others: dict[tuple[int, int], list[Node]] = defaultdict(list)
        for offset, term in pieces_of(cotangent):
            if term.op == "outer":
                matrices[term.value].append((self.place(term.args[0]), self.place(term.args[1])))
            else:
                others[offset, term.length].append(term)
        for matrix, factors in matrices.items():
            self.outer(buffer, matrix, factors, only)
        for (offset, length), terms in others.items():
            if length:
                places = [self.place(term) for term in terms]
                with self.repeat(0, length) as i:
                    self.add(buffer, i + offset, total(self.load(x, i) for x in places), only)
            else:
                self.prepare(value := total(terms))
                self.add(buffer, ZERO + offset, value, only)

    def add(self, buffer: Buffer, row: Node, value: Node, only: Node) -> None:
        self.program.emit("add_to", buffer, row, where(only, value, 0.0))

    def outer(self, buffer: Buffer, matrix: Matrix, factors: Factors, only: Node) -> None:
        with self.repeat(0, matrix.rows) as i:
            lefts = [self.load(left, i) for left, _ in factors]
            with self.repeat(0, matrix.columns) as j:
                terms = (g * self.load(x, j) for g, (_, x) in zip(lefts, factors, strict=True))
                self.add(buffer, matrix.at(i, j), total(terms), only)
