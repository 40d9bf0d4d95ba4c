"""Project and simulate every row of a table."""

from __future__ import annotations

import dataclasses
import logging
import os
import sys
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
import polars as pl
import torch

import diffinv
from diffinv.controllers.base import Controller
from diffinv.files.config import Config, read_config
from diffinv.files.config.fields import BAND
from diffinv.files.storage import PathLike
from diffinv.files.tables import sliced
from diffinv.model.circuit import LIMIT_TOLERANCE, MODES
from diffinv.projection.project import quietly
from diffinv.screening.cases import Builder, Case
from diffinv.screening.cells import Array
from diffinv.screening.header import recognise
from diffinv.screening.source import RESULTS, Source
from diffinv.simulation.requirements import Requirements, as_requirements
from diffinv.simulation.scores import Status
from diffinv.values import as_band, as_count

logger = logging.getLogger("diffinv")
Frame = TypeVar("Frame")
CHUNK_SIZE = 2**15
_METRICS = list(RESULTS)[list(RESULTS).index("peak_current") : list(RESULTS).index("verdict")]
_CAUSES = {
    Status.OK: "ok",
    Status.DIVERGED: "diverged",
    Status.NO_STEADY_STATE: "no steady state",
    Status.OUT_OF_STEPS: "out of steps",
}


def evaluate(
    scenarios: Frame,
    config: PathLike | None = None,
    *,
    controller: Controller | None = None,
    t_end: float | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    project: bool | None = None,
    voltage_band_pu: tuple[float, float] | None = None,
    requirements: Requirements | None = None,
    chunk_size: int = CHUNK_SIZE,
    device: torch.device | str = "cpu",
) -> Frame:
    """Project and simulate each row of a data frame, as `diffinv evaluate` does for a file.

    A bad row gets a `status` that names it, counting from 1, and its column; the others are
    computed. The arguments outrank the config, and a row's own cell outranks them.

    Args:
        scenarios: A pandas or polars `DataFrame` with the columns of a scenario table.
        config: The path of a TOML config that gives defaults for empty cells and absent columns.
        controller: One of the package's classical controllers, for every row, in place of theirs.
        t_end: The horizon, in seconds; 1 by default.
        dt: The step, in seconds; 1e-4 by default.
        rtol: Control the error of each step instead, as in `simulate`.
        project: False simulates the raw setpoints.
        voltage_band_pu: (low, high) for the projection, as in `project`.
        requirements: What the column `verdict` goes by. `safe` goes by the current alone.
        chunk_size: The rows simulated at once. The results do not depend on it.
        device: Where to simulate.

    Returns:
        A frame of the same kind, with the same rows and columns, followed by the results.
    """
    pandas = sys.modules.get("pandas")
    given: Any = scenarios
    if isinstance(given, pl.DataFrame):
        frame = given
    elif pandas is not None and isinstance(scenarios, pandas.DataFrame):
        frame = _from_pandas(scenarios)
    else:
        is_path = isinstance(scenarios, str | os.PathLike)
        raise ValueError(
            f"scenarios must be a pandas or polars DataFrame; got {type(scenarios).__name__}."
            + " For a file, run `diffinv evaluate`." * is_path
        )
    settings = Config() if config is None else read_config(config)
    settings = settings.with_values(t_end=t_end, dt=dt, rtol=rtol, project_setpoint=project)
    settings = settings.with_values(
        **dict(zip(BAND, as_band(voltage_band_pu).values(), strict=False))
    )
    if requirements is not None:
        settings = settings.requiring(dataclasses.asdict(as_requirements(requirements)))
    table = sliced("The frame", len(frame), lambda start, stop: frame[start:stop])
    source = Source.of_table(table, settings, controller)
    spans = table.spans(as_count("chunk_size", chunk_size))
    parts = [results_of(source.builder(span.load(), device)) for span in spans]
    results = pl.concat([pl.DataFrame(schema=RESULTS), *parts])
    if isinstance(given, pl.DataFrame):
        return given.rename(renamed(given.columns)).hstack(results)  # type: ignore[return-value]
    assert pandas is not None
    nullable = {pl.Boolean: "boolean", pl.Int64: "Int64"}
    added = {
        c.name: pandas.array(c.to_list(), dtype=nullable[type(c.dtype)])
        if type(c.dtype) in nullable
        else c.to_numpy()
        for c in results
    }
    return given.rename(columns=renamed(given.columns)).assign(**added)  # type: ignore[no-any-return]


