"""What the safety filter and a neural controller cost."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

import diffinv as di
from benchmarks.contestants import inverter
from benchmarks.report import Report
from benchmarks.timing import race


def _step(batch: int, device: str) -> di.Step:
    targets = torch.linspace(300, 700, batch, dtype=torch.float64, device=device)
    return di.Step("PQ", (200.0, 0.0), (targets, 0.0))


def safety(report: Report) -> None:
    """Filtered droop in a sag, against plain droop on a quiet grid."""
    plant, step = inverter(), _step(4096, report.device)
    sag = di.Grid.sag(voltage=0.5, at=0.025, duration=0.15)

    @torch.no_grad()
    def run(controller: di.Controller, grid: di.Grid | None) -> di.Trajectory:
        return di.simulate(plant, controller, step, 0.2, save_every=None, engine="fused", grid=grid)

    runs = {
        "filtered": functools.partial(run, di.SafetyFilter(di.PQDroop()), sag),
        "plain": functools.partial(run, di.PQDroop(), None),
    }
    filtered, plain = race(runs, patience=20).values()
    peak = float(filtered.answer.peak_current.max())
    if not peak <= 1.001:
        raise RuntimeError(f"The filter let the current reach {peak:.4f} i_max.")
    claim = "Filtered droop in a sag: time over plain droop's"
    report.ratio(claim, (filtered.seconds, plain.seconds), "≤", 3, f"peak {peak:.4f} i_max")


def neural(report: Report) -> None:
    """A filtered neural controller with its gradient, over 200 steps, on both engines."""
    torch.manual_seed(0)
    plant, step = inverter(), _step(256, report.device)
    controller = di.SafetyFilter(di.NeuralResidual(di.PQDroop())).to(report.device)
    with torch.no_grad():  # an untrained residual is zero, and so are most of its gradients
        for weights in controller.parameters():
            if weights.dim() == 2:
                weights += 0.01 * torch.randn_like(weights)

    def run(engine: str) -> Tensor:
        tracking = di.simulate(plant, controller, step, 0.02, 1e-4, None, engine).tracking_error
        parameters = [x for x in controller.parameters() if x.requires_grad]
        gradients = torch.autograd.grad(tracking.mean(), parameters, materialize_grads=True)
        return torch.cat([g.flatten() for g in gradients])

    run("fused")
    theirs, ours = race({e: functools.partial(run, e) for e in ("torchdiffeq", "fused")}).values()
    gap = float((ours.answer - theirs.answer).norm() / theirs.answer.norm())
    if not gap < 1e-6:
        raise RuntimeError(f"The engines' gradients differ by {gap:.1e}.")
    claim = "Neural controller, 256 × 200 steps, with gradient: fused against torchdiffeq"
    report.ratio(claim, (theirs.seconds, ours.seconds), "≥", 10, f"gradients agree to {gap:.0e}")
