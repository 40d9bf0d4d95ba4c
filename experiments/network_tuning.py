"""Tune the units of a network over faults, beside COBYLA and CMA-ES in the same time."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

import diffinv as di
from diffinv.controllers.base import gains
from diffinv.network.events import PHASES
from diffinv.plot.style import style_of
from diffinv.screening.network import stand_ins
from experiments import common

PENALTY = 10.0  # on a broken limit, for CMA-ES, which takes no constraints
FIRST_STEP = 0.5  # of both rivals, in the gains' logarithms


class OutOfTimeError(Exception):
    pass


class Trial(NamedTuple):
    """The order is that of merit: within the limits first, and then the least loss."""

    excess: float
    loss: float
    seconds: float


@dataclass
class Problem:
    config: dict[str, Any]
    network: di.Network
    units: di.Units
    bounds: dict[str, tuple[Tensor, Tensor]]
    faults: di.Fault
    trials: list[Trial] = field(default_factory=list)
    started: float = 0.0

    @property
    def options(self) -> dict[str, Any]:
        # Reactive support is left out: in a resistive fault at its own bus no gain gives it.
        asked = di.Requirements.for_firmware(
            recovery_time=self.config["recovery_time"], reactive_support=None
        )
        timing = {"t_end": self.config["t_end"], "dt": self.config["training"]["dt"]}
        return timing | {"save_every": None, "requirements": asked}

    @property
    def seconds(self) -> float:
        return time.process_time() - self.started

    def start_clock(self) -> None:
        self.trials, self.started = [], time.process_time()

    def noted(self, run: di.NetworkTrajectory) -> Tensor:
        excess, loss = float(-margins(run).min()), float(run.tracking_error.detach().mean())
        self.trials.append(Trial(max(excess, 0.0), loss, self.seconds))
        return run.tracking_error

    def flat(self, side: int | None) -> np.ndarray:
        """The logarithms of the lower or upper bounds, or of the start."""
        start = gains(self.units.controller)
        return np.concatenate(
            [
                (start[name].expand_as(ends[0]) if side is None else ends[side])
                .detach()
                .log()
                .reshape(-1)
                for name, ends in self.bounds.items()
            ]
        )

    def units_at(self, x: np.ndarray) -> di.Units:
        values = torch.tensor(np.clip(x, self.flat(0), self.flat(1))).exp()
        parts = values.split([low.numel() for low, _ in self.bounds.values()])
        new = dict(zip(self.bounds, parts, strict=True))
        controller = self.units.controller.map_tensors(lambda name, old: new.get(name, old))
        return di.Units(self.units.buses, self.units.inverters, controller)

    @torch.no_grad()
    def simulate(self, units: di.Units, faults: di.Fault, **changes: Any) -> di.NetworkTrajectory:
        return self.network.simulate(units, events=faults, **self.options | changes)


def margins(run: di.NetworkTrajectory) -> np.ndarray:
    """For each fault, the tightest of every unit's."""
    tightest = torch.stack([*run.verdict.margins.values()]).detach().amin((0, -1))
    return tightest.clamp(min=-100).numpy()


def by_gradient(problem: Problem) -> di.Units:
    latest: list[di.Progress] = []

    def watch(progress: di.Progress) -> None:
        if problem.seconds > problem.config["seconds"] and latest:
            raise OutOfTimeError
        latest[:] = [progress]

    def tune(**more: Any) -> di.Units:
        arguments = problem.network, problem.units, problem.faults
        return di.tune(*arguments, bounds=problem.bounds, **problem.options, **more).units

    try:
        return tune(loss=problem.noted, callback=watch, max_iterations=1000)
    except OutOfTimeError:
        return tune(resume=latest[0].state, max_iterations=latest[0].iteration)


class Search:
    """What a method without gradients sees of the problem, and the best that it has tried."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.best = problem, problem.units
        self.seen: dict[bytes, tuple[float, np.ndarray]] = {}

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss's logarithm, and the margins."""
        problem = self.problem
        if problem.seconds > problem.config["seconds"]:
            raise OutOfTimeError
        if x.tobytes() not in self.seen:
            run = problem.simulate(units := problem.units_at(x), problem.faults)
            problem.noted(run)
            if problem.trials[-1] == min(problem.trials):
                self.best = units
            self.seen[x.tobytes()] = min(math.log(problem.trials[-1].loss), 100), margins(run)
        return self.seen[x.tobytes()]


def by_cobyla(problem: Problem) -> di.Units:
    search = Search(problem)
    with contextlib.suppress(OutOfTimeError):
        minimize(
            lambda x: search(x)[0],
            problem.flat(None),
            method="COBYLA",
            bounds=np.stack([problem.flat(0), problem.flat(1)], 1),
            constraints={"type": "ineq", "fun": lambda x: search(x)[1]},
            options={"rhobeg": FIRST_STEP, "maxiter": 100_000},
        )
    return search.best


