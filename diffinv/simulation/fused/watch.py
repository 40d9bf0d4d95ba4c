"""The forward kernel's looks at the loop's fastest rate, as `pace.py` describes them."""

from __future__ import annotations

import functools

from diffinv.kernels.graph import Node, apply, at_least, at_most, const, where
from diffinv.simulation import pace
from diffinv.simulation.fused.stepper import Move, Step, Stepper


class Watch:
    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.states, k = stepper, stepper.equations.watched, stepper.program
        self.fastest = k.variable()
        self.due, self.gap, self.looks = (k.variable(0, "int") for _ in range(3))
        self.wanted = stepper.count("watched") > 0

    def _steps(self) -> Node:
        return self.stepper.carry["attempts" if self.stepper.adaptive else "step"].get()

    def enter(self) -> None:
        """As a window opens."""
        affordable = (self.looks.get() - pace.FREE_LOOKS) * pace.STEPS_PER_LOOK < self._steps()
        fresh = self.stepper.fresh.get() & affordable
        self.due.set(where(fresh, 0, self.due.get()))
        self.gap.set(where(fresh, pace.FIRST_GAP, self.gap.get()))

    def is_due(self, step: Step) -> Node:
        """Before that step is taken."""
        if not self.states:
            return const(False, "bool")
        if self.stepper.adaptive:
            return self.wanted & (self._steps() + 1 >= self.due.get())
        return step.whole >= self.due.get()

    def after_step(self, move: Move) -> None:
        if not self.states:
            return
        steps, gap = self._steps(), self.gap.get()
        due = self.wanted & move.moved & (move.step.h > 0) & (steps >= self.due.get())
        with self.stepper.program.if_any(due):
            self.due.set(where(due, steps + gap, self.due.get()))
            self.gap.set(where(due, at_most(gap * pace.GAP_GROWTH, pace.LONGEST_GAP), gap))
            self.looks.add(due.to("int"))
            rate, so_far = self._look(move.step, due), self.fastest.get()
            self.fastest.set(where(rate > so_far, rate, so_far))

    def _look(self, step: Step, due: Node) -> Node:
        stepper, k, count, end = self.stepper, self.stepper.program, self.states, step.end
        sizes = [end[f"size.{i}"] for i in range(count)]
        look = pace.Look(step.state[:count], sizes, stepper.dtype)
        if stepper.adaptive:
            h, limit = end["longest_step"], pace.ADAPTIVE_LIMIT
        else:
            parts = -apply("floor", -(stepper.dt * end.get("stiffness", const(0))))
            h, limit = stepper.dt / at_least(parts, 1.0), pace.FIXED_LIMIT
        # The first pass finds the rates at the base, so that the equations are compiled once.
        direction, at_base = ([k.variable() for _ in range(count)] for _ in range(2))
        passes, product, going = k.variable(0, "int"), k.variable(1.0), k.variable(due)
        with k.loop():
            i = passes.get()
            k.continue_while(going.get() & (i <= pace.WARM_UP + pace.MEASURED))
            state = look.nudged([x.get() for x in direction])
            values = stepper.at([*state, *step.state[count:]], step.elapsed)
            rates = [values[f"rate.{n}"] for n in range(count)]
            turned, growth = look.turned(rates, [x.get() for x in at_base])
            for variable, first, new in zip(direction, look.first, turned, strict=True):
                variable.set(where(i.equals(0), first, new))
            for variable, rate in zip(at_base, rates, strict=True):
                variable.set(where(i.equals(0), rate, variable.get()))
            grown, warm = product.get() * (h * growth), i.equals(pace.WARM_UP)
            going.set(going.get() & (~warm | (grown > pace.WORTH_MEASURING**2)))
            product.set(where(warm | (i < pace.WARM_UP - 1), 1.0, grown))
            passes.add(1)
        roots = range(pace.MEASURED.bit_length() - 1)
        reach = functools.reduce(lambda x, _: apply("sqrt", x), roots, product.get())
        return where(going.get() & (reach > limit), reach / h, 0.0)
