"""A kernel's state and clock, and one step: shared by both rules, forward and backward.

The lanes of a block are always in the same segment, but each has its own clock in it: `step`
whole steps of dt and a `fraction` of one. A *window* is a bounded run of steps in one segment;
the backward kernel replays one window at a time from a checkpoint.

A sampled controller's *tick* is a stop for the clock, as a segment's end is. The step that
follows it begins with the update.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch

from diffinv.kernels.constants import PREFIX
from diffinv.kernels.graph import Node, apply, const, polynomial, where
from diffinv.kernels.program import Program
from diffinv.simulation.fused.equations import Equations
from diffinv.simulation.fused.rules import Rule, Vector, combination
from diffinv.simulation.ticks import tie


class Step(NamedTuple):
    """One step as a differentiable function of where it starts."""

    span: Node  # in units of dt
    h: Node
    elapsed: Node  # at its end
    whole: Node
    fraction: Node
    state: Vector  # with the tracking error last
    lost: Vector  # what rounding took from the state, to be added to the next step
    start: dict[str, Node]
    end: dict[str, Node]
    stages: list[Vector]
    dense: list[Vector]
    closes: Node  # it reached the end of the segment
    ticks: Node  # it reached a tick


class Stop(NamedTuple):
    """The next tick, or the end of the segment if that is no later."""

    whole: Node
    fraction: Node
    is_tick: Node


class Move(NamedTuple):
    """A step, and what was decided about it."""

    step: Step
    before: dict[str, Node]
    moved: Node
    share: Node  # of the way to the next stop; zero for a lane that did not move
    crest: Node  # the share of the step at which its current is largest
    rises: Node  # that current is the peak so far
    finished: Node  # the run ends with this step
    routine: bool  # no sample is due, and there is nothing to tally


class Stepper:
    def __init__(self, equations: Equations, rule: Rule, dtype: torch.dtype) -> None:
        self.equations, self.rule, self.adaptive = equations, rule, bool(rule.errors)
        self.program = k = Program(crowded=self.adaptive)
        self.dtype = dtype
        self.states = [f"state.{i}" for i in range(equations.states)]
        self.dt = k.load("dt")
        self.constants = {
            name: k.load(name)
            for name in equations.used
            if name.startswith(("inverter", "plant", "controller", "cost"))
            and name not in equations.weights
        }
        for name in equations.used:
            if name.startswith(f"{PREFIX}."):
                self.constants[name] = k.load(PREFIX, int(name.partition(".")[2]))
        self.weights: dict[str, Node] = {}
        for name, shape in equations.weights.items():
            self.weights |= k.weights(name, shape)
        start = {name: k.load(name) for name in self.states} | {"tracking": const(0)}
        # In float32 a slow state stops moving once its increments fall below half a digit.
        self.moving = [not equations.at.outputs[f"rate.{i}"].is_(0) for i in range(len(start))]
        moving = itertools.compress(start, self.moving)
        self.losses = [f"lost.{name}" for name in moving] if dtype == torch.float32 else []
        start |= dict.fromkeys([*self.losses, "fraction", "proposal"], const(0))
        start |= dict.fromkeys(["step", "row", "status", "attempts"], const(0, "int"))
        start |= {"peak": const(-1), "done": const(True, "bool")}
        self.tie, self.clockwork = tie(dtype), list[str]()
        if equations.update is not None:
            self.clockwork = ["tick_whole", "tick_part", "due"]
            first = self.count("first_whole"), self.count("first_part"), const(False, "bool")
            start |= zip(self.clockwork, first, strict=True)
        self.carry = {name: k.variable(value) for name, value in start.items()}
        self.index = k.variable(0, "index")  # of the segment
        self.fresh = k.variable(True, "bool")  # the window opens its segment

    def checkpoint(self, window: Node, restore: bool) -> None:
        variables = [*self.carry.values(), self.index, self.fresh]
        for name, is_real in (("checkpoints", True), ("checkpoint_counts", False)):
            chosen = [v for v in variables if (v.kind == "real") == is_real]
            for i, variable in enumerate(chosen):
                row = window * len(chosen) + i
                if restore:
                    variable.set(self.program.load(name, row, kind=variable.kind))
                else:
                    self.program.store(name, row, variable.get())

    def checkpoint_rows(self) -> tuple[int, int]:
        reals = sum(variable.kind == "real" for variable in self.carry.values())
        return reals, len(self.carry) + 2 - reals

    def open_window(self) -> None:
        """Load the segment."""
        k, carry, index, fresh = self.program, self.carry, self.index.get(), self.fresh.get()
        names = {"segment.start", *(n for n in self.equations.used if n.startswith("segment"))}
        self.segment = {name: k.load(name, index) for name in sorted(names)}
        self.opens, self.closes = (
            (k.load("whole", index + i, kind="int"), k.load("fraction", index + i)) for i in (0, 1)
        )
        for name, value in zip(("step", "fraction"), self.opens, strict=True):
            carry[name].set(where(fresh, value, carry[name].get()))
        carry["done"].set(carry["done"].get() & ~fresh)

    def close_window(self) -> None:
        self.fresh.set(const(True, "bool"))
        with self.program.if_any(self.active()):
            self.fresh.set(const(False, "bool"))
        self.index.add(self.fresh.get().to("index"))

    def active(self) -> Node:
        return ~self.carry["done"].get() & self.carry["status"].get().equals(0)

    def arguments(self, state: Vector, elapsed: Node) -> dict[str, Node]:
        named = dict(zip(self.states, state, strict=False))
        return self.constants | self.weights | self.segment | named | {"elapsed": elapsed}

    def at(self, state: Vector, elapsed: Node) -> dict[str, Node]:
        return self.equations.at(self.arguments(state, elapsed))

    def updated(self, now: dict[str, Node]) -> Vector:
        state, update = [now[name] for name in self.states], self.equations.update
        elapsed = self.elapsed(now["step"], now["fraction"])
        return state if update is None else list(update(self.arguments(state, elapsed)).values())

    def after_tick(self, now: dict[str, Node], due: Node) -> dict[str, Node]:
        """The carry with the controller updated and the next tick set, where that is due."""
        if self.equations.update is None:
            return now
        k, parts = self.program, self.count("parts")
        changed = {
            name: (k.variable(now[name]), new)
            for name, new in zip(self.states, self.updated(now), strict=True)
            if new is not now[name]
        }
        with k.if_any(due):
            for name, (variable, new) in changed.items():
                variable.set(where(due, new, now[name]))
        part = now["tick_part"] + self.count("period_part")
        whole = now["tick_whole"] + self.count("period_whole") + (part >= parts).to("int")
        return (
            now
            | {name: variable.get() for name, (variable, _) in changed.items()}
            | {
                "tick_whole": where(due, whole, now["tick_whole"]),
                "tick_part": where(due, where(part >= parts, part - parts, part), now["tick_part"]),
            }
        )

    def stop(self, now: dict[str, Node]) -> Stop:
        if self.equations.update is None:
            return Stop(*self.closes, const(False, "bool"))
        (last, end), whole = self.closes, now["tick_whole"]
        fraction = now["tick_part"].to("real") / self.count("parts").to("real")
        is_tick = (whole < last) | (whole.equals(last) & (fraction < end - self.tie))
        return Stop(where(is_tick, whole, last), where(is_tick, fraction, end), is_tick)

    def rates(self, values: dict[str, Node]) -> Vector:
        """For the fixed rule, without their constant factors, which `step` puts back."""
        name = "rate" if self.adaptive else "drive"
        return [values[f"{name}.{i}"] for i in range(len(self.states) + 1)]

    def elapsed(self, whole: Node, fraction: Node) -> Node:
        return ((whole - self.opens[0]).to("real") + (fraction - self.opens[1])) * self.dt

    def remaining(self, now: dict[str, Node]) -> Node:
        """Steps of dt to the next stop, or for the fixed rule to the grid if that is nearer."""
        stop, whole, fraction = self.stop(now), now["step"], now["fraction"]
        if self.adaptive:
            return (stop.whole - whole).to("real") + (stop.fraction - fraction)
        return where(whole.equals(stop.whole), stop.fraction, 1.0) - fraction

    def step(
        self,
        now: dict[str, Node],
        share: Node | None,
        first: Vector | None = None,
        at: Callable[[Vector, Node], dict[str, Node]] | None = None,
    ) -> Step:
        """Go that share of the way to the next stop; with None, a whole step from the grid."""
        at, whole, fraction = at or self.at, now["step"], now["fraction"]
        span = const(1) if share is None else share * self.remaining(now)
        stop = self.stop(now)
        position, arrives = fraction + span, (const(1) if share is None else share).equals(1)
        if share is None:
            new_whole, new_fraction, stops = whole + 1, fraction, const(False, "bool")
        elif self.adaptive:
            span, passed = (
                position - fraction,
                apply("floor", position),
            )  # as far as the clock moves
            new_whole = where(arrives, stop.whole, whole + passed.to("int"))
            new_fraction = where(arrives, stop.fraction, position - passed)
            stops = arrives
        else:
            stops = arrives & whole.equals(stop.whole)
            crosses = arrives & ~stops
            new_whole, new_fraction = whole + crosses.to("int"), where(crosses, 0.0, position)
        # A tick on the grid takes no step of its own to reach.
        lands = arrives & new_whole.equals(stop.whole) & stop.fraction.equals(0)
        h, begun = apply("rounded", span * self.dt), self.elapsed(whole, fraction)
        old = [now[name] for name in (*self.states, "tracking")]
        start = at(old, begun)
        lengths = [h if self.adaptive else h * start[f"factor.{i}"] for i in range(len(old))]
        stages = self.rule.stages(
            lambda state, gone: self.rates(at(state, begun + gone * h)),
            old,
            first or self.rates(start),
            lengths,
        )
        if self.losses:
            owed = [now.get(f"lost.{name}", const(0)) for name in (*self.states, "tracking")]
            gains = combination(stages, self.rule.weights, lengths, owed)
            new = [x + gain for x, gain in zip(old, gains, strict=True)]
            lost = [gain - (y - x) for x, y, gain in zip(old, new, gains, strict=True)]
            lost = list(itertools.compress(lost, self.moving))
        else:
            new, lost = combination(stages, self.rule.weights, lengths, old), []
        elapsed = self.elapsed(new_whole, new_fraction)
        end = at(new, elapsed)
        stages.append(self.rates(end))
        dense = (
            self.rule.dense(old[:-1], new, stages, h) if self.adaptive else [[x] for x in new[:-1]]
        )
        clock = span, h, elapsed, new_whole, new_fraction
        reached = stops & ~stop.is_tick, (stops | lands) & stop.is_tick
        return Step(*clock, new, lost, start, end, stages, dense, *reached)

    def within(self, dense: list[Vector], share: Node, h: Node, end: Node) -> dict[str, Node]:
        """The loop at some share of a step."""
        return self.at([polynomial(part, share) for part in dense], end - (1 - share) * h)

    def sample_share(self, row: Node, now: dict[str, Node], span: Node) -> Node:
        if not self.adaptive:
            return const(1)
        ahead = (row * self.count("stride") - now["step"]).to("real") - now["fraction"]
        inside = (row < self.count("samples") - 1) & (span > 0)
        return where(inside, ahead / where(inside, span, 1.0), 1.0)

    def sample_due(self, move: Move) -> Node:
        row, last = self.carry["row"].get(), self.count("samples") - 1
        regular = (row < last) & (row * self.count("stride") <= move.step.whole)
        return move.moved & (regular | (row.equals(last) & move.finished))

    def count(self, name: str) -> Node:
        return self.program.integer(name).to("int")
