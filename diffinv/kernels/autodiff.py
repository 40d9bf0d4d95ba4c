"""Reverse-mode derivatives of a graph, with PyTorch's conventions at the kinks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence

from diffinv.kernels.arrays import adjoint
from diffinv.kernels.arrays.nodes import Piece, summed
from diffinv.kernels.graph import Node, apply, const, ordered, truncated, where


def sign(x: Node) -> Node:
    return (x > 0).to("real") - (x < 0).to("real")


def _split(cotangent: Node, wins: Node, tie: Node) -> tuple[Node, Node]:
    half = where(tie, 0.5 * cotangent, cotangent)
    return where(wins | tie, half, 0.0), where(wins, 0.0, half)


def _power(g: Node, y: Node, base: Node, exponent: Node) -> tuple[Node, Node]:
    by_base = where(exponent.equals(0), 0.0, g * exponent * apply("pow", base, exponent - 1))
    flat = base.equals(0) & (exponent >= 0)
    return by_base, g * where(flat, 0.0, y * apply("log", base))


def _angle(g: Node, y: Node, a: Node, b: Node) -> tuple[Node, Node]:
    square = a * a + b * b
    scale = where(square.equals(0), 0.0, 1 / square)
    return g * b * scale, -(g * a) * scale


def _over(a: Node, b: Node) -> Node:
    return apply("div", a, b)


def _length(g: Node, y: Node, *sides: Node) -> tuple[Node, ...]:
    return tuple(g * where(y.equals(0), 0.0, _over(side, y)) for side in sides)


# Each rule maps (cotangent, result, *arguments) to the cotangents of the arguments.
_RULES: dict[str, Callable[..., tuple[Node | None, ...]]] = {
    "add": lambda g, y, a, b: (g, g),
    "sub": lambda g, y, a, b: (g, -g),
    "mul": lambda g, y, a, b: (g * b, g * a),
    "rounded": lambda g, y, a: (g,),
    "single": lambda g, y, a: (g,),
    "with_gradient_of": lambda g, y, value, source: (None, g),
    "div": lambda g, y, a, b: (_over(g, b), -(g * _over(y, b))),
    "fmod": lambda g, y, a, b: (g, -(g * truncated(_over(a, b)))),
    "neg": lambda g, y, a: (-g,),
    "recip": lambda g, y, a: (-(g * y) * y,),
    "sqrt": lambda g, y, a: (0.5 * g / y,),
    "abs": lambda g, y, a: (g * sign(a),),
    "sin": lambda g, y, a: (g * apply("cos", a),),
    "cos": lambda g, y, a: (-(g * apply("sin", a)),),
    "any_sin": lambda g, y, a: (g * apply("any_cos", a),),
    "any_cos": lambda g, y, a: (-(g * apply("any_sin", a)),),
    "tan": lambda g, y, a: (g * (1 + y * y),),
    "sinh": lambda g, y, a: (g * apply("cosh", a),),
    "cosh": lambda g, y, a: (g * apply("sinh", a),),
    "asinh": lambda g, y, a: (g / apply("sqrt", 1 + a * a),),
    "atanh": lambda g, y, a: (g / (1 - a * a),),
    "sigmoid": lambda g, y, a: (g * (1 - y) * y,),
    "decay": lambda g, y, a: (g * apply("exp", a),),
    "exp": lambda g, y, a: (g * y,),
    "expm1": lambda g, y, a: (g * (y + 1),),
    "log": lambda g, y, a: (g / a,),
    "log1p": lambda g, y, a: (g / (1 + a),),
    "tanh": lambda g, y, a: (g * (1 - y * y),),
    "asin": lambda g, y, a: (g / apply("sqrt", 1 - a * a),),
    "acos": lambda g, y, a: (-(g / apply("sqrt", 1 - a * a)),),
    "erf": lambda g, y, a: (g * (2 / math.sqrt(math.pi)) * apply("exp", -(a * a)),),
    "atan2": _angle,
    "hypot": _length,
    "power": lambda g, y, a, n: (g * (n * apply("power", a, n - 1)), None),
    "pow": _power,
    "maximum": lambda g, y, a, b: _split(g, a > b, a.equals(b)),
    "minimum": lambda g, y, a, b: _split(g, a < b, a.equals(b)),
    "where": lambda g, y, c, a, b: (None, where(c, g, 0.0), where(c, 0.0, g)),
}
_FLAT = {"detach", "floor", "round", "cast", "largest", "const", "leaf"}


def vjp(seeds: Iterable[tuple[Node, Node]], inputs: Sequence[Node]) -> list[Node]:
    """The cotangents of `inputs`, which are leaves, given (output, cotangent) pairs."""
    seeds = list(seeds)
    order = ordered(output for output, _ in seeds)
    active = set(inputs)
    for node in order:
        if node.kind == "real" and node.op not in _FLAT and not active.isdisjoint(node.args):
            active.add(node)

    cotangents: dict[Node, Node] = {}
    pieces: dict[Node, list[Piece]] = {}

    def accumulate(node: Node, term: Node | None, offset: int = 0) -> None:
        if term is None or node not in active or term.is_(0):
            return
        if node.length:
            pieces.setdefault(node, []).append((offset, term))
        else:
            term = summed(term) if term.length else term
            cotangents[node] = cotangents[node] + term if node in cotangents else term

    for output, cotangent in seeds:
        accumulate(output, cotangent)
    for node in reversed(order):
        if node in pieces:
            cotangents[node] = adjoint.assembled(node, pieces[node])
        if node in cotangents and node.op in adjoint.OPERATIONS:
            for arg, (offset, term) in adjoint.pulled_back(node, cotangents[node]):
                accumulate(arg, term, offset)
        elif node in cotangents and node.args:
            terms = _RULES[node.op](cotangents[node], node, *node.args)
            for pair in zip(node.args, terms, strict=True):
                accumulate(*pair)
    return [cotangents.get(node, const(0)) for node in inputs]
