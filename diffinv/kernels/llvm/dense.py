"""Dense layers for a block of scenarios, as products of matrices that fill the vector registers."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import torch

from diffinv.kernels.arrays.loops import ZERO, Factors, Loops, Place
from diffinv.kernels.arrays.nodes import Matrix
from diffinv.kernels.graph import Node, const, where
from diffinv.kernels.program import Buffer, Program


class BlockLoops(Loops):
    def __init__(self, source: Program, lanes: int, rows_at_once: int) -> None:
        self.lanes, self.rows_at_once = lanes, rows_at_once
        self._panels: dict[tuple[str, Matrix], Buffer] = {}
        super().__init__(source)

    def rows_of(self, matrix: Matrix) -> int:
        """As even as can be. Rows of zeros fill the last panel."""
        panels = -(-matrix.rows // self.rows_at_once)
        return -(-matrix.rows // panels)

    def weight(self, weights: Place, matrix: Matrix, first: Node, row: int, column: Node) -> Node:
        """From a copy that holds them in the order in which they are read."""
        assert isinstance(weights.home, Buffer)
        copy = Buffer(f"panels.{len(self._panels)}", "real", "shared")
        copy = self._panels.setdefault((weights.home.name, matrix), copy)
        self.program.buffers[copy.name], self.program.sizes[copy.name] = copy, 0
        return self.load(Place(copy), first * matrix.columns + column * self.rows_of(matrix) + row)

    def panels(self, buffers: Mapping[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        """Those copies, for one launch."""
        copies = {}
        for (name, matrix), copy in self._panels.items():
            flat, at_once = buffers[name].contiguous()[matrix.offset :], self.rows_of(matrix)
            view = flat.as_strided(matrix[:2], matrix[3:])
            padded = torch.nn.functional.pad(view, (0, 0, 0, -matrix.rows % at_once))
            copies[copy.name] = padded.unflatten(0, (-1, at_once)).mT.contiguous().view(-1)
        return copies

    def add_up(self, buffer: Buffer, cotangent: Node, only: Node) -> None:
        super().add_up(buffer, cotangent, only & self.program.bind("bool", "distinct"))

    def outer(self, buffer: Buffer, matrix: Matrix, factors: Factors, only: Node) -> None:
        """Here a vector holds neighbouring columns, and scenarios are the dimension summed over."""
        if matrix.column_step != 1 and matrix.row_step == 1:
            matrix, factors = matrix.transposed(), [(right, left) for left, right in factors]
        if matrix.column_step != 1:
            return super().outer(buffer, matrix, factors, only)
        k, lanes, at_once = self.program, self.lanes, self.rows_of(matrix)
        rows, vectors = -(-matrix.rows // at_once) * at_once, -(-matrix.columns // lanes)
        pitch, depth = vectors | 1, len(factors) * lanes  # an odd pitch spreads over the cache
        lefts, rights = (Place(self.arena.new(n)) for n in (rows * len(factors), depth * pitch))
        for t, (left, right) in enumerate(factors):
            for i, value in self._padded(left, matrix.rows, rows, only):
                self.store(lefts, i * len(factors) + t, value)
            for j, value in self._padded(right, matrix.columns, vectors * lanes, only):
                arena, row = self.row(rights, ZERO + t * lanes * pitch)
                k.emit("store_apart", arena, row * lanes + j, pitch * lanes, value)
        with self.repeat(0, rows, at_once) as i, self.repeat(0, vectors) as j:
            sums = [k.variable() for _ in range(at_once)]
            with self.repeat(0, depth) as scenario:
                x = self.load(rights, scenario * pitch + j)
                arena, row = self.row(lefts, i * len(factors))
                for r, so_far in enumerate(sums):
                    so_far.add(
                        k.bind("real", "load_one", arena, row * lanes + scenario + r * depth) * x
                    )
            for r, so_far in enumerate(sums):
                k.emit("add_along", buffer, matrix.at(i + r, j * lanes), so_far.get())
        # The padding adds zeros, to other entries or beyond the last.
        reach = matrix.offset + (rows - 1) * matrix.row_step + vectors * lanes
        k.sizes[buffer.name] = max(k.sizes[buffer.name], reach)
        return None

    def _padded(
        self, place: Place, length: int, padded: int, only: Node
    ) -> Iterator[tuple[Node, Node]]:
        """Loops over an array, as zeros in the lanes that do not count, then over more zeros."""
        with self.repeat(0, length) as i:
            yield i, where(only, self.load(place, i), 0.0)
        if padded > length:
            with self.repeat(length, padded) as i:
                yield i, const(0)
