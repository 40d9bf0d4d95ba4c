"""The backward kernel: the exact adjoint of the steps that the forward kernel took.

Each window is replayed from its checkpoint onto a tape, which is then read in reverse. Step
lengths count as given, except as far as a segment's ends move them.
"""

from __future__ import annotations

from collections.abc import Iterable

from diffinv.kernels.autodiff import vjp
from diffinv.kernels.graph import Node, const, where
from diffinv.kernels.program import Program, Variable
from diffinv.simulation.fused.march import March
from diffinv.simulation.fused.stepper import Move, Step, Stepper

Seeds = list[tuple[Node, Node]]


def taped_reals(stepper: Stepper) -> list[str]:
    return [*stepper.states, "fraction", "share", *(["crest"] if stepper.adaptive else [])]


def taped_counts(stepper: Stepper) -> list[str]:
    return ["step", "row", "rises", *stepper.clockwork]


class _Adjoint:
    def __init__(self, stepper: Stepper, wanted: frozenset[str]) -> None:
        self.stepper, self.k, self.wanted = stepper, stepper.program, wanted
        k = self.k
        k.crowded |= stepper.equations.update is not None
        self.ok = k.load("status", kind="int").equals(0)
        self.tracking, self.peak = k.load("d.tracking"), k.variable(k.load("d.peak_load"))
        self.timed = "fraction" in wanted
        self.carried = {
            name: k.variable(k.load("d.final", i)) for i, name in enumerate(stepper.states)
        } | ({"fraction": k.variable()} if self.timed else {})
        self.constants = {name: k.variable() for name in stepper.constants if name in wanted}
        self.weights = {name: x for name, x in stepper.weights.items() if name in wanted}
        self.sums: dict[Node, Variable] = {}

    def program(self) -> Program:
        k = self.k
        window = k.variable(k.load("windows", kind="index"))
        with k.loop():
            k.continue_while(window.get() > 0)
            window.add(-1)
            self.stepper.checkpoint(window.get(), restore=True)
            self.window()
        for name in self.stepper.states:
            if name in self.wanted:
                k.store(f"d.{name}", 0, self.carried[name].get(), only=self.ok)
        for name, variable in self.constants.items():
            k.store(f"d.{name}", 0, variable.get(), only=self.ok)
        return k

    def window(self) -> None:
        k, stepper = self.k, self.stepper
        index, fresh = stepper.index.get(), stepper.fresh.get()
        stepper.open_window()
        iteration = March(stepper, self.record).iteration
        tables = [(name, 0, x) for name, x in stepper.segment.items() if name in self.wanted]
        if self.timed:
            tables += [("fraction", 0, stepper.opens[1]), ("fraction", 1, stepper.closes[1])]
        self.sums = {stepper.constants[name]: variable for name, variable in self.constants.items()}
        self.sums |= {node: k.variable() for _, _, node in tables}
        with k.loop():
            k.continue_while(iteration.get() > 0)
            iteration.add(-1)
            self.reverse_step(iteration.get())

        if self.timed:
            cotangent = self.carried["fraction"].get()
            self.sums[stepper.opens[1]].add(where(fresh, cotangent, 0.0))
            self.carried["fraction"].set(where(fresh, 0.0, cotangent))
        for name, offset, node in tables:
            so_far = k.load(f"d.{name}", index + offset)
            k.store(f"d.{name}", index + offset, so_far + self.sums[node].get(), only=self.ok)

    def tapes(self) -> Iterable[tuple[str, list[str]]]:
        return ("tape", taped_reals(self.stepper)), ("tape_counts", taped_counts(self.stepper))

    def record(self, move: Move, iteration: Node) -> None:
        top = where(move.rises, move.crest, 1.0)
        values = move.before | {"share": move.share, "crest": top, "rises": move.rises}
        for tape, names in self.tapes():
            for i, name in enumerate(names):
                self.k.store(tape, iteration * len(names) + i, values[name], layout="scratch")
        if move.routine:
            return
        with self.k.loop():
            due = self.stepper.sample_due(move)
            self.k.continue_while(due)
            self.stepper.carry["row"].add(due.to("int"))

    def reverse_step(self, iteration: Node) -> None:
        k, stepper = self.k, self.stepper
        now = dict.fromkeys(["tracking", *stepper.losses], const(0)) | {"crest": const(1)}
        for tape, names in self.tapes():
            for i, name in enumerate(names):
                row = iteration * len(names) + i
                now[name] = k.load(
                    tape, row, kind="real" if tape == "tape" else "int", layout="scratch"
                )
        before, due = now, now.get("due", const(0, "int")).to("bool") & (now["share"] > 0)
        now = stepper.after_tick(before, due)
        step = stepper.step(now, now["share"])

        results = [*step.state[:-1], step.fraction]
        seeds = [(y, v.get()) for y, v in zip(results, self.carried.values(), strict=False)]
        rises, peak = now["rises"].to("bool"), self.peak.get()
        load = stepper.within(step.dense, now["crest"], step.h, step.elapsed)["load"]
        seeds += [(step.state[-1], self.tracking), (load, where(rises, peak, 0.0))]
        self.peak.set(where(rises, 0.0, peak))
        seeds += self.sample_seeds(now, step)
        earlier = self.pull(seeds, [now[name] for name in self.carried])
        for variable, cotangent in zip(self.carried.values(), earlier, strict=True):
            variable.set(cotangent)
        if stepper.equations.update is not None:
            self.reverse_update(before, due)

    def reverse_update(self, before: dict[str, Node], due: Node) -> None:
        with self.k.if_any(due):
            later = [variable.get() for variable in self.carried.values()]
            results = [*self.stepper.updated(before), before["fraction"]]
            inputs = [before[name] for name in self.carried]
            earlier = self.pull(zip(results, later, strict=False), inputs, only=due)
            for variable, new, old in zip(self.carried.values(), earlier, later, strict=True):
                variable.set(where(due, new, old))

    def sample_seeds(self, now: dict[str, Node], step: Step) -> Seeds:
        """Pull the cotangents of the step's samples back to its dense output and its times."""
        k, stepper, row = self.k, self.stepper, self.stepper.carry["row"]
        sampled = stepper.equations.sampled
        times = [step.span, step.h, step.elapsed, now["fraction"]]
        sources = [c for part in step.dense for c in part] + (times if self.timed else [])
        sums = [k.variable() for _ in sources]
        with k.loop():
            due = row.get() > now["row"]
            k.continue_while(due)
            row.add(0 - due.to("int"))
            held, width = [k.hold(source) for source in sources], len(step.dense[0])
            dense = [held[i * width : (i + 1) * width] for i in range(len(step.dense))]
            span, h, elapsed, fraction = held[-4:] if self.timed else times
            share = stepper.sample_share(row.get(), now | {"fraction": fraction}, span)
            values = stepper.within(dense, where(due, share, 1.0), h, elapsed)
            seeds = [(values[name], k.load(f"d.{name}", row.get(), only=due)) for name in sampled]
            for variable, cotangent in zip(sums, self.pull(seeds, held), strict=True):
                variable.add(cotangent)
        return [(source, variable.get()) for source, variable in zip(sources, sums, strict=True)]

    def pull(
        self, seeds: Iterable[tuple[Node, Node]], inputs: list[Node], only: Node | None = None
    ) -> list[Node]:
        """The cotangents of `inputs`. Those of constants, segment and weights are added up."""
        sources = [*inputs, *self.sums, *self.weights.values()]
        found = dict(zip(sources, vjp(seeds, sources), strict=True))
        for node, variable in self.sums.items():
            variable.add(found[node] if only is None else where(only, found[node], 0.0))
        for name, node in self.weights.items():
            self.k.add_up(f"d.{name}", found[node], self.ok if only is None else self.ok & only)
        return [found[node] for node in inputs]


def backward_program(stepper: Stepper, wanted: frozenset[str]) -> Program:
    """Writes "d.NAME" for each input in `wanted`: a column for each scenario, or weights' sum."""
    return _Adjoint(stepper, wanted).program()
