"""Trace a problem's closed loop into scalar functions."""

from __future__ import annotations

import functools
import operator
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace

from torch import Tensor

from diffinv.kernels.constants import lifted
from diffinv.kernels.graph import Function, const, ordered
from diffinv.kernels.trace import trace
from diffinv.simulation.fingerprint import fingerprint
from diffinv.simulation.loop import SAMPLED
from diffinv.simulation.pace import watched_states
from diffinv.simulation.problem import Problem, group
from diffinv.simulation.scores import Reading, Tally
from diffinv.simulation.segment import Segment


@dataclass(frozen=True, eq=False)
class Equations:
    """`at` and `update` take "state.*", "segment.*", "elapsed" and the constants."""

    at: Function
    update: Function | None
    ceilings: tuple[float, ...]  # one for each state
    sampled: tuple[str, ...]
    weights: dict[str, tuple[int, ...]]
    watched: int  # leading states, whose rates may be too fast for a step

    @property
    def states(self) -> int:
        return len(self.ceilings)

    @property
    def work(self) -> int:
        """Operations in a step, roughly."""
        return 4 * self.at.work + (self.update.work if self.update else 0)

    @functools.cached_property
    def used(self) -> list[str]:
        return list(dict.fromkeys(self.at.used + (self.update.used if self.update else [])))

    @property
    def functions(self) -> list[Function]:
        return [self.at, self.update] if self.update else [self.at]

    def for_kernels(self, varying: Collection[int]) -> Equations:
        """With the rates in factors, and the constants at the `varying` sites as inputs."""
        at, *update = lifted(self.functions, varying) if varying else self.functions
        return replace(self, at=_factored(at), update=next(iter(update), None))


def trace_loop(problem: Problem) -> Equations:
    weights = {name: tuple(problem.tensors[name].shape) for name in sorted(problem.weights)}
    names = [name for name in problem.tensors if name not in weights and name != "fraction"]
    sampled = (*SAMPLED, *(f"extras.{i}" for i in range(len(problem.loop.extras))))

    def evaluate(tensors: Mapping[str, Tensor], updating: bool) -> dict[str, Tensor]:
        state, segment = (
            list(group(tensors, "state").values()),
            Segment(**group(tensors, "segment")),
        )
        instant = problem.loop.bound(tensors).at(state, segment, tensors["elapsed"])
        if updating:
            return _numbered("state", instant.updated())
        stiffness = instant.stiffness()
        return {
            **_numbered("rate", [*instant.rates(), instant.error()]),
            **_numbered("size", instant.sizes()),
            **dict(zip(sampled, instant.sample(), strict=True)),
            **instant.reading()._asdict(),
            **({} if stiffness is None else {"stiffness": stiffness}),
            "runaway_load": instant.runaway_load(),
            "longest_step": instant.longest_step(),
        }

    def traced(updating: bool) -> Function:
        function = functools.partial(evaluate, updating=updating)
        return trace(function, [*names, "elapsed"], weights, problem.batch.dtype)

    update = traced(True) if problem.ticks else None
    ceilings = tuple(problem.loop.ceilings)
    return Equations(
        traced(False), update, ceilings, sampled, weights, watched_states(problem.loop)
    )


def _factored(function: Function) -> Function:
    """Adds each "rate.*" as "factor.*" times "drive.*", the factor being constant in a segment.

    A fixed step folds the factor into its weights, once instead of at every stage.
    """
    moving = {x for name, x in function.inputs.items() if name.startswith(("state", "elapsed"))}
    for node in ordered(function.outputs.values()):
        if not moving.isdisjoint(node.args):
            moving.add(node)
    outputs = dict(function.outputs)
    for index, rate in group(function.outputs, "rate").items():
        factor, drive = const(1), rate
        if rate.op == "mul" and not moving.issuperset(rate.args):
            factor, drive = sorted(rate.args, key=moving.__contains__)
        outputs |= {f"factor.{index}": factor, f"drive.{index}": drive}
    return Function(function.inputs, outputs)


def _numbered(prefix: str, values: list[Tensor]) -> dict[str, Tensor]:
    return {f"{prefix}.{i}": value for i, value in enumerate(values)}


@functools.cache
def tally_function() -> Function:
    """`Tally.after`, on the tally's fields, "old.*", "new.*", "t" and "h"; and "changes"."""
    sides = [[f"{side}.{name}" for name in Reading._fields] for side in ("old", "new")]

    def after(x: dict[str, Tensor]) -> dict[str, Tensor]:
        old, new = (Reading(*(x[name] for name in side)) for side in sides)
        tally = Tally(*(x[name] for name in Tally._fields))
        changes = functools.reduce(operator.or_, tally.crossings(new))
        return tally.after(old, new, x["t"], x["h"])._asdict() | {"changes": changes}

    return trace(after, [*Tally._fields, *sides[0], *sides[1], "t", "h"])


def structure(problem: Problem) -> Hashable | None:
    """A key that settles the trace, or None if the loop must be traced on every call."""
    loop = problem.loop
    key = fingerprint(loop.controller, loop.cost, loop.inverter, loop.plant)
    return key and (key, loop.mode, loop.extras, loop.plant is loop.inverter, *problem.tensors)
