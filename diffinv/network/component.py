"""What each kind of element does in a step, and the breaker that all of them have."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from diffinv.kernels.passes.plan import Link, Operation, Pass, Table
from diffinv.network.elements import Integers
from diffinv.network.study import AXES, Fields

# A current with an offset may not cross zero for long; by then the arc has put it out.
_LONGEST_WAIT = 0.05  # seconds


@dataclass
class Component:
    """A step is the implicit midpoint rule: solve for the states' means m, then x ← x + 2(m − x).

    That rule never damps what a switching leaves behind, so the step after one is two half steps
    of backward Euler, x ← m, which have the same matrix.
    """

    tables: Sequence[Table]
    stamp: Pass  # adds to the nodal matrix
    inject: Pass  # adds to the buses the currents that would flow if they were grounded
    watch: Pass  # works the breakers
    half_step: Pass
    step: Pass
    control: Sequence[Operation] = ()  # sets the sources for the step
    record: Sequence[Pass] = ()


def bound(table: Table, rule: Callable[..., Fields], *arguments: Any, **options: Any) -> Pass:
    return Pass(table, functools.partial(rule, *arguments), (rule, *arguments), **options)


def weight(x: Fields, first_half: bool) -> Tensor:
    """The share of m − x that is added. Without a switching, the first half adds none."""
    return x["clock:switched"] if first_half else 2 - x["clock:switched"]


def at_buses(places: Integers, name: str = "bus") -> dict[str, Link]:
    return {name: Link("buses", places), f"{name} diagonal": Link("matrix", places)}


def breaker_fields(on: Tensor, off: Tensor) -> dict[str, Tensor]:
    """For an element that is joined at step `on`, and tries to open from step `off`."""
    closed, zero = ((on <= 0) & (off > on)).double(), torch.zeros_like(on[:, :1])
    per_axis = {"closed": closed, "last": zero}
    return {"on": on, "off": off} | {f"{k}.{a}": x for k, x in per_axis.items() for a in AXES}


def breaker(x: Fields, currents: Sequence[Tensor]) -> Fields:
    """Each axis opens between the steps nearest to a zero of its current, as an arc goes out."""
    coming = x["clock:step"] + 1
    due, overdue = coming >= x["off"], (coming - x["off"]) * x["clock:dt"] > _LONGEST_WAIT
    new: dict[str, Tensor] = {}
    changes = []
    for axis, current in zip(AXES, currents, strict=True):
        closed, last = x[f"closed.{axis}"], x[f"last.{axis}"]
        now = closed * current.detach()
        zero = (now * last <= 0) | (now * (2 * now - last) <= 0) | overdue
        after = torch.where(due & zero, 0.0, torch.where(coming == x["on"], 1.0, closed))
        new |= {f"closed.{axis}": after, f"last.{axis}": now}
        changes.append((after - closed).abs())
    waiting = torch.where(due, new["closed.d"] + new["closed.q"], 0.0)
    return new | {"+clock:switching": changes[0] + changes[1], "+clock:waiting": waiting}
