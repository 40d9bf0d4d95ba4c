"""A dispatch network trained through the projection, against the same one trained with a penalty.

The network splits a plant's demand for P and Q among its inverters, each behind an impedance
and at a grid voltage of its own. The cost is the squared miss of the demand plus the resistive
losses. All is per unit of one inverter's rating.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import diffinv as di
from experiments import common

I_MAX = 1 / 3  # so that the rating is 1 at a grid voltage of 1


class Cases(NamedTuple):
    inverter: di.Inverter  # (batch, inverters)
    demand: Tensor  # (batch, 2)
    features: Tensor  # (batch, 3·inverters + 2), each within ±1


def draw(config: dict[str, Any], count: int) -> Cases:
    spans, n = config["scenarios"], config["inverters"]
    widths = {"r": n, "x": n, "grid_voltage": n, "p_demand": 1, "q_demand": 1}
    shares = {name: common.uniform((0, 1), count, width) for name, width in widths.items()}
    r, x, E, *demand = (spans[k][0] + (spans[k][1] - spans[k][0]) * v for k, v in shares.items())
    inverter = di.Inverter(r / I_MAX, x / I_MAX / (2 * np.pi * 60), E, I_MAX)
    return Cases(inverter, n * torch.cat(demand, 1), 2 * torch.cat([*shares.values()], 1) - 1)


def cost(config: dict[str, Any], cases: Cases, setpoint: Tensor, current: Tensor) -> Tensor:
    losses = 3 * cases.inverter.R * current.square().sum(-1)
    return (setpoint.sum(1) - cases.demand).square().sum(-1) + config["loss_price"] * losses.sum(1)


def projected_cost(config: dict[str, Any], cases: Cases, asked: Tensor) -> Tensor:
    best = di.project(cases.inverter, asked)
    return cost(config, cases, best.setpoint, best.current)


def unprojected(config: dict[str, Any], cases: Cases, asked: Tensor) -> tuple[Tensor, Tensor]:
    """The cost if the inverters did as they were asked, and the |I|/i_max that it would take."""
    inverter = cases.inverter
    unlimited = di.Inverter(inverter.R, inverter.L, inverter.E, 100 * I_MAX)
    current = di.project(unlimited, asked).current
    return cost(config, cases, asked, current), current.norm(dim=-1) / I_MAX


def penalised(weight: float) -> Callable[..., Tensor]:
    def loss(config: dict[str, Any], cases: Cases, asked: Tensor) -> Tensor:
        outside = (-di.Region(cases.inverter).headroom(asked)).relu()
        return unprojected(config, cases, asked)[0] + weight * outside.square().sum(1)

    return loss


def equal_shares(cases: Cases) -> Tensor:
    n = cases.inverter.R.shape[1]
    return cases.demand[:, None].expand(-1, n, -1) / n


def train(config: dict[str, Any], loss: Callable[..., Tensor]) -> Callable[[Cases], Tensor]:
    n, hidden = config["inverters"], config["hidden"]
    layers = [nn.Linear(3 * n + 2, hidden), nn.SiLU(), nn.Linear(hidden, hidden), nn.SiLU()]
    network = nn.Sequential(*layers, nn.Linear(hidden, 2 * n)).double()

    def policy(cases: Cases) -> Tensor:
        return equal_shares(cases) + network(cases.features).unflatten(1, (n, 2))

    optimiser = torch.optim.Adam(network.parameters(), config["learning_rate"])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, config["steps"])
    for _ in range(config["steps"]):
        cases = draw(config, config["batch"])
        optimiser.zero_grad()
        loss(config, cases, policy(cases)).mean().backward()
        optimiser.step()
        schedule.step()
    return policy


def optimum(config: dict[str, Any], cases: Cases) -> Tensor:
    """Projected gradient descent on each scenario by itself. The problem is convex."""
    setpoint = di.project(cases.inverter, equal_shares(cases)).setpoint
    for _ in range(1000):
        setpoint.requires_grad_()
        (slope,) = torch.autograd.grad(unprojected(config, cases, setpoint)[0].sum(), setpoint)
        stepped = setpoint.detach() - slope / (2 * config["inverters"] + 1)
        setpoint = di.project(cases.inverter, stepped).setpoint
    return setpoint


def main(argv: Sequence[str] | None = None) -> None:
    arguments = common.parser(__doc__).parse_args(argv)
    config = common.settings("dispatch", arguments.configs)
    torch.manual_seed(max(config["seeds"]) + 1)
    held_out = draw(config, config["held_out"])
    ideal = optimum(config, held_out)
    least = projected_cost(config, held_out, ideal).mean().item()

    def scores(asked: Tensor, projects: bool) -> list[float]:
        sent = di.project(held_out.inverter, asked).setpoint if projects else asked
        load = unprojected(config, held_out, sent)[1].amax(1)
        excess = projected_cost(config, held_out, asked).mean().item() / least - 1
        return [(load > 1.001).double().mean().item(), load.max().item(), 100 * excess]

    results = {"equal shares, no network": [[*scores(equal_shares(held_out), False), 0.0]]}
    losses = {"through the projection": projected_cost}
    losses |= {f"penalty {weight:g}": penalised(weight) for weight in config["penalties"]}
    for name, loss in losses.items():
        for seed in config["seeds"]:
            torch.manual_seed(seed)
            started, policy = time.process_time(), train(config, loss)
            seconds = time.process_time() - started
            with torch.no_grad():
                found = scores(policy(held_out), loss is projected_cost)
            results.setdefault(name, []).append([*found, seconds])
    rows = []
    for name, trials in results.items():
        over, worst, excess, seconds = np.array(trials).T
        cells = (
            f"{over.mean():.1%}",
            f"{worst.max():.3f}",
            f"{excess.mean():.2f} ± {excess.std():.2f}",
        )
        rows.append([name, *cells, f"{seconds.mean():.0f}"])
    report = common.Report(arguments.out, "dispatch")
    header = ["training", "scenarios over the limit", "worst current", "cost over the optimum (%)"]
    report.table(
        f"Dispatch on {config['held_out']:,} held-out scenarios", [*header, "CPU seconds"], rows
    )
    report.say(
        f"The optimum's mean cost is {least:.4f}. Every cost is taken after projecting, so that no "
        "method is paid for current that it cannot have. ± is the spread over seeds."
    )


if __name__ == "__main__":
    main()
