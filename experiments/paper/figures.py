"""The paper's four figures, drawn anew."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

import diffinv as di
from experiments.common import Report, figure
from experiments.paper.geometry import chord_proof
from experiments.paper.original import Circuit


def draw(
    config: dict[str, Any],
    report: Report,
    inverter: di.Inverter,
    circuit: Circuit,
    runs: dict[str, di.Trajectory],
) -> None:
    made, axes = figure(2, 2)
    di.plot.disc(inverter, ax=axes[0])
    for ax, mode in zip(axes[1:], config["steps"], strict=True):
        di.plot.region(inverter, mode, ax=ax)
    report.save(made, "a-regions")

    report.save(_parabolas(config["proof"], circuit), "b-proof")

    made, (in_time, in_plane) = figure(2)
    for name, label in (("pv2_droop_raw", "raw setpoint"), ("pv2_droop", "projected setpoint")):
        di.plot.current(runs[name], in_time, label)
        di.plot.path(runs[name], inverter, in_plane, label)
    in_plane.set(xlim=(100, 1000), ylim=(14250, 14650))
    made.suptitle("PV² droop, asked for more than it can give")
    report.save(made, "c-droop")

    made, (ax,) = figure(1, size=(6, 3.8))
    di.plot.current(runs["pq_feedback"], ax, "feasible PQ step")
    di.plot.current(runs["pv2_feedback"], ax, "infeasible PV² step, projected")
    made.suptitle("Voltage feedback")
    report.save(made, "d-voltage-feedback")


def _parabolas(proof: dict[str, Any], circuit: Circuit) -> Any:
    alpha, B, _ = circuit.terms(proof["mode"])
    ends = torch.tensor(proof["ends"], dtype=torch.float64)
    chord = chord_proof(torch.tensor(np.linalg.solve(B, alpha)), *ends, proof["share"])
    made, axes = figure(2)
    reach = 1.1 * float(np.abs(np.roots(chord.f1)).max())
    for ax, span in zip(axes, ((-reach, reach / 2), (0, 4 * float(chord.root))), strict=True):
        mu = np.linspace(*span, 400)
        ax.axhline(0, color="0.6", lw=0.8)
        ax.plot(mu, np.polyval(chord.f1, mu), color="#0072B2", label="$f_1$")
        ax.plot(mu, np.polyval(chord.f2, mu), color="#D55E00", ls="--", label="$f_2$")
        ax.plot(chord.root, 0, "o", color="black", label="the positive root of $f_1$")
        ax.set(xlabel="μ", ylabel="per unit")
    axes[0].legend()
    made.suptitle("At the positive root of $f_1$, $f_2$ ≤ 0: a safe current reaches the chord")
    return made
