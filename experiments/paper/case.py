"""The paper's case through cvxpylayers and torchdiffeq, beside the paper's own way."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

import diffinv as di
from experiments.common import Report
from experiments.paper import figures
from experiments.paper.original import Circuit

AGREEMENT = 1e-6  # per unit, between the two ways


def run(config: dict[str, Any], report: Report) -> None:
    inverter, circuit = di.Inverter(**config["inverter"]), Circuit(**config["inverter"])
    with torch.no_grad():
        projections(config, report, inverter, circuit)
        runs = simulations(config, report, inverter, circuit)
    gains(config, report, inverter)
    figures.draw(config, report, inverter, circuit, runs)


def _pair(values: Iterable[float]) -> str:
    return ", ".join(f"{round(float(value), 4) + 0:.4f}" for value in values)


def _weights(case: dict[str, Any]) -> str:
    return str(tuple(case["weights"])) if "weights" in case else "per unit"


def projections(
    config: dict[str, Any], report: Report, inverter: di.Inverter, circuit: Circuit
) -> None:
    rows = []
    for case in config["projections"]:
        mode, target, weights = case["mode"], case["target"], case.get("weights")
        best = di.SDPProjection(mode)(inverter, target, weights)
        others = {
            "CVXPY": circuit.project(mode, target, weights),
            "exact": di.project(inverter, target, mode, weights).setpoint.numpy(),
        }
        name, gaps = f"{mode} {target}, weights {_weights(case)}", []
        report.check(f"{name}: setpoint", best.setpoint, case.get("setpoint", target), 2e-5)
        report.check(f"{name}: current", best.current, case["current"], 1e-6)
        report.check(f"{name}: feasible", best.feasible, "setpoint" not in case, 0)
        for way, setpoint in others.items():
            gap = np.abs((setpoint - best.setpoint.numpy()) / circuit.bases(mode)).max()
            report.check(f"{name}: against {way}", gap, 0, AGREEMENT)
            gaps.append(f"{gap:.0e}")
        rows.append(
            [mode, tuple(target), _weights(case), _pair(best.setpoint), _pair(best.current), *gaps]
        )
    header = ["mode", "target", "weights", "setpoint", "current (A)", "from CVXPY", "from exact"]
    report.table("Setpoints through the cvxpylayers layer; differences per unit", header, rows)


def simulations(
    config: dict[str, Any], report: Report, inverter: di.Inverter, circuit: Circuit
) -> dict[str, di.Trajectory]:
    runs, rows = {}, []
    for name, case in config["runs"].items():
        mode, kind, weights = case["mode"], case["controller"], case.get("weights")
        own, ends = config["gains"][kind] | case.get("gains", {}), config["steps"][mode]
        projected = case.get("project", True)
        step = di.Step(mode, **ends, project=projected, weights=weights, method="sdp")
        ours = runs[name] = di.simulate(
            inverter,
            getattr(di, kind)(**own),
            step,
            config["t_end"],
            **config["solver"],
        )
        setpoints = [
            circuit.project(mode, end, weights) if projected else end
            for end in (ends["before"], ends["after"])
        ]
        theirs = circuit.simulate(kind, own, mode, *setpoints, ours.t.numpy())
        gap = np.abs(torch.view_as_complex(ours.current).numpy() - theirs).max() / circuit.i_max
        report.check(f"{name}: against SciPy", gap, 0, 10 * AGREEMENT)
        loads = {"peak": ours.peak_current, "final": ours.final_current}
        for key in loads.keys() & case.keys():
            report.check(f"{name}: {key}", loads[key], case[key], case.get("tolerance", 5e-5))
        label = kind + "".join(f", {gain} = {v}" for gain, v in case.get("gains", {}).items())
        setpoint = f"projected, {_weights(case)}" if projected else "raw"
        rows.append([mode, label, setpoint, *(f"{x:.4f}" for x in loads.values()), f"{gap:.0e}"])
    header = ["mode", "controller", "setpoint", "peak", "at the end", "from SciPy"]
    report.table("Steps through torchdiffeq; currents and differences per unit", header, rows)
    return runs


def gains(config: dict[str, Any], report: Report, inverter: di.Inverter) -> None:
    rows, optima, ends = [], config["optima"], config["steps"]["PV2"]
    step, timing = di.Step("PV2", **ends), {"t_end": config["t_end"], "dt": config["dt"]}

    def compare(what: str, got: torch.Tensor, expected: float, share: float) -> None:
        report.check(what, got.detach(), expected, share * expected)
        rows.append([what, f"{got.item():.5g}", f"{expected:.5g}"])

    for key, weights in (("per_unit", None), ("unit_weights", (1, 1))):
        k_v = di.max_safe_k_v(inverter, di.Step("PV2", **ends, weights=weights))
        what = f"largest safe k_v, weights {weights or 'per unit'}"
        compare(what, k_v, config["safe_gain"][key], 1e-4)
    untuned = di.simulate(inverter, di.PV2Droop(**config["gains"]["PV2Droop"]), step, **timing)
    compare(
        "PV2Droop, untuned tracking error", untuned.tracking_error, optima["untuned_error"], 1e-4
    )
    for kind in ("PV2Droop", "VoltageFeedback"):
        start, case = getattr(di, kind)(**config["gains"][kind]), optima[kind]
        bounds = {name: tuple(span) for name, span in case["bounds"].items()}
        tuned = di.tune(
            inverter, start, step, peak_limit=optima["peak_limit"], bounds=bounds, **timing
        )
        report.check(f"{kind}: tuned within the limit", tuned.feasible, True, 0)
        for name, best in case["best"].items():
            compare(
                f"{kind}, tuned {name}", getattr(tuned.controller, name), best, optima["tolerance"]
            )
        if "error" in case:
            error = tuned.run.tracking_error
            compare(f"{kind}, tuned tracking error", error, case["error"], optima["tolerance"])
    report.table("Gains on the PV2 step", ["quantity", "found", "expected"], rows)
