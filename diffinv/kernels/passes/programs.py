"""A plan's forward and backward kernels.

All fields live in one scratch buffer, item by item, and links are rows of it in a shared table.
So a kernel serves every size and wiring of its plan.

The backward kernel runs the plan again, keeping the memory at the start of each window of steps.
It then replays the windows, last first. Each sweep logs the values that it overwrites, if a
derivative needs them, and its adjoint puts them back.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

from diffinv.kernels.autodiff import vjp
from diffinv.kernels.graph import Function, Node, const, leaf, where
from diffinv.kernels.passes.plan import CLOCK, Field
from diffinv.kernels.passes.traced import Guard, Outline, Stage, Sweep, sweeps
from diffinv.kernels.program import Program

Rows: TypeAlias = Callable[[str], Node]  # from a sweep's label to its row
_SEED = "d "


class _Forward:
    def __init__(self, outline: Outline) -> None:
        self.outline, self.k = outline, Program()

    def load(self, row: Node, buffer: str = "memory") -> Node:
        return self.k.load(buffer, row, layout="scratch")

    def store(self, row: Node, value: Node, buffer: str = "memory") -> None:
        self.k.store(buffer, row, value, layout="scratch")

    def index(self, place: Node) -> Node:
        return self.k.load("indices", place, kind="index", layout="shared")

    def clock(self, name: str) -> Node:
        return const(self.outline.columns[CLOCK, name], "index")  # its table comes first

    @contextlib.contextmanager
    def repeated(self, count: Node) -> Iterator[None]:
        """Unlike `Program.range`, this loop can be interrupted."""
        left = self.k.variable(count, "index")
        with self.k.loop():
            self.k.continue_while(left.get() > 0)
            left.add(-1)
            yield

    @contextlib.contextmanager
    def listed(self, name: str) -> Iterator[tuple[Node, Node]]:
        """Each place in a list of rows, and the row there."""
        with self.k.range(self.k.integer(f"{name} count")) as i:
            yield i, self.index(self.k.integer(name) + i)

    @contextlib.contextmanager
    def items(self, sweep: Sweep, backwards: bool) -> Iterator[Rows]:
        k, outline = self.k, self.outline
        count, outputs = k.integer(f"count {sweep.number}"), list(sweep.function.outputs)
        if sweep.series:
            sample = self.load(self.clock("sample")).to("int").to("index")
        with k.range(count - 1, -1, -1) if backwards else k.range(count) as item:
            firsts = {"": k.integer(f"rows {sweep.table}") + item * outline.widths[sweep.table]}

            def rows(label: str) -> Node:
                if label.startswith("series "):
                    return (sample * count + item) * len(outputs) + outputs.index(label[7:])
                table, name = sweep.targets[label]
                link = label.removeprefix("+").rpartition(":")[0]
                if table == CLOCK:
                    return self.clock(name)
                if link not in firsts:
                    place = item * len(sweep.links) + sweep.links.index(link)
                    firsts[link] = self.index(k.integer(f"links {sweep.table}") + place)
                return firsts[link] + outline.columns[table, name]

            yield rows

    def fill(self) -> None:
        with self.listed("common") as (i, row):
            self.store(row, self.k.load("common", i, layout="shared"))
        with self.listed("own") as (i, row):
            self.store(row, self.k.load("own", i))

    def run(self, stages: Sequence[Stage]) -> None:
        for stage in stages:
            if isinstance(stage, Guard):
                flag = self.load(self.clock(stage.flag))
                with self.k.if_any(flag > 0):
                    self.run(stage.body)
                self.decided(flag)
            else:
                self.sweep(stage)

    def sweep(self, sweep: Sweep) -> None:
        with self.items(sweep, sweep.backwards) as rows:
            results = sweep.function({x: self.load(rows(x)) for x in sweep.function.used})
            # All is computed before the first store, which no load may be moved past.
            results = {x: y if x[0] == "+" else self.k.hold(y) for x, y in results.items()}
            for label, value in results.items():
                if sweep.series:
                    self.k.store(f"series {sweep.series}", rows(f"series {label}"), value)
                    continue
                row = rows(label)
                self.overwriting(sweep.targets[label], row)
                self.store(row, self.load(row) + value if label[0] == "+" else value)

    def decided(self, flag: Node) -> None:
        pass

    def overwriting(self, field: Field, row: Node) -> None:
        pass


def forward_program(outline: Outline) -> Program:
    forward = _Forward(outline)
    forward.fill()
    forward.run(outline.start)
    with forward.repeated(forward.k.integer("steps")):
        forward.run(outline.step)
    with forward.listed("results") as (i, row):
        forward.k.store("results", i, forward.load(row))
    return forward.k


class Backward(_Forward):
    """From "d results" and "d series NAME" to "d wanted", a column for each scenario."""

    def __init__(self, outline: Outline, wanted: frozenset[Field]) -> None:
        super().__init__(outline)
        self.active = outline.reached(wanted)
        every = sweeps([*outline.start, *outline.step])
        self.pullbacks = {sweep.function: self._pullback(sweep) for sweep in every}
        self.logged = outline.changing & {
            sweep.targets[label]
            for sweep in every
            for label in self.pullbacks[sweep.function].used
            if not label.startswith(_SEED)
        }
        self.logged.add((CLOCK, "sample"))
        self.top = self.k.variable(0, "index")

    def _pullback(self, sweep: Sweep) -> Function:
        function, targets = sweep.function, sweep.targets
        live = [x for x in function.outputs if sweep.series or targets[x] in self.active]
        seeds = {x: leaf() for x in live}
        sources = [x for x in function.used if targets[x] in self.active]
        pairs = [(function.outputs[x], seed) for x, seed in seeds.items()]
        found = vjp(pairs, [function.inputs[x] for x in sources])
        inputs = function.inputs | {_SEED + x: seed for x, seed in seeds.items()}
        return Function(inputs, {x: g for x, g in zip(sources, found, strict=True) if not g.is_(0)})

    def log_rows(self, stages: Sequence[Stage], counts: Sequence[int]) -> int:
        """The most that one run of those stages logs."""
        return sum(
            1 + self.log_rows(s.body, counts)
            if isinstance(s, Guard)
            else counts[s.number] * sum(s.targets[x] in self.logged for x in s.written())
            for s in stages
        )

    def decided(self, flag: Node) -> None:
        self.store(self.top.get(), flag, "log")
        self.top.add(1)

    def overwriting(self, field: Field, row: Node) -> None:
        if field in self.logged:
            self.decided(self.load(row))

    def pop(self) -> Node:
        self.top.add(-1)
        return self.load(self.top.get(), "log")

    def sweep(self, sweep: Sweep) -> None:
        if not sweep.series:
            super().sweep(sweep)

    def undo(self, stages: Sequence[Stage]) -> None:
        for stage in reversed(stages):
            if isinstance(stage, Guard):
                with self.k.if_any(self.pop() > 0):
                    self.undo(stage.body)
            else:
                self.undo_sweep(stage)

    def undo_sweep(self, sweep: Sweep) -> None:
        pullback, written = self.pullbacks[sweep.function], sweep.written()
        logged = [x for x in written if sweep.targets[x] in self.logged]
        replaced = [x for x in written if x[0] != "+" and sweep.targets[x] in self.active]
        if not (logged or replaced or pullback.outputs):
            return
        with self.items(sweep, not sweep.backwards) as rows:
            for label in reversed(logged):
                self.store(rows(label), self.pop())

            def fetched(label: str) -> Node:
                if (output := label.removeprefix(_SEED)) == label:
                    return self.load(rows(label))
                if sweep.series:
                    return self.k.load(f"d series {sweep.series}", rows(f"series {output}"))
                return self.load(rows(output), "adjoint")

            found = pullback({label: fetched(label) for label in pullback.used})
            for label in replaced:
                self.store(rows(label), found.pop(label, const(0)), "adjoint")
            for label, term in found.items():
                self.store(rows(label), self.load(rows(label), "adjoint") + term, "adjoint")

    def program(self) -> Program:
        k, outline = self.k, self.outline
        size, length, windows = map(k.integer, ("rows", "window", "windows"))
        self.fill()
        self.run(outline.start)
        with k.range(size) as row:
            self.store(row, const(0), "adjoint")
        with self.listed("results") as (i, row):
            self.store(row, k.load("d results", i), "adjoint")
        # Out through the windows and back, so that one copy of the step serves both ways.
        with k.range(windows * 2 - 1) as visit:
            window = where(visit < windows, visit, windows * 2 - 2 - visit)
            with k.if_any(visit < windows), k.range(size) as row:
                self.store(window * size + row, self.load(row), "checkpoints")
            with k.if_any(visit >= windows), k.range(size) as row:
                self.store(row, self.load(window * size + row, "checkpoints"))
            left = k.integer("steps") - window * length
            steps = k.hold(where(left < length, left, length))
            with self.repeated(steps):
                # Only the way back reads the log, so the way out stays at its start, in the cache.
                self.top.set(where(visit < windows - 1, 0, self.top.get()))
                self.run(outline.step)
            with k.if_any(visit >= windows - 1), self.repeated(steps):
                self.undo(outline.step)
            self.top.set(const(0, "index"))
        self.undo(outline.start)
        with self.listed("wanted") as (i, row):
            k.store("d wanted", i, self.load(row, "adjoint"))
        return k
