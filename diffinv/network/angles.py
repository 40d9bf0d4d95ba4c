"""How far each source has turned, and how far a unit swings from the system. Both move slowly."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from diffinv.kernels.passes.plan import Operation, Pass, Table, When
from diffinv.model.phasor import Phasor
from diffinv.network.study import Fields, Study, parts, read

TIMER, INTERVAL = "angles", 2e-3  # seconds; a source must turn by less than half a turn in that


def fields(study: Study, lead: Tensor, weight: Tensor) -> dict[str, Tensor]:
    """For sources that start so far ahead of their buses, and count so much in the system."""
    at_rest = study.filled(len(lead), turned=0, swing=0)
    return at_rest | {"lead": lead.detach(), "weight": weight.detach()}


def unwrapped(x: Fields, phase: Phasor) -> Fields:
    """Add what a controller's phase has turned since the last look."""
    change = phase * read(x, "phase").conj()
    dead = change.abs2() == 0
    turn = torch.atan2(change.q, torch.where(dead, 1.0, change.d))
    return {"turned": x["turned"] + turn} | parts("phase", phase)


def _weighed(x: Fields) -> Fields:
    weight = torch.where(x["clock:step"] < x["off"], x["weight"], 0.0)
    return {"+clock:moment": weight * x["turned"], "+clock:weight": weight}


def _swung(x: Fields) -> Fields:
    system = x["clock:moment"] / x["clock:weight"].clamp(min=1e-30)
    swing = torch.maximum(x["swing"], (x["turned"] + x["lead"] - system).abs())
    return {"swing": torch.where(x["clock:step"] < x["off"], swing, x["swing"])}


def _emptied(x: Fields) -> Fields:
    return dict.fromkeys(("moment", "weight"), torch.zeros_like(x["weight"]))


def watch(clock: Table, machines: Table, units: Sequence[Pass]) -> Operation:
    """`units` unwrap their angles. The system's is the weighted mean, which has a gradient."""
    fleets = [one.table for one in units]
    weighing = [Pass(table, _weighed) for table in (machines, *fleets)]
    swinging = [Pass(table, _swung) for table in fleets]
    return When(TIMER, [*units, Pass(clock, _emptied), *weighing, *swinging])
