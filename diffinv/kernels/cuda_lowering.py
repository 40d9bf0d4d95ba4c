"""Turn the printed `work` function into LLVM instructions, for Numba to take as an intrinsic.

Numba's own front end takes time that grows with the square of a function's length: many minutes
for a small network's gradient. The printed source uses so little of Python that one pass will do.
"""

from __future__ import annotations

import ast
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

# It emits the call of an operation: (builder, name, arguments) to the result.
Routine = Callable[[Any, str, list[Any]], Any]

_TYPES = {
    np.float64: ir.DoubleType(),
    np.float32: ir.FloatType(),
    np.int64: ir.IntType(64),
    np.int32: ir.IntType(32),
    int: ir.IntType(64),
    bool: ir.IntType(1),
}
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul"}
_ARITHMETIC |= {ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Eq: "=="}


def lower(
    builder: Any, source: str, names: Mapping[str, Any], arguments: Sequence[Any], routine: Routine
) -> None:
    """Emit `work(thread, threads, parameters)`. `names` are the source's globals."""
    work = next(s for s in ast.parse(source).body if isinstance(s, ast.FunctionDef))
    _Lowering(builder, work, names, routine).function(*arguments)


class _Lowering:
    def __init__(
        self, builder: Any, work: ast.FunctionDef, names: Mapping[str, Any], routine: Routine
    ) -> None:
        self.builder, self.work, self.names, self.routine = builder, work, names, routine
        self.assignments = Counter(
            node.id
            for node in ast.walk(work)
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        )
        self.values: dict[str, Any] = {}
        self.slots: dict[str, Any] = {}  # for the names that are assigned more than once
        self.exits: list[Any] = []

    def function(self, thread: Any, threads: Any, parameters: Any) -> None:
        unpacking, *body = self.work.body
        self.values["thread"] = self.converted(thread, _TYPES[int])
        self.values["threads"] = self.converted(threads, _TYPES[int])
        for i, name in enumerate(unpacking.targets[0].elts):  # type: ignore[attr-defined]
            self.values[name.id] = self.builder.extract_value(parameters, i)
        self.block(body)

    def block(self, statements: list[ast.stmt]) -> None:
        builder = self.builder
        for statement in statements:
            match statement:
                case ast.Assign([ast.Name(name)], value):
                    self.assign(name, self.value(value))
                case ast.Assign([ast.Subscript() as element], value):
                    builder.store(self.value(value), self.address(element))
                case ast.If(test, body, []):
                    with builder.if_then(self.value(test)):
                        self.block(body)
                case ast.While(test, body, []):
                    top, inside, end = (builder.append_basic_block() for _ in range(3))
                    builder.branch(top)
                    builder.position_at_end(top)
                    builder.cbranch(self.value(test), inside, end)
                    builder.position_at_end(inside)
                    self.exits.append(end)
                    self.block(body)
                    builder.branch(top)
                    builder.position_at_end(self.exits.pop())
                case ast.Break():
                    builder.branch(self.exits[-1])
                case ast.Pass():
                    pass
                case _:
                    raise NotImplementedError(ast.unparse(statement))

    def assign(self, name: str, value: Any) -> None:
        if self.assignments[name] == 1:
            self.values[name] = value
            return
        if name not in self.slots:
            with self.builder.goto_entry_block():
                self.slots[name] = self.builder.alloca(value.type)
        self.builder.store(value, self.slots[name])

    def address(self, element: ast.Subscript) -> Any:
        return self.builder.gep(self.value(element.value), [self.value(element.slice)])

    def value(self, expression: ast.expr) -> Any:
        builder = self.builder
        match expression:
            case ast.Name(name) if name in self.slots:
                return builder.load(self.slots[name])
            case ast.Name(name):
                return self.values.get(name) or _constant(self.names[name])
            case ast.Constant(number):
                return _constant(number)
            case ast.Subscript():
                return builder.load(self.address(expression))
            case ast.UnaryOp(ast.Not(), operand):
                return builder.not_(self.value(operand))
            case ast.UnaryOp(ast.USub(), operand):
                x = self.value(operand)
                return builder.fsub(x.type(-0.0), x) if _is_real(x.type) else builder.neg(x)
            case ast.BinOp(left, op, right):
                a, b = self.alike(left, right)
                return getattr(builder, "f" * _is_real(a.type) + _ARITHMETIC[type(op)])(a, b)
            case ast.Compare(left, [comparison], [right]):
                a, b = self.alike(left, right)
                compare = builder.fcmp_ordered if _is_real(a.type) else builder.icmp_signed
                return compare(_COMPARISONS[type(comparison)], a, b)
            case ast.Call(ast.Name("real" | "int32" | "int64" as kind), [operand]):
                return self.converted(self.value(operand), _TYPES[self.names[kind]])
            case ast.Call(ast.Name("where"), operands):
                return builder.select(*map(self.value, operands))
            case ast.Call(ast.Name(name), operands):
                return self.routine(builder, name, [self.value(x) for x in operands])
        raise NotImplementedError(ast.unparse(expression))

    def alike(self, left: ast.expr, right: ast.expr) -> tuple[Any, Any]:
        a, b = self.value(left), self.value(right)
        if a.type == b.type:
            return a, b
        return self.converted(a, _TYPES[int]), self.converted(b, _TYPES[int])

    def converted(self, x: Any, target: Any) -> Any:
        """The source converts only integers; it calls `truncate` on a real first."""
        if x.type == target:
            return x
        if _is_real(target):
            return self.builder.sitofp(x, target)
        return (self.builder.sext if x.type.width < target.width else self.builder.trunc)(x, target)


def _is_real(kind: Any) -> bool:
    return not isinstance(kind, ir.IntType)


def _constant(number: Any) -> Any:
    kind = _TYPES[type(number)]
    return kind(float(number) if _is_real(kind) else int(number))
