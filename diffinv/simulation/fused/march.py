"""The loop over one window's steps: how long each is, whether it stands, and when to give up."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable

from diffinv.kernels.functions import assuming_small_angles, rough_power
from diffinv.kernels.graph import Function, Node, apply, at_least, at_most, const, where
from diffinv.simulation.fused.rules import Vector, combination, crest, hull
from diffinv.simulation.fused.stepper import Move, Step, Stepper
from diffinv.simulation.scores import TRACKING_SIZE, Status
from diffinv.simulation.settings import MOST_PARTS

_SHORTEST = 1e-7  # of the longest step: an adaptive one that shrinks below this has failed
_CREST_TOLERANCE = 0.02  # of rtol, by which a load within a step may pass the peak unseen
_LARGEST_CRUISER = 500  # operations; larger equations gain too little to be compiled twice
_LARGEST_CRUISING_UPDATE = 3000


class March:
    """Emits the loop, with `after_step(move, iteration)` in it. `iteration` counts its passes.

    A step that is `eventful` is never passed off as routine.
    """

    def __init__(
        self,
        stepper: Stepper,
        after_step: Callable[[Move, Node], None],
        eventful: Callable[[Step], Node] = lambda _: const(False, "bool"),
    ) -> None:
        self.stepper, self.after_step, self.eventful = stepper, after_step, eventful
        self.program, self.carry, self.dt = stepper.program, stepper.carry, stepper.dt
        k, carry = self.program, self.carry
        clock = self.stepper.elapsed(carry["step"].get(), carry["fraction"].get())
        start = self.stepper.at([carry[name].get() for name in self.stepper.states], clock)
        # An update changes the rates, so a sampled loop hands nothing on from step to step.
        self.sampled = stepper.equations.update is not None
        self.latest = [] if self.sampled else [k.variable(x) for x in self._handed_on(start)]
        self.runaway, self.rtol = k.hold(start["runaway_load"]), k.load("rtol")
        self.longest = k.hold(start["longest_step"] / self.dt)
        self.iteration = k.variable(0, "index")
        with k.loop():
            for function in self._cruisers():
                if stepper.adaptive:
                    with k.shortcut():
                        self._advance(function)
                else:
                    self._cruise(function)
            self._advance()

    def _advance(self, lean: Function | None = None) -> None:
        k = self.program
        k.continue_while(self.stepper.active() & (self.iteration.get() < k.integer("window")))
        self.after_step(self._any_step(lean), self.iteration.get())
        self.iteration.add(1)

    def _cruisers(self) -> list[Function]:
        at, update = self.stepper.equations.at, self.stepper.equations.update
        if at.size >= _LARGEST_CRUISER or at.work > at.size:
            return []
        if update is not None:
            cheap = update.work < _LARGEST_CRUISING_UPDATE
            return [at] if cheap and not self.stepper.adaptive else []
        small = assuming_small_angles(at)
        functions = (small,) if self.stepper.adaptive else (small, at)
        return [function for function in functions if function is not None]

    def _step_by(
        self, function: Function, now: dict[str, Node], share: Node | None, first: Vector | None
    ) -> tuple[Step, Node, Node]:
        """A step; whether an angle is too wide for `function` at its start; and whether later."""
        wide: list[Node] = []

        def at(state: Vector, elapsed: Node) -> dict[str, Node]:
            values = function(self.stepper.arguments(state, elapsed))
            wide.append(values.get("wide", const(False, "bool")))
            return values

        step = self.stepper.step(now, share, first, at)
        return step, wide[0], functools.reduce(operator.or_, wide[1:])

    def _begin(
        self, before: dict[str, Node], active: Node
    ) -> tuple[dict[str, Node], Vector | None, Node]:
        """The carry after any update; the rates there, if they are known; and the stiffness."""
        if not self.sampled:
            *first, stiffness = (variable.get() for variable in self.latest)
            return before, first, stiffness
        stepper, now = self.stepper, self.stepper.after_tick(before, active & before["due"])
        state = [now[name] for name in stepper.states]
        start = stepper.at(state, stepper.elapsed(now["step"], now["fraction"]))
        return now, None, start.get("stiffness", const(0))

    def _hand_on(self, step: Step, accepted: Node) -> None:
        for variable, new in zip(self.latest, self._handed_on(step.end), strict=False):
            variable.set(where(accepted, new, variable.get()))

    def _handed_on(self, values: dict[str, Node]) -> Vector:
        """What one step's end gives the next step's start."""
        return [*self.stepper.rates(values), values.get("stiffness", const(0))]

    def _sound(self, step: Step) -> Node:
        return (step.end["load"] <= self.runaway) & (step.end["error"] < math.inf)

    def _cruise(self, function: Function) -> None:
        """Take routine steps, bit for bit as `_any_step` would, in a loop with far less in it."""
        k, active = self.program, self.stepper.active()
        sample = self.carry["row"].get() * self.stepper.count("stride")
        until = where(
            self.carry["fraction"].get() > 0, 0, at_most(self.stepper.closes[0], sample - 1)
        )
        with k.loop():
            before = {name: variable.get() for name, variable in self.carry.items()}
            before["fraction"] = const(0)
            k.continue_while(active & (self.iteration.get() < k.integer("window")))
            now, first, stiffness = self._begin(before, active)
            split = (stiffness * self.dt > 1) | (now["step"] >= now.get("tick_whole", until))
            k.leave_if(active & ((now["step"] >= until) | split))
            step, _, wide = self._step_by(function, now, None, first)
            k.leave_if(active & (wide | ~self._sound(step) | self.eventful(step)))
            rises = self._take(step, before, now, active, active, step.end["load"])
            self._hand_on(step, const(True, "bool"))
            never = const(False, "bool")
            move = Move(step, before, active, active.to("real"), const(1), rises, never, True)
            self.after_step(move, self.iteration.get())
            self.iteration.add(1)

    def _take(
        self,
        step: Step,
        before: dict[str, Node],
        now: dict[str, Node],
        taken: Node,
        sound: Node,
        load: Node,
    ) -> Node:
        """Store a step's result. Returns where its `load` is a new peak."""
        names = [*self.stepper.states, "tracking", *self.stepper.losses, "step"]
        after = now | dict(zip(names, [*step.state, *step.lost, step.whole], strict=True))
        after["due"] = step.ticks
        for name in names + self.stepper.clockwork:
            self.carry[name].set(where(taken, after[name], before[name]))
        rises = sound & (load > now["peak"])
        self.carry["peak"].set(where(rises, load, now["peak"]))
        return rises

    def _any_step(self, lean: Function | None) -> Move:
        """With `lean` equations, an adaptive step leaves the loop instead if it is not routine."""
        k, carry, active = self.program, self.carry, self.stepper.active()
        before = {name: variable.get() for name, variable in carry.items()}
        now, first, stiffness = self._begin(before, active)
        remaining = self.stepper.remaining(now)
        if self.stepper.adaptive:
            length = where(
                now["proposal"] > 0, at_most(now["proposal"], self.longest), self.longest / 8
            )
            share = where(remaining <= 1.01 * length, 1.0, length / remaining)
            step, starts_wide, wide = self._step_by(
                lean or self.stepper.equations.at, now, share, first
            )
            if lean:
                sampled = now["row"] * self.stepper.count("stride") <= step.whole
                k.leave_if(active & (starts_wide | sampled | step.closes))
            accepted, stuck, proposal = self._control(step, now, length)
            # A trial that blows up is tried again shorter, until it can shrink no further.
            diverged = ~self._sound(step) & (accepted | stuck)
            crests = active & accepted & self._may_crest(step, now["peak"])
            if lean:
                k.leave_if(crests | (active & (wide | (accepted & self.eventful(step)))))
            carry["proposal"].set(where(active, proposal, now["proposal"]))
            carry["attempts"].set(now["attempts"] + active.to("int"))
            top, load = (const(1), step.end["load"]) if lean else self._crest(step, crests)
        else:
            share = const(1)
            if "stiffness" in self.stepper.equations.at.outputs:
                share = 1 / at_least(-apply("floor", -(remaining * self.dt * stiffness)), 1.0)
            step = self.stepper.step(now, share, first)
            accepted, stuck = const(True, "bool"), stiffness * self.dt > MOST_PARTS
            diverged = ~self._sound(step) & ~stuck
            top, load = const(1), step.end["load"]
        failure = where(
            diverged, Status.DIVERGED, where(stuck, Status.OUT_OF_STEPS, const(0, "int"))
        )
        taken = active & accepted
        moved = taken & failure.equals(0)
        rises = self._take(step, before, now, taken, moved, load)
        carry["fraction"].set(where(taken, step.fraction, now["fraction"]))
        carry["done"].set(where(taken, step.closes, now["done"]))
        carry["status"].set(where(active, failure, now["status"]))
        self._hand_on(step, accepted)
        finished = step.closes & (self.stepper.index.get() + 1).equals(k.integer("segments"))
        return Move(step, before, moved, where(moved, share, 0.0), top, rises, finished, bool(lean))

    def _may_crest(self, step: Step, peak: Node) -> Node:
        """Whether an adaptive step's hull reaches beyond both its end and the peak so far."""
        enough = at_least(step.end["load"], peak) * (1 + _CREST_TOLERANCE * self.rtol)
        corners = zip(*map(hull, step.dense[:2]), strict=True)
        loads = (self.stepper.at([*x, *step.state[2:]], step.elapsed)["load"] for x in corners)
        return functools.reduce(operator.or_, (x > enough for x in loads))

    def _crest(self, step: Step, inside: Node) -> tuple[Node, Node]:
        """The share of the step at which its current is largest, and the load there."""
        k, stepper = self.program, self.stepper
        top, load = k.variable(1.0), k.variable(step.end["load"])
        with k.if_any(inside):
            share = crest(*step.dense[:2])
            found = stepper.within(step.dense, share, step.h, step.elapsed)["load"]
            top.set(where(inside, share, 1.0))
            load.set(where(inside, found, step.end["load"]))
        return top.get(), load.get()

    def _control(self, step: Step, now: dict[str, Node], length: Node) -> tuple[Node, Node, Node]:
        """Whether this step passes, whether to give up, and the length proposed for the next."""
        sizes = [step.end[f"size.{i}"] for i in range(len(self.stepper.states))]
        sizes.append(TRACKING_SIZE + abs(step.state[-1]))
        errors = combination(step.stages, self.stepper.rule.errors, [step.h] * len(sizes))
        ratios = (abs(error) / size for error, size in zip(errors, sizes, strict=True))
        worst = functools.reduce(lambda a, b: apply("maximum", a, b), ratios) / self.rtol
        accepted = worst <= 1
        # A step grows at most fivefold, and shrinks as much if its error is huge or NaN.
        bounded = at_least(where(worst < 4.5**5, worst, 4.5**5), 0.18**5)
        proposal = 0.9 * step.span * rough_power(bounded, -1 / 5)
        # A step cut short by the segment's end says nothing against the length proposed.
        proposal = where(accepted & (step.span < 0.99 * length), length, proposal)
        exhausted = now["attempts"] >= self.stepper.count("max_steps")
        return accepted, exhausted | ~(proposal > _SHORTEST * self.longest), proposal