def _from_pandas(frame: Any) -> pl.DataFrame:
    """By hand, since polars needs pyarrow for text. Unknown columns keep only their names."""
    columns: dict[str, pl.Series] = {}
    for header, cells in frame.items():
        name = str(header)
        while name in columns:
            name += " "
        if not recognise(name):
            columns[name] = pl.repeat(None, len(frame), eager=True)
        elif cells.dtype.kind in "fiu":
            columns[name] = pl.Series(cells.to_numpy(float, na_value=np.nan), nan_to_null=True)
        else:
            text = [None if no else str(cell) for cell, no in zip(cells, cells.isna(), strict=True)]
            columns[name] = pl.Series(text, dtype=pl.String)
    return pl.DataFrame(columns)


def renamed(headers: Iterable[Any]) -> dict[str, str]:
    """New names for the user's columns that are named as a result is."""
    headers, names = list(headers), {}
    for header in headers:
        if header in RESULTS:
            names[header] = f"{header}_input"
            while names[header] in headers:
                names[header] += "_input"
    if names:
        logger.warning("Columns named as results are kept as %s.", ", ".join(names.values()))
    return names


def results_of(builder: Builder) -> pl.DataFrame:
    size = len(builder.cells.chunk.frame)
    values = {name: np.full(size, np.nan) for name in RESULTS}
    labels: dict[str, int] = {}  # a code for each verdict, since text is slow to scatter
    for index, scores, verdict in builder.each(_score):
        words, codes = verdict.coded()
        values["verdict"][index] = np.array([labels.setdefault(x, len(labels)) for x in words])[
            codes
        ]
        for name, score in scores.items():
            values[name][index] = score
    columns = {name: pl.Series(column, nan_to_null=True) for name, column in values.items()}
    status = _decoded(columns["status"], {float(code): cause for code, cause in _CAUSES.items()})
    columns["verdict"] = _decoded(columns["verdict"], {float(i): x for x, i in labels.items()})
    if faults := dict(sorted(builder.cells.faults.items())):
        status = status.cast(pl.String).scatter(list(faults), list(faults.values()))
    return pl.DataFrame(columns | {"status": status}).cast(RESULTS)  # type: ignore[arg-type]


def _decoded(codes: pl.Series, words: dict[float, str]) -> pl.Series:
    return codes.replace_strict(words, default=None, return_dtype=pl.String)


def _score(case: Case) -> tuple[Array, dict[str, Array], diffinv.Verdict]:
    step, run = case.step, case.simulate()
    best = quietly(
        case.inverter, case.target, step.mode, step.weights, step.method, step.voltage_band_pu
    )
    scores = {
        "status": run.status,
        "feasible": best.feasible,
        "safe": run.ok & (run.peak_current <= LIMIT_TOLERANCE),
        "headroom": diffinv.Region(case.inverter, step.mode).headroom(case.target),
    }
    scores |= {name: getattr(run, name).double().where(run.ok, torch.nan) for name in _METRICS}
    arrays = {name: score.cpu().numpy() for name, score in scores.items()}
    for output, value in zip(MODES[step.mode], best.setpoint.cpu().numpy().T, strict=True):
        arrays[f"{output[0]}_setpoint"] = np.sqrt(value.clip(0)) if output == "v2" else value
    return case.index, arrays, run.verdict
