"""The paper's gains against tuned, scheduled and neural control, on unseen scenarios."""

from __future__ import annotations

import functools
from collections import defaultdict
from typing import Any

import torch

import diffinv as di
from experiments.common import Report, parser, settings, uniform

E, I_MAX = 120.0, 10 / 3


def draw(config: dict[str, Any], count: int) -> di.Scenarios:
    R, L, before, after = (uniform(span, count) for span in config["scenarios"].values())
    return di.Scenarios(di.Inverter(R, L, E, I_MAX), di.Step("PV2", (before, E**2), (after, E**2)))


def train(config: dict[str, Any]) -> tuple[dict[str, di.Controller], float]:
    """The contenders, and the highest peak that the network reached while it was trained."""
    cases, bounds = draw(config, config["training_scenarios"]), config["bounds"]

    def tune(controller: di.Controller, **options: Any) -> di.Tuned:
        return di.tune(
            cases.inverter, controller, cases.step, config["t_end"], config["peak_limit"], **options
        )

    learn = functools.partial(
        tune, batches=lambda: draw(config, config["minibatch"]), max_iterations=config["iterations"]
    )
    tuned = tune(di.PV2Droop(), bounds=bounds).controller
    filtered = tune(di.SafetyFilter(di.PV2Droop()), bounds=bounds, stability_margin=5).controller
    network = learn(di.SafetyFilter(di.NeuralResidual(filtered.inner)), stability_margin=5)
    contenders = {
        "the paper's gains": di.PV2Droop(),
        "tuned gains": tuned,
        "scheduled gains": learn(di.GainSchedule(tuned, cases.inverter, bounds)).controller,
        "tuned gains under the filter": filtered,
        "neural residual under the filter": network.controller,
    }
    return contenders, max(network.history["peak"])


def main() -> None:
    arguments = parser(__doc__).parse_args()
    config, report = settings("neural", arguments.configs), Report(arguments.out, "neural")
    scores, training_peaks = defaultdict(list), []
    for seed in config["seeds"]:
        torch.manual_seed(seed)
        contenders, peak = train(config)
        training_peaks.append(peak)
        test = draw(config, config["test_scenarios"])
        for name, controller in contenders.items():
            with torch.no_grad():
                run = di.simulate(
                    test.inverter, controller, test.step, config["t_end"], save_every=None
                )
                stable = di.small_signal(test.inverter, controller, test.step).margin > 0
            safe = run.peak_current <= config["peak_limit"]
            values = (run.tracking_error.mean(), safe.double().mean(), stable.double().mean())
            scores[name].append([*values, run.peak_current.max()])
    rows = []
    for name, values in scores.items():
        error, safe, stable, peak = torch.tensor(values).T
        spread = f"{1e3 * error.mean():.3f} ({1e3 * error.min():.3f} to {1e3 * error.max():.3f})"
        rows.append(
            [name, spread, f"{safe.mean():.1%}", f"{peak.max():.3f}", f"{stable.mean():.1%}"]
        )
    header = ["", "tracking error (ms)", f"within {config['peak_limit']}", "worst peak", "stable"]
    report.table(
        f"{len(config['seeds'])} seeds, {config['test_scenarios']:,} unseen scenarios each",
        header,
        rows,
    )
    report.say(f"The network's highest peak during training: {max(training_peaks):.4f} i_max.")


if __name__ == "__main__":
    main()
