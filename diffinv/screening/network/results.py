"""A row for each event: its verdict, its worst figures, and those of every unit."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from diffinv.network.events import NOWHERE
from diffinv.network.trajectory import NetworkTrajectory
from diffinv.screening.network.contingencies import (
    AT,
    FREQUENCY_BAND,
    LAST,
    Contingencies,
    Contingency,
)
from diffinv.simulation.scores import SETTLING_BAND
from diffinv.simulation.verdict import RAN, Verdict, in_words

_SPACING = 5e-3  # seconds between the samples that are judged
# From the mildest: each outcome, and the words in a verdict that put it there.
OUTCOMES = {
    "passed": (),
    "passed, but cuts off buses": (),
    "voltage, frequency, support or recovery": ("failed",),
    "overcurrent": ("peak current", "overload time"),
    "lost synchronism": ("synchronism",),
    "did not run": (RAN,),
}


def results_of(job: Contingencies, chosen: Sequence[Contingency]) -> pl.DataFrame:
    run, network = job.simulate(chosen, _SPACING), job.network
    ok, last = run.ok[:, 0], run.t >= run.t[-1] - LAST
    apart = np.stack([job.cut_off(event) for event in chosen])
    joined = torch.as_tensor(~apart & network.live, device=ok.device)
    size = run.bus_voltage.norm(dim=-1)
    start, end = size[..., 0], size[..., -2:].mean(-1)
    # A bus that starts outside the band must only not get worse.
    low = (start - SETTLING_BAND).where(start < job.bus_voltage_pu[0], job.bus_voltage_pu[0])
    high = (start + SETTLING_BAND).where(start > job.bus_voltage_pu[1], job.bus_voltage_pu[1])
    frequency = run.frequency[..., -1].where(joined, torch.nan).nanmedian(-1).values

    of_units = _with_steadiness(job, run, last)
    broken = {name: flag.any(-1) for name, flag in of_units.broken.items()}
    if "synchronism" in broken:
        broken["synchronism"] |= ok & (run.generator_slips > 0).any(-1)
    broken["bus voltage"] = ok & (joined & ((end < low) | (end > high))).any(-1)
    broken["frequency"] = ok & ((frequency / network.frequency - 1).abs() > FREQUENCY_BAND)
    undecided = {name: flag.any(-1) for name, flag in of_units.undecided.items()}
    whole = Verdict(job.requirements, _none_of(broken), broken, undecided, {})

    def measured(values: Tensor) -> pl.Series:
        return pl.Series(values.double().where(ok, torch.nan).cpu().numpy(), nan_to_null=True)

    def numbers(buses: Any) -> str | None:
        return " ".join(map(str, buses)) or None

    names, buses, _, lines = zip(*chosen, strict=True)
    peak, worst = run.peak_current.max(-1)
    columns = {
        "event": names,
        "bus": pl.Series(buses).replace(NOWHERE, None),
        "phases": pl.Series(
            [p if b != NOWHERE else None for _, b, p, _ in chosen], dtype=pl.String
        ),
        "line": pl.Series(lines).replace(NOWHERE, None),
        "verdict": whole.labels().tolist(),
        "failing_units": pl.Series(
            [numbers(run.buses[~row]) for row in of_units.passed.cpu().numpy()], dtype=pl.String
        ),
        "buses_cut_off": pl.Series([numbers(network.buses[row]) for row in apart], dtype=pl.String),
        "peak_current": measured(peak),
        "peak_at_bus": measured(torch.as_tensor(run.buses, device=ok.device)[worst]).cast(int),
        "pole_slips": measured(torch.cat([run.pole_slips, run.generator_slips], -1).amax(-1)).cast(
            int
        ),
        "settling_time": measured(run.settling_time.amax(-1).nan_to_num(posinf=torch.nan)),
        "lowest_voltage": measured(end.where(joined, torch.inf).amin(-1)),
        "highest_voltage": measured(end.where(joined, 0.0).amax(-1)),
        "frequency": measured(frequency),
    }
    for bus, labels, peaks in zip(run.buses, of_units.labels().T, run.peak_current.T, strict=True):
        columns |= {f"verdict_{bus}": labels.tolist(), f"peak_current_{bus}": measured(peaks)}
    return pl.DataFrame(columns)


def _with_steadiness(job: Contingencies, run: NetworkTrajectory, last: Tensor) -> Verdict:
    """No unit is due back on its setpoint after a trip, but each must have come to rest."""
    verdict, due = run.verdict, job.requirements.recovery_time
    if due is None or job.t_end - LAST < AT + due - job.dt:
        return verdict
    outputs = torch.stack([run.p, run.q])[..., last]
    rating = torch.as_tensor(job.units.inverters.rated_power, device=outputs.device)
    swings = (outputs.amax(-1) - outputs.amin(-1)).amax(0) > SETTLING_BAND * rating
    broken = verdict.broken | {"recovery": verdict.broken["recovery"] | (swings & run.ok)}
    undecided = verdict.undecided | {"recovery": torch.zeros_like(swings)}
    return dataclasses.replace(verdict, passed=_none_of(broken), broken=broken, undecided=undecided)


def _none_of(flags: dict[str, Tensor]) -> Tensor:
    return ~functools.reduce(operator.or_, flags.values())


def severity(verdicts: pl.Series) -> Any:
    """Each verdict's place in `OUTCOMES`."""
    failed, level = verdicts.str.starts_with("failed"), np.zeros(len(verdicts), int)
    for i, words in enumerate(OUTCOMES.values()):
        if words:
            level[(failed & verdicts.str.contains_any(list(words))).to_numpy()] = i
    return level


