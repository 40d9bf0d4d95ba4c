"""Each way to do the workload. Calling one compiles what it can, and returns the run to time."""

from __future__ import annotations

import ctypes
import dataclasses
import functools
import math
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import diffinv as di
from benchmarks import workload
from benchmarks.workload import GAINS, Answer, Run, Work, rates, start

_FLAGS = "-O3 -march=native -mprefer-vector-width=512 -fno-math-errno -fopenmp -shared -fPIC"


def inverter() -> di.Inverter:
    return di.Inverter(R=workload.R, L=workload.L, E=workload.E, i_max=workload.I_MAX)


def _differentiated(work: Work, solve: Callable[[], torch.Tensor], gains: list[Any]) -> Run:
    def run() -> Answer:
        with torch.set_grad_enabled(work.gradient):
            tracking = solve()
            if not work.gradient:
                return tracking, None
            return tracking.detach(), torch.stack(torch.autograd.grad(tracking.mean(), gains))

    return run


def ours(work: Work, adaptive: bool) -> Run:
    """Through the public interface, with its checks and the projection of the setpoints."""
    plant, droop = inverter(), di.PV2Droop(**GAINS).to(work.device)

    def runner(targets: torch.Tensor) -> Run:
        def solve() -> torch.Tensor:
            step = di.Step("PV2", (workload.P_BEFORE, workload.V2), (targets, workload.V2))
            rtol = work.rtol if adaptive else None
            run = di.simulate(plant, droop, step, work.t_end, work.dt, None, "fused", rtol=rtol)
            return run.tracking_error

        return _differentiated(work, solve, [getattr(droop, name) for name in GAINS])

    runner(work.tensor(work.targets[:2]))()
    return runner(work.tensor(work.targets))


def scipy_odeint(work: Work) -> Run:
    from scipy.integrate import odeint

    gains, state = tuple(GAINS.values()), start()

    def right(y: np.ndarray, _: float, target: float) -> tuple[float, ...]:
        return rates(math, y.tolist(), target, gains)  # plain floats are fastest

    def one(target: float) -> float:
        options = {"rtol": work.rtol, "atol": work.rtol / 100, "mxstep": 10**6}
        return odeint(right, state, (0, work.t_end), (target,), **options)[-1, -1]

    targets = work.targets.tolist()
    return lambda: ([one(target) for target in targets], None)


def _torch_inputs(work: Work) -> tuple[torch.Tensor, torch.Tensor, list[torch.Tensor]]:
    gains = [work.tensor(gain).requires_grad_() for gain in GAINS.values()]
    return work.tensor(start())[:, None].repeat(1, work.batch), work.tensor(work.targets), gains


def torchdiffeq_rk4(work: Work) -> Run:
    from torchdiffeq import odeint

    state, targets, gains = _torch_inputs(work)
    ends = torch.tensor([0, work.t_end], dtype=torch.float64, device=work.device)

    def right(_: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return torch.stack(rates(torch, y.unbind(), targets, gains))

    def solve() -> torch.Tensor:
        return odeint(right, state, ends, method="rk4", options={"step_size": work.dt})[-1, -1]

    return _differentiated(work, solve, gains)


def torchode_tsit5(work: Work) -> Run:
    import torchode

    state, targets, gains = _torch_inputs(work)
    term = torchode.ODETerm(lambda _, y: torch.stack(rates(torch, y.unbind(1), targets, gains), 1))
    control = torchode.IntegralController(atol=work.rtol / 100, rtol=work.rtol, term=term)
    solver = torchode.AutoDiffAdjoint(
        torchode.Tsit5(term=term), control, backprop_through_step_size_control=False
    ).to(work.device)
    zero = torch.zeros_like(targets)
    problem = torchode.InitialValueProblem(state.T.contiguous(), zero, zero + work.t_end)
    return _differentiated(work, lambda: solver.solve(problem).ys[:, -1, -1], gains)


def _jitted(work: Work, one: Callable[[Any, Any, Any], Any]) -> Run:
    """`one(state, target, gains)` under vmap and jit, compiled ahead of time."""
    import jax

    jax.config.update("jax_enable_x64", work.dtype == "float64")

    def loss(gains: Any, targets: Any) -> tuple[Any, Any]:
        state = tuple(jax.numpy.asarray(x, work.dtype) for x in start())
        tracking = jax.vmap(lambda target: one(state, target, gains))(targets)
        return tracking.mean(), tracking

    def answer(*inputs: Any) -> Answer:
        if not work.gradient:
            return loss(*inputs)[1], None
        return jax.grad(loss, has_aux=True)(*inputs)[::-1]

    gains = np.array([*GAINS.values()], dtype=work.dtype)
    inputs = jax.device_put((gains, work.targets), jax.devices(work.device)[0])
    compiled = jax.jit(answer).lower(*inputs).compile()

    def run() -> Answer:
        with jax.enable_x64(work.dtype == "float64"):
            return jax.block_until_ready(compiled(*inputs))

    return run


def jax_scan(work: Work) -> Run:
    import jax

    def one(state: Any, target: Any, gains: Any) -> Any:
        def right(y: Any, slope: Any, h: float) -> Any:
            return rates(
                jax.numpy, [a + h * b for a, b in zip(y, slope, strict=True)], target, gains
            )

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def step(y: Any, _: None) -> tuple[Any, None]:
            stages = [rates(jax.numpy, y, target, gains)]
            for h in (work.dt / 2, work.dt / 2, work.dt):
                stages.append(right(y, stages[-1], h))
            parts = zip(y, *stages, strict=True)
            return tuple(x + work.dt / 6 * (a + 2 * (b + c) + d) for x, a, b, c, d in parts), None

        return jax.lax.scan(step, state, length=work.steps)[0][-1]

    return _jitted(work, one)


def diffrax_tsit5(work: Work, adaptive: bool) -> Run:
    import diffrax
    import jax.numpy as jnp

    control = diffrax.PIDController(rtol=work.rtol, atol=work.rtol / 100)

    def one(state: Any, target: Any, gains: Any) -> Any:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, args: rates(jnp, y, *args)),
            diffrax.Tsit5(),
            0.0,
            work.t_end,
            work.dt,
            state,
            (target, gains),
            stepsize_controller=control if adaptive else diffrax.ConstantStepSize(),
            max_steps=4096 if adaptive else work.steps + 1,
            # Enough checkpoints that no adaptive step is taken twice.
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=128),
            throw=False,
        ).ys[-1][0]

    return _jitted(work, one)


