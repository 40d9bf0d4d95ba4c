"""Tune a limited droop, and then try to fail it."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from scipy.special import betaincinv
from torch import Tensor

from diffinv.analysis.acceptance.result import Acceptance
from diffinv.analysis.acceptance.suite import acceptance_tests
from diffinv.analysis.faults import Faults, joined
from diffinv.analysis.ride_through import RideThrough, ride_through
from diffinv.controllers.firmware import Firmware
from diffinv.design import search
from diffinv.design.brief import Brief
from diffinv.simulation.trajectory import Trajectory
from diffinv.simulation.verdict import Measures, Verdict, judge
from diffinv.tuning.result import Tuned
from diffinv.tuning.tune import tune

CONFIDENCE = 0.95
_TRAINING_FAULTS, _ITERATIONS, _CHUNK = 128, 12, 1024
# The droops are specifications. The limiter keeps to what also works on networks.
BOUNDS = {
    "omega_c": (15.0, 300.0),
    "tracking": (0.2, 0.4),
    "damping": (0.2, 1.5),
    "lookahead": (0.5, 4.0),
    "release": (35.0, 150.0),
    "hold": (6.0, 30.0),
}
Bar = Callable[[str, int | None], contextlib.AbstractContextManager[Callable[..., None]]]


class Scored(NamedTuple):
    faults: Faults
    measures: Measures
    verdict: Verdict

    @property
    def failures(self) -> int:
        return int((~self.verdict.passed).sum())

    @property
    def room(self) -> dict[str, Tensor]:
        """For each requirement, a figure that is least in the worst fault.

        It is the margin, but for recovery, whose margin is level among faults that recover in time.
        """
        margins, time = self.verdict.margins, self.measures.recovery_time
        return margins | ({"recovery": -time} if "recovery" in margins and time is not None else {})

    @property
    def rate_bound(self) -> float:
        """Clopper and Pearson's one-sided bound on the share of such faults that fail."""
        failed, passed = self.failures, len(self.faults) - self.failures
        return float(betaincinv(failed + 1, passed, CONFIDENCE)) if passed else 1.0


@dataclass(frozen=True, eq=False)
class Design:
    brief: Brief
    training: Faults
    tuned: Tuned
    firmware: Firmware
    drawn: Scored
    searched: Scored
    ride_through: RideThrough
    acceptance: Acceptance

    def stages(self) -> list[dict[str, Any]]:
        """The verdict on each."""
        drawn, tests = self.drawn, self.acceptance.tests
        bound = (
            f"the failure rate is below {drawn.rate_bound:.3%}, with {CONFIDENCE:.0%} confidence"
        )
        failed = [name for name, test in tests.items() if not test]
        accepted = f"{len(tests)} of {len(tests)} passed"
        if failed:
            accepted = f"{len(failed)} of {len(tests)} failed: {', '.join(failed)}"
        results: dict[str, tuple[object, object]] = {
            "unseen faults": (drawn.verdict, f"{drawn.verdict}; {bound}"),
            "worst faults, by gradient": (self.searched.verdict,) * 2,
            "ride-through": (self.ride_through.verdict,) * 2,
            "acceptance tests": (self.acceptance, accepted),
        }
        return [
            {"test": name, "verdict": "passed" if passed else "failed", "result": str(words)}
            for name, (passed, words) in results.items()
        ]

    @property
    def failed(self) -> list[str]:
        return [stage["test"] for stage in self.stages() if stage["verdict"] != "passed"]

    @property
    def headline(self) -> str:
        failed = self.failed
        return f"The design fails: {'; '.join(failed)}" if failed else "The design passes"

    def worst(self) -> dict[str, tuple[Scored, int]]:
        """For each requirement, the fault that has least of its margin, drawn or searched."""
        worst = {}
        for name, drawn in self.drawn.room.items():
            scored = self.searched if self.searched.room[name].min() < drawn.min() else self.drawn
            worst[name] = scored, int(scored.room[name].argmin())
        return worst


def design(brief: Brief, bar: Bar) -> Design:
    training = _training_faults(brief)
    tuned, firmware, drawn, searched = _round(brief, brief.firmware(), training, 1, bar)
    if tuned.feasible and searched.failures:
        # The search started from faults that were drawn, so the second score needs new ones.
        training = joined(training, searched.faults[~searched.verdict.passed])
        tuned, firmware, drawn, searched = _round(brief, firmware, training, 2, bar)
    options: dict[str, Any] = {"requirements": brief.requirements, "dt": brief.dt}
    with bar("4/5 Riding through IEEE 1547's events", None), torch.no_grad():
        corners = brief.corners()
        ridden = ride_through(corners.inverter, firmware, corners.step.after, **options)
    with bar("5/5 Running the acceptance tests", None):
        options |= {"max_power_pu": brief.max_power_pu, "frequency_droop": brief.frequency_droop}
        accepted = acceptance_tests(brief.inverter, firmware, **options)
    return Design(brief, training, tuned, firmware, drawn, searched, ridden, accepted)


def _loss(run: Trajectory) -> Tensor:
    return run.peak_current + run.tracking_error


def _training_faults(brief: Brief) -> Faults:
    faults = brief.faults(_TRAINING_FAULTS, 0)
    # Limits hold only where they are tuned, so half of the faults lie on the corners.
    corners, index = brief.corners(), torch.arange(_TRAINING_FAULTS)
    moved = {
        name: torch.where(index % 4 < 2, getattr(corners, name)[index % 2], getattr(faults, name))
        for name in ("scr", "x_over_r", "power_pu")
    }
    return dataclasses.replace(faults, **moved)  # type: ignore[arg-type]


def _round(
    brief: Brief, start: Firmware, training: Faults, number: int, bar: Bar
) -> tuple[Tuned, Firmware, Scored, Scored]:
    """Tune, score on unseen faults, and search for worse ones."""
    title = "Compiling and tuning" if number == 1 else "Tuning again, with those that failed"
    with bar(f"1/5 {title}", _ITERATIONS) as progress:
        tuned = _tuned(brief, start, training, progress)
    firmware = tuned.controller.requires_grad_(False)
    assert isinstance(firmware, Firmware)
    with bar("2/5 Scoring on unseen faults", brief.count) as progress:
        drawn = _scored(brief, firmware, brief.faults(brief.count, number), progress)
    with bar("3/5 Searching for worse ones", search.STEPS) as progress:
        found = search.worst_faults(brief, firmware, drawn.faults, drawn.room, progress)
    return tuned, firmware, drawn, _scored(brief, firmware, found, lambda _: None)


def _tuned(brief: Brief, start: Firmware, faults: Faults, progress: Callable[[int], None]) -> Tuned:
    return tune(
        *(faults.inverter, start, faults.step, brief.t_end),
        bounds=BOUNDS,
        requirements=brief.requirements,
        loss=_loss,
        risk=0.25,
        max_iterations=_ITERATIONS,
        callback=lambda state: progress(state.iteration),
        grid=faults.grid,
        dt=brief.dt,
        save_every=None,
    )


@torch.no_grad()
def _scored(
    brief: Brief, firmware: Firmware, faults: Faults, progress: Callable[[int], None]
) -> Scored:
    parts = []
    for start in range(0, len(faults), _CHUNK):
        parts.append(brief.simulate(firmware, faults[start : start + _CHUNK]).measures)
        progress(start + len(parts[-1].ok))
    columns = zip(*parts, strict=True)
    measures = Measures(*(None if x[0] is None else torch.cat(x) for x in columns))  # type: ignore[arg-type]
    return Scored(faults, measures, judge(brief.requirements, measures))
