"""Launch the fused kernels, as one differentiable PyTorch operation."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from diffinv.kernels.aten import UntraceableError
from diffinv.kernels.backend import obstacle
from diffinv.recompute import gradients_by_rerunning
from diffinv.repeats.marks import one_step
from diffinv.simulation import first_use, reference
from diffinv.simulation.fused.kernels import Kernels, kernels_for
from diffinv.simulation.fused.rules import RULES
from diffinv.simulation.loop import SAMPLED
from diffinv.simulation.problem import Problem
from diffinv.simulation.scores import Outcome

_CPU_WINDOW = 1024  # steps: a block's tape then stays in a core's own cache
_DIFFERENTIABLE = 9  # the leading fields of an Outcome


def prepare(problem: Problem) -> Kernels:
    """The kernels for a problem; an `UntraceableError` says why there can be none."""
    solver = problem.settings.solver
    if solver not in RULES:
        raise UntraceableError(f"its solvers are rk4 and dopri5, not {solver}")
    if reason := obstacle(list(problem.tensors.values())):
        raise UntraceableError(reason)
    kernels = kernels_for(problem)
    if found := first_use.fault(run, kernels, problem):
        raise UntraceableError(f"its kernel {found}")
    return kernels


def run(kernels: Kernels, problem: Problem) -> Outcome:
    tensors = problem.tensors.values()
    if torch.is_grad_enabled() and any(x.requires_grad for x in tensors):
        return Outcome(*_differentiably(kernels, problem, *tensors))
    return _Launch(kernels, problem).forward(capacity=0)


def prepared_run(problem: Problem) -> Outcome:
    return run(prepare(problem), problem)


class _Launch:
    """The buffers of one run."""

    def __init__(self, kernels: Kernels, problem: Problem) -> None:
        batch, settings = problem.batch, problem.settings
        self.kernels, self.size, self.weights = kernels, batch.size, problem.weights
        self.like, self.adaptive = batch.tensor(settings.dt), settings.rtol is not None
        self.buffers = {
            name: x.detach().reshape(-1) if name in problem.weights else x
            for name, x in problem.tensors.items()
        }
        self.buffers |= kernels.constants | {
            "dt": self.like,
            "rtol": batch.tensor(settings.rtol or 0.0),
            "whole": torch.from_numpy(problem.whole).to(batch.device),
        }
        segments = len(problem.whole) - 1
        steps = settings.steps // (16 if self.adaptive else 1) + segments  # a guess if adaptive
        if (ticks := problem.ticks) and (self.adaptive or ticks.period_part or ticks.first_part):
            steps += int(settings.steps / (ticks.period_whole + ticks.period_part / ticks.parts))
        # Tape and checkpoints balance at √steps, which matters when each thread has its own.
        window = max(math.isqrt(steps), _CPU_WINDOW if batch.device.type == "cpu" else 32)
        self.likely_windows = segments + steps // window + 1
        self.operations = steps * kernels.equations.work
        self.integers = {
            "segments": segments,
            "samples": settings.samples,
            "stride": settings.stride,
            "max_steps": settings.max_steps,
            "window": window,
        } | (ticks._asdict() if ticks else {})

    def forward(self, capacity: int) -> Outcome:
        """Run, keeping checkpoints for up to `capacity` windows."""
        like, size, samples = self.like, self.size, self.integers["samples"]
        self.integers |= {"capacity": capacity, "watched": int(capacity > 0 or not self.adaptive)}
        reals, counts = self.kernels.checkpoint_rows
        self.buffers |= {
            "checkpoints": like.new_empty((max(1, capacity * reals), size if capacity else 1)),
            "checkpoint_counts": like.new_empty(
                (max(1, capacity * counts), size if capacity else 1), dtype=torch.int32
            ),
            "windows": like.new_empty(size, dtype=torch.int32),
        }
        # A CPU block writes along its scenarios' own rows; a GPU's threads write side by side.
        equations = self.kernels.equations
        extras = len(equations.sampled) - len(SAMPLED)
        shapes = [(size, samples, 2)] * 2 + [(size, samples)] * 3 + [(size, samples, extras)]
        if like.is_cpu:
            series = [like.new_empty(shape) for shape in shapes]
        else:
            series = [
                like.new_empty_strided(shape, (1, size * math.prod(shape[2:]), size)[: len(shape)])
                for shape in shapes
            ]
        metrics = {
            name: like.new_empty(size, dtype=torch.int32 if name == "status" else like.dtype)
            for name in Outcome._fields[len(series) + 1 :]
        }
        final = like.new_empty_strided((size, equations.states), (1, size))
        if size:
            columns = _columns(series, len(equations.sampled))
            outputs = dict(zip(equations.sampled, columns, strict=True)) | metrics
            outputs["final"] = final.t()
            self.kernels.forward(size, self.buffers | outputs, self.integers, {}, self.operations)
        self.buffers["status"] = metrics["status"].clone() if capacity else metrics["status"]
        return Outcome._make([*series, final, *metrics.values()])

    def backward(
        self, wanted: dict[str, Tensor], cotangents: Sequence[Tensor | None]
    ) -> dict[str, Tensor]:
        if not self.size:
            return {name: torch.zeros_like(x) for name, x in wanted.items()}
        windows = int(self.buffers["windows"].max())
        if windows > self.integers["capacity"]:
            self.forward(capacity=windows)
        zero = self.like.new_zeros(())
        sampled = self.kernels.equations.sampled
        *series, final, peak, tracking = cotangents[:_DIFFERENTIABLE]
        columns = _columns(series, len(sampled))
        seeds = dict(zip(sampled, columns, strict=True)) | {"peak_load": peak, "tracking": tracking}
        seeds["final"] = None if final is None else final.t()
        gradients = {
            name: zero.new_zeros(x.numel() if name in self.weights else (*x.shape[:-1], self.size))
            for name, x in wanted.items()
        }
        named = {name: zero if g is None else g for name, g in seeds.items()} | gradients
        window = self.integers["window"]
        self.kernels.backward(frozenset(wanted))(
            self.size,
            self.buffers | {f"d.{name}": x for name, x in named.items()},
            self.integers,
            {tape: window * rows for tape, rows in self.kernels.taped.items()},
            4 * self.operations,
        )
        return {
            name: (g.view if name in self.weights else g.sum_to_size)(wanted[name].shape)
            for name, g in gradients.items()
        }


def _columns(series: Sequence[Tensor | None], count: int) -> list[Any]:
    """An `Outcome`'s samples as the (samples, scenarios) views that kernels index, or None."""
    columns: list[Any] = []
    for x, width in zip(series, (2, 2, 1, 1, 1, count - len(SAMPLED)), strict=True):
        if x is None or not width:
            columns += [None] * width
        else:
            columns += x.permute(2, 1, 0).unbind() if x.dim() == 3 else [x.t()]
    return columns


