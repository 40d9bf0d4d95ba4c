"""What a simulation returns."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from diffinv.model.phasor import safe_sqrt
from diffinv.simulation.problem import Problem
from diffinv.simulation.scores import Outcome, Status
from diffinv.values import is_plain


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A simulated batch, in SI units unless stated. `...` is the batch shape.

    A sample at the instant of a jump shows the value just before it. Where `ok` is False,
    samples are NaN from the failure on, the currents, errors and times are infinite, and every
    gradient is zero. Samples, `peak_current`, `final_current` and `tracking_error` have gradients.

    Attributes:
        t: (T,), from 0 to t_end.
        current: (..., T, 2), as (d, q), RMS.
        voltage: (..., T, 2), the inverter's, as (d, q), RMS line to neutral.
        p: (..., T), in W.
        q: (..., T), in var.
        v2: (..., T), in V².
        peak_current: The largest |I|/i_max over every step, saved or not.
        final_current: |I|/i_max at t_end.
        tracking_error: ∫ Σ ((y − setpoint)/base)² dt over the mode's two outputs, in seconds.
        time_above_limit: Seconds spent above 1.001 i_max.
        settling_time: Seconds from the last change of setpoint until the outputs stay within
            0.02 per unit of it; infinite if they end outside.
        pole_slips: Whole turns that the controller's angle gained or lost against the grid's.
        voltage_limited: Whether a safety filter's ceiling on |V| ever left no safe voltage.
        ok: False where a scenario failed.
        status: Why, as `Status` codes.
        setpoint: (..., 2), the one in force at the end, after any projection.
        i_max: The limit, in amperes.
        mode: Which outputs were tracked.
        engine: The engine that ran.
    """

    t: Tensor
    current: Tensor
    voltage: Tensor
    p: Tensor
    q: Tensor
    v2: Tensor
    peak_current: Tensor
    final_current: Tensor
    tracking_error: Tensor
    time_above_limit: Tensor
    settling_time: Tensor
    pole_slips: Tensor
    voltage_limited: Tensor
    ok: Tensor
    status: Tensor
    setpoint: Tensor
    i_max: Tensor
    mode: str
    engine: str

    def __repr__(self) -> str:
        return (
            f"Trajectory(batch={tuple(self.ok.shape)}, samples={len(self.t)}, mode={self.mode!r}, "
            f"dtype={self.t.dtype}, engine={self.engine!r})"
        )


def assemble(problem: Problem, outcome: Outcome, engine: str) -> Trajectory:
    batch, tensors, status = problem.batch, problem.tensors, outcome.status
    if "segment.exists" in tensors:
        missing = (status == Status.DIVERGED) & (tensors["segment.exists"] == 0).any(0)
        status = torch.where(missing, Status.NO_STEADY_STATE.value, status)
    ok = status == Status.OK.value
    i_max = tensors["inverter.i_max"].expand(batch.size)

    def shaped(x: Tensor) -> Tensor:
        return x if len(batch.shape) == 1 else x.reshape(batch.shape + x.shape[1:])

    all_ok = ok.is_cpu and is_plain(ok) and bool(ok.all())

    def unless_failed(x: Tensor, otherwise: float) -> Tensor:
        return x if all_ok else torch.where(ok if x.dim() == 1 else ok[:, None], x, otherwise)

    def metric(x: Tensor) -> Tensor:
        return shaped(unless_failed(x, math.inf))

    # Failed scenarios are replaced before any arithmetic, or 0·NaN would reach shared inputs.
    last = unless_failed(outcome.current.select(1, -1), 0.0)
    peak = unless_failed(outcome.peak_load, 0.0)
    setpoint = [tensors[f"segment.{name}"][-1].expand(batch.size) for name in ("first", "second")]
    return Trajectory(
        problem.settings.times(batch),
        current=shaped(outcome.current),
        voltage=shaped(outcome.voltage),
        p=shaped(outcome.p),
        q=shaped(outcome.q),
        v2=shaped(outcome.v2),
        peak_current=metric(safe_sqrt(peak) if peak.requires_grad else peak.sqrt()),
        final_current=metric(torch.linalg.vector_norm(last, dim=-1) / i_max),
        tracking_error=metric(outcome.tracking),
        time_above_limit=metric(
            outcome.time_above.add(outcome.above, alpha=problem.settings.t_end)
        ),
        settling_time=metric((outcome.unsettled_until - problem.last_command).relu()),
        pole_slips=shaped(outcome.turns.abs().long()),
        voltage_limited=shaped(outcome.ever_starved > 0),
        ok=shaped(ok),
        status=shaped(status),
        setpoint=shaped(torch.stack(setpoint, -1)),
        i_max=shaped(i_max),
        mode=problem.loop.mode,
        engine=engine,
    )
