"""The simulation's speed targets, and the table of all peers."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import asdict, replace

import torch

import diffinv as di
from benchmarks import workload
from benchmarks.contestants import (
    ADAPTIVE,
    CONTESTANTS,
    DIFFRAX,
    FIXED,
    LIMIT,
    SCIPY,
    TORCHDIFFEQ,
    at_equal_error,
    inverter,
    prepared,
)
from benchmarks.report import Report, figure
from benchmarks.timing import race
from benchmarks.workload import Answer, Work, checked

Entry = tuple[str, Work]
Results = Mapping[Entry, tuple[float, float]]


def measure(report: Report, entries: list[Entry], patience: float = 2.0) -> Results:
    """Race them and check their answers. Returns each one's seconds and error."""
    results = {}
    for entry, timed in race({e: prepared(*e) for e in entries}, patience=patience).items():
        results[entry] = timed.seconds, checked(*entry, timed.answer)
        record = {"contestant": entry[0], "seconds": timed.seconds, "error": results[entry][1]}
        report.records.append(record | asdict(entry[1]))
    return results


def _ratios(report: Report, rows: list[tuple[str, Entry, Entry, str, float]]) -> None:
    results = measure(report, [entry for row in rows for entry in row[1:3]])
    for claim, above, below, relation, bound in rows:
        seconds, errors = zip(results[above], results[below], strict=True)
        note = "errors {:.0e} / {:.0e}".format(*errors)
        note += f" at rtol {below[1].rtol:.1e}" if below[0] == ADAPTIVE else ""
        report.ratio(claim, seconds, relation, bound, note)


def fixed(report: Report) -> None:
    """The fixed step against the C limit, torchdiffeq and itself."""
    work = Work(device=report.device)
    ours = FIXED, work

    def varied(**changes: object) -> Entry:
        return FIXED, replace(work, **changes)

    _ratios(
        report,
        [
            ("Fixed step: time over the C limit's", ours, (LIMIT, work), "≤", 1.25),
            ("Fixed step against torchdiffeq rk4", (TORCHDIFFEQ, work), ours, "≥", 25),
            ("With gradient: time over forward alone", varied(gradient=True), ours, "≤", 6),
            ("float32 against float64", ours, varied(dtype="float32"), "≥", 1.6),
            ("Ten times the batch: time", varied(batch=10 * work.batch), ours, "≤", 11),
            ("Ten times the steps: time", varied(t_end=10 * work.t_end), ours, "≤", 11),
        ],
    )
    claim = "float32 over 10,000 steps: largest error"
    report.target(claim, _drift(work), "≤", 1e-4, " pu", "I, V, P, Q and V², every 50th step")
    if report.device == "cpu":
        timed = race({n: functools.partial(_with_threads, n, work) for n in (1, 2)})
        report.ratio("Two threads against one", (timed[1].seconds, timed[2].seconds), "≥", 1.8)


def _with_threads(count: int, work: Work) -> Answer:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        return prepared(FIXED, work)()
    finally:
        torch.set_num_threads(before)


@torch.no_grad()
def _drift(work: Work) -> float:
    def run(dtype: torch.dtype) -> di.Trajectory:
        targets = work.tensor(work.targets).to(dtype)
        step = di.Step("PV2", (workload.P_BEFORE, workload.V2), (targets, workload.V2))
        return di.simulate(inverter(), di.PV2Droop(), step, save_every=50, engine="fused")

    single, double = run(torch.float32), run(torch.float64)
    bases = {"current": workload.I_MAX, "voltage": workload.E, "v2": workload.V2}
    bases |= dict.fromkeys("pq", workload.S_BASE)
    gaps = [(getattr(single, k) - getattr(double, k)).abs().max() / v for k, v in bases.items()]
    return float(torch.stack(gaps).max())


def adaptive(report: Report) -> None:
    """Error control against diffrax's at the same rtol, and one scenario against SciPy."""
    wide = torch.backends.cpu.get_cpu_capability() == "AVX512"
    for gradient, suffix in ((False, ""), (True, ", with gradient")):
        rows = []
        for batch, bound in ((1, 1), (64, 8), (4096, 20 if wide else 15)):
            work = Work(batch, gradient, device=report.device)
            claim = f"Against adaptive diffrax, batch {batch:,}{suffix}"
            rows.append((claim, (DIFFRAX, work), (ADAPTIVE, work), "≥", bound))
        matched = ADAPTIVE, at_equal_error(DIFFRAX, work)
        _ratios(report, [*rows, ("The same at equal error", (DIFFRAX, work), matched, "≥", 15)])
    one = Work(batch=1, t_end=1.0, device=report.device)
    claim = "One scenario, 1 s, against SciPy odeint at equal error"
    _ratios(report, [(claim, (SCIPY, one), (ADAPTIVE, at_equal_error(SCIPY, one)), ">", 1)])


def peers(report: Report) -> None:
    """Every contestant at every batch size and dtype, forward and with the gradient."""
    for dtype in report.dtypes:
        for gradient in (False, True):
            works = [Work(n, gradient, dtype, report.device) for n in report.batches]
            results: dict[Entry, tuple[float, float]] = {}
            for work in works:
                entries = [(name, work) for name, c in CONTESTANTS.items() if c.takes(work)]
                results |= measure(report, entries, patience=0.5)
            report.table(
                f"{dtype}, {'with gradient' if gradient else 'forward'}: "
                "nanoseconds for each scenario and 100 µs",
                ["", *(f"batch {n:,}" for n in report.batches), "error"],
                [row for name in CONTESTANTS if (row := _peer_row(name, works, results))],
            )


def _peer_row(name: str, works: list[Work], results: Results) -> list[str] | None:
    def cell(work: Work) -> str:
        if (name, work) not in results:
            return ""
        seconds = results[name, work][0]
        text = figure(1e9 * seconds / (work.batch * work.steps))
        fastest = min(s for (other, w), (s, _) in results.items() if w == work and other != LIMIT)
        return f"**{text}**" if seconds == fastest else text

    errors = [error for (other, _), (_, error) in results.items() if other == name]
    return [name, *map(cell, works), f"{max(errors):.0e}"] if errors else None
