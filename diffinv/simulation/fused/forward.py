"""The forward kernel: steps, samples, metrics, and a checkpoint for each window."""

from __future__ import annotations

import math

from diffinv.kernels.graph import Node, const, where
from diffinv.kernels.program import Program
from diffinv.simulation.fused.equations import tally_function
from diffinv.simulation.fused.march import March
from diffinv.simulation.fused.stepper import Move, Step, Stepper
from diffinv.simulation.fused.watch import Watch
from diffinv.simulation.scores import LARGEST_STATE, Reading, Status, Tally


def forward_program(stepper: Stepper) -> Program:
    k, carry, sampled = stepper.program, stepper.carry, stepper.equations.sampled
    tally = {name: k.variable() for name in Tally._fields}
    watch = Watch(stepper)

    def save(values: dict[str, Node], due: Node) -> None:
        row = carry["row"].get()
        for name in sampled:
            k.store(name, row, values[name], only=due)
        carry["row"].add(due.to("int"))

    def scored(step: Step) -> dict[str, Node]:
        known = {name: variable.get() for name, variable in tally.items()}
        for side, values in (("old", step.start), ("new", step.end)):
            known |= {f"{side}.{name}": values[name] for name in Reading._fields}
        return tally_function()(
            known | {"t": stepper.segment["segment.start"] + step.elapsed, "h": step.h}
        )

    def after_step(move: Move, _: Node) -> None:
        if move.routine:
            return
        step, after = move.step, scored(move.step)
        changes = move.moved & after["changes"]
        with k.if_any(changes):
            for name, variable in tally.items():
                variable.set(where(changes, after[name], variable.get()))
        with k.loop():
            due = stepper.sample_due(move)
            k.continue_while(due)
            share = stepper.sample_share(carry["row"].get(), move.before, step.span)
            save(stepper.within(step.dense, share, step.h, step.elapsed), due)
        watch.after_step(move)

    window = k.variable(0, "index")
    with k.loop():
        k.continue_while(stepper.index.get() < k.integer("segments"))
        with k.if_any(window.get() < k.integer("capacity")):
            stepper.checkpoint(window.get(), restore=False)
        stepper.open_window()
        watch.enter()
        March(stepper, after_step, lambda step: scored(step)["changes"] | watch.is_due(step))
        stepper.close_window()
        window.add(1)

    with k.loop():  # the samples that a failed scenario never reached
        missing = carry["row"].get() < stepper.count("samples")
        k.continue_while(missing)
        save(dict.fromkeys(sampled, const(math.nan)), missing)
    status = carry["status"].get()
    ceilings = (*stepper.equations.ceilings, LARGEST_STATE)
    for name, ceiling in zip((*stepper.states, "tracking"), ceilings, strict=True):
        bounded = abs(carry[name].get()) < ceiling
        status = where(status.equals(0) & ~bounded, Status.DIVERGED, status)
    results = {"peak_load": carry["peak"], "tracking": carry["tracking"], "windows": window} | tally
    for name, variable in (results | {"fastest": watch.fastest}).items():
        k.store(name, 0, variable.get())
    for i, name in enumerate(stepper.states):
        k.store("final", i, carry[name].get())
    k.store("status", 0, status)
    return k
