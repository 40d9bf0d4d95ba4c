"""Rows of one scratch buffer for a program's arrays, reused as soon as an array is dead."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

from diffinv.kernels.graph import Node, leaf


@dataclass(eq=False)
class Block:
    rows: int
    loops: int  # how many were open when it was made
    first: int
    last: int
    start: Node = field(default_factory=lambda: leaf("index"))  # settled at the end


class Arena:
    def __init__(self) -> None:
        self._blocks: list[Block] = []
        self._clock = itertools.count()
        self._loops: list[set[Block]] = []  # for each, the blocks that must outlast it

    def new(self, rows: int) -> Block:
        now = next(self._clock)
        self._blocks.append(Block(rows, len(self._loops), now, now))
        return self._blocks[-1]

    def touch(self, block: Block) -> None:
        block.last = next(self._clock)
        if len(self._loops) > block.loops:
            self._loops[block.loops].add(block)

    @contextlib.contextmanager
    def loop(self) -> Iterator[None]:
        self._loops.append(set())
        yield
        now = next(self._clock)
        for block in self._loops.pop():
            block.last = now

    def starts(self) -> dict[Block, int]:
        """The first gap that fits, for each."""
        starts: dict[Block, int] = {}
        alive: list[Block] = []
        for block in self._blocks:
            alive, start = [other for other in alive if other.last > block.first], 0
            for other in sorted(alive, key=starts.__getitem__):
                if start + block.rows > starts[other]:
                    start = starts[other] + other.rows
            starts[block] = start
            alive.append(block)
        return starts
