"""What all elements read: the time, the turn of the nominal frame, and what is due."""

from __future__ import annotations

import cmath
import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from diffinv.kernels.passes.plan import CLOCK, Pass, Table
from diffinv.model.phasor import Phasor
from diffinv.network.events import Fault
from diffinv.network.study import Fields, Study, joined, parts, read


def _advanced(timers: tuple[str, ...], x: Fields) -> dict[str, Tensor]:
    step, switched = x["step"] + 1, x["switching"].clamp(max=1.0)
    now, zero = Phasor.polar(1.0, step * x["angle"]), torch.zeros_like(step)
    new = {"step": step, "watching": x["waiting"], "waiting": zero, "switching": zero}
    new |= {"switched": switched, "stale": switched}
    new |= parts("now", now) | parts("unturn", (now * read(x, "back")).conj())
    for timer in timers:
        left = torch.where(x[f"{timer} left"] < 1.5, x[f"{timer} every"], x[f"{timer} left"] - 1)
        new |= {f"{timer} left": left, timer: (left == x[f"{timer} every"]).to(step.dtype)}
    new["record"] = torch.where(step == x["steps"], 1.0, new["record"])
    return new | {"sample": x["sample"] + new["record"]}


def _alarmed(x: Fields) -> dict[str, Tensor]:
    ahead = x["at"] - x["clock:step"]
    return {"+clock:watching": ((ahead >= 0) & (ahead <= 2)).to(ahead.dtype)}


def clock(study: Study, timers: dict[str, int]) -> tuple[list[Table], Sequence[Pass]]:
    """The tables, and the passes that end a step. A timer's flag is up every so many steps.

    `now` turns a phasor into the stationary frame as the step begins, and `unturn` turns the bus
    voltages of the last step back. `switched` is 1 in a step that follows a switching, `stale`
    while the nodal matrix needs factoring, and `watching` while a breaker may act.
    """
    timers = timers | {"record": study.settings.stride}
    times = [study.step_at(event.at) for event in study.events]
    times += map(study.ending, study.of_kind(Fault))
    alarms = joined([study.rows(0.0, 0), *times])
    back = 1 / study.to_mean
    fields = study.filled(
        1, dt=study.dt, angle=2 * study.half_angle, steps=study.settings.steps, stale=1, watching=1
    )
    fields |= study.filled(1, step=0, sample=0, waiting=0, switching=0, moment=0, weight=0)
    fields["switched"] = (alarms == 0).any(0, keepdim=True).double()
    for name, value in {"now": 1 + 0j, "back": back, "unturn": back.conjugate()}.items():
        fields |= parts(name, study.row(value))
    fields |= parts("to_mean", study.row(study.to_mean))
    fields |= parts("turn", study.row(cmath.rect(1, 2 * study.half_angle)))
    for name, every in timers.items():
        fields |= study.filled(1, **{name: 1, f"{name} left": every, f"{name} every": every})
    tables = [Table(CLOCK, 1, fields), Table("alarms", len(alarms), {"at": alarms})]
    advance = Pass(tables[0], functools.partial(_advanced, tuple(timers)), (_advanced, *timers))
    return tables, [advance, Pass(tables[1], _alarmed)]
