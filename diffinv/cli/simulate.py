"""diffinv simulate"""

from __future__ import annotations

import argparse
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

import diffinv
from diffinv.cli.device import place
from diffinv.cli.display import Display
from diffinv.cli.inputs import faults_of, input_files, source_of
from diffinv.files.storage import versions
from diffinv.screening.cases import Builder, Case
from diffinv.screening.evaluate import renamed, results_of
from diffinv.screening.output import check_format, write_table
from diffinv.screening.ranks import Ranks
from diffinv.screening.summary import PLACE, Summary
from diffinv.values import as_count

_CHUNK = 4096
_MOST_DRAWN, _MOST_CURVES = 1000, 8
_WRITTEN_AT_ONCE = 2**21  # samples


def run(arguments: argparse.Namespace) -> bool:
    source, output = source_of(arguments), arguments.output
    display = Display(arguments, [output], input_files(arguments, source))
    stride, table = as_count("--save-every", arguments.save_every), source.table
    if output:
        check_format(output, pl.Schema())
    source.check_fits_in_memory("simulate")
    device = place(arguments.device, source, _CHUNK, display, Ranks()).device
    summary, names, parts = Summary(table.length, table.place), renamed(table.schema), []
    with display.progress("Simulating", table.length) as progress:
        for span in table.spans(_CHUNK):
            builder = source.builder(chunk := span.load(), device)
            results = results_of(builder)
            faults_of(source, builder)
            parts.append(source.echoed(chunk.frame).rename(names).hstack(results))
            summary.add(parts[-1].with_columns(pl.Series(PLACE, chunk.places)))
            progress(span.stop)
    display.summary(summary)
    if output or display.plot:
        builder = source.builder(table.whole(), device)
        if output:
            write_table(output, _trajectories(builder, stride, table.place))
            display.say(f"Wrote the trajectories to {output}.")
        _draw(display, builder)
    if display.as_json:
        rows = [row for part in parts for row in part.to_dicts()]
        record = {"versions": versions(), "device": device, "settings": source.record()}
        display.finish(record | {"summary": summary.as_json(), "scenarios": rows})
    return summary.all_ok


def _trajectories(builder: Builder, stride: int, place: str) -> Iterator[pl.DataFrame]:
    """A row for each scenario and sample."""
    names = ("t", "i_d", "i_q", "v_d", "v_q", "p", "q", "v2")
    yield pl.DataFrame(schema={place: pl.Int64} | dict.fromkeys(names, pl.Float64))

    def frame(case: Case) -> pl.DataFrame:
        run = case.simulate(stride)
        series = (run.t, *run.current.unbind(-1), *run.voltage.unbind(-1), run.p, run.q, run.v2)
        places = builder.cells.chunk.places[case.index].repeat(len(run.t))
        flat = (x.expand_as(run.p).reshape(-1).cpu().numpy() for x in series)
        return pl.DataFrame({place: places, **dict(zip(names, flat, strict=True))})

    for case in list(builder.each(lambda case: case)):
        samples = len(case.index) * case.options["t_end"] / case.options["dt"] / stride
        for index in np.array_split(
            case.index, min(len(case.index), int(samples // _WRITTEN_AT_ONCE) + 1)
        ):
            yield from builder.each(frame, index)


def _draw(display: Display, builder: Builder) -> None:
    sound = builder.cells.sound()
    if display.plot is None or not len(sound):
        return
    if len(sound) > _MOST_DRAWN:
        sound = np.sort(np.random.default_rng(0).choice(sound, _MOST_DRAWN, replace=False))
    runs = list(builder.each(lambda case: (case, case.simulate(case.stride_to_plot)), sound))
    if not runs:
        return

    def currents(ax: Any) -> None:
        for case, run in runs:
            many = len(case.index) > _MOST_CURVES
            (diffinv.plot.band if many else diffinv.plot.current)(run, ax, case.label)

    panels: list[Any] = [currents]
    if len(runs) == 1 and len(sound) <= _MOST_CURVES:
        panels.append(functools.partial(diffinv.plot.path, runs[0][1], runs[0][0].inverter))
    display.draw(*panels)
