"""Tune CurrentLimiter's constants by backpropagating through faults, and score it on others."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

import diffinv as di
from experiments.common import Report, parser, settings
from experiments.scoring import FILTERS, Scores, Waveforms, as_firmware, bound, droop, score

Constants = Mapping[str, Any]


def limited(inverter: Any, constants: Constants, **options: Any) -> di.Firmware:
    return as_firmware(di.CurrentLimiter(droop(inverter), **constants), inverter, **options)


def losses(config: dict[str, Any], constants: Constants, seed: int) -> Iterator[Tensor]:
    """A minibatch of faults for each filter and rate, and a lasting overload for each filter."""
    tune, weight = config["tune"], config["tune"]["weights"]
    for sheet, period in itertools.product(FILTERS.values(), config["periods"]):
        faults = di.random_faults(tune["minibatch"], seed=seed, **sheet, **tune["faults"])
        firmware = limited(
            faults.inverter, constants, period=period, noise=tune["noise"], seed=seed
        )
        run = di.simulate(faults.inverter, firmware, faults.step, 0.3, grid=faults.grid)
        waves = Waveforms.of(run, faults)
        yield (
            weight["peak"] * (run.peak_current - 1).relu() ** 2
            + weight["overload"] * torch.trapezoid((waves.load - 1.02).relu(), run.t)
            + weight["held"] * (waves.held - 1.001).relu()
            - weight["support"] * waves.support
            + weight["tracking"] * run.tracking_error
        ).mean()
    for sheet in FILTERS.values():
        cases = di.random_faults(8, seed=seed, **sheet)
        ramp = di.Grid.frequency_ramp(np.tile([-4.0, 4.0], 4), 0.0, 0.5)
        firmware = limited(cases.inverter, constants)
        run = di.simulate(cases.inverter, firmware, cases.step, 1.2, save_every=10, grid=ramp)
        p = run.p[:, -300:] / cases.inverter.rated_power
        yield (weight["ripple"] * p.std(-1) - weight["power"] * p.mean(-1).abs()).mean()


def tuned(config: dict[str, Any]) -> dict[str, float]:
    """Adam on the constants' logarithms. One set serves both filters and both rates."""
    names, iterations = list(config["constants"]), config["tune"]["iterations"]
    start, low, high = torch.tensor(list(config["constants"].values())).double().log().T
    x = start.clone().requires_grad_()
    optimiser = torch.optim.Adam([x], config["tune"]["learning_rate"])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)
    for iteration in range(iterations):
        constants = dict(zip(names, x.exp(), strict=True))
        x.grad = torch.zeros_like(x)
        for loss in losses(config, constants, seed=config["seed"] + 1 + iteration):
            (gradient,) = torch.autograd.grad(loss, x, retain_graph=True)
            # A run that chatters on the limit has a huge gradient, which must not drown the rest.
            x.grad += gradient / (gradient.norm() / 0.05).clamp(min=1)
        optimiser.step()
        schedule.step()
        x.data.clamp_(low, high)
    return {
        name: float(f"{value:.2g}") for name, value in zip(names, x.exp().tolist(), strict=True)
    }


def fault_table(config: dict[str, Any], report: Report, sets: Mapping[str, Constants]) -> None:
    rows = []
    for period, (kind, sheet), (name, constants) in itertools.product(
        config["periods"], FILTERS.items(), sets.items()
    ):
        faults = di.random_faults(config["test_faults"], seed=config["seed"], **sheet)
        scores = score(faults, lambda x, c=constants, T=period: limited(x, c, period=T))
        beyond = (scores.peak - bound(faults, period)).max()
        rows.append([f"{kind}, {1e-3 / period:g} kHz", name, *scores.row(), f"{beyond:+.3f}"])
    header = ["", "constants", *Scores.HEADER, "peak less its bound"]
    report.table(f"{config['test_faults']:,} unseen faults in each row", header, rows)


def _network(inverter: Any) -> di.Controller:
    policy = di.NeuralResidual(droop(inverter))
    torch.nn.init.normal_(policy.net[-1].weight, std=0.1)
    return policy


