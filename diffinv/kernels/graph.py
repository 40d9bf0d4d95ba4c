"""Expressions: what one scenario computes, as a graph with shared subexpressions."""

from __future__ import annotations

import functools
import operator
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

# "index" is an integer that all lanes of a block share; the others have one value per lane.
Kind: TypeAlias = Literal["real", "bool", "int", "index"]
Operand: TypeAlias = "Node | float"

_interned: weakref.WeakValueDictionary[tuple[Any, ...], Node] = weakref.WeakValueDictionary()
_FOLDS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "not": operator.not_,
    "detach": lambda value: value,
    "rounded": lambda value: value,
}


class Node:
    """One value. Equal expressions are the same object, so identity is equality.

    With a `length` it is an array, as `arrays/nodes.py` describes.
    """

    __slots__ = ("__weakref__", "args", "kind", "length", "op", "value")

    def __init__(self, op: str, args: tuple[Node, ...], kind: Kind, value: Any = None) -> None:
        self.op, self.args, self.kind, self.value = op, args, kind, value
        self.length: int = value[0] if isinstance(value, tuple) else 0
        if value is None:
            for arg in args:
                self.length = self.length or arg.length

    def __add__(self, other: Operand) -> Node:
        a, b = _alike(self, other)
        return b if a.is_(0) else a if b.is_(0) else apply("add", a, b)

    def __sub__(self, other: Operand) -> Node:
        a, b = _alike(self, other)
        return a if b.is_(0) else -b if a.is_(0) and a.kind == "real" else apply("sub", a, b)

    def __mul__(self, other: Operand) -> Node:
        a, b = _alike(self, other)
        if a.is_(0) or b.is_(1):
            return a
        return b if b.is_(0) or a.is_(1) else apply("mul", a, b)

    def __truediv__(self, other: Operand) -> Node:
        # As a product, so that the reciprocal of a parameter leaves the time loop.
        a, b = _alike(self, other)
        return a * (const(1 / b.value) if b.op == "const" and b.value else apply("recip", b))

    def __neg__(self) -> Node:
        return self.args[0] if self.op == "neg" else apply("neg", self)

    def __radd__(self, other: float) -> Node:
        return const(other, self.kind) + self

    def __rsub__(self, other: float) -> Node:
        return const(other, self.kind) - self

    def __rmul__(self, other: float) -> Node:
        return const(other, self.kind) * self

    def __rtruediv__(self, other: float) -> Node:
        return const(other) / self

    def __abs__(self) -> Node:
        return apply("abs", self)

    def __lt__(self, other: Operand) -> Node:
        return apply("lt", *_alike(self, other), kind="bool")

    def __le__(self, other: Operand) -> Node:
        return apply("le", *_alike(self, other), kind="bool")

    def __gt__(self, other: Operand) -> Node:
        return apply("lt", *reversed(_alike(self, other)), kind="bool")

    def __ge__(self, other: Operand) -> Node:
        return apply("le", *reversed(_alike(self, other)), kind="bool")

    def equals(self, other: Operand) -> Node:
        return apply("eq", *_alike(self, other), kind="bool")

    def __and__(self, other: Node) -> Node:
        if self.is_(False) or other.is_(True):
            return self
        return other if other.is_(False) or self.is_(True) else apply("and", self, other)

    def __or__(self, other: Node) -> Node:
        if self.is_(True) or other.is_(False):
            return self
        return other if other.is_(True) or self.is_(False) else apply("or", self, other)

    def __xor__(self, other: Node) -> Node:
        return apply("xor", self, other)

    def __invert__(self) -> Node:
        return self.args[0] if self.op == "not" else apply("not", self)

    def __bool__(self) -> bool:
        raise TypeError("a traced value has no truth value yet; use where()")

    def is_(self, number: float) -> bool:
        """Whether this is known, now, to be that constant."""
        return self.op == "const" and bool(self.value == number)

    def to(self, kind: Kind) -> Node:
        if kind == self.kind:
            return self
        if self.op == "const":
            return const(self.value, kind)
        if self.kind == "bool":
            return where(self, const(1, kind), const(0, kind))
        return ~self.equals(0) if kind == "bool" else apply("cast", self, kind=kind)


def leaf(kind: Kind = "real") -> Node:
    """A value that is supplied later."""
    return Node("leaf", (), kind)


def const(value: float, kind: Kind = "real") -> Node:
    number = float(value) if kind == "real" else bool(value) if kind == "bool" else int(value)
    return _intern("const", (), kind, number)


