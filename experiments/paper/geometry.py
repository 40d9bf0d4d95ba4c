"""Convexity of the region, the rank of W and the SDP's solvers, over random inverters."""

from __future__ import annotations

import importlib.util
import time
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import diffinv as di
from experiments import common
from experiments.paper.original import Circuit

MODES = ("PQ", "PV2", "QV2")


class Chord(NamedTuple):
    """The coefficients of the proof's parabolas, f₁'s positive root, and the x that it gives."""

    f1: list[Tensor]
    f2: list[Tensor]
    root: Tensor
    x: Tensor


def chord_proof(c: Tensor, first: Tensor, second: Tensor, share: Any) -> Chord:
    """The paper's construction of the current that reaches a point between two outputs."""
    dot, share = torch.linalg.vecdot, torch.as_tensor(share, dtype=c.dtype)
    z = torch.lerp(second, first, share[..., None])
    s = torch.lerp(dot(second, second), dot(first, first), share)
    f1 = a, b, k = [dot(c, c), 2 * dot(c, z) + 1, dot(z, z) - s]
    root = (torch.sqrt(b * b - 4 * a * k) - b) / (2 * a)
    return Chord(f1, [a, b - 1, dot(z, z) - 1], root, z + root[..., None] * c)


def run(config: dict[str, Any], report: common.Report) -> None:
    torch.manual_seed(config["seed"])
    inverter = common.random_inverters(config["count"], **config["inverters"])
    convexity(inverter, report)
    rank(inverter, config, report)
    solvers(inverter, report)


def convexity(inverter: di.Inverter, report: common.Report) -> None:
    fields = torch.stack(torch.broadcast_tensors(*inverter.values().values()), 1).tolist()
    count, rows = len(fields), []
    for mode in MODES:
        terms = (Circuit(*row).terms(mode) for row in fields)
        c = torch.tensor(np.array([np.linalg.solve(B, alpha) for alpha, B, _ in terms]))
        # Half of the ends lie on the limit, where a chord has the least room.
        ends = [common.random_currents(inverter, 2**0.5) / inverter.i_max for _ in range(2)]
        ends = [x / x.abs().clamp(min=1) for x in ends]
        share = common.uniform((0, 1), count)
        first, second = (common.outputs(inverter, x * inverter.i_max, mode) for x in ends)
        point = torch.lerp(second, first, share[:, None])
        x = torch.view_as_complex(chord_proof(c, *map(torch.view_as_real, ends), share).x)
        miss = (common.outputs(inverter, x * inverter.i_max, mode) - point) / inverter.bases(mode)
        inside = int(di.Region(inverter, mode).contains(point).sum())
        report.check(f"{mode}: chord points in the region", inside, count, 0)
        report.check(
            f"{mode}: the proof's current past the limit", (x.abs() - 1).relu().max(), 0, 1e-9
        )
        report.check(f"{mode}: the proof's current misses", miss.abs().max(), 0, 1e-9)
        rows.append(
            [mode, f"{inside} of {count}", f"{x.abs().max():.12f}", f"{miss.abs().max():.0e}"]
        )
    header = ["mode", "in the region", "the proof's largest current", "its largest miss"]
    report.table("Convexity: points on chords; per unit", header, rows)


def rank(inverter: di.Inverter, config: dict[str, Any], report: common.Report) -> None:
    targets, rows = {mode: common.random_targets(inverter, mode) for mode in MODES}, []
    exact = {mode: di.project(inverter, targets[mode], mode) for mode in MODES}
    feasible = torch.cat([best.feasible for best in exact.values()])
    for rho in config["rho"]:
        found = {mode: di.SDPProjection(mode, rho)(inverter, targets[mode]) for mode in MODES}
        W = torch.cat([best.W for best in found.values()])
        report.check(f"ρ = {rho:g}: failed solves", W.isnan().any(-1).any(-1).sum(), 0, 0)
        second = torch.linalg.eigvalsh(W.nan_to_num())[:, 1].abs()
        shift = torch.cat(
            [
                ((found[m].setpoint - exact[m].setpoint) / inverter.bases(m)).norm(dim=1)
                for m in MODES
            ]
        )
        if rho == 0:
            report.check("the SDP against the exact projection", shift.max(), 0, 1e-6)
        for kind, chosen in (("feasible", feasible), ("infeasible", ~feasible)):
            ones, count = int((second[chosen] < config["rank_tolerance"]).sum()), int(chosen.sum())
            if rho > 0 or kind == "infeasible":
                report.check(f"ρ = {rho:g}, {kind} targets: rank 1", ones, count, 0)
            sizes = second[chosen].median(), shift[chosen].median(), shift[chosen].max()
            rows.append([f"{rho:g}", kind, f"{ones} of {count}", *(f"{x:.1e}" for x in sizes)])
    header = ["ρ", "targets", "rank 1", "median second eigenvalue", "median shift", "largest shift"]
    report.table("Rank of W, and the setpoint's shift from the exact one; per unit", header, rows)


def solvers(inverter: di.Inverter, report: common.Report) -> None:
    target, bases = common.random_targets(inverter, "PV2").requires_grad_(), inverter.bases("PV2")

    def results(best: di.Projection) -> tuple[Tensor, Tensor]:
        setpoint = best.setpoint / bases
        return setpoint.detach(), torch.autograd.grad(setpoint.sum(), target)[0] * bases

    exact, rows = results(di.project(inverter, target, "PV2")), []
    for name in ["CLARABEL", "MOREAU"] if importlib.util.find_spec("moreau") else ["CLARABEL"]:
        layer = di.SDPProjection("PV2", solver=name)
        results(layer(inverter, target))  # the first call sets the solver up
        started, found = time.process_time(), results(layer(inverter, target))
        each = (time.process_time() - started) / len(target)
        miss, slope = ((a - b).abs().amax(1) for a, b in zip(found, exact, strict=True))
        wrong = f"{int((slope > 1e-3).sum())} of {len(target)}"
        rows.append([name, f"{1e3 * each:.2f}", f"{miss.max():.0e}", f"{slope.max():.0e}", wrong])
    header = ["solver", "CPU ms each", "worst setpoint", "worst gradient", "gradients off by 1e-3"]
    report.table("The SDP's solvers with gradient, against the exact projection", header, rows)