VARIANTS: dict[str, dict[str, Any]] = {
    "as above": {},
    "sensor noise of 0.5%": {"firmware": lambda _: {"noise": 0.005}},
    "two periods of delay": {"firmware": lambda _: {"delay": 2}},
    "\\|V\\| up to 1.15 pu": {"firmware": lambda inverter: {"v_max": 1.15 * inverter.E}},
    "X_f believed 20% low": {"belief": 0.8},
    "X_f believed 20% high": {"belief": 1.2},
    "X_f of 0.06 pu": {"faults": {"x_pu": 0.06}},
    "sags to 0…0.1 pu": {"faults": {"voltage": (0.0, 0.1)}},
    "60 Hz, i_max 1.2 pu, P −0.8…1": {
        "faults": {"frequency": 60, "current_limit_pu": 1.2, "power_pu": (-0.8, 1.0)}
    },
    "4% droop": {"inner": lambda inverter: droop(inverter, 4, omega_c=31.4)},
    "VSM": {"inner": lambda _: di.VirtualSynchronousMachine(base="rating")},
    "VSM, H = 5 s": {"inner": lambda _: di.VirtualSynchronousMachine(t_a=10, base="rating")},
    "dVOC": {"inner": lambda _: di.DVOC()},
    "droop with a random network": {"inner": _network},
}


def variant(config: dict[str, Any], sheet: dict[str, Any], changes: dict[str, Any]) -> Scores:
    def draw(**more: Any) -> di.Faults:
        return di.random_faults(config["variant_faults"], seed=config["seed"], **sheet, **more)

    def make(inverter: Any) -> di.Firmware:
        options = changes["firmware"](inverter) if "firmware" in changes else {}
        inner = changes.get("inner", droop)(inverter)
        return as_firmware(di.CurrentLimiter(inner), inverter, **options)

    faults, believed = draw(**changes.get("faults", {})), None
    if "belief" in changes:
        believed = draw(x_pu=changes["belief"] * faults.datasheet["x_pu"])
    return score(faults, make, believed)


def variant_table(config: dict[str, Any], report: Report) -> None:
    torch.manual_seed(config["seed"])
    rows = []
    for name, changes in VARIANTS.items():
        both = [variant(config, sheet, changes) for sheet in FILTERS.values()]
        rows.append([name, *Scores(*map(torch.cat, zip(*both, strict=True))).row()])
    report.table(f"{config['variant_faults']:,} faults on each filter", ["", *Scores.HEADER], rows)


@torch.no_grad()
def ramp_table(config: dict[str, Any], report: Report) -> None:
    """Ramps of 1 s, far beyond what 1% droop can follow within the limit."""
    rows = []
    for hertz in (-2.0, -1.0, 1.0, 2.0):
        parts = []
        for sheet in FILTERS.values():
            cases = di.random_faults(config["variant_faults"] // 10, seed=config["seed"], **sheet)
            inverter, ramp = cases.inverter, di.Grid.frequency_ramp(hertz, 0.1, 1.0)
            run = di.simulate(inverter, limited(inverter, {}), cases.step, 4, 1e-4, 10, grid=ramp)
            p, u = run.p[:, -500:] / inverter.rated_power, run.terminal.magnitude / inverter.E
            ends = p.mean(-1), p.std(-1), u[:, -500:].mean(-1)
            parts.append((run.pole_slips > 0, run.peak_current, *ends))
        slipped, peak, p, ripple, u = map(torch.cat, zip(*parts, strict=True))
        span = f"{p.min():.2f} to {p.max():.2f}"
        figures = f"{peak.max():.3f}", span, f"{ripple.max():.3f}", f"{u.min():.2f}"
        rows.append([f"{hertz:+g} Hz", int(slipped.sum()), *figures])
    header = ["", "slipped", "worst peak", "P (pu)", "its RMS ripple", "least \\|U\\| (pu)"]
    report.table(f"Lasting changes of frequency, on {len(p)} grids", header, rows)


def main(argv: list[str] | None = None) -> None:
    options = parser(__doc__)
    parts = "tune", "faults", "variants", "ramps"
    options.add_argument("--only", choices=parts, nargs="+", default=parts)
    arguments = options.parse_args(argv)
    config, report = settings("limiter", arguments.configs), Report(arguments.out, "limiter")
    sets = {"by hand": {name: x[0] for name, x in config["constants"].items()}, "default": {}}
    if "tune" in arguments.only:
        report.say(f"Tuned: {', '.join(f'{k}={x:g}' for k, x in tuned(config).items())}")
    if "faults" in arguments.only:
        fault_table(config, report, sets)
    if "variants" in arguments.only:
        variant_table(config, report)
    if "ramps" in arguments.only:
        ramp_table(config, report)


if __name__ == "__main__":
    main()
