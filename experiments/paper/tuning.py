"""Tuning by gradient against random search and COBYLA, on equal budgets of simulations.

Every method starts from the paper's gains, keeps to the same bounds, and minimises the mean
tracking error with every training scenario's peak under the limit.
"""

from __future__ import annotations

import functools
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

import diffinv as di
from experiments import common

Outcome = tuple[Tensor, float]  # log gains (groups, n), and simulations spent on each scenario


@dataclass(frozen=True)
class Task:
    """Scenarios of shape (groups, steps). Each group has gains of its own."""

    kind: str
    bounds: dict[str, list[float]]
    draws: dict[str, Tensor]
    config: dict[str, Any]

    @property
    def box(self) -> Tensor:
        return torch.tensor(list(self.bounds.values()), dtype=torch.float64).log().T

    @property
    def start(self) -> Tensor:
        default = getattr(di, self.kind)()
        gains = torch.stack([getattr(default, name).detach() for name in self.bounds])
        return gains.log().expand(len(self.draws["R"]), -1)

    def reshaped(self, change: Any) -> Task:
        return Task(
            self.kind, self.bounds, {k: change(v) for k, v in self.draws.items()}, self.config
        )

    def loop(self, log_gains: Tensor) -> tuple[di.Inverter, di.Controller, di.Step]:
        draws, fixed = self.draws, self.config["scenarios"]
        return (
            di.Inverter(draws["R"], draws["L"], draws["E"], fixed["i_max"]),
            getattr(di, self.kind)(
                **dict(zip(self.bounds, log_gains.exp().T[..., None], strict=True))
            ),
            di.Step("PV2", (draws["p_before"], fixed["v2"]), (draws["p_after"], fixed["v2"])),
        )

    def simulate(self, log_gains: Tensor) -> di.Trajectory:
        with torch.no_grad():
            return di.simulate(*self.loop(log_gains), self.config["t_end"], save_every=None)

    def score(self, log_gains: Tensor) -> tuple[Tensor, Tensor]:
        """For each group: the mean error, and by how much the worst peak passes the limit."""
        run = self.simulate(log_gains)
        return run.tracking_error.mean(1), run.peak_current.amax(1) - self.config["peak_limit"]


def _rank(error: Tensor, excess: Tensor) -> Tensor:
    """Gains within the limit come first, by their error; then the rest, by their excess."""
    return torch.where(excess <= 0, error, 1e3 + excess)


def untuned(task: Task, budget: int) -> Outcome:
    return task.start, 0


def gradient(task: Task, budget: int) -> Outcome:
    # Three simulations are not iterations: a check of the inputs, the start and the verdict.
    tuned = di.tune(
        *task.loop(task.start),
        task.config["t_end"],
        task.config["peak_limit"],
        {name: tuple(span) for name, span in task.bounds.items()},
        max_iterations=budget - 3,
    )
    gains = [getattr(tuned.controller, name).detach() for name in task.bounds]
    return torch.cat(gains, 1).log(), tuned.history["simulations"][-1] + 1


def random_search(task: Task, budget: int) -> Outcome:
    best, least = task.start, _rank(*task.score(task.start))
    for _ in range(budget - 1):
        trial = torch.lerp(*task.box, common.uniform((0, 1), *best.shape))
        rank = _rank(*task.score(trial))
        best, least = torch.where((rank < least)[:, None], trial, best), rank.minimum(least)
    return best, budget


def cobyla(task: Task, budget: int) -> Outcome:
    """One search for each group, on that group's scenarios alone."""
    groups = range(len(task.start))
    found = [_cobyla(task.reshaped(lambda x, i=i: x[i : i + 1]), budget) for i in groups]
    return torch.stack([gains for gains, _ in found]), float(np.mean([spent for _, spent in found]))


def _cobyla(task: Task, budget: int) -> Outcome:
    tried: list[tuple[float, Tensor]] = []

    @functools.cache
    def score(*x: float) -> tuple[float, float]:
        gains = torch.tensor(x, dtype=torch.float64).clamp(*task.box)
        error, excess = task.score(gains[None])
        tried.append((_rank(error, excess).item(), gains))
        return math.log(min(error.item(), 1.0)), min(excess.item(), 10.0)

    minimize(
        lambda x: score(*x)[0],
        task.start[0].numpy(),
        method="COBYLA",
        bounds=task.box.T.tolist(),
        # It approaches a limit from outside, so it aims a little within.
        constraints={"type": "ineq", "fun": lambda x: -1e-5 - score(*x)[1]},
        options={"maxiter": budget, "rhobeg": 1.0, "tol": 1e-4},
    )
    return min(tried, key=lambda entry: entry[0])[1], len(tried)


def draw(config: dict[str, Any]) -> list[dict[str, Tensor]]:
    """Steps to train on, and others to score on, for the same inverters."""
    spans, count = config["scenarios"], config["inverters"]
    own = {name: common.uniform(spans[name], count, 1) for name in ("R", "L")}
    return [
        {name: value.expand(count, steps) for name, value in own.items()}
        | {name: common.uniform(spans[name], count, steps) for name in ("E", "p_before", "p_after")}
        for steps in (config["training_steps"], config["held_out_steps"])
    ]


def run(config: dict[str, Any], report: common.Report) -> None:
    budget, more = config["budget"], config["budget"] * config["generous"]
    methods = [
        ("the paper's gains", untuned, 0),
        ("gradient", gradient, budget),
        ("random search", random_search, budget),
        ("COBYLA", cobyla, budget),
        (f"random search, {config['generous']}× budget", random_search, more),
        (f"COBYLA, {config['generous']}× budget", cobyla, more),
    ]
    header = ["gains", "method", "simulations", "CPU seconds", "training error"]
    header += ["training peak", "held-out error", "held out, within the limit"]
    for kind, bounds in config["bounds"].items():
        rows = []
        for sharing in ("shared", "each inverter"):
            for name, method, allowed in methods:
                trials = [
                    _trial(config, kind, bounds, sharing == "shared", method, allowed, seed)
                    for seed in config["seeds"]
                ]
                spent, seconds, trained, peak, error, safe = np.array(trials).T
                report.check(f"{kind}, {name}: over budget", max(spent.max() - allowed, 0), 0, 0)
                cells = [
                    f"{spent.mean():.0f}",
                    f"{np.median(seconds):.2f}",
                    f"{trained.mean():.3f}",
                ]
                cells += [
                    f"{peak.max():.3f}",
                    f"{error.mean():.3f} ± {error.std():.3f}",
                    f"{safe.mean():.1%}",
                ]
                rows.append([sharing, name, *cells])
        title = f"{kind}: {' and '.join(bounds)}. Errors in ms; mean ± spread over seeds"
        report.table(title, header, rows)


def _trial(
    config: dict[str, Any],
    kind: str,
    bounds: Any,
    shared: bool,
    method: Any,
    budget: int,
    seed: int,
) -> list[float]:
    torch.manual_seed(seed)
    training, held_out = (Task(kind, bounds, draws, config) for draws in draw(config))
    if shared:
        training, held_out = (t.reshaped(lambda x: x.reshape(1, -1)) for t in (training, held_out))
    started = time.process_time()
    gains, spent = method(training, budget)
    seconds = time.process_time() - started
    seen, unseen = training.simulate(gains), held_out.simulate(gains)
    return [
        spent,
        seconds,
        1e3 * seen.tracking_error.mean().item(),
        seen.peak_current.max().item(),
        1e3 * unseen.tracking_error.mean().item(),
        (unseen.peak_current <= config["peak_limit"]).double().mean().item(),
    ]
