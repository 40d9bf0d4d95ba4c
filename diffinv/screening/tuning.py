"""Tune the scenarios of a config or table: resumably, and across ranks."""

from __future__ import annotations

import dataclasses
import json
import logging
import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import torch

import diffinv
from diffinv.controllers.base import Controller, gains
from diffinv.files import registry
from diffinv.files.config import columns_of, fields, percentages
from diffinv.files.work import Work
from diffinv.screening.cases import NEVER, Builder, Case
from diffinv.screening.cells import Cells, Parsed, field_of
from diffinv.screening.ranks import Ranks
from diffinv.screening.source import Source
from diffinv.simulation.verdict import FAILED, in_words, tallied
from diffinv.tuning.unknowns import Unknowns

logger = logging.getLogger("diffinv")


class Outcome(NamedTuple):
    """Rows that share a controller and a mode, tuned together."""

    case: Case
    start: Controller
    tuned: diffinv.Tuned
    before: dict[str, Any]
    after: dict[str, Any]

    def changes(self) -> dict[str, tuple[Any, Any]]:
        """The gains, before and after, that tuning or sharing has changed."""
        given, start = columns_of(self.case.controller), columns_of(self.start)
        return {
            column: (start[column], value)
            for column, value in columns_of(self.tuned.controller).items()
            if np.any(np.asarray(value) != np.asarray(given[column]))
        }


def groups_of(source: Source, ranks: Ranks) -> tuple[Builder, list[Case]]:
    source.check_fits_in_memory("tune")
    builder = source.builder(source.table.whole(), ranks.device)
    _pad_events(builder.cells)
    builder = dataclasses.replace(builder, most_segments=math.inf)

    def tried(case: Case) -> None:
        dataclasses.replace(case, options=case.options | {"t_end": case.options["dt"]}).simulate()

    # The first pass sets the bad rows aside, which may cut a group in pieces.
    list(builder.each(tried))
    return builder, sorted(builder.each(lambda case: case), key=lambda case: case.index[0])


def _pad_events(cells: Cells) -> None:
    """Give the rows that lack an event one that never comes, so that all share their gains."""
    size = len(cells.chunk.frame)
    empty = Parsed(np.full(size, np.nan), np.zeros(size, bool))

    def fill(column: str, where: Any, value: float) -> None:
        values, given = cells.own.get(column, empty)
        where = where & ~given & (column not in cells.defaults)
        cells.own[column] = Parsed(np.where(where, value, values), given | where)

    for column in list(cells.columns):
        field = field_of(column)
        name = field.section.removeprefix("grid.")
        if name not in fields.EVENTS or field.key in ("at", "duration", "kind"):
            continue
        suffix = column.removeprefix(f"{name}_{field.key}")
        own = {key: f"{name}_{key}{suffix}" for key in fields.EVENTS[name]}
        sizes = [c for key, c in own.items() if key not in ("at", "duration")]
        if not any(c in cells.defaults for c in sizes):
            lacks = ~np.any([cells.own.get(c, empty).given for c in sizes], axis=0)
            fill(column, lacks, 1.0 if name == "sag" else 0.0)
            fill(own["at"], lacks, NEVER)
        if "duration" in own:
            fill(own["duration"], True, NEVER)


def _paths(controller: Any) -> dict[str, str]:
    """The dotted name of each gain, by its column."""
    name = registry.name_of(controller)
    assert name is not None
    own = [key for key in registry.arguments(name) if key in controller._units]
    if name not in registry.WRAPPERS:
        return {key: key for key in own}
    inner = {column: f"inner.{path}" for column, path in _paths(controller.inner).items()}
    return inner | {f"{name}_{key}": key for key in own}


def bounds_of(case: Case, options: dict[str, Any]) -> dict[str, tuple[float, float]] | None:
    paths = _paths(case.controller)
    given = options.get("bounds", {})
    return {paths[column]: pair for column, pair in given.items() if column in paths} or None


def check_bounds(cases: list[Case], options: dict[str, Any]) -> None:
    known = {column for case in cases for column in _paths(case.controller)}
    if unused := [column for column in options.get("bounds", {}) if column not in known]:
        raise ValueError(
            f"tune.bounds names {unused[0]}, which no scenario's controller has; their gains are "
            f"{', '.join(sorted(known))}."
        )


