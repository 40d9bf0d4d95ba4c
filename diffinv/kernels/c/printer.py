"""Print a program as Python source for numba-cuda, with a thread for each scenario.

The kernel takes one tuple: the number of scenarios, the program's integers, then the pointer, row
stride and lane stride of each buffer. Its arithmetic goes through names that the caller supplies,
so that one source serves both the compiler and the simulator.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from diffinv.kernels.functions import EXPANSIONS
from diffinv.kernels.graph import Node, apply, where
from diffinv.kernels.printer import Printer
from diffinv.kernels.program import Buffer, Program, Statement, Variable

_TYPES = {"real": "real", "int": "int32", "index": "int64", "bool": "bool"}
_INFIX = {"add": "+", "sub": "-", "mul": "*", "and": "&", "or": "|", "xor": "^"}
_INFIX |= {"lt": "<", "le": "<=", "eq": "=="}


def _flip_if_odd(whole: Node, value: Node, double: bool) -> Node:
    return where(0.5 * whole > apply("floor", 0.5 * whole), -value, value)


class CUDAPrinter(Printer):
    def __init__(self, program: Program, double: bool) -> None:
        super().__init__(program, double, EXPANSIONS | {"flip_if_odd": _flip_if_odd})
        self.buffers = {buffer: f"b{i}" for i, buffer in enumerate(program.buffers.values())}
        self.constants: dict[str, str] = {}
        self.depth = 0

    def module(self) -> str:
        integers = {node: f"n{i}" for i, node in enumerate(self.program.integers.values())}
        self.names.update(integers)
        parameters = ["count", *integers.values()]
        for name in self.buffers.values():
            parameters += (name, f"{name}_row", f"{name}_lane")
        with self.indented("def work(thread, threads, parameters):"):
            self.line(f"{', '.join(parameters)}, = parameters")
            self.line("scenario = thread")
            # Each thread takes every so-manyth scenario, and reuses its scratch rows.
            with self.indented("while scenario < count:"):
                self.block(self.program.body)
                self.line("scenario = scenario + threads")
        with self.indented("def kernel(parameters):"):
            self.line("work(cuda.grid(1), cuda.gridsize(1), parameters)")
        constants = [f"{name} = {text}" for text, name in self.constants.items()]
        return "\n".join([*constants, *self.lines, ""])

    def line(self, text: str) -> None:
        self.lines.append("    " * self.depth + text)

    @contextlib.contextmanager
    def indented(self, head: str) -> Iterator[None]:
        self.line(head)
        self.depth += 1
        before = len(self.lines)
        yield
        if len(self.lines) == before:
            self.line("pass")
        self.depth -= 1

    def let(self, text: str) -> str:
        name = self.fresh()
        self.line(f"{name} = {text}")
        return name

    def constant(self, text: str) -> str:
        """A typed global: a bare literal would drag float32 arithmetic up to float64."""
        return self.constants.setdefault(text, f"c{len(self.constants)}")

    def expression(self, node: Node) -> str:
        if node.op == "const":
            value = repr(str(node.value)) if node.kind == "real" else node.value
            return self.constant(f"{_TYPES[node.kind]}({value})")
        return self.let(self.operation(node, [self.names[arg] for arg in node.args]))

    def operation(self, node: Node, args: list[str]) -> str:
        op, real = node.op, node.args[-1].kind == "real"
        # Products are fused here, by the shape of the expression alone; the compiler may not
        # fuse `mul`. So the backward kernel retraces the forward one bit for bit.
        if real and op in ("add", "sub") and any(arg.op == "mul" for arg in node.args):
            first, second = node.args
            product, other = (second, first) if second.op == "mul" else (first, second)
            operands = [*(self.names[arg] for arg in product.args), self.names[other]]
            if op == "sub":
                negated = 0 if product is second else 2
                operands[negated] = f"-{operands[negated]}"
            return f"fma({', '.join(operands)})"
        if op in _INFIX and not (real and op == "mul"):
            text = f" {_INFIX[op]} ".join(args)
            return f"int32({text})" if node.kind == "int" else text
        match op:
            case "neg":
                return f"-{args[0]}"
            case "not":
                return f"not {args[0]}"
            case "cast":
                return f"{_TYPES[node.kind]}({f'truncate({args[0]})' if real else args[0]})"
            case "exp2_whole":
                return f"ldexp({self.constant('real(1)')}, truncate({args[0]}))"
        return f"{op}({', '.join(args)})"

    def element(self, buffer: Buffer, row: Node) -> str:
        name = self.buffers[buffer]
        lane = {"lanes": "scenario", "scratch": "thread"}.get(buffer.layout)
        terms = [] if row.is_(0) else [f"{self.value(row)} * {name}_row"]
        terms += [f"{lane} * {name}_lane"] if lane else []
        return f"{name}[{' + '.join(terms) or 0}]"

    def masked(self, only: Node | None) -> contextlib.AbstractContextManager[None]:
        return (
            contextlib.nullcontext() if only is None else self.indented(f"if {self.value(only)}:")
        )

    def load(self, result: Node, buffer: Buffer, row: Node, only: Node | None) -> None:
        element, kind = self.element(buffer, row), _TYPES[buffer.kind]
        name = self.fresh() if only is None else self.let(self.constant(f"{kind}(0)"))
        with self.masked(only):
            self.line(f"{name} = {kind}({element})")
        self.names[result] = name

    def store(self, buffer: Buffer, row: Node, value: Node, only: Node | None) -> None:
        assignment = f"{self.element(buffer, row)} = {self.value(value)}"
        with self.masked(only):
            self.line(assignment)

    def read(self, result: Node, variable: Variable) -> None:
        self.names[result] = self.let(self.slots[variable])

    def write(self, variable: Variable, value: Node) -> None:
        self.line(f"{self.slots[variable]} = {self.value(value)}")

    def loop(self, body: list[Statement]) -> None:
        with self.indented("while True:"):
            self.block(body)

    def continue_while(self, condition: Node) -> None:
        self.line(f"if not {self.value(condition)}: break")

    def leave_if(self, condition: Node) -> None:
        self.line(f"if {self.value(condition)}: break")

    def if_any(self, condition: Node, body: list[Statement]) -> None:
        with self.masked(condition):
            self.block(body)
