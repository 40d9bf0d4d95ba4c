"""diffinv demo"""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
import torch

import diffinv as di
from diffinv.cli.display import Display
from diffinv.cli.project import readable
from diffinv.cli.tune import FIGURES
from diffinv.screening.ranks import Ranks
from diffinv.screening.tuning import figures

_BEFORE, _TARGET = (200.0, 120.0**2), (850.0, 120.0**2)
_GRIDS, _LIMIT = 128, 1.01
_BOUNDS = {"m_p": (2.6e-4, 2.6e-2), "m_v2": (0.5, 50.0)}


def run(arguments: argparse.Namespace) -> bool:
    display = Display(arguments)
    inverter, droop = di.Inverter(R=0.8, L=1.5e-3, E=120.0, i_max=10 / 3), di.PV2Droop()
    step = di.Step("PV2", _BEFORE, _TARGET)

    with display.progress("Compiling and simulating", None), torch.no_grad():
        best = di.project(inverter, _TARGET, "PV2")
        raw = di.Step("PV2", _BEFORE, _TARGET, project=False)
        runs = {
            name: di.simulate(inverter, droop, each, save_every=5)
            for name, each in (("raw", raw), ("projected", step))
        }
    verdict = "can" if best.feasible else "cannot"
    display.say(f"1. Project. The paper's 1.2 kVA inverter {verdict} give 850 W at 120 V.")
    points = {"asked for": _TARGET, "nearest feasible": best.setpoint.tolist()}
    display.table(["", "P (W)", "|V| (V)"], ([k, *readable("PV2", v)] for k, v in points.items()))
    display.say("2. Simulate its droop controller on each. The limit is 1 pu.")
    currents = {name: (r.peak_current.item(), r.final_current.item()) for name, r in runs.items()}
    header = ["setpoint", "peak current (pu)", "final current (pu)"]
    display.table(header, ([name, *values] for name, values in currents.items()))

    display.say(f"3. Tune the droop over {_GRIDS} grids, with R and L each uncertain by 25%.")
    R, L = np.random.default_rng(0).uniform(0.75, 1.25, (2, _GRIDS))
    grids = di.Inverter(R=R * inverter.R, L=L * inverter.L, E=inverter.E, i_max=inverter.i_max)
    with display.progress("Tuning", None) as progress:
        tuned = di.tune(
            grids,
            droop,
            step,
            peak_limit=_LIMIT,
            bounds=_BOUNDS,
            callback=lambda state: progress(state.iteration, state.max_iterations),
        )
    controllers = {"before": droop, "after": tuned.controller}
    with torch.no_grad():
        batches = {
            name: di.simulate(grids, c, step, save_every=5, requirements=tuned.verdict.requirements)
            for name, c in controllers.items()
        }
    scores = {
        name: {gain: getattr(controllers[name], gain).item() for gain in _BOUNDS}
        | figures(batch, Ranks())
        for name, batch in batches.items()
    }
    words = {"m_p": "m_p (rad/(s·W))", "m_v2": "m_v2 (1/s)"} | FIGURES
    rows = ([title, scores["before"][key], scores["after"][key]] for key, title in words.items())
    display.table([f"peak limit {_LIMIT} pu", "before", "after"], rows)
    display.say(tuned.message)

    def region(ax: Any) -> None:
        di.plot.region(inverter, "PV2", _TARGET, ax=ax).set_title("1. Project the setpoint")
        di.plot.path(runs["projected"], inverter, ax, "droop")

    def current(ax: Any) -> None:
        for name, each in runs.items():
            di.plot.current(each, ax, name).set_title("2. Simulate")

    def bands(ax: Any) -> None:
        for name, each in batches.items():
            di.plot.band(each, ax, name).set_title("3. Tune over uncertain grids")

    display.draw(region, current, bands)
    simulated = {
        k: {"peak_current": peak, "final_current": end} for k, (peak, end) in currents.items()
    }
    display.finish(
        {"setpoint": best.setpoint.tolist(), **simulated, **scores, "feasible": tuned.feasible}
    )
    return tuned.feasible