def tune_group(
    builder: Builder,
    case: Case,
    options: dict[str, Any],
    work: Work,
    ranks: Ranks,
    progress: Callable[[int, int], object],
) -> Outcome:
    if len(case.index) < ranks.size:
        ranks = dataclasses.replace(ranks, size=1)  # too few to share out: each rank does all
    bounds, given = bounds_of(case, options), gains(case.controller)
    chosen = list(Unknowns.of(case.controller, bounds).gains)
    differ = any(len(given[path].unique()) > 1 for path in chosen)
    per_inverter = options.get("per_inverter", differ)
    starts = {
        path: given[path].expand(len(case.index)) if per_inverter else given[path].median()
        for path in chosen
    }
    start = _with_gains(case.controller, starts)
    shard, own = ranks.shard(np.arange(len(case.index))), builder.case(ranks.shard(case.index))

    def sharded(values: torch.Tensor) -> torch.Tensor:
        return values[shard] if per_inverter else values

    limits = Unknowns.of(start, bounds).gains
    name = f"{case.index[0]}" + f"-{shard[0]}-{shard[-1]}" * per_inverter + ".state"
    resume = json.loads(work.get(name) or "null")
    if not per_inverter:
        resume = ranks.gather(resume)[0]
    if resume:
        logger.warning("Resumed the tuning of %s.", case.label)

    def checkpoint(state: diffinv.Progress) -> None:
        if ranks.rank == 0 or (per_inverter and ranks.size > 1):
            work.put(name, json.dumps(state.state).encode())
        progress(state.iteration, state.max_iterations)

    tuned = diffinv.tune(
        own.inverter,
        _with_gains(own.controller, {path: sharded(x) for path, x in starts.items()}),
        own.step,
        bounds={path: (sharded(limits[path].low), sharded(limits[path].high)) for path in chosen},
        callback=checkpoint,
        resume=resume,
        distributed=ranks.size > 1 and not per_inverter,
        **{key: value for key, value in options.items() if key not in ("per_inverter", "bounds")},
        **own.options,
    )
    found = {path: gains(tuned.controller)[path] for path in chosen}
    if per_inverter and ranks.size > 1:
        tuned = _joined(tuned, ranks)
        found = {
            p: torch.tensor(np.concatenate(ranks.gather(x.tolist()))) for p, x in found.items()
        }
    judged = own.options | {"requirements": tuned.verdict.requirements}
    untuned = dataclasses.replace(own, options=judged).simulate()
    before, after = figures(untuned, ranks), figures(tuned.run, ranks)
    tuned = dataclasses.replace(tuned, controller=_with_gains(start, found))
    return Outcome(case, start, tuned, before, after)


def _with_gains(controller: Controller, values: dict[str, torch.Tensor]) -> Controller:
    return controller.map_tensors(
        lambda path, old: (
            torch.nn.Parameter(values[path].detach().clone()) if path in values else old
        )
    )


def _joined(tuned: diffinv.Tuned, ranks: Ranks) -> diffinv.Tuned:
    """The verdict and history of ranks that each tuned their own inverters."""
    own = [tuned.history, tuned.feasible, tuned.message, tuned.run.ok.numel()]
    histories, feasible, messages, sizes = zip(*ranks.gather(own), strict=True)
    longest = max(range(ranks.size), key=lambda rank: len(histories[rank]["loss"]))
    length = len(histories[longest]["loss"])
    padded = {
        key: np.array([np.pad(h[key], (0, length - len(h[key])), "edge") for h in histories])
        for key in ("loss", "peak", "simulations")
    }
    history = {key: values.max(0).tolist() for key, values in padded.items()}
    history["loss"] = np.average(padded["loss"], axis=0, weights=sizes).tolist()
    failures = [f"Rank {rank}: {text}" for rank, text in enumerate(messages) if not feasible[rank]]
    message = " ".join(failures) or messages[longest]
    return dataclasses.replace(tuned, history=history, feasible=all(feasible), message=message)


def figures(run: diffinv.Trajectory, ranks: Ranks) -> dict[str, Any]:
    metrics = torch.stack([run.peak_current, run.final_current, run.tracking_error]).reshape(3, -1)
    peak, final, error = np.concatenate(ranks.gather(metrics.tolist()), axis=1)
    labels = sum(map(Counter, ranks.gather(Counter(run.verdict.labels().flat))), Counter[str]())
    failed = sum(count for label, count in labels.items() if label.startswith(FAILED))
    limit = run.verdict.requirements.peak_current or math.inf
    return {
        "verdict": in_words(len(peak), failed, *tallied(sorted(labels.items()))),
        "scenarios": len(peak),
        "failed": failed,
        "over_limit": int((peak > limit + 1e-12).sum()),
        "worst_peak_current": peak.max(),
        "worst_final_current": final.max(),
        "mean_tracking_error": error.mean(),
    }


def tuned_table(source: Source, builder: Builder, outcomes: list[Outcome]) -> pl.DataFrame:
    """The scenarios as they were given, with the tuned gains in their columns and units."""
    frame = source.echoed(builder.cells.chunk.frame)

    def write(column: str, index: Any, values: Any) -> pl.DataFrame:
        known = source.columns.get(column)
        header = column if known is None else known.header
        cells = frame.get_column(header, default=pl.repeat(None, len(frame), eager=True))
        dtype = pl.String if cells.dtype == pl.String else pl.Float64
        values = np.broadcast_to(
            values if known is None else known.scale.from_si(values), index.shape
        )
        new = pl.Series(values, nan_to_null=True).cast(dtype)
        return frame.with_columns(cells.cast(dtype).clone().scatter(index, new).alias(header))

    in_percent = fields.PERCENTAGES.keys() & {*source.columns, *source.defaults}
    for outcome in outcomes:
        # The cutoff was chosen for the percentages, and must outlast them.
        if (
            in_percent
            and {"m_p", "omega_c"} <= (tuned := columns_of(outcome.tuned.controller)).keys()
        ):
            frame = write("omega_c", outcome.case.index, np.asarray(tuned["omega_c"]))
        for column, (_, values) in outcome.changes().items():
            frame = write(column, outcome.case.index, np.asarray(values))
            for percent, gain in percentages(columns_of(outcome.start)["controller"]).items():
                if gain == column and percent in source.columns:
                    frame = write(percent, outcome.case.index, np.nan)
    return frame
