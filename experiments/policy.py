"""Train a neural policy as limited firmware on random faults, and score it beside tuned droop."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

import diffinv as di
from experiments.common import Report, figure, parser, settings
from experiments.scoring import Scores, Waveforms, as_firmware, droop, score

_GAINS = ("frequency_droop", "voltage_droop", "omega_c")
Make = Callable[[Any], di.Controller]


def losses(config: dict[str, Any], make: Make, faults: di.Faults) -> tuple[Tensor, Tensor]:
    """The tracking error once each fault has cleared, in ms; and what is trained on."""
    inverter, (p, q) = faults.inverter, faults.step.after
    run = di.simulate(
        inverter, make(inverter), faults.step, config["t_end"], 1e-4, 10, grid=faults.grid
    )
    miss = ((run.p - p[:, None]) ** 2 + (run.q - q[:, None]) ** 2) / inverter.rated_power**2
    error = 1e3 * torch.trapezoid(miss * (run.t > (faults.at + faults.duration)[:, None]), run.t)
    weight, support = config["weights"], Waveforms.of(run, faults).support
    return error, error + weight["peak"] * (run.peak_current - 1).relu() - weight[
        "support"
    ] * support


def train(
    config: dict[str, Any], make: Make, parameters: Iterable[Tensor], kind: str, after_step: Any
) -> tuple[list[float], float]:
    """Adam, on fresh faults each time. Returns the errors, and the seconds taken."""
    parameters, iterations = list(parameters), config[kind]["iterations"]
    optimiser = torch.optim.Adam(parameters, config[kind]["learning_rate"])
    schedule, history = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations), []
    began = time.perf_counter()
    for iteration in range(iterations):
        optimiser.zero_grad()
        error, loss = losses(
            config, make, di.random_faults(config["minibatch"], seed=1 + iteration)
        )
        loss.mean().backward()
        # A run that chatters on the limit has a huge gradient, which must not drown the rest.
        torch.nn.utils.clip_grad_norm_(parameters, 1.0)
        optimiser.step()
        schedule.step()
        after_step()
        history.append(error.mean().item())
    return history, time.perf_counter() - began


def main(argv: list[str] | None = None) -> None:
    arguments = parser(__doc__).parse_args(argv)
    config, report = settings("policy", arguments.configs), Report(arguments.out, "policy")
    torch.manual_seed(0)
    start, low, high = torch.tensor([config["droop"][name] for name in _GAINS]).double().log().T
    x = start.clone().requires_grad_()

    def limited(controller: di.Controller, inverter: Any) -> di.Controller:
        return as_firmware(di.CurrentLimiter(controller), inverter)

    def with_gains(inverter: Any) -> di.PQDroop:
        gains = dict(zip(_GAINS, x.exp(), strict=True))
        return di.PQDroop.from_percent(inverter, base="rating", **gains)

    makers: dict[str, Make] = {
        "droop of 1% and 5%": lambda inverter: limited(droop(inverter), inverter),
        "tuned droop": lambda inverter: limited(with_gains(inverter), inverter),
    }
    first = train(config, makers["tuned droop"], [x], "droop", lambda: x.data.clamp_(low, high))
    x = x.detach()
    unseen = di.random_faults(config["test_faults"], seed=0)
    policy = di.NeuralResidual(with_gains(unseen.inverter), tuple(config["policy"]["hidden"]))
    makers["tuned droop with the policy"] = make = lambda inverter: limited(policy, inverter)
    second = train(config, make, policy.net.parameters(), "policy", lambda: None)
    found = ", ".join(f"{name} = {value:.3g}" for name, value in zip(_GAINS, x.exp(), strict=True))
    report.say(f"Droop took {first[1]:.0f} s, to {found}. The policy took {second[1]:.0f} s.")

    rows = []
    for name, make in makers.items():
        with torch.no_grad():
            error = losses(config, make, unseen)[0].mean()
        rows.append([name, f"{error:.1f}", *score(unseen, make).row()])
    report.table(f"{len(unseen):,} unseen faults", ["", "error (ms)", *Scores.HEADER], rows)
    made, (ax,) = figure(1, size=(6, 3))
    ax.plot(first[0], label="droop's three gains")
    ax.plot(range(len(first[0]), len(first[0] + second[0])), second[0], label="the policy")
    ax.set(xlabel="minibatch", ylabel="error after the fault (ms)", ylim=(0, None))
    ax.legend()
    report.save(made, "policy")


if __name__ == "__main__":
    main()
