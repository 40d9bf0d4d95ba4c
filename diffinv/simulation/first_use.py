"""A short run on which a GPU kernel must match the torchdiffeq engine before `auto` trusts it."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from diffinv.kernels import verify
from diffinv.simulation import reference
from diffinv.simulation.fused import engine as fused
from diffinv.simulation.problem import Problem
from diffinv.simulation.scores import Outcome

_SCENARIOS, _STEPS = 4, 8


def passes_trial(kernels: fused.Kernels, problem: Problem) -> bool:
    names = list(problem.tensors)
    trial = functools.cache(lambda: _shortened(problem))

    def through(engine: Callable[[Problem], Outcome]) -> Callable[..., Sequence[Tensor]]:
        def outputs(*inputs: Tensor) -> Sequence[Tensor]:
            outcome = engine(trial().with_tensors(dict(zip(names, inputs, strict=True))))
            # The peak's gradient is left out: at rest, any step may claim the peak.
            return *outcome[:7], outcome.tracking, outcome.peak_load.detach(), outcome.status

        return outputs

    return kernels.verified.passes(
        list(problem.tensors.values()),
        lambda: [trial().tensors[name] for name in names],
        through(functools.partial(fused.run, kernels)),
        through(reference.run),
        verify.SAME_STEPS if problem.settings.rtol is None else verify.OWN_STEPS,
    )


def _shortened(problem: Problem) -> Problem:
    """A few scenarios, nudged off their rest, through the first and the last segment."""
    batch, settings = problem.batch, problem.settings
    few = problem.subset(torch.arange(min(_SCENARIOS, batch.size), device=batch.device))
    tensors = {f"segment.{name}": x[[0, 0, -1]] for name, x in few.group("segment").items()}
    tensors["state.0"] = 0.9 * few.tensors["state.0"]
    tensors["fraction"] = batch.tensor(np.array([[0.0], [0.0], [0.5], [0.0]]))
    fastest = few.equations().plant.fastest_rate().detach()
    dt = min(settings.dt, 1e-4, *(0.2 / fastest).reshape(-1).tolist())
    rtol = settings.rtol and (1e-9 if batch.dtype == torch.float64 else 3e-6)
    return dataclasses.replace(
        few.with_tensors(tensors),
        whole=np.array([[0], [0], [2], [_STEPS]], dtype=np.int32),
        settings=dataclasses.replace(
            settings,
            t_start=0.0,
            t_end=_STEPS * dt,
            dt=dt,
            stride=_STEPS // 2,
            samples=3,
            rtol=rtol,
        ),
    )
