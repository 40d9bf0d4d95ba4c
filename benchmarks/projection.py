"""Both projections against the paper's SDP as a CVXPY user would write it, per unit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

import diffinv as di
from benchmarks import workload
from benchmarks.contestants import inverter
from benchmarks.report import Report, duration
from benchmarks.timing import race

_BASES = np.array([workload.S_BASE, workload.V2])
_LOOPED, _LAYERED = 100, 256  # problems: a loop costs the same for each, however many there are
_LAYER_ACCURACY = 1e-6  # per unit
Solve = Callable[[Tensor], Tensor]


def _targets(count: int, device: str) -> Tensor:
    """(P, V²) per unit; about two in three are out of reach."""
    draws = np.random.default_rng(0).uniform((-1.2, 0.94), (1.2, 1.06), (count, 2))
    return torch.tensor(draws, device=device)


def _sdp() -> tuple[cp.Problem, cp.Parameter, cp.Variable]:
    r, x = np.array([workload.R, workload.OMEGA * workload.L]) * workload.I_MAX / workload.E
    W, y, target = cp.Variable((3, 3), PSD=True), cp.Variable(2), cp.Parameter(2)
    load = W[0, 0] + W[1, 1]
    constraints = [
        y[0] == r * load + W[0, 2],
        y[1] == (r * r + x * x) * load + 2 * (r * W[0, 2] - x * W[1, 2]) + 1,
        load <= 1,
        W[2, 2] == 1,
    ]
    return cp.Problem(cp.Minimize(cp.sum_squares(y - target) / 2), constraints), target, y


def _clarabel_loop() -> Solve:
    problem, parameter, y = _sdp()

    def one(target: np.ndarray) -> Any:
        parameter.value = target
        problem.solve(cp.CLARABEL)
        return y.value

    return lambda targets: torch.tensor(np.array([one(t) for t in targets.cpu().numpy()]))


def _plain_layer(tolerance: float) -> Solve:
    problem, parameter, y = _sdp()
    layer = CvxpyLayer(problem, [parameter], [y])
    return lambda targets: layer(targets.cpu(), solver_args={"eps": tolerance})[0]


def _run(solve: Solve, targets: Tensor, gradient: bool) -> Callable[[], Tensor]:
    seed = torch.ones_like(targets)

    def run() -> Tensor:
        inputs = targets.detach().requires_grad_(gradient)
        setpoints = solve(inputs)
        if gradient:
            torch.autograd.grad(setpoints, inputs, seed.to(setpoints.device))
        return setpoints.detach()

    run()
    return run


def projection(report: Report) -> None:
    """The exact projection against CVXPY and Clarabel in a loop."""
    targets, bases, plant = _targets(10**6, report.device), torch.tensor(_BASES), inverter()
    si = targets * bases.to(report.device)

    def exact(targets: Tensor) -> Tensor:
        return di.project(plant, targets, "PV2").setpoint

    rows = {
        "100,000 targets": (si[: 10**5], False, 1000),
        "a million targets": (si, False, 10_000),
        "a million targets, with gradient": (si, True, 3000),
    }
    runs = {name: _run(exact, *row[:2]) for name, row in rows.items()}
    timed = race(runs | {"loop": _run(_clarabel_loop(), targets[:_LOOPED], False)})
    for name, (inputs, _, bound) in rows.items():
        gap = float((timed[name].answer[:_LOOPED].cpu() / bases - timed["loop"].answer).abs().max())
        if not gap < 1e-3:
            raise RuntimeError(f"The exact projection and Clarabel differ by {gap:.1e} pu.")
        each = timed["loop"].seconds / _LOOPED, timed[name].seconds / len(inputs)
        claim = f"Exact projection of {name}, against CVXPY and Clarabel"
        report.ratio(claim, each, "≥", bound, f"for each target; they agree to {gap:.0e} pu")


def sdp(report: Report) -> None:
    """`SDPProjection` against a plain cvxpylayers layer, both within 1e-6 per unit."""
    targets, plant = _targets(_LAYERED, report.device), inverter()
    bases, layer = torch.tensor(_BASES, device=report.device), di.SDPProjection("PV2")
    truth = (di.project(plant, targets * bases, "PV2").setpoint / bases).cpu()

    def error(setpoints: Tensor) -> float:
        return float((setpoints.cpu() - truth).abs().max())

    def ours(targets: Tensor) -> Tensor:
        return layer(plant, targets * bases).setpoint / bases

    if not (miss := error(ours(targets))) < _LAYER_ACCURACY:
        raise RuntimeError(f"SDPProjection is off by {miss:.1e} pu.")
    for tolerance in 10.0 ** np.arange(-4, -13, -1):
        if error((plain := _plain_layer(tolerance))(targets)) < _LAYER_ACCURACY:
            break
    solvers = {f"plain cvxpylayers layer, SCS at {tolerance:.0e}": plain, "SDPProjection": ours}
    runs = {(k, g): _run(solve, targets, g) for k, solve in solvers.items() for g in (False, True)}
    timed = race(runs)
    each = {key: value.seconds / _LAYERED for key, value in timed.items()}
    errors = {name: f"{error(timed[name, True].answer):.0e}" for name in solvers}
    report.ratio(
        "SDP layer against a plain cvxpylayers layer, with gradient",
        tuple(each[name, True] for name in solvers),
        "≥",
        2,
        f"errors {' / '.join(errors.values())} pu",
    )
    report.table(
        f"The SDP as a layer: time for each of {_LAYERED} targets",
        ["", "forward", "with gradient", "error (pu)"],
        [[k, duration(each[k, False]), duration(each[k, True]), errors[k]] for k in solvers],
    )
