"""diffinv network"""

from __future__ import annotations

import argparse
import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import diffinv
from diffinv.cli.device import named
from diffinv.cli.display import Display
from diffinv.cli.main import flag_of
from diffinv.files.config.requirements import changes_of_flags
from diffinv.files.gains import describe
from diffinv.files.storage import digest_of, to_json, versions, write_whole
from diffinv.network.matpower import locate
from diffinv.screening.job import finished_pieces, record_path, resumable
from diffinv.screening.network import stand_ins
from diffinv.screening.network.contingencies import AT, LAST, Contingencies
from diffinv.screening.network.results import Screened, results_of
from diffinv.screening.output import check_format, write_table
from diffinv.screening.ranks import joined
from diffinv.screening.summary import LISTED
from diffinv.simulation.requirements import as_requirements
from diffinv.values import as_count, as_number, check_below

FORMAT, VERSION = "diffinv.network", 1
_SHOWN = {
    "event": "event",
    "verdict": "verdict",
    "failing_units": "failing\nunits",
    "peak_current": "peak\n(pu)",
    "lowest_voltage": "lowest\nbus (pu)",
    "frequency": "ends at\n(Hz)",
}


def run(arguments: argparse.Namespace) -> bool:
    path, size = locate(arguments.case), as_count("--chunk-size", arguments.chunk_size)
    output = arguments.output or Path(f"{path.stem}.screened.csv")
    check_format(output, pl.Schema())
    job, settings = _job(arguments, path)
    record = {"format": FORMAT, "version": VERSION, "versions": versions(), "case": path.name}
    record |= {"case_sha256": digest_of(path), **settings}
    with joined() as ranks:
        outputs = [output, record_path(output), arguments.report]
        display = Display(arguments, outputs, [path, arguments.gains], ranks.leads)
        ranks = dataclasses.replace(ranks, device=job.device)
        with resumable(output, record, ranks) as work:
            starts = range(0, len(job.all), size)
            chunks = (
                (i, i + len(part), functools.partial(results_of, job, part))
                for i in starts
                for part in [job.all[i : i + size]]
            )
            with display.progress("Screening", len(job.all)) as progress:
                frames = finished_pieces(work, ranks, chunks, progress)
            if not ranks.leads:
                return True
            screened = Screened(job, pl.concat(frames))
            record_path(output).unlink(missing_ok=True)
            write_table(output, [screened.rows], work.folder, record=to_json(record))
            record |= {"results_sha256": digest_of(output), "summary": screened.as_json(LISTED)}
            write_whole(record_path(output), to_json(record).encode(), work.folder)
            _show(display, screened, output, arguments.report, record)
    return not screened.failed


def _job(arguments: argparse.Namespace, path: Path) -> tuple[Contingencies, dict[str, Any]]:
    """The screening, and all that determines its results."""

    def number(name: str, unit: str, rule: Any = "positive") -> float:
        return as_number(flag_of(name), getattr(arguments, name), unit, rule)

    inertia = number("inertia", "seconds", "zero or positive")
    network = diffinv.Network.read(path, number("frequency", "hertz"))
    network = network.with_generators(inertia=inertia)
    buses = np.array(list(dict.fromkeys(arguments.units or stand_ins.replaceable(network))), int)
    if not len(buses):
        raise ValueError(f"{path.name} has only its slack generator; pass --units {network.slack}.")
    sheet = {name: number(name, "per unit") for name in ("x_pu", "current_limit_pu")}
    inverters = stand_ins.inverters_at(network, buses, **sheet)
    droops = {
        name: number(name, "percent")
        for name in ("frequency_droop", "voltage_droop")
        if getattr(arguments, name) is not None
    }
    if arguments.gains and droops:
        raise ValueError(f"--gains sets the controller; leave out {flag_of(next(iter(droops)))}.")
    if arguments.gains:
        controller = diffinv.load_gains(arguments.gains)
    else:
        controller = stand_ins.limited_droop(inverters, **droops)
    described = describe(controller)
    if any(x.dim() > 1 for x in controller.parameters()):
        raise ValueError(
            f"Each gain in {arguments.gains} must be one number, or one for each unit."
        )

    requirements = dataclasses.replace(
        as_requirements(None, controller), **changes_of_flags(arguments.require)
    )
    duration = number("fault_duration", "seconds")
    check_below("--fault-duration", duration, 10, "It is in seconds, not cycles or milliseconds.")
    t_end = round(AT + duration + (requirements.recovery_time or 2.0) + LAST, 9)
    if arguments.t_end is not None and (t_end := number("t_end", "seconds")) < AT + duration + LAST:
        raise ValueError(
            f"--t-end must be at least {AT + duration + LAST:g} s, to outlast the faults by "
            f"{LAST:g} s; got {t_end:g}."
        )
    low, high = (as_number("--bus-voltage-pu", x, "per unit") for x in arguments.bus_voltage_pu)
    if not low < 1 < high:
        raise ValueError(f"--bus-voltage-pu must lie either side of 1; got {low:g} and {high:g}.")
    settings: dict[str, Any] = {
        "phases": list(dict.fromkeys(arguments.phases)),
        "duration": duration,
        "r_pu": number("fault_r_pu", "per unit", "zero or positive"),
        "bus_voltage_pu": (low, high),
        "t_end": t_end,
        "dt": number("dt", "seconds"),
    }
    device = "cpu" if arguments.device == "auto" else named(arguments.device)
    units = diffinv.Units(buses, inverters, controller.to(device))
    generators = {name: getattr(network.generators, name) for name in ("r_pu", "x_pu", "damping")}
    return Contingencies(network, units, requirements, **settings, device=device), {
        "frequency": network.frequency,
        "events": settings,
        "requirements": dataclasses.asdict(requirements),
        "generators": generators | {"inertia": inertia},
        "units": {"buses": buses.tolist(), "lcl": stand_ins.SHEET | sheet, "controller": described},
    }


def _show(
    display: Display, screened: Screened, output: Path, page: Path | None, record: dict[str, Any]
) -> None:
    display.say(f"Verdict: {screened.verdict}. The worst events:")
    display.table(
        list(_SHOWN.values()), ([row[key] for key in _SHOWN] for row in screened.worst(LISTED))
    )
    if islands := screened.rows["buses_cut_off"].count():
        display.say(f"Losses of lines that cut off buses, whose sources then trip: {islands:,}.")
    display.say(f"Wrote {output}, and how it was made to {record_path(output)}.")
    if page or display.plot:
        from diffinv.screening.network import report

        display.draw(
            functools.partial(report.draw_diagram, screened), size=report.size_of(screened)
        )
        if page:
            text = report.page(screened, record["case"], record)
            write_whole(page, text.encode(errors="replace"))
            display.say(f"Wrote the report to {page}.")
    display.finish(
        {"output": str(output), "device": screened.job.device, "summary": record["summary"]}
    )
