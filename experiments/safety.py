"""Raw droop, projected droop, virtual impedance and the safety filter, on the same grid events.

Each is tuned on a few events, then scored on many that it has not seen. A second table shows
what errors in R, L and E cost the safety filter.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import Any

import numpy as np
import torch

import diffinv as di
from experiments.common import Report, parser, random_inverters, settings, uniform

LIMIT = 1.001


def draw(config: dict[str, Any], count: int) -> di.Scenarios:
    sheet, wanted, events = config["inverter"], config["setpoint"], config["events"]
    rating = sheet["rating"]
    inverter = random_inverters(
        count, [rating] * 2, [sheet["line_voltage"]] * 2, sheet["z_pu"], sheet["x_over_r"]
    )
    before, p, q = (rating * uniform(wanted[name], count) for name in ("before", "p", "q"))
    at, duration, sag, swell, degrees = (uniform(span, count) for span in events.values())
    kind = torch.arange(count) % 4
    voltage = torch.where(kind == 1, swell, torch.where(kind == 2, 1.0, sag))
    grid = di.Grid.sag(voltage, at, duration) + di.Grid.phase_jump(degrees * (kind >= 2), at)
    return di.Scenarios(inverter, di.Step("PQ", (before, 0), (p, q)), grid)


def compare(config: dict[str, Any], report: Report) -> None:
    torch.manual_seed(config["seed"])
    train, test = (draw(config, config[f"{name}_events"]) for name in ("training", "test"))
    options = dict(config["tune"])
    droop_bounds, impedance_bounds = options.pop("droop"), options.pop("virtual_impedance")
    droop = di.PQDroop(*(math.sqrt(low * high) for low, high in droop_bounds.values()), 100.0)
    # No gains keep plain droop within the limit in a fault, so it is tuned for tracking alone.
    contenders = {
        "raw droop": (droop, False, None, droop_bounds),
        "projected droop": (droop, True, None, droop_bounds),
        "virtual impedance": (
            di.VirtualImpedance(droop),
            True,
            LIMIT,
            droop_bounds | impedance_bounds,
        ),
        "safety filter": (di.SafetyFilter(droop), True, LIMIT, droop_bounds),
    }
    best = di.project(test.inverter, test.step.after).setpoint / config["inverter"]["rating"]
    rows = []
    for name, (controller, project, limit, bounds) in contenders.items():
        steps = [dataclasses.replace(cases.step, project=project) for cases in (train, test)]
        tuned = di.tune(
            train.inverter,
            controller,
            steps[0],
            config["t_end"],
            limit,
            bounds,
            grid=train.grid,
            **options,
        )
        found = ", ".join(
            f"{path} = {x.item():.3g}" for path, x in tuned.controller.named_parameters()
        )
        report.say(f"{name}: {tuned.message} Gains: {found}.")
        with torch.no_grad():
            run = di.simulate(
                test.inverter,
                tuned.controller,
                steps[1],
                config["t_end"],
                save_every=10,
                grid=test.grid,
            )
        # All are scored against the same setpoint: the projected one.
        p, q = (x[run.ok] / config["inverter"]["rating"] for x in (run.p, run.q))
        miss = (p - best[run.ok, :1]) ** 2 + (q - best[run.ok, 1:]) ** 2
        rows.append(
            [
                name,
                f"{(run.peak_current <= LIMIT).double().mean():.2%}",
                f"{(run.ok & (run.pole_slips == 0)).double().mean():.2%}",
                f"{run.peak_current.max():.3f}",
                f"{torch.trapezoid(miss, run.t).mean():.4f}",
                f"{p.mean() / best[run.ok, 0].mean():.1%}",
            ]
        )
    header = ["", "safe", "in step", "worst peak (pu)", "tracking error (s)", "energy delivered"]
    report.table(f"{config['test_events']:,} unseen events", header, rows)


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


def main() -> None:
    arguments = parser(__doc__).parse_args()
    report = Report(arguments.out, "safety")
    compare(settings("safety", arguments.configs), report)
    model_errors(report)


if __name__ == "__main__":
    main()
