"""Trace a problem's closed loop into scalar functions."""

from __future__ import annotations

import functools
import operator
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from diffinv.kernels.graph import Function, const, ordered
from diffinv.kernels.trace import trace
from diffinv.simulation.loop import SAMPLED
from diffinv.simulation.problem import Problem, group
from diffinv.simulation.scores import Reading, Tally
from diffinv.simulation.segment import Segment

_STOCK_LAYERS = {nn.Sequential, nn.Linear, nn.Tanh, nn.ReLU, nn.SiLU, nn.Sigmoid}
_SIMPLE = (bool, int, float, str, tuple, type(None))


@dataclass(frozen=True, eq=False)
class Equations:
    """`at` and `update` take "state.*", "segment.*", "elapsed" and the constants."""

    at: Function
    update: Function | None
    ceilings: tuple[float, ...]  # one for each state
    sampled: tuple[str, ...]
    weights: dict[str, tuple[int, ...]]

    @property
    def states(self) -> int:
        return len(self.ceilings)

    @property
    def work(self) -> int:
        """Operations in a step, roughly."""
        return 4 * self.at.work + (self.update.work if self.update else 0)

    @functools.cached_property
    def signature(self) -> Hashable:
        functions = self.at.signature(), self.update and self.update.signature()
        return *functions, self.ceilings, *self.weights.items()

    @functools.cached_property
    def used(self) -> list[str]:
        return list(dict.fromkeys(self.at.used + (self.update.used if self.update else [])))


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
        return trace(lambda tensors: evaluate(tensors, updating), [*names, "elapsed"], weights)

    update = traced(True) if problem.ticks else None
    ceilings = tuple(problem.loop.ceilings)
    return Equations(_factored(traced(False)), update, ceilings, sampled, weights)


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
    """A key that settles the trace, for a loop made only of this library's own classes.

    Other code may read anything, a global included, so it is traced on every call.
    """
    loop = problem.loop
    parts: list[Any] = [type(loop.inverter), type(loop.plant)]
    modules = [*loop.controller.modules(), *(() if loop.cost is None else loop.cost.modules())]
    if not all(_is_stock(kind) for kind in (*parts, *map(type, modules))):
        return None
    for module in modules:
        public = [(k, v) for k, v in vars(module).items() if k[0] != "_"]
        hooked = module._forward_hooks or module._forward_pre_hooks
        if hooked or not all(isinstance(value, _SIMPLE) for _, value in public):
            return None
        parts += (type(module), *module._modules, *public)
    shapes = [problem.tensors[name].shape for name in sorted(problem.weights)]
    return loop.mode, loop.extras, *problem.tensors, *shapes, *parts


def _is_stock(kind: type) -> bool:
    return kind.__module__.startswith("diffinv.") or kind in _STOCK_LAYERS
