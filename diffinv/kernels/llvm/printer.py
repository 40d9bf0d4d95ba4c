"""Print a program as an LLVM function, which works through blocks of scenarios.

It takes the worker's number and an array of 64-bit words: the next task (an atomic counter that all
workers share), a flag that says to stop, the number of tasks, the number of scenarios, the
program's integers, then the address, row stride and lane stride of each buffer. A task is every
so-manyth block. It has partial sums of its own, so they do not depend on which worker takes it.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator

from diffinv.kernels.graph import Node
from diffinv.kernels.llvm.dense import BlockLoops
from diffinv.kernels.llvm.expressions import VectorPrinter
from diffinv.kernels.llvm.target import Target
from diffinv.kernels.program import Buffer, Program, Statement, Variable

STOP = 1  # the word that says to stop
_BLOCK_BYTES = 64  # for each value; wider blocks lose more to spills than they hide of latency
_FLUSH_DENORMALS = 0x8040  # decaying adjoints reach them, and they are slow on x86


class LLVMPrinter(VectorPrinter):
    def __init__(self, program: Program, double: bool, target: Target) -> None:
        narrow = program.crowded and not program.has_arrays and target.vector_bytes == 32
        lanes = (target.vector_bytes if narrow else _BLOCK_BYTES) // (8 if double else 4)
        self.loops = (
            BlockLoops(program, lanes, target.spare_vectors) if program.has_arrays else None
        )
        super().__init__(self.loops.program if self.loops else program, double, lanes)
        self.target = target
        self.addresses: dict[Buffer, tuple[str, str, str]] = {}
        self.exits: list[str] = []
        self.scenario = self.task = self.unrepeated = ""
        self.allocations += [
            f"%{slot} = alloca {self.type(variable.kind)}" for variable, slot in self.slots.items()
        ]

    def module(self) -> str:
        program, words = self.program, itertools.count(STOP + 1)

        def word(kind: str = "i64") -> str:
            address = self.let(f"getelementptr i64, ptr %words, i64 {next(words)}")
            return self.let(f"load {kind}, ptr {address}")

        tasks, count = word(), word()
        self.names.update({node: word() for node in program.integers.values()})
        self.addresses = {b: (word("ptr"), word(), word()) for b in program.buffers.values()}
        restore = self.flush_denormals()
        self.label("claim")
        self.task = self.let("atomicrmw add ptr %words, i64 1 monotonic")
        self.branch(self.let(f"icmp slt i64 {self.task}, {tasks}"), "finish")
        start, step = (self.let(f"mul i64 {n}, {self.lanes}") for n in (self.task, tasks))
        with self.counting(start, count, step) as first:
            self.heed_stop()
            # Lanes past the end repeat the last scenario, which spares every access a mask.
            lanes = self.let(f"add {self.wide} {self.splat(first, 'i64')}, {self.apart(1)}")
            last = self.splat(self.let(f"sub i64 {count}, 1"), "i64")
            self.unrepeated = self.let(f"icmp sle {self.wide} {lanes}, {last}")
            self.scenario = self.call(
                f"llvm.smin.v{self.lanes}i64", self.wide, (self.wide, lanes), (self.wide, last)
            )
            self.block(program.body)
        self.lines += ["br label %claim", "finish:"]
        if restore:
            self.call("llvm.x86.sse.ldmxcsr", "void", ("ptr", restore))
        head = "define void @kernel(ptr %words, i64 %worker) #0 {"
        tail = ["ret void", "}", f"attributes #0 = {{ {self.target.attributes} }}"]
        body = [head, *self.allocations, *self.lines, *tail]
        return "\n".join([*body, *self.routines.values(), *self.declarations])

    def heed_stop(self) -> None:
        address = self.let(f"getelementptr i64, ptr %words, i64 {STOP}")
        flag = self.let(f"load atomic i64, ptr {address} monotonic, align 8")
        self.branch(self.let(f"icmp eq i64 {flag}, 0"), "finish")

    def flush_denormals(self) -> str | None:
        if not self.target.x86:
            return None
        before, during = self.let("alloca i32"), self.let("alloca i32")
        self.call("llvm.x86.sse.stmxcsr", "void", ("ptr", before))
        flags = self.let(f"or i32 {self.let(f'load i32, ptr {before}')}, {_FLUSH_DENORMALS}")
        self.lines.append(f"store i32 {flags}, ptr {during}")
        self.call("llvm.x86.sse.ldmxcsr", "void", ("ptr", during))
        return before

    def branch(self, condition: str, otherwise: str) -> None:
        onward = self.fresh()
        self.lines += [f"br i1 {condition}, label %{onward}, label %{otherwise}", f"{onward}:"]

    def apart(self, step: int) -> str:
        return "<" + ", ".join(f"i64 {lane * step}" for lane in range(self.lanes)) + ">"

    def element(self, buffer: Buffer, offset: str) -> str:
        """Its address, in this worker's scratch or this task's sums."""
        base, _, lane_stride = self.addresses[buffer]
        scalar = self.scalars[buffer.kind]
        if owner := {"scratch": "%worker", "summed": self.task}.get(buffer.layout):
            own = self.let(f"mul i64 {owner}, {lane_stride}")
            base = self.let(f"getelementptr {scalar}, ptr {base}, i64 {own}")
        return self.let(f"getelementptr {scalar}, ptr {base}, i64 {offset}")

    def address(self, buffer: Buffer, row: Node) -> str:
        base, row_stride, lane_stride = self.addresses[buffer]
        if buffer.layout == "scratch" or buffer.name in self.program.sizes:
            row_stride = str(self.lanes if buffer.layout == "scratch" else 1)
        if row.kind == "index":
            offset = self.let(f"mul i64 {self.value(row)}, {row_stride}")
            if buffer.layout != "lanes":
                return self.element(buffer, offset)
            rows = self.splat(offset, "i64")
        else:
            rows = self.let(f"sext {self.type('int')} {self.value(row)} to {self.wide}")
            rows = self.let(f"mul {self.wide} {rows}, {self.splat(row_stride, 'i64')}")
        lanes = self.let(f"mul {self.wide} {self.scenario}, {self.splat(lane_stride, 'i64')}")
        offsets = self.let(f"add {self.wide} {rows}, {lanes}")
        scalar = self.scalars[buffer.kind]
        return self.let(f"getelementptr {scalar}, ptr {base}, {self.wide} {offsets}")

    def mask(self, only: Node | None) -> tuple[str, str]:
        return self.type("bool"), self.literal(1, "bool") if only is None else self.value(only)

    def load(self, result: Node, buffer: Buffer, row: Node, only: Node | None) -> None:
        address, kind = self.address(buffer, row), self.type(buffer.kind)
        scalar = self.scalars[buffer.kind]
        if buffer.layout == "scratch":
            value = self.let(f"load {kind}, ptr {address}, align 4")
        elif buffer.layout == "shared":
            value = self.splat(self.let(f"load {scalar}, ptr {address}"), scalar)
        else:
            name = f"llvm.masked.gather.{self.suffixes[buffer.kind]}.v{self.lanes}p0"
            where = (self.vector("ptr"), address), ("i32", "4")
            value = self.call(name, kind, *where, self.mask(only), (kind, "zeroinitializer"))
        self.names[result] = value

    def store(self, buffer: Buffer, row: Node, value: Node, only: Node | None) -> None:
        data = self.type(buffer.kind), self.value(value)
        address = self.address(buffer, row)
        if buffer.layout == "scratch":
            self.lines.append(f"store {' '.join(data)}, ptr {address}, align 4")
        else:
            self.scatter(address, value, only)

    def scatter(self, addresses: str, value: Node, only: Node | None) -> None:
        name = f"llvm.masked.scatter.{self.suffixes[value.kind]}.v{self.lanes}p0"
        where = (self.vector("ptr"), addresses), ("i32", "4")
        self.call(name, "void", (self.type(value.kind), self.value(value)), *where, self.mask(only))

    def distinct(self, result: Node) -> None:
        """The lanes that are no repeat of the last scenario."""
        self.names[result] = self.unrepeated

    def load_one(self, result: Node, buffer: Buffer, offset: Node) -> None:
        """One lane's element of the scratch, for all lanes."""
        scalar, address = self.scalars["real"], self.element(buffer, self.value(offset))
        self.names[result] = self.splat(self.let(f"load {scalar}, ptr {address}"), scalar)

    def store_apart(self, buffer: Buffer, offset: Node, step: int, value: Node) -> None:
        """Each lane's element so many further on in the scratch."""
        first = self.element(buffer, self.value(offset))
        each = f"getelementptr {self.scalars['real']}, ptr {first}, {self.wide} {self.apart(step)}"
        self.scatter(self.let(each), value, None)

    def add_to(self, buffer: Buffer, row: Node, value: Node) -> None:
        """All lanes to one row."""
        scalar, name = self.scalars["real"], f"llvm.vector.reduce.fadd.{self.suffixes['real']}"
        terms = (scalar, "-0.0"), (self.type("real"), self.value(value))
        self.increase(buffer, row, scalar, self.call(name, scalar, *terms, flags="reassoc "))

    def add_along(self, buffer: Buffer, row: Node, value: Node) -> None:
        """Each lane to the next row."""
        self.increase(buffer, row, self.type("real"), self.value(value))

    def increase(self, buffer: Buffer, row: Node, kind: str, term: str) -> None:
        address = self.address(buffer, row)
        before = self.let(f"load {kind}, ptr {address}, align 4")
        after = self.let(f"fadd {kind} {before}, {term}")
        self.lines.append(f"store {kind} {after}, ptr {address}, align 4")

    def read(self, result: Node, variable: Variable) -> None:
        self.names[result] = self.let(f"load {self.type(result.kind)}, ptr %{self.slots[variable]}")

    def write(self, variable: Variable, value: Node) -> None:
        name = self.value(value)
        self.lines.append(f"store {self.type(value.kind)} {name}, ptr %{self.slots[variable]}")

    def loop(self, body: list[Statement]) -> None:
        top, end = self.fresh(), self.fresh()
        self.label(top)
        if len(self.exits) == 1:  # within the loop over blocks alone
            self.heed_stop()
        self.exits.append(end)
        self.block(body)
        self.exits.pop()
        self.lines += [f"br label %{top}", f"{end}:"]

    shortcut = loop

    @contextlib.contextmanager
    def counting(self, start: str, stop: str, step: int | str) -> Iterator[str]:
        slot, top, end = self.fresh(), self.fresh(), self.fresh()
        self.allocations.append(f"%{slot} = alloca i64")
        self.lines.append(f"store i64 {start}, ptr %{slot}")
        self.label(top)
        index = self.let(f"load i64, ptr %{slot}")
        test = "sgt" if isinstance(step, int) and step < 0 else "slt"
        self.branch(self.let(f"icmp {test} i64 {index}, {stop}"), end)
        self.exits.append(end)
        yield index
        self.exits.pop()
        self.lines.append(f"store i64 {self.let(f'add nsw i64 {index}, {step}')}, ptr %{slot}")
        self.lines += [f"br label %{top}", f"{end}:"]

    def continue_while(self, condition: Node) -> None:
        self.branch(self.any(condition), self.exits[-1])

    def leave_if(self, condition: Node) -> None:
        self.branch(self.let(f"xor i1 {self.any(condition)}, true"), self.exits[-1])

    def if_any(self, condition: Node, body: list[Statement]) -> None:
        end = self.fresh()
        self.branch(self.any(condition), end)
        self.block(body)
        self.label(end)
