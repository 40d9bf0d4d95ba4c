"""Judge the tuned controller, over all ranks, and say how it went."""

from __future__ import annotations

import dataclasses
from collections import Counter
from typing import Any

import torch

from diffinv.controllers.base import Controller
from diffinv.simulation.requirements import Requirements
from diffinv.tuning.objective import STABILITY, Objective, Scenarios, Scores
from diffinv.tuning.result import Tuned

_FAILED = "failed"
_FAULTS = {
    "peak current": "scenarios pass the peak limit (the worst reaches {worst:.4f} i_max)",
    "overload time": "stay too long in overload",
    "synchronism": "lose synchronism",
    "voltage": "end outside the voltage band",
    "recovery": "miss the recovery time",
    "reactive support": "lack reactive support",
    STABILITY: "lack the stability margin",
    _FAILED: "fail to run",
}


def conclusion(
    objective: Objective,
    requirements: Requirements,
    controller: Controller,
    cases: Scenarios,
    history: dict[str, list[float]],
    ending: str,
    distributed: bool,
) -> Tuned:
    options = objective.options | {"save_every": None}
    final = dataclasses.replace(objective, requirements=requirements, loss=None, options=options)
    with torch.no_grad():
        scores = final.score(controller, cases)
    shards: list[Any] = [own := _tally(objective, scores)]
    if distributed:
        shards *= torch.distributed.get_world_size()
        torch.distributed.all_gather_object(shards, own)
    sizes, peaks, broken, undecided = zip(*shards, strict=True)
    total, counts = sum(sizes), sum(broken, Counter[str]())
    faults = [
        f"{counts[name]} of {total} {words.format(worst=max(peaks))}"
        for name, words in _FAULTS.items()
        if counts[name]
    ]
    verdict = "every scenario meets the limits."
    if faults:
        verdict = (
            f"no gains were found that meet the limits: at the closest, {' and '.join(faults)}. "
            "Widen the bounds, relax the limits or ask for less."
        )
    elif open_ := sum(undecided, Counter[str]()):
        listed = " and ".join(f"{name} in {count}" for name, count in open_.items())
        verdict += f" The run ends too soon, or on a disturbed grid, to judge {listed} of {total}."
    message = f"{ending}; {verdict}"
    return objective.finished(Tuned(controller, history, not faults, message, scores.run))


def _tally(objective: Objective, scores: Scores) -> tuple[int, float, Counter[str], Counter[str]]:
    broken = dict(zip(scores.limits, scores.broken().sum(1).tolist(), strict=True))
    flags = scores.run.verdict.undecided.items()
    undecided = {name: int(objective.worst(flag).sum()) for name, flag in flags}
    peaks = scores.peak.reshape(-1)[scores.ok].tolist()
    broken[_FAILED] = int((~scores.ok).sum())
    return len(scores.ok), max(peaks, default=0.0), Counter(broken), Counter(undecided)