@functools.cache
def c_library(name: str, *flags: str) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name(name), f"{folder}/{name}.so"
        subprocess.run(["gcc", *_FLAGS.split(), *flags, source, "-o", library], check=True)
        return ctypes.CDLL(library)


def _c_kernel(dtype: str) -> Any:
    precision = ["-DREAL=float", "-DSQRT=sqrtf"] if dtype == "float32" else []
    kernel = c_library("limit.c", *precision).simulate
    integer, array = ctypes.c_int, np.ctypeslib.ndpointer(dtype)
    kernel.argtypes = [integer, integer, ctypes.c_double, integer, array, array, array]
    return kernel


def c_limit(work: Work) -> Run:
    kernel, state, targets = _c_kernel(work.dtype), np.array(start(), work.dtype), work.targets

    def run() -> Answer:
        tracking = np.empty_like(targets)
        kernel(work.batch, work.steps, work.dt, torch.get_num_threads(), state, targets, tracking)
        return tracking, None

    return run


class Contestant(NamedTuple):
    """The largest batches keep a run on a CPU to seconds; zero means that it cannot."""

    prepare: Callable[[Work], Run]
    largest: float = math.inf
    largest_with_gradient: float = math.inf
    adaptive: bool = False
    cpu_only: bool = False

    def takes(self, work: Work) -> bool:
        if self.prepare is scipy_odeint and work.dtype != "float64":
            return False
        largest = self.largest_with_gradient if work.gradient else self.largest
        return work.batch <= largest * (1 if work.device == "cpu" or self.cpu_only else 64)


FIXED, ADAPTIVE, LIMIT = "diffinv, fixed", "diffinv, adaptive", "C by hand"
SCIPY, TORCHDIFFEQ, DIFFRAX = "SciPy odeint", "torchdiffeq rk4", "diffrax, adaptive"
CONTESTANTS = {
    FIXED: Contestant(functools.partial(ours, adaptive=False)),
    ADAPTIVE: Contestant(functools.partial(ours, adaptive=True), adaptive=True),
    LIMIT: Contestant(c_limit, largest_with_gradient=0, cpu_only=True),
    SCIPY: Contestant(scipy_odeint, 64, 0, adaptive=True, cpu_only=True),
    TORCHDIFFEQ: Contestant(torchdiffeq_rk4, 4096, 64),
    "torchode Tsit5": Contestant(torchode_tsit5, 4096, 4096, adaptive=True),
    "JAX scan, RK4": Contestant(jax_scan, 4096, 4096),
    "diffrax, fixed": Contestant(functools.partial(diffrax_tsit5, adaptive=False), 4096, 64),
    DIFFRAX: Contestant(functools.partial(diffrax_tsit5, adaptive=True), math.inf, 4096, True),
}


@functools.cache
def prepared(name: str, work: Work) -> Run:
    return CONTESTANTS[name].prepare(work)


def at_equal_error(peer: str, work: Work) -> Work:
    """The work with the loosest rtol at which, as at every tighter one, we are no worse.

    Both are scored on 64 scenarios, so that no single lucky cancellation decides.
    """
    sample = dataclasses.replace(work, batch=64)
    allowed = workload.errors(sample, prepared(peer, sample)())
    chosen = None
    for rtol in 10 ** np.arange(-12, -1.9, 0.25):
        trial = dataclasses.replace(sample, rtol=float(rtol))
        found = workload.errors(trial, ours(trial, adaptive=True)())
        if not all(a <= b for a, b in zip(found, allowed, strict=True)):
            break
        chosen = trial.rtol
    if chosen is None:
        raise RuntimeError(f"No rtol brings diffinv within {allowed}, the errors of {peer}.")
    return dataclasses.replace(work, rtol=chosen)
