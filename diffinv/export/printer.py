"""Print a program as C that a person can read: named values, and whole expressions."""

from __future__ import annotations

import contextlib
import re
import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from diffinv.export.text import WIDTH, Identifiers, comment, words_in
from diffinv.kernels.arrays.loops import ARENA
from diffinv.kernels.c.printer import CPrinter
from diffinv.kernels.graph import Kind, Node, apply, const, is_nan, ordered, where
from diffinv.kernels.program import Buffer, Program, Statement, Variable

_CHOICE, _LOGIC, _COMPARISON, _SUM, _PRODUCT, _UNARY, _ATOM = range(7)  # how tightly each binds
_INFIX = {
    **{op: (sign, _LOGIC) for op, sign in [("or", "||"), ("and", "&&"), ("xor", "^")]},
    **{op: (sign, _COMPARISON) for op, sign in [("lt", "<"), ("le", "<="), ("eq", "==")]},
    **{op: (sign, _SUM) for op, sign in [("add", "+"), ("sub", "-")]},
    **{op: (sign, _PRODUCT) for op, sign in [("mul", "*"), ("div", "/")]},
}
_COUNTED = {"add": "add", "sub": "add", "mul": "multiply", "div": "divide", "recip": "divide"}
_COUNTED |= dict.fromkeys(["lt", "le", "eq", "maximum", "minimum"], "compare")
_FREE = {"neg", "abs", "not", "and", "or", "xor", "where", "cast"}
_LIBM = {op: op for op in ("tan", "acos", "sinh", "cosh", "asinh", "atanh", "hypot")}
_LIBM |= {"any_sin": "sin", "any_cos": "cos"}
_OPPOSITE = {"add": "sub", "sub": "add"}
_LONGEST = 120  # characters of an expression that is written into another
HELPERS = {"maximum": ("max", ">"), "minimum": ("min", "<")}


class _Code(str):
    """An expression, and how tightly it binds."""

    binding = _ATOM


def _code(text: str, binding: int) -> _Code:
    code = _Code(text)
    code.binding = binding
    return code


def _bound(code: str, binding: int) -> str:
    return code if getattr(code, "binding", _ATOM) >= binding else f"({code})"


def number(value: float, double: bool) -> str:
    """The shortest literal that reads back as that finite value."""
    return repr(float(value)) if double else f"{np.float32(value)!s}f"


