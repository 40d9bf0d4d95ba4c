"""Print a program as LLVM IR with explicit vectors, so that nothing rests on auto-vectorisation.

The entry point takes an array of 64-bit words: the next block (an atomic counter that all
workers share), the number of scenarios, the program's integers, then the address, row stride
and lane stride of each buffer. It runs at most `quota` blocks.
"""

from __future__ import annotations

import struct

import numpy as np

from diffinv.kernels.functions import EXPANSIONS
from diffinv.kernels.graph import Kind, Node
from diffinv.kernels.printer import Printer
from diffinv.kernels.program import Buffer, Program, Statement, Variable

_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "round": "nearbyint"}
_LIBM = {"log", "log1p", "atan2", "asin", "erf", "pow"}
_COMPARISONS = {"lt": ("olt", "slt"), "le": ("ole", "sle"), "eq": ("oeq", "eq")}
_LARGEST_INTERLEAVED = 800  # operations; interleaving more only spills registers
_FLUSH_DENORMALS = 0x8040  # decaying adjoints reach them, and they are slow on x86


class LLVMPrinter(Printer):
    def __init__(self, program: Program, double: bool, lanes: int, x86: bool) -> None:
        super().__init__(program, double, EXPANSIONS)
        self.lanes, self.x86 = lanes, x86
        self.scalars = {"real": "double" if double else "float", "int": "i32", "index": "i64"}
        self.suffixes = {"real": f"v{lanes}f{64 if double else 32}", "int": f"v{lanes}i32"}
        self.bits, self.mantissa, self.bias = ("i64", 52, 1023) if double else ("i32", 23, 127)
        self.wide = self.vector("i64")
        self.declarations: dict[str, None] = {}
        self.addresses: dict[Buffer, tuple[str, str, str]] = {}
        self.exits: list[str] = []
        self.scenario = ""

    def module(self) -> str:
        for variable, slot in self.slots.items():
            self.lines.append(f"%{slot} = alloca {self.type(variable.kind)}")
        program = self.program
        words = iter(range(1, 2 + len(program.integers) + 3 * len(program.buffers)))

        def word(kind: str = "i64") -> str:
            address = self.let(f"getelementptr i64, ptr %words, i64 {next(words)}")
            return self.let(f"load {kind}, ptr {address}")

        count = word()
        self.names.update({node: word() for node in program.integers.values()})
        self.addresses = {b: (word("ptr"), word(), word()) for b in program.buffers.values()}
        self.lines += ["%left = alloca i64", "store i64 %quota, ptr %left"]
        restore = self.flush_denormals()
        self.label("claim")
        left = self.let("load i64, ptr %left")
        self.lines.append(f"store i64 {self.let(f'sub i64 {left}, 1')}, ptr %left")
        self.branch(self.let(f"icmp sgt i64 {left}, 0"), "finish")
        number = self.let("atomicrmw add ptr %words, i64 1 monotonic")
        first = self.let(f"mul i64 {number}, {self.lanes}")
        self.branch(self.let(f"icmp slt i64 {first}, {count}"), "finish")
        # Lanes past the end repeat the last scenario, which spares every access a mask.
        offsets = ", ".join(f"i64 {lane}" for lane in range(self.lanes))
        lanes = self.let(f"add {self.wide} {self.splat(first, 'i64')}, <{offsets}>")
        last = self.splat(self.let(f"sub i64 {count}, 1"), "i64")
        self.scenario = self.call(
            f"llvm.smin.v{self.lanes}i64", self.wide, (self.wide, lanes), (self.wide, last)
        )
        self.block(program.body)
        self.lines += ["br label %claim", "finish:"]
        if restore:
            self.call("llvm.x86.sse.ldmxcsr", "void", ("ptr", restore))
        head = "define void @kernel(ptr %words, i64 %worker, i64 %quota) #0 {"
        # Without an aligned stack, each spilled vector straddles two cache lines.
        attributes = 'alignstack=64 "stackrealign" "frame-pointer"="all" '
        attributes += '"prefer-vector-width"="512" "min-legal-vector-width"="512"'
        tail = [
            "ret void",
            "}",
            f'attributes #0 = {{ nounwind "probe-stack"="inline-asm" {attributes} }}',
        ]
        return "\n".join([head, *self.lines, *tail, *self.declarations])

    def flush_denormals(self) -> str | None:
        if not self.x86:
            return None
        before, during = self.let("alloca i32"), self.let("alloca i32")
        self.call("llvm.x86.sse.stmxcsr", "void", ("ptr", before))
        flags = self.let(f"or i32 {self.let(f'load i32, ptr {before}')}, {_FLUSH_DENORMALS}")
        self.lines.append(f"store i32 {flags}, ptr {during}")
        self.call("llvm.x86.sse.ldmxcsr", "void", ("ptr", during))
        return before

    def vector(self, scalar: str) -> str:
        return f"<{self.lanes} x {scalar}>"

    def type(self, kind: Kind) -> str:
        return "i64" if kind == "index" else self.vector(self.scalars.get(kind, "i1"))

    def let(self, instruction: str) -> str:
        name = f"%{self.fresh()}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def call(self, function: str, result: str, *args: tuple[str, str]) -> str:
        types = ", ".join(kind.split(" align")[0] for kind, _ in args)
        self.declarations[f"declare {result} @{function}({types})"] = None
        text = f"call {result} @{function}({', '.join(' '.join(arg) for arg in args)})"
        if result != "void":
            return self.let(text)
        self.lines.append(text)
        return ""

    def splat(self, value: str, scalar: str) -> str:
        vector = self.vector(scalar)
        one = self.let(f"insertelement {vector} poison, {scalar} {value}, i64 0")
        mask = f"{self.vector('i32')} zeroinitializer"
        return self.let(f"shufflevector {vector} {one}, {vector} poison, {mask}")

    def literal(self, value: float, kind: Kind) -> str:
        if kind == "index":
            return str(value)
        text = str(int(value)) if kind != "real" else self.hexadecimal(value)
        return "<" + ", ".join([f"{self.scalars.get(kind, 'i1')} {text}"] * self.lanes) + ">"

    def hexadecimal(self, value: float) -> str:
        with np.errstate(over="ignore"):
            rounded = value if self.double else float(np.float32(value))
        return "0x" + struct.pack(">d", rounded).hex().upper()

    def label(self, name: str) -> None:
        self.lines += [f"br label %{name}", f"{name}:"]

    def branch(self, condition: str, otherwise: str) -> None:
        onward = self.fresh()
        self.lines += [f"br i1 {condition}, label %{onward}, label %{otherwise}", f"{onward}:"]

    def schedule(self, nodes: list[Node]) -> list[Node]:
        """Each as early as it can start, so that independent chains interleave."""
        if len(nodes) > _LARGEST_INTERLEAVED:
            return nodes
        ready: dict[Node, int] = {}
        for node in nodes:
            start = max((ready.get(arg, 0) for arg in self.operands(node)), default=0)
            ready[node] = start + (10 if node.op in ("sqrt", "recip") else 1)
        return sorted(nodes, key=ready.__getitem__)

    def expression(self, node: Node) -> str:
        if node.op == "const":
            return self.literal(node.value, node.kind)
        op, args = node.op, [self.names[arg] for arg in node.args]
        source = node.args[-1].kind
        kind, real = self.type(source), source == "real"
        if real and op in ("add", "sub") and any(arg.op == "mul" for arg in node.args):
            return self.multiply_add(node)
        if op in ("add", "sub", "mul", "and", "or", "xor"):
            return self.let(f"{'f' if real else ''}{op} {kind} {args[0]}, {args[1]}")
        if op in _COMPARISONS:
            test = f"fcmp {_COMPARISONS[op][0]}" if real else f"icmp {_COMPARISONS[op][1]}"
            result = self.let(f"{test} {kind} {args[0]}, {args[1]}")
            return self.splat(result, "i1") if source == "index" else result
        if op in _INTRINSICS:
            name = f"llvm.{_INTRINSICS[op]}.{self.suffixes['real']}"
            return self.call(name, kind, (kind, args[0]))
        if op in _LIBM:
            return self.lane_by_lane(op if self.double else f"{op}f", args)
        match op:
            case "neg":
                return self.let(f"fneg {kind} {args[0]}")
            case "recip":
                return self.let(f"fdiv {kind} {self.literal(1.0, 'real')}, {args[0]}")
            case "not":
                return self.let(f"xor {kind} {args[0]}, {self.literal(1, 'bool')}")
            case "where":
                test = self.any(node.args[0]) if source == "index" else args[0]
                tested = "i1" if source == "index" else self.type("bool")
                return self.let(f"select {tested} {test}, {kind} {args[1]}, {kind} {args[2]}")
            case "cast":
                return self.cast(args[0], source, node.kind)
            case "exp2_whole":
                return self.from_bits(self.shifted(args[0], self.mantissa, self.bias))
            case "flip_if_odd":
                sign = self.shifted(args[0], int(self.bits[1:]) - 1, 2.0 ** (self.mantissa - 1))
                bits = self.let(f"bitcast {kind} {args[1]} to {self.vector(self.bits)}")
                return self.from_bits(self.let(f"xor {self.vector(self.bits)} {bits}, {sign}"))
        raise NotImplementedError(op)

    def multiply_add(self, node: Node) -> str:
        # Fused here, by the shape of the expression alone, and never by the optimiser: the
        # backward kernel must retrace the forward one bit for bit.
        first, second = node.args
        product, other = (second, first) if second.op == "mul" else (first, second)
        operands = [*(self.names[arg] for arg in product.args), self.names[other]]
        kind = self.type("real")
        if node.op == "sub":
            negated = 0 if product is second else 2
            operands[negated] = self.let(f"fneg {kind} {operands[negated]}")
        name = f"llvm.fmuladd.{self.suffixes['real']}"
        return self.call(name, kind, *((kind, operand) for operand in operands))

    def lane_by_lane(self, function: str, args: list[str]) -> str:
        scalar, kind, result = self.scalars["real"], self.type("real"), "poison"
        for lane in range(self.lanes):
            values = [(scalar, self.let(f"extractelement {kind} {a}, i64 {lane}")) for a in args]
            value = self.call(function, scalar, *values)
            result = self.let(f"insertelement {kind} {result}, {scalar} {value}, i64 {lane}")
        return result

    def cast(self, value: str, source: Kind, target: Kind) -> str:
        if source == "index":
            lanes = self.splat(self.let(f"trunc i64 {value} to i32"), "i32")
            return lanes if target == "int" else self.cast(lanes, "int", target)
        if target == "index":  # all lanes agree
            first = self.let(f"extractelement {self.type(source)} {value}, i64 0")
            return self.let(f"sext i32 {first} to i64")
        instruction = "sitofp" if target == "real" else "fptosi"
        result = self.let(f"{instruction} {self.type(source)} {value} to {self.type(target)}")
        return self.let(f"freeze {self.type(target)} {result}")

    def shifted(self, whole: str, places: int, offset: float) -> str:
        """The bits of the integer whole + offset, moved left. Adding 2^mantissa lays them bare."""
        real, bits = self.type("real"), self.vector(self.bits)
        low = self.let(f"fadd {real} {whole}, {self.literal(2.0**self.mantissa + offset, 'real')}")
        low = self.let(f"bitcast {real} {low} to {bits}")
        return self.let(f"shl {bits} {low}, {self.splat(str(places), self.bits)}")

    def from_bits(self, bits: str) -> str:
        return self.let(f"bitcast {self.vector(self.bits)} {bits} to {self.type('real')}")

    def any(self, condition: Node) -> str:
        name = f"llvm.vector.reduce.or.v{self.lanes}i1"
        return self.call(name, "i1", (self.type("bool"), self.value(condition)))

    def address(self, buffer: Buffer, row: Node) -> str:
        base, row_stride, lane_stride = self.addresses[buffer]
        scalar = self.scalars[buffer.kind]
        if row.kind == "index":
            offset = self.let(f"mul i64 {self.value(row)}, {row_stride}")
            if buffer.layout == "scratch":
                offset = self.let(
                    f"add i64 {offset}, {self.let(f'mul i64 %worker, {lane_stride}')}"
                )
            if buffer.layout != "lanes":
                return self.let(f"getelementptr {scalar}, ptr {base}, i64 {offset}")
            rows = self.splat(offset, "i64")
        else:
            rows = self.let(f"sext {self.type('int')} {self.value(row)} to {self.wide}")
            rows = self.let(f"mul {self.wide} {rows}, {self.splat(row_stride, 'i64')}")
        lanes = self.let(f"mul {self.wide} {self.scenario}, {self.splat(lane_stride, 'i64')}")
        offsets = self.let(f"add {self.wide} {rows}, {lanes}")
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
            name = f"llvm.masked.scatter.{self.suffixes[buffer.kind]}.v{self.lanes}p0"
            where = (self.vector("ptr"), address), ("i32", "4")
            self.call(name, "void", data, *where, self.mask(only))

    def read(self, result: Node, variable: Variable) -> None:
        self.names[result] = self.let(f"load {self.type(result.kind)}, ptr %{self.slots[variable]}")

    def write(self, variable: Variable, value: Node) -> None:
        name = self.value(value)
        self.lines.append(f"store {self.type(value.kind)} {name}, ptr %{self.slots[variable]}")

    def loop(self, body: list[Statement]) -> None:
        top, end = self.fresh(), self.fresh()
        self.label(top)
        self.exits.append(end)
        self.block(body)
        self.exits.pop()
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
