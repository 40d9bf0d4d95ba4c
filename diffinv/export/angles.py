"""Find the states that are angles, and keep them within a turn.

Off the nominal frequency a controller's angle grows for ever, and its last digits go. Whole turns
may be taken off a state if the graph shows that nothing else would change.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping

from diffinv.kernels.graph import Node, ordered, where

_WAVES = ("sin", "cos", "any_sin", "any_cos", "tan")
_ALIKE = ("maximum", "minimum", "where", "lt", "le", "eq")  # their operands must shift together


def wrapped(after: Mapping[Node, Node], outputs: Iterable[Node]) -> dict[Node, Node | None]:
    """For each angle among the states its next value, wrapped; or None if it cannot be.

    `after` gives each state's next value.
    """
    outputs = list(outputs)
    nodes = ordered([*after.values(), *outputs])
    differences = [set(x.args) for x in nodes if x.op == "sub" and set(x.args) <= after.keys()]

    def changes_nothing(group: set[Node], turn: float) -> bool:
        shift = _shifts(nodes, group, turn)
        kept = all(_same(shift[new], turn * (old in group)) for old, new in after.items())
        return kept and all(shift[x] == 0 for x in outputs)

    found: dict[Node, Node | None] = {}
    for state in filter(_directly_read([x.args[0] for x in nodes if x.op in _WAVES]), after):
        if found.get(state) is not None or (new := after[state]) is state:
            continue
        partners = {state}
        for _ in differences:
            partners = partners.union(*(pair for pair in differences if pair & partners))
        trials = ((x, turn) for x in ({state}, partners) for turn in (math.tau, _turn(nodes, x)))
        if passed := next((trial for trial in trials if changes_nothing(*trial)), None):
            group, turn = passed
            excess = where(new > turn / 2, turn, where(new < -turn / 2, -turn, 0.0))
            found |= {member: after[member] - excess for member in group}
        elif new.op == "add" and new.args[0] is state and not _directly_read([new.args[1]])(state):
            found[state] = None  # nothing pulls it back
    return found


def _directly_read(roots: list[Node]) -> Callable[[Node], bool]:
    """Whether the roots read a node other than through a sine or cosine."""
    return set(ordered(roots, lambda node: node.op in _WAVES)).__contains__


def _turn(nodes: list[Node], group: set[Node]) -> float:
    """How much of these states makes a whole turn of the slowest wave that they drive."""
    shift = _shifts(nodes, group, 1.0)
    speeds = [abs(shift[x.args[0]]) for x in nodes if x.op in _WAVES]
    return math.tau / min((speed for speed in speeds if speed > 0), default=1.0)


def _shifts(nodes: list[Node], group: set[Node], amount: float) -> dict[Node, float]:
    """What each node gains when the group gains that amount; NaN where that depends on values."""
    shift: dict[Node, float] = {}
    for node in nodes:
        shift[node] = amount if node in group else _shift(node, [shift[x] for x in node.args])
    return shift


def _shift(node: Node, gains: list[float]) -> float:
    if not any(gains):
        return 0.0
    match node.op, gains:
        case "add", [a, b]:
            return 0.0 if _same(a, -b) else a + b
        case "sub", [a, b]:
            return 0.0 if _same(a, b) else a - b
        case "neg", [a]:
            return -a
        case "detach" | "rounded", [a]:
            return a
        case "div", [a, 0] if node.args[1].op == "const" and node.args[1].value:
            return a / node.args[1].value
        case "mul", [a, b] if any(x.op == "const" for x in node.args):
            return (a + b) * next(x.value for x in node.args if x.op == "const")
        case op, [a] if op in _WAVES and _whole(a / math.tau):
            return 0.0
        case "floor" | "round", [a] if _whole(a):
            return round(a)
        case op, [*conditions, a, b] if op in _ALIKE and not any(conditions) and _same(a, b):
            return 0.0 if node.kind == "bool" else a
    return math.nan


def _same(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=1e-12)


def _whole(x: float) -> bool:
    return math.isfinite(x) and _same(x, round(x))