@dataclasses.dataclass(frozen=True, eq=False)
class Screened:
    """All the rows, in the order of `Contingencies.all`."""

    job: Contingencies
    rows: pl.DataFrame

    @functools.cached_property
    def levels(self) -> Any:
        islands = self.rows["buses_cut_off"].is_not_null().to_numpy()
        return np.maximum(severity(self.rows["verdict"]), islands)

    @property
    def failed(self) -> int:
        return int(self.rows["verdict"].str.starts_with("failed").sum())

    @functools.cached_property
    def order(self) -> Any:
        """The worst first."""
        return np.lexsort((-self.rows["peak_current"].fill_null(0).to_numpy(), -self.levels))

    @property
    def verdict(self) -> str:
        counts: tuple[dict[str, int], ...] = {}, {}
        for name in (RAN, *self.job.described()):
            for kept, start in zip(counts, ("failed: ", r"passed \("), strict=True):
                pattern = f"^{start}(.*, )?{name}(,| undecided|$)"
                kept[name] = int(self.rows["verdict"].str.contains(pattern).sum())
        return in_words(len(self.rows), self.failed, *counts)

    def worst(self, count: int | None = None) -> list[dict[str, Any]]:
        """Without the columns that are for each unit, or that `event` repeats."""
        general = self.rows.drop("bus", "phases", "line", r"^.*_-?\d+$")
        return general[self.order[:count]].to_dicts()

    def by_unit(self) -> list[dict[str, Any]]:
        units, found = self.job.units, []
        ratings = np.broadcast_to(units.inverters.rated_power, len(units))
        for bus, rating in zip(units.buses.tolist(), ratings, strict=True):
            levels, peaks = severity(self.rows[f"verdict_{bus}"]), self.rows[f"peak_current_{bus}"]
            worst = int(np.lexsort((-peaks.fill_null(0).to_numpy(), -levels))[0])
            found.append(
                {
                    "bus": bus,
                    "rating_mva": float(rating) / 1e6,
                    "events_failed": int((levels > 0).sum()),
                    "peak_current": peaks.max(),
                    "worst_event": self.rows["event"][worst],
                    "verdict": self.rows[f"verdict_{bus}"][worst],
                }
            )
        return found

    def as_json(self, listed: int) -> dict[str, Any]:
        outcomes = np.bincount(self.levels, minlength=len(OUTCOMES)).tolist()
        return {
            "verdict": self.verdict,
            "events": len(self.rows),
            "failed": self.failed,
            "outcomes": dict(zip(OUTCOMES, outcomes, strict=True)),
            "worst_events": self.worst(listed),
            "units": self.by_unit(),
        }
