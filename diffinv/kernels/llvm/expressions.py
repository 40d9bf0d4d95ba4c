"""Print expressions as LLVM IR with explicit vectors: nothing rests on auto-vectorisation."""

from __future__ import annotations

import contextlib
import struct
from collections.abc import Iterator

from diffinv.kernels.functions import EXPANSIONS
from diffinv.kernels.graph import Kind, Node
from diffinv.kernels.printer import LIBM, Printer, product_in
from diffinv.kernels.program import Program

_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "round": "nearbyint"}
_COMPARISONS = {"lt": ("olt", "slt"), "le": ("ole", "sle"), "eq": ("oeq", "eq")}
_LARGEST_INTERLEAVED = 800  # operations; interleaving more only spills registers


class VectorPrinter(Printer):
    def __init__(self, program: Program, double: bool, lanes: int) -> None:
        super().__init__(program, double, EXPANSIONS)
        self.lanes = lanes
        self.scalars = {"real": "double" if double else "float", "int": "i32", "index": "i64"}
        self.suffixes = {"real": f"v{lanes}f{64 if double else 32}", "int": f"v{lanes}i32"}
        self.bits, self.mantissa, self.bias = ("i64", 52, 1023) if double else ("i32", 23, 127)
        self.wide = self.vector("i64")
        self.declarations: dict[str, None] = {}
        self.routines: dict[str, str] = {}
        self.allocations: list[str] = []

    def vector(self, scalar: str) -> str:
        return f"<{self.lanes} x {scalar}>"

    def type(self, kind: Kind) -> str:
        return "i64" if kind == "index" else self.vector(self.scalars.get(kind, "i1"))

    def let(self, instruction: str) -> str:
        name = f"%{self.fresh()}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def call(self, function: str, result: str, *args: tuple[str, str], flags: str = "") -> str:
        types = ", ".join(kind.split(" align")[0] for kind, _ in args)
        self.declarations[f"declare {result} @{function}({types})"] = None
        text = f"call {flags}{result} @{function}({', '.join(' '.join(arg) for arg in args)})"
        if result != "void":
            return self.let(text)
        self.lines.append(text)
        return ""

    def label(self, name: str) -> None:
        self.lines += [f"br label %{name}", f"{name}:"]

    @contextlib.contextmanager
    def routine(self, name: str, result: str, parameters: str) -> Iterator[None]:
        """What is printed meanwhile becomes a function of its own."""
        outer = self.lines, self.allocations
        self.lines, self.allocations = [], []
        yield
        head = f"define internal {result} @{name}({parameters}) noinline #0 {{"
        self.routines[name] = "\n".join([head, *self.allocations, *self.lines, "}"])
        self.lines, self.allocations = outer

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
        return "0x" + struct.pack(">d", self.rounded(value)).hex().upper()

    def schedule(self, nodes: list[Node]) -> list[Node]:
        """Each as early as it can start, so that independent chains interleave."""
        if len(nodes) > _LARGEST_INTERLEAVED:
            return nodes
        ready: dict[Node, int] = {}
        for node in nodes:
            start = max((ready.get(arg, 0) for arg in self.operands(node)), default=0)
            ready[node] = start + (10 if node.op in ("sqrt", "recip", "div") else 1)
        return sorted(nodes, key=ready.__getitem__)

    def expression(self, node: Node) -> str:
        if node.op == "const":
            return self.literal(node.value, node.kind)
        op, args = node.op, [self.names[arg] for arg in node.args]
        source = node.args[-1].kind
        kind, real = self.type(source), source == "real"
        if terms := product_in(node):
            return self.multiply_add(*(self.signed(*term) for term in terms))
        if op in ("add", "sub", "mul", "div", "and", "or", "xor"):
            return self.let(f"{'f' if real else ''}{op} {kind} {args[0]}, {args[1]}")
        if op in _COMPARISONS:
            test = f"fcmp {_COMPARISONS[op][0]}" if real else f"icmp {_COMPARISONS[op][1]}"
            result = self.let(f"{test} {kind} {args[0]}, {args[1]}")
            return self.splat(result, "i1") if source == "index" else result
        if op in _INTRINSICS:
            name = f"llvm.{_INTRINSICS[op]}.{self.suffixes['real']}"
            return self.call(name, kind, (kind, args[0]))
        if op in LIBM:
            return self.lane_by_lane(op, args)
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
            case "far_sin" | "far_cos":
                return self.seldom(op[4:], *node.args)
            case "cast":
                return self.cast(args[0], source, node.kind)
            case "exp2_whole":
                return self.from_bits(self.shifted(args[0], self.mantissa, self.bias))
            case "log2_whole":
                return self.exponent(args[0])
            case "flip_if_odd":
                sign = self.shifted(args[0], int(self.bits[1:]) - 1, 2.0 ** (self.mantissa - 1))
                bits = self.let(f"bitcast {kind} {args[1]} to {self.vector(self.bits)}")
                return self.from_bits(self.let(f"xor {self.vector(self.bits)} {bits}, {sign}"))
        raise NotImplementedError(op)

    def multiply_add(self, *operands: str) -> str:
        kind, name = self.type("real"), f"llvm.fmuladd.{self.suffixes['real']}"
        return self.call(name, kind, *((kind, operand) for operand in operands))

    def signed(self, node: Node, negated: bool) -> str:
        name = self.names[node]
        return self.let(f"fneg {self.type('real')} {name}") if negated else name

    def lane_by_lane(self, function: str, args: list[str]) -> str:
        scalar, kind, result = self.scalars["real"], self.type("real"), "poison"
        function += "" if self.double else "f"
        for lane in range(self.lanes):
            values = [(scalar, self.let(f"extractelement {kind} {a}, i64 {lane}")) for a in args]
            value = self.call(function, scalar, *values)
            result = self.let(f"insertelement {kind} {result}, {scalar} {value}, i64 {lane}")
        return result

    def seldom(self, function: str, needed: Node, x: Node, otherwise: Node) -> str:
        """The C library's function in the lanes that need it, behind a seldom-taken branch."""
        kind, mask, usual = self.type("real"), self.type("bool"), self.names[otherwise]
        before, slow, after = self.fresh(), self.fresh(), self.fresh()
        self.label(before)
        taken = self.call("llvm.expect.i1", "i1", ("i1", self.any(needed)), ("i1", "false"))
        self.lines += [f"br i1 {taken}, label %{slow}, label %{after}", f"{slow}:"]
        # Out of line, which keeps the calls for each lane out of every place that may need them.
        name = f"{function}.lanes"
        if name not in self.routines:
            with self.routine(name, kind, f"{kind} %x"):
                self.lines.append(f"ret {kind} {self.lane_by_lane(function, ['%x'])}")
        exact = self.let(f"call {kind} @{name}({kind} {self.names[x]})")
        mixed = self.let(f"select {mask} {self.names[needed]}, {kind} {exact}, {kind} {usual}")
        self.label(after)
        return self.let(f"phi {kind} [{usual}, %{before}], [{mixed}, %{slow}]")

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

    def exponent(self, positive: str) -> str:
        """As a real. It is moved to the last bits of 2^mantissa, which is then taken away."""
        real, bits, coarse = self.type("real"), self.vector(self.bits), 2.0**self.mantissa
        field = self.let(f"bitcast {real} {positive} to {bits}")
        field = self.let(f"lshr {bits} {field}, {self.splat(str(self.mantissa), self.bits)}")
        leading = self.splat(str((self.bias + self.mantissa) << self.mantissa), self.bits)
        joined = self.from_bits(self.let(f"or {bits} {field}, {leading}"))
        return self.let(f"fsub {real} {joined}, {self.literal(coarse + self.bias, 'real')}")

    def from_bits(self, bits: str) -> str:
        return self.let(f"bitcast {self.vector(self.bits)} {bits} to {self.type('real')}")

    def any(self, condition: Node) -> str:
        name = f"llvm.vector.reduce.or.v{self.lanes}i1"
        return self.call(name, "i1", (self.type("bool"), self.value(condition)))
