"""Print a program as a C function of one scenario."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Iterator

from diffinv.kernels.arrays.loops import ARENA, Loops
from diffinv.kernels.functions import EXPANSIONS
from diffinv.kernels.graph import Kind, Node, apply, where
from diffinv.kernels.printer import LIBM, Printer, product_in
from diffinv.kernels.program import Buffer, Program, Statement, Variable

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}
_INFIX |= {"lt": "<", "le": "<=", "eq": "=="}
_CALLS = {name: name for name in (*LIBM, "sqrt", "floor", "sin", "cos", "exp", "expm1", "tanh")}
_CALLS |= {"abs": "fabs", "round": "rint", "small_sin": "sin", "small_cos": "cos"}
_CALLS["log2_whole"] = "logb"
_DEFINITION = re.compile(r"\s*const [\w ]+ (v\d+) = ")


def _flip_if_odd(whole: Node, value: Node, double: bool) -> Node:
    return where(0.5 * whole > apply("floor", 0.5 * whole), -value, value)


class CPrinter(Printer):
    """C99 that needs only <math.h>. Each buffer is a plain array, indexed by row.

    With `exact`, it rounds as the CPU kernels do, provided that the compiler fuses nothing itself.
    Without, it leaves sines and the like to <math.h> and calls no `fma`, which small processors
    would have to emulate.
    """

    def __init__(self, program: Program, double: bool, exact: bool = False) -> None:
        expansions = EXPANSIONS | {"flip_if_odd": _flip_if_odd}
        if not exact:
            expansions = {op: rule for op, rule in expansions.items() if op not in _CALLS}
        program = Loops(program).program if program.has_arrays else program
        super().__init__(program, double, expansions)
        self.exact, self.depth = exact, 0
        self.real, self.suffix = ("double", "") if double else ("float", "f")
        self.types = {"real": self.real, "int": "int", "bool": "int", "index": "long long"}
        self.buffers = {buffer: f"b{i}" for i, buffer in enumerate(program.buffers.values())}
        self.integers = {node: f"n{i}" for i, node in enumerate(program.integers.values())}
        self.names.update(self.integers)

    def function(self, name: str) -> str:
        """A static function of the program's integers and then its buffers, in their order.

        Its arrays, which are a few layers' worth, lie on the stack.
        """
        parameters = [f"long long {n}" for n in self.integers.values()]
        parameters += (self.pointer(buffer) for buffer in self.buffers if buffer != ARENA)
        with self.braced(f"static void {name}({', '.join(parameters) or 'void'})"):
            if ARENA in self.buffers:
                self.line(f"{self.real} {self.buffers[ARENA]}[{self.program.sizes[ARENA.name]}];")
            for parameter in (*self.integers.values(), *self.buffers.values()):
                self.line(f"(void) {parameter};")
            self.scenario()
        return self.text()

    def scenario(self) -> None:
        for variable, slot in self.slots.items():
            self.line(f"{self.types[variable.kind]} {slot} = 0;")
        self.block(self.program.body)

    def pointer(self, buffer: Buffer) -> str:
        qualifier = "" if buffer.name in self.program.written else "const "
        return f"{qualifier}{self.types[buffer.kind]} *{self.buffers[buffer]}"

    def text(self) -> str:
        """The lines, less the values that nothing reads, of which a compiler would warn."""
        kept: list[str] = []
        read: set[str] = set()
        for line in reversed(self.lines):
            defined = _DEFINITION.match(line)
            if not defined or defined[1] in read:
                read.update(re.findall(r"\bv\d+", line))
                kept.append(line)
        return "\n".join(reversed(kept)) + "\n"

    def line(self, text: str) -> None:
        self.lines.append("    " * self.depth + text)

    @contextlib.contextmanager
    def braced(self, head: str) -> Iterator[None]:
        self.line(f"{head} {{")
        self.depth += 1
        yield
        self.depth -= 1
        self.line("}")

    def let(self, kind: Kind, text: str) -> str:
        name = self.fresh()
        self.line(f"const {self.types[kind]} {name} = {text};")
        return name

    def literal(self, value: float, kind: Kind) -> str:
        """Typed, because a bare one would drag float32 arithmetic up to float64."""
        if kind != "real":
            text = str(int(value))
        elif math.isfinite(number := self.rounded(float(value))):
            text = f"{number!r}" if self.double else f"{number:#.9g}f"
        else:
            name = "NAN" if math.isnan(number) else "INFINITY" if number > 0 else "-INFINITY"
            return f"(({self.real}) {name})"
        return f"({text})" if text[0] == "-" else text

    def expression(self, node: Node) -> str:
        if node.op == "const":
            return self.literal(node.value, node.kind)
        return self.let(node.kind, self.operation(node, [self.names[arg] for arg in node.args]))

    def operation(self, node: Node, args: list[str]) -> str:
        if self.exact and (terms := product_in(node)):
            operands = ("-" * negated + self.names[term] for term, negated in terms)
            return f"fma{self.suffix}({', '.join(operands)})"
        if node.op in _INFIX:
            return f" {_INFIX[node.op]} ".join(args)
        match node.op:
            case "neg":
                return f"-{args[0]}"
            case "not":
                return f"!{args[0]}"
            case "recip":
                return f"1 / {args[0]}"
            case "where":
                return "{} ? {} : {}".format(*args)
            case "far_sin" | "far_cos":
                return f"{args[0]} ? {node.op[4:]}{self.suffix}({args[1]}) : {args[2]}"
            case "cast" if node.args[0].kind == "real":
                # Beyond an int's range, and for NaN, C leaves the cast undefined.
                inside = f"fabs{self.suffix}({args[0]}) < {self.literal(2.0**31, 'real')}"
                return f"{inside} ? (int) {args[0]} : 0"
            case "cast":
                return f"({self.types[node.kind]}) {args[0]}"
            case "exp2_whole":
                whole = f"{args[0]} == {args[0]} ? (int) {args[0]} : 0"
                return f"ldexp{self.suffix}({self.literal(1.0, 'real')}, {whole})"
        return f"{_CALLS[node.op]}{self.suffix}({', '.join(args)})"

    def element(self, buffer: Buffer, row: str) -> str:
        return f"{self.buffers[buffer]}[{row}]"

    def load(self, result: Node, buffer: Buffer, row: Node, only: Node | None) -> None:
        element = self.element(buffer, self.value(row))
        masked = element if only is None else f"{self.value(only)} ? {element} : 0"
        self.names[result] = self.let(buffer.kind, masked)

    def store(self, buffer: Buffer, row: Node, value: Node, only: Node | None) -> None:
        assignment = f"{self.element(buffer, self.value(row))} = {self.value(value)};"
        self.line(assignment if only is None else f"if ({self.value(only)}) {assignment}")

    def add_to(self, buffer: Buffer, row: Node, value: Node) -> None:
        self.line(f"{self.element(buffer, self.value(row))} += {self.value(value)};")

    def read(self, result: Node, variable: Variable) -> None:
        self.names[result] = self.let(result.kind, self.slots[variable])

    def write(self, variable: Variable, value: Node) -> None:
        self.line(f"{self.slots[variable]} = {self.value(value)};")

    def loop(self, body: list[Statement]) -> None:
        with self.braced("for (;;)"):
            self.block(body)

    def shortcut(self, body: list[Statement]) -> None:
        """Left out: on CUDA a second copy of the work spills registers."""

    @contextlib.contextmanager
    def counting(self, start: str, stop: str, step: int) -> Iterator[str]:
        i, test = self.fresh(), "<" if step > 0 else ">"
        with self.braced(f"for (long long {i} = {start}; {i} {test} {stop}; {i} += {step})"):
            yield i

    def continue_while(self, condition: Node) -> None:
        self.line(f"if (!{self.value(condition)}) break;")

    def leave_if(self, condition: Node) -> None:
        self.line(f"if ({self.value(condition)}) break;")

    def if_any(self, condition: Node, body: list[Statement]) -> None:
        with self.braced(f"if ({self.value(condition)})"):
            self.block(body)
