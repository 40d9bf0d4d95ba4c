"""Five ways to respect the current limit, as firmware, with the ideal safety filter as the bound.

Each is tuned on a few faults, then scored on many that it has not seen. A second table shows
what errors in R, L and E cost the ideal filter.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

import diffinv as di
from diffinv.controllers.base import gains
from experiments.common import Report, figure, parser, settings, uniform
from experiments.scoring import as_firmware, droop


class Way(NamedTuple):
    wrap: Callable[[di.Controller], di.Controller]
    limits: bool = True
    projects: bool = True
    sampled: bool = True


WAYS = {
    "raw droop": Way(lambda x: x, limits=False, projects=False),
    "projected droop": Way(lambda x: x, limits=False),
    "virtual impedance": Way(di.VirtualImpedance),
    "safety filter": Way(di.SafetyFilter),
    "current limiter": Way(di.CurrentLimiter),
    "the bound: an ideal safety filter": Way(di.SafetyFilter, sampled=False),
}


def draw(config: dict[str, Any], count: int, seed: int, projects: bool) -> di.Scenarios:
    faults, wanted = di.random_faults(count, seed=seed, **config["faults"]), config["setpoint"]
    torch.manual_seed(seed)
    target = tuple(faults.inverter.rated_power * uniform(wanted[x], count) for x in "pq")
    band = tuple(wanted["voltage_band_pu"]) if projects else None
    step = di.Step("PQ", faults.step.before, target, project=projects, voltage_band_pu=band)
    return di.Scenarios(faults.inverter, step, faults.grid)


def tuned(config: dict[str, Any], way: Way) -> di.Tuned:
    inverter, step, grid, _ = draw(config, config["training_faults"], 1, way.projects)
    controller = way.wrap(droop(inverter))
    controller = as_firmware(controller, inverter) if way.sampled else controller
    names = {path.rpartition(".")[2] for path in gains(controller)}
    bounds = {name: ends for name, ends in config["bounds"].items() if name in names}
    # No gains keep plain droop within the limit in a fault, so it is tuned for tracking alone.
    asked = di.Requirements.for_firmware() if way.limits else di.Requirements.only()
    return di.tune(
        *(inverter, controller, step, config["training_t_end"]),
        bounds=bounds,
        requirements=asked,
        grid=grid,
        max_iterations=config["iterations"],
    )


@torch.no_grad()
def row(config: dict[str, Any], way: Way, controller: di.Controller) -> list[str]:
    inverter, step, grid, _ = draw(config, config["test_faults"], 0, way.projects)
    asked = di.Requirements.for_firmware()
    run = di.simulate(
        inverter, controller, step, config["t_end"], save_every=None, grid=grid, requirements=asked
    )
    broken = run.verdict.broken
    held = run.ok & ~broken["peak current"] & ~broken["overload time"]
    shares = held, run.ok & (run.pole_slips == 0), run.ok & ~broken["recovery"], run.verdict.passed
    peak, overload = run.peak_current[run.ok], 1e3 * run.measures.overload_time[run.ok]
    figures = f"{peak.median():.2f}", f"{peak.max():.2f}", f"{overload.max():,.1f}"
    return [*figures, *(f"{x.double().mean():.2%}" for x in shares)]


def compare(config: dict[str, Any], report: Report) -> None:
    rows = []
    for name, way in WAYS.items():
        result = tuned(config, way)
        found = {
            key: x[-1]
            for key, x in result.history.items()
            if key.rpartition(".")[2] in config["bounds"]
        }
        listed = ", ".join(f"{key} = {x:.3g}" for key, x in found.items())
        report.say(f"{name}: {result.message} It ended at {listed}.")
        rows.append([name, *row(config, way, result.controller)])
    header = ["", "median peak", "worst peak", "ms above 1.05", "current held", "in step"]
    report.table(f"{config['test_faults']:,} unseen faults", [*header, "recovered", "passed"], rows)


@torch.no_grad()
def draw_fault(report: Report) -> None:
    inverter = di.Inverter.from_datasheet(
        rating=1e6, line_voltage=690, frequency=50, r_pu=0.01, x_pu=0.15, scr=10
    )
    hold, sag = di.Step("PQ", (7e5, 0), (7e5, 0)), di.Grid.sag(0.3, 0.04, 0.1, kind="C")
    made, axes = figure(2, size=(5.5, 3.0))
    for title, ax in zip(("projected droop", "current limiter"), axes, strict=True):
        firmware = as_firmware(WAYS[title].wrap(droop(inverter)), inverter)
        run = di.simulate(inverter, firmware, hold, 0.22, grid=sag)
        words = "Droop with the limiter" if WAYS[title].limits else "Droop alone"
        di.plot.phases(run, ax).set(title=f"{words}: peak {run.peak_current:.2f}", ylim=(-5, 5))
    axes[0].set_ylabel("phase currents / limit")
    axes[1].set_ylabel("")
    report.save(made, "fault")


@torch.no_grad()
def model_errors(report: Report) -> None:
    """The worst peak over five faults and both signs of each error, without and with the margin."""
    E, i_max, kappa, swell = 120.0, 10 / 3, 1000.0, 1.2
    grid = di.Grid.sag(np.array([0.5, 0.1, 1, 1, swell]), 0.1, 0.15)
    grid += di.Grid.phase_jump(np.array([0, 0, 20, -20, 0]), 0.1)
    step = di.Step("PQ", (800, 0), (800, 0))
    signs = np.array(list(itertools.product((-1, 1), repeat=3))).T[..., None]
    errors = {
        "L ± 30%": (0, 0.3, 0),
        "R ± 30%": (0.3, 0, 0),
        "E ± 1%": (0, 0, 0.01),
        "all three": (0.3, 0.3, 0.01),
    }
    rows = []
    for name, shares in errors.items():
        row = [name]
        for R, L in ((0.8, 1.5e-3), (1.8, 7.2 / (120 * math.pi))):
            actual = [
                x * (1 + share * s) for x, share, s in zip((R, L, E), shares, signs, strict=True)
            ]
            doubt = (shares[2] * swell * E / i_max + shares[0] * R) / (kappa * L)
            margin = 1 - math.sqrt(1 - 2 * doubt)
            controller = di.SafetyFilter(
                di.PQDroop(), kappa, margin=np.array([0, margin])[:, None, None]
            )
            run = di.simulate(
                di.Inverter(R, L, E, i_max),
                controller,
                step,
                0.6,
                save_every=None,
                grid=grid,
                plant=di.Inverter(*actual, i_max),
            )
            bare, careful = run.peak_current.flatten(1).amax(1).tolist()
            row += [f"{bare:.3f}", f"{careful:.3f} with margin {margin:.3f}"]
        rows.append(row)
    header = ["error", "X = 0.016 pu", "", "X = 0.2 pu", ""]
    report.table("The filter's worst peak under errors in its model", header, rows)


def main(argv: list[str] | None = None) -> None:
    arguments = parser(__doc__).parse_args(argv)
    report = Report(arguments.out, "safety")
    draw_fault(report)
    compare(settings("safety", arguments.configs), report)
    model_errors(report)


if __name__ == "__main__":
    main()
