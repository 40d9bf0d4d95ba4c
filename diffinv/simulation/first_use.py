"""Before a loop's kernel is trusted, it must match eager PyTorch on a few made-up steps."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from diffinv.kernels import verify
from diffinv.simulation import reference
from diffinv.simulation.fused.kernels import Kernels
from diffinv.simulation.problem import Problem
from diffinv.simulation.scores import Outcome
from diffinv.simulation.settings import Settings
from diffinv.simulation.ticks import Ticks, ticks_of

_STEPS = 3
_ENDS = np.array([[0], [0], [1], [_STEPS]], dtype=np.int32)  # of the segments, in whole steps
_CHANGE = 0.03  # of a state of unit size, in one step


class _MadeUp(Problem):
    @property
    def ticks(self) -> Ticks | None:
        return None if self.loop.controller.period is None else ticks_of(1.0, 1.0, 0.0)


def fault(
    run: Callable[[Kernels, Problem], Outcome],
    kernels: Kernels,
    problem: Problem,
    wanted: frozenset[str] | None = None,
) -> str | None:
    """What is wrong with the forward kernel, or with that for the `wanted` gradients."""
    if wanted in kernels.faults:
        return kernels.faults[wanted]
    # By the backward pass the controller may have changed, and is then nothing to go by.
    if isinstance(problem, _MadeUp) or not (wanted is None or kernels.fit(problem)):
        return None
    names, adaptive = list(problem.tensors), problem.settings.rtol is not None

    def trial(draw: np.random.Generator) -> verify.Trial:
        made_up = _made_up(problem, draw)
        rtol = 1e-8 if problem.batch.dtype == torch.float64 else 1e-4
        own = dataclasses.replace(made_up.settings, solver="dopri5", rtol=rtol)
        return verify.Trial(
            [made_up.tensors[name] for name in names],
            functools.partial(
                _results,
                functools.partial(run, kernels),
                dataclasses.replace(made_up, settings=own) if adaptive else made_up,
            ),
            functools.partial(_results, reference.run, made_up),
        )

    found = kernels.faults[wanted] = verify.fault(
        lambda: f"{kernels.compiled(wanted).key} on {kernels.device}",
        trial,
        [name in (wanted or ()) for name in names],
        verify.OWN_STEPS if adaptive else verify.SAME_STEPS,
    )
    if found:
        verify.warn_of(f"{kernels.device.type} kernel for this closed loop", found)
    return found


def _results(
    engine: Callable[[Problem], Outcome], problem: Problem, *inputs: Tensor
) -> Sequence[Tensor]:
    """The states come as their mean rates, so that even a short run shows a wrong one."""
    problem = problem.with_tensors(dict(zip(problem.tensors, inputs, strict=True)))
    outcome = engine(problem)
    change = outcome.final - torch.stack(list(problem.group("state").values()), -1)
    span = max(problem.settings.span, torch.finfo(change.dtype).eps ** 0.5 * 30)
    rates = (change / span).unbind(-1)
    return *outcome[:6], *rates, outcome.tracking / span, outcome.peak_load, outcome.status


def _made_up(problem: Problem, draw: np.random.Generator) -> Problem:
    """The problem's equations, with every number in them of about unit size."""
    batch = dataclasses.replace(problem.batch, shape=(verify.SCENARIOS,))
    like, tensors = batch.tensor(0.0), {}
    for name, x in problem.tensors.items():
        if name == "fraction":
            tensors[name] = batch.tensor(np.array([[0.0], [0.0], [0.5], [0.0]]))
        elif name not in problem.weights:
            rows = [len(_ENDS) - 1] * name.startswith("segment.")
            tensors[name] = verify.generic(draw, [*rows, batch.size], like)
        elif x.dim() < 2:  # it may be a variance, or the knots of a table
            tensors[name] = verify.generic(draw, x.shape, like).sort().values
        else:
            tensors[name] = batch.tensor(draw.normal(size=x.shape) / math.sqrt(x.shape[-1] or 1))
    made_up = _MadeUp(
        **vars(dataclasses.replace(problem, tensors=tensors, batch=batch, whole=_ENDS))
    )
    dt = _CHANGE / _speed(made_up)
    if problem.settings.rtol is not None and batch.dtype == torch.float64:
        dt /= 1000  # two rules agree only between kinks
    settings = Settings.checked(_STEPS * dt, dt, 2, None, "rk4", 1000)
    return dataclasses.replace(made_up, settings=settings)


def _speed(problem: Problem) -> float:
    state, segment = list(problem.group("state").values()), problem.segment(0)
    try:
        instant = problem.equations().at(state, segment, torch.zeros_like(state[0]))
        rates, stiffness = instant.rates(), instant.stiffness()
    except Exception as error:  # an index out of range, say
        raise verify.NoVerdictError from error
    rates += [] if stiffness is None else [_CHANGE * stiffness.expand_as(state[0])]
    return 1 + float(torch.stack(rates).detach().nan_to_num(0, 0, 0).abs().max())