class _Simulation(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, kernels: Kernels, problem: Problem, *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        problem = problem.with_tensors(dict(zip(problem.tensors, tensors, strict=True)))
        ctx.launch, ctx.names = _Launch(kernels, problem), list(problem.tensors)
        ctx.kernels, ctx.problem = kernels, problem
        outcome = ctx.launch.forward(ctx.launch.likely_windows)
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*outcome[_DIFFERENTIABLE:])
        return tuple(outcome)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        inputs = dict(zip(ctx.names, ctx.saved_tensors, strict=True))
        seeds = [g for g in cotangents if g is not None]
        if obstacle([ctx.launch.like, *seeds]):
            raise RuntimeError(
                'The fused engine has no batched gradients; use engine="torchdiffeq".'
            )
        needed = zip(inputs.items(), ctx.needs_input_grad[2:], strict=True)
        wanted = dict(item for item, need in needed if need)
        if first_use.fault(run, ctx.kernels, ctx.problem, frozenset(wanted)):
            return None, None, *_eager_gradients(ctx.kernels, ctx.problem, wanted, cotangents)
        with torch.no_grad():
            gradients = ctx.launch.backward(wanted, cotangents)
        if torch.is_grad_enabled():
            sources = [*inputs.values(), *seeds]
            gradients = {name: _FirstOrder.apply(g, *sources) for name, g in gradients.items()}
        return None, None, *(gradients.get(name) for name in inputs)


_differentiably = one_step(_Simulation.apply)


def _eager_gradients(
    kernels: Kernels, problem: Problem, wanted: Collection[str], cotangents: Sequence[Tensor | None]
) -> list[Tensor | None]:
    """For a run whose backward kernel failed its check."""
    if not kernels.fit(problem):
        raise RuntimeError(
            "The kernel for this gradient is faulty, and the controller has changed since the "
            'run. Use engine="torchdiffeq".'
        )

    def rerun(*tensors: Tensor) -> Outcome:
        return reference.run(problem.with_tensors(dict(zip(problem.tensors, tensors, strict=True))))

    needed = [name in wanted for name in problem.tensors]
    return gradients_by_rerunning(rerun, list(problem.tensors.values()), cotangents, needed)


class _FirstOrder(torch.autograd.Function):
    """Passes a gradient on, and objects if that is differentiated in its turn."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> None:
        raise RuntimeError('The fused engine has first derivatives only; use engine="torchdiffeq".')