class ReadablePrinter(CPrinter):
    """The body of one function. Besides the usual statements it prints `assign` and `comment`.

    Args:
        given: The C expression for each leaf and, by its name, each buffer.
        constants: The leaves that the compiler knows.
        labels: What to call some of the values.
    """

    def __init__(
        self,
        program: Program,
        double: bool,
        prefix: str,
        identifiers: Identifiers,
        given: Mapping[Node | str, str],
        constants: set[Node],
        labels: dict[Node, str],
    ) -> None:
        super().__init__(program, double)
        self.prefix, self.identifiers, self.depth = prefix, identifiers, 1
        self._expansions = {
            op: rule for op, rule in self._expansions.items() if op not in HELPERS | _LIBM
        }
        self.labels = {self.expanded(node): name for node, name in reversed(labels.items())}
        self.types["index"] = "int"
        self.names.update({leaf: text for leaf, text in given.items() if isinstance(leaf, Node)})
        self.buffers = {x: "work" if x == ARENA else given[x.name] for x in self.buffers}
        self.slots = {}
        self.operations: Counter[str] = Counter()
        self._passes = 1

        roots = [self.expanded(node) for node in _values_in(self.program.body)]
        self._constants = set(constants)
        for node in ordered(roots, operands=self.arguments):
            args = self.arguments(node)
            if node.op == "const" or (args and self._constants.issuperset(args)):
                self._constants.add(node)
        printed = ordered(roots, operands=self.operands)
        self._uses = Counter([*roots, *(x for node in printed for x in self.operands(node))])

    def body(self) -> str:
        """Without the values that nothing reads, of which a compiler would warn."""
        if ARENA in self.buffers:
            size = self.program.sizes[ARENA.name]
            self.line(f"{self.real} work[{size}]; {comment('the values of the layers')}")
        self.block(self.program.body)
        kept: list[str] = []
        read: set[str] = set()
        for line in reversed(self.lines):
            defined = re.match(r" *const \w+ (\w+) =", line)
            if not defined or defined[1] in read:
                read |= words_in(line)
                kept.append(line)
        return "\n".join(reversed(kept)).strip("\n")

    def expanded(self, node: Node) -> Node:
        while node.op in self._expansions:
            (node,) = super().operands(node)
        return node

    def arguments(self, node: Node) -> tuple[Node, ...]:
        return tuple(map(self.expanded, node.args))

    def value(self, root: Node) -> str:
        return super().value(self.expanded(root))

    def form(self, node: Node) -> Node:
        """The operation as a person would write it, which the graph has taken apart."""
        if node.op == "mul" and (last := self.expanded(node.args[1])).op == "recip":
            return node if last in self._constants else apply("div", node.args[0], *last.args)
        if node.op in _OPPOSITE and (positive := self.unsigned(node.args[1])) is not None:
            return apply(_OPPOSITE[node.op], node.args[0], positive)
        if node.op == "add" and (positive := self.unsigned(node.args[0])) is not None:
            return apply("sub", node.args[1], positive)
        if node.op == "where" and node.kind == "real":
            condition, bound, x = node.args
            for square in condition.args[:1] if condition.op == "le" and bound.is_(0) else ():
                if x is apply("sqrt", where(square <= 0, 1.0, square)):
                    return apply("sqrt", apply("maximum", square, const(0)))
            for op, beyond in (("maximum", x < bound), ("minimum", x > bound)):
                if node is where(beyond | is_nan(bound), bound, x):
                    return apply(op, x, bound)
        return node

    def unsigned(self, node: Node) -> Node | None:
        """Of a product with one negated factor, the opposite."""
        if node.op != "mul" or node in self.labels or [x.op for x in node.args].count("neg") != 1:
            return None
        return apply("mul", *(-x if x.op == "neg" else x for x in node.args))

    def operands(self, node: Node) -> tuple[Node, ...]:
        return self.arguments(self.form(node))

    def expression(self, node: Node) -> str:
        if node.op == "const":
            return self.literal(node.value, node.kind)
        form = self.form(node)
        op, args = form.op, self.arguments(form)
        code = self.written(form, [self.names[arg] for arg in args])
        constant = node in self._constants or self._constants.issuperset(args)
        if not constant and args[0].kind == "real" and op not in _FREE:
            self.operations[(_COUNTED | _LIBM).get(op, op)] += self._passes
        trivial = node.kind == "index" or ((constant or op == "neg") and len(code) < 32)
        if node in self.labels:
            return self.let(node.kind, code, self.labels[node])
        if trivial or (self._uses[node] <= 1 and len(code) < _LONGEST):
            return code
        return self.let(node.kind, code)

    def written(self, node: Node, args: list[str]) -> str:
        if node.kind == "index" and node.op == "add" and "0" in args:
            return args[args[0] == "0"]
        if (op := node.op) in _INFIX:
            sign, binding = _INFIX[op]
            # Floating point is not associative, and compilers want logic in parentheses.
            left, right = (binding, binding + 1) if binding >= _SUM else (_SUM, _SUM)
            if op in ("and", "or"):
                left = right = _COMPARISON
            elif node.args[0].kind == "bool":
                left = right = _ATOM
            return _code(f"{_bound(args[0], left)} {sign} {_bound(args[1], right)}", binding)
        match op:
            case "neg" | "not":
                return _code(("-" if op == "neg" else "!") + _bound(args[0], _ATOM), _UNARY)
            case "recip":
                return _code(f"1 / {_bound(args[0], _UNARY)}", _PRODUCT)
            case "where":
                return _code("{} ? {} : {}".format(*(_bound(x, _LOGIC) for x in args)), _CHOICE)
            case _ if op in _LIBM:
                return f"{_LIBM[op]}{self.suffix}({', '.join(args)})"
            case "maximum" | "minimum":
                return f"{self.prefix}_{HELPERS[op][0]}({args[0]}, {args[1]})"
        text = self.operation(node, args)
        if text.endswith(f"({', '.join(args)})") and text.partition("(")[0].isidentifier():
            return text
        return _code(self.operation(node, [_bound(x, _ATOM) for x in args]), _CHOICE)

    def literal(self, value: float, kind: Kind) -> str:
        if kind != "real" or not np.isfinite(self.rounded(value)):
            return super().literal(value, kind)
        text = number(value, self.double)
        return _code(text, _UNARY if text[0] == "-" else _ATOM)

    def let(self, kind: Kind, text: str, wish: str = "") -> str:
        name = self.identifiers.new(wish or self.fresh())
        self.line(f"const {self.types[kind]} {name} = {text};")
        return name

    def line(self, text: str) -> None:
        indent = "    " * self.depth
        wrapper = textwrap.TextWrapper(WIDTH, indent, indent + "    ", break_long_words=False)
        wrapper.break_on_hyphens = False
        self.lines.append(wrapper.fill(text))

    def comment(self, text: str) -> None:
        self.lines.append("")
        self.line(comment(text))

    def assign(self, target: str, value: Node) -> None:
        self.line(f"{target} = {self.value(value)};")

    def load(self, result: Node, buffer: Buffer, row: Node, only: Node | None) -> None:
        if buffer.name in self.program.written:
            super().load(result, buffer, row, only)
        else:
            self.names[result] = self.element(buffer, self.value(row))

    def read(self, result: Node, variable: Variable) -> None:
        self.names[result] = self.slots[variable]  # a sum is used before it is added to again

    def write(self, variable: Variable, value: Node) -> None:
        text, new = self.value(value), variable not in self.slots
        if new:
            self.slots[variable] = self.identifiers.new("sum")
        self.line(f"{self.types[variable.kind]} " * new + f"{self.slots[variable]} = {text};")

    @contextlib.contextmanager
    def counting(self, start: str, stop: str, step: int) -> Iterator[str]:
        i, outside = self.identifiers.new("k"), self._passes
        self._passes *= len(range(int(start), int(stop), step))
        advance = f"{i}++" if step == 1 else f"{i} += {step}"
        with self.braced(f"for (int {i} = {start}; {i} < {stop}; {advance})"):
            yield i
        self._passes = outside


def _values_in(statements: list[Statement]) -> Iterator[Node]:
    for _, *operands in statements:
        for operand in operands:
            if isinstance(operand, Node):
                yield operand
            elif isinstance(operand, list):
                yield from _values_in(operand)
