"""Simulate a few rows again, keeping their trajectories for a plot."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np
import polars as pl

from diffinv.files.tables import Chunk
from diffinv.screening.cells import Array
from diffinv.screening.source import Source
from diffinv.simulation.trajectory import Trajectory


def traces(source: Source, echoed: pl.DataFrame, places: Array) -> Iterator[tuple[int, Trajectory]]:
    """Each row's place and run. The rows are as `Source.echoed` gives them."""
    source = dataclasses.replace(source, table=dataclasses.replace(source.table, decimal="point"))
    builder = source.builder(Chunk(echoed, places))
    for row, place in enumerate(places):
        for run in builder.each(lambda case: case.simulate(case.stride_to_plot), np.array([row])):
            if len(run.t) > 2:
                yield int(place), run
