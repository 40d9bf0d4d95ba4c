"""Training steps with full-size neural policies."""

from __future__ import annotations

import functools
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

import diffinv as di
from benchmarks import workload
from benchmarks.contestants import inverter
from benchmarks.report import Report
from benchmarks.resources import in_fresh_process
from benchmarks.timing import race
from diffinv.controllers.neural import perceptron

_BATCH, _STEPS, _INPUTS = 256, 200, 8
_TARGETS = np.linspace(*workload.P_AFTER, _BATCH)


class Policy(di.PV2Droop):
    """The workload's droop, with a network that adds to the rates of its angle and its V²."""

    def __init__(self, width: int) -> None:
        super().__init__(**workload.GAINS)
        torch.manual_seed(0)
        self.requires_grad_(False).net = perceptron(_INPUTS, (width, width), 2)
        torch.nn.init.normal_(self.net[-1].weight, std=width**-0.5)

    def rates(self, state: Any, signals: di.Signals) -> Any:
        seen = _features(torch, (*signals.current, *state), signals.reference.p)
        delta, p, v2 = super().rates(state, signals)
        first, second = self.net(torch.stack(seen, -1)).unbind(-1)
        return type(state)(delta + 0.1 * first, p, v2 + 10 * second)


def _features(xp: Any, state: Any, target: Any) -> list[Any]:
    d, q, delta, p, v2 = state[:5]
    currents = d / workload.I_MAX, q / workload.I_MAX
    powers = p / workload.S_BASE, target / workload.S_BASE
    return [*currents, *powers, delta, v2 / workload.V2 - 1, currents[0] * powers[0], xp.cos(delta)]


def _slopes(loss: Tensor, policy: Policy) -> Tensor:
    return torch.cat([g.flatten() for g in torch.autograd.grad(loss, [*policy.net.parameters()])])


def _ours(policy: Policy, device: str) -> Tensor:
    targets = torch.tensor(_TARGETS, device=device)
    step = di.Step("PV2", (workload.P_BEFORE, workload.V2), (targets, workload.V2))
    run = di.simulate(inverter(), policy, step, _STEPS * workload.DT, workload.DT, None, "fused")
    return _slopes(run.tracking_error.mean(), policy)


def _bare(policy: Policy, device: str) -> Tensor:
    """Each call's input needs a gradient, as in a loop."""
    seen = torch.rand(_BATCH, _INPUTS, dtype=torch.float64, device=device, requires_grad=True)
    loss = sum(policy.net(seen).sum() for _ in range(4 * _STEPS))
    return torch.autograd.grad(loss, [seen, *policy.net.parameters()])[0]


def _diffrax(policy: Policy) -> Callable[[], Any]:
    """The same policy and the same rule, with a checkpoint for every step."""
    import diffrax
    import jax
    import jax.numpy as jnp

    class ThreeEighths(diffrax.AbstractERK):
        tableau = diffrax.ButcherTableau(
            a_lower=(np.array([1 / 3]), np.array([-1 / 3, 1.0]), np.array([1.0, -1.0, 1.0])),
            b_sol=np.array([1, 3, 3, 1]) / 8,
            b_error=np.zeros(4),
            c=np.array([1 / 3, 2 / 3, 1.0]),
        )
        interpolation_cls = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

        def order(self, terms: Any) -> int:
            return 4

    def right(_: Any, y: Any, weights: list[Any]) -> Any:
        x = jnp.stack(_features(jnp, y, _TARGETS), -1)
        for i in (0, 2, 4):
            x = (jnp.tanh(x) if i else x) @ weights[i].T + weights[i + 1]
        d, q, delta, p, v2, error = workload.rates(jnp, y, _TARGETS, workload.GAINS.values())
        return d, q, delta + 0.1 * x[:, 0], p, v2 + 10 * x[:, 1], error

    def loss(weights: list[Any]) -> Any:
        start = tuple(jnp.full(_BATCH, x) for x in workload.start())
        span = 0.0, _STEPS * workload.DT, workload.DT
        adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints=_STEPS + 1)
        return (
            diffrax.diffeqsolve(
                diffrax.ODETerm(right), ThreeEighths(), *span, start, weights, adjoint=adjoint
            )
            .ys[-1]
            .mean()
        )

    jax.config.update("jax_enable_x64", True)
    weights = [jnp.asarray(x.detach().cpu().numpy()) for x in policy.net.parameters()]
    compiled = jax.jit(jax.grad(loss)).lower(weights).compile()
    return lambda: np.concatenate([np.ravel(g) for g in compiled(weights)])


def _first_call(width: int, device: str) -> float:
    policy = Policy(width).to(device)
    began = time.perf_counter()
    _ours(policy, device)
    return time.perf_counter() - began


def policies(report: Report) -> None:
    """Two hidden layers in the loop, against the bare policy in PyTorch and against diffrax."""
    for width in (16, 64, 256):
        with tempfile.TemporaryDirectory() as cache:
            seconds = in_fresh_process(_first_call, width, report.device, DIFFINV_CACHE_DIR=cache)
        claim = f"First call with a policy of {width}×{width}"
        report.target(claim, seconds, "≤", 10, " s", "with one training step")
    for width in (64, 256):
        policy = Policy(width).to(report.device)
        runs = {run: functools.partial(run, policy, report.device) for run in (_ours, _bare)}
        runs[_ours]()
        ours, bare, peer = race(runs | {_diffrax: _diffrax(policy)}, patience=5).values()
        gap = np.linalg.norm(ours.answer.cpu().numpy() - peer.answer) / np.linalg.norm(peer.answer)
        if not gap < 1e-6:
            raise RuntimeError(f"The gradient differs from diffrax's by {gap:.1e}.")
        claim = f"Training step, {width}×{width}"
        report.ratio(f"{claim}: time over the bare policy's", (ours.seconds, bare.seconds), "≤", 1)
        note = f"gradients agree to {gap:.0e}"
        report.ratio(f"{claim}, against diffrax", (peer.seconds, ours.seconds), "≥", 3, note)