def by_cma(problem: Problem) -> di.Units:
    import cma

    def merit(x: np.ndarray) -> float:
        loss, room = search(x)
        return loss + PENALTY * max(0.0, -room.min())

    search, seed = Search(problem), int(torch.randint(1, 2**30, ()))
    options = {"bounds": [problem.flat(0), problem.flat(1)], "seed": seed, "verbose": -9}
    with contextlib.suppress(OutOfTimeError):
        merit(problem.flat(None))
        cma.CMAEvolutionStrategy(problem.flat(None), FIRST_STEP, options).optimize(merit)
    return search.best


METHODS = {"gradient": by_gradient, "COBYLA": by_cobyla, "CMA-ES": by_cma}


def draw_faults(config: dict[str, Any], network: di.Network, count: int) -> di.Fault:
    spans = config["faults"]
    return di.Fault(
        bus=network.buses[torch.randint(len(network.buses), (count,))],
        at=spans["at"],
        duration=common.uniform(spans["duration"], count),
        r_pu=common.log_uniform(spans["r_pu"], count),
        phases=np.array(PHASES)[torch.randint(len(PHASES), (count,))],
    )


def problem_of(config: dict[str, Any], kind: str, seed: int) -> tuple[Problem, di.Fault]:
    """With its unseen faults."""
    network = di.Network.read(config["case"]).with_generators(inertia=config["inertia"])
    inverters = stand_ins.inverters_at(network, buses := stand_ins.replaceable(network))
    units = di.Units(buses, inverters, stand_ins.limited_droop(inverters))
    each = torch.ones(len(buses) if kind == "each" else (), dtype=torch.float64)
    bounds = {
        path: tuple(each * start.detach() * multiple for multiple in config[kind][name])
        for path, start in gains(units.controller).items()
        if (name := path.rpartition(".")[2]) in config[kind]
    }
    torch.manual_seed(seed)
    training, unseen = (
        draw_faults(config, network, config[x]["count"]) for x in ("training", "unseen")
    )
    return Problem(config, network, units, bounds, training), unseen


def compare(config: dict[str, Any], kind: str, report: common.Report, ax: Any) -> None:
    results: dict[str, list[list[float]]] = {}
    for seed in config["seeds"]:
        problem, unseen = problem_of(config, kind, seed)
        by_gradient(Problem(**vars(problem) | {"config": config | {"seconds": 0}}))  # compiles
        for i, (name, method) in enumerate([*METHODS.items(), ("untuned", lambda p: p.units)]):
            problem.start_clock()
            units = method(problem)
            trials = [trial for trial in problem.trials if trial.seconds <= config["seconds"]]
            seen = problem.simulate(units, problem.faults)
            new = problem.simulate(units, unseen, dt=config["unseen"]["dt"])
            row = [len(trials), *(x for run in (seen, new) for x in _scores(run))]
            results.setdefault(name, []).append(row)
            print(kind, seed, name, np.round(row, 2), flush=True)
            if trials:
                best = [min(trials[: k + 1]) for k in range(len(trials))]
                times = [trial.seconds for trial in trials]
                losses = [1e3 * trial.loss if not trial.excess else math.nan for trial in best]
                label = name if seed == config["seeds"][0] else None
                ax.step(times, losses, where="post", label=label, **style_of(i) | {"lw": 1.3})
    title = f"{len(problem.flat(None))} gains, " + (
        "shared" if kind == "shared" else "5 for each unit"
    )
    ax.set(title=title, xlabel="seconds", ylabel="least training error within the limits (ms)")
    ax.legend()
    header = "method", "simulations", "training error", "passed", "unseen error", "passed"
    report.table(
        title,
        header,
        (
            [name, *map(_spread, np.transpose(rows), ["0", "1", "0%", "1", "1%"])]
            for name, rows in results.items()
        ),
    )


def _scores(run: di.NetworkTrajectory) -> tuple[float, float]:
    passed = run.verdict.passed.all(-1).double().mean()
    return 1e3 * float(run.tracking_error.mean()), 100 * float(passed)


def _spread(values: np.ndarray, form: str) -> str:
    mean, low, high = (f"{x:.{form[0]}f}" for x in (values.mean(), values.min(), values.max()))
    return f"{mean}{form[1:]}" + f" ({low} to {high})" * (low != high)


def main(argv: Sequence[str] | None = None) -> None:
    arguments = common.parser(__doc__).parse_args(argv)
    config = common.settings("network", arguments.configs)
    torch.set_num_threads(1)  # so that the process's time is the wall's, on an idle machine
    report, (figure, axes) = common.Report(arguments.out, "network_tuning"), common.figure(2)
    for kind, ax in zip(("each", "shared"), axes, strict=True):
        compare(config, kind, report, ax)
        report.save(figure, "network_tuning")


if __name__ == "__main__":
    main()