def apply(op: str, *args: Node, kind: Kind | None = None) -> Node:
    kind = kind or args[-1].kind
    if op in _FOLDS and all(arg.op == "const" for arg in args):
        return const(_FOLDS[op](*(arg.value for arg in args)), kind)
    return _intern(op, args, kind)


def shaped(op: str, args: Iterable[Node], shape: tuple[Any, ...]) -> Node:
    """An operation on arrays. `shape` begins with the result's length, which is 0 for a scalar."""
    return _intern(op, tuple(args), "real", shape)


def where(condition: Node, yes: Operand, no: Operand) -> Node:
    a, b = _alike(yes, no)
    if a is b or condition.is_(True):
        return a
    return b if condition.is_(False) else apply("where", condition, a, b)


def at_least(value: Node, floor: Operand) -> Node:
    """The larger of the two; a NaN `value` survives."""
    return where(value < floor, floor, value)


def at_most(value: Node, ceiling: Operand) -> Node:
    """The smaller of the two; a NaN `value` survives."""
    return where(value > ceiling, ceiling, value)


def is_nan(value: Node) -> Node:
    return ~value.equals(value)


def truncated(value: Node) -> Node:
    """Rounded towards zero."""
    return where(value < 0, -apply("floor", -value), apply("floor", value))


def total(terms: Iterable[Node]) -> Node:
    return sum(terms, const(0))


def polynomial(coefficients: Sequence[Operand], x: Node) -> Node:
    """Horner's rule, constant term first."""
    result = const(0)
    for coefficient in reversed(coefficients):
        result = result * x + coefficient
    return result


def ordered(
    roots: Iterable[Node],
    stop: Callable[[Node], bool] = lambda _: False,
    operands: Callable[[Node], Sequence[Node]] = operator.attrgetter("args"),
) -> list[Node]:
    """Every node under the roots, arguments first, without entering those that `stop` accepts."""
    seen: set[Node] = set()
    order: list[Node] = []
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            order.append(node)
        elif node not in seen and not stop(node):
            seen.add(node)
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(operands(node)))
    return order


class Function:
    """Outputs in terms of named leaves, to be instantiated on other nodes."""

    def __init__(self, inputs: Mapping[str, Node], outputs: Mapping[str, Node]) -> None:
        self.inputs, self.outputs = dict(inputs), dict(outputs)
        self._order = ordered(self.outputs.values())
        self.size = len(self._order)
        used = set(self._order)
        self.used = [name for name, node in self.inputs.items() if node in used]
        self.reads_other_leaves = sum(node.op == "leaf" for node in used) > len(self.used)

    @functools.cached_property
    def work(self) -> int:
        """About how many operations it takes, where `size` counts each array's once."""
        each = (x.length * x.value.columns if x.op == "product" else x.length for x in self._order)
        return sum(n or 1 for n, node in zip(each, self._order, strict=True) if node.args)

    def __call__(
        self, arguments: Mapping[str, Node], renamed: Mapping[str, str] | None = None
    ) -> dict[str, Node]:
        """The outputs on those arguments, with any `renamed` operations swapped."""
        renamed = renamed or {}
        new = {self.inputs[name]: arguments[name] for name in self.used}
        for node in self._order:
            if node not in new:
                args = tuple(new[arg] for arg in node.args)
                new[node] = _intern(renamed.get(node.op, node.op), args, node.kind, node.value)
        return {name: new[node] for name, node in self.outputs.items()}

    def signature(self) -> tuple[Any, ...]:
        """Equal for two functions exactly when they compute the same thing in the same way."""
        names = {node: name for name, node in self.inputs.items()}
        number = {node: i for i, node in enumerate(self._order)}
        body = tuple(
            (node.op, names.get(node), repr(node.value), *(number[arg] for arg in node.args))
            for node in self._order
        )
        return body, tuple((name, number[node]) for name, node in self.outputs.items())


def _intern(op: str, args: tuple[Node, ...], kind: Kind, value: Any = None) -> Node:
    key = (op, kind, value if value is None else repr(value), *map(id, args))
    node = _interned.get(key)
    if node is None:
        node = _interned.setdefault(key, Node(op, args, kind, value))
    return node


def _alike(a: Operand, b: Operand) -> tuple[Node, Node]:
    kind: Kind = a.kind if isinstance(a, Node) else b.kind if isinstance(b, Node) else "real"
    first, second = (x if isinstance(x, Node) else const(x, kind) for x in (a, b))
    if first.kind != second.kind:
        raise TypeError(f"cannot combine {first.kind} with {second.kind}")
    return first, second
