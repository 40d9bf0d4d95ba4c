"""The plot of error against time."""

from __future__ import annotations

from dataclasses import asdict, replace

from matplotlib.figure import Figure

from benchmarks.contestants import CONTESTANTS, LIMIT, SCIPY, TORCHDIFFEQ, prepared
from benchmarks.report import Report
from benchmarks.timing import race
from benchmarks.workload import Work, errors

PLOT = "error_against_time.png"


def accuracy(report: Report) -> None:
    """Each contestant over its step lengths or tolerances, as a plot."""
    entries = []
    for name, contestant in CONTESTANTS.items():
        # SciPy takes one scenario at a time, so a small batch costs the same for each.
        work = Work(batch=64 if name == SCIPY else 4096, device=report.device)
        if contestant.adaptive:
            entries += [(name, replace(work, rtol=rtol)) for rtol in (1e-4, 1e-6, 1e-8, 1e-10)]
        else:
            lengths = (
                2e-3,
                1e-3,
                4e-4,
                *[1e-4] * (name in (LIMIT, TORCHDIFFEQ) or "diffinv" in name),
            )
            entries += [(name, replace(work, dt=dt)) for dt in lengths]
    points: dict[str, list[tuple[float, float]]] = {name: [] for name in CONTESTANTS}
    for (name, work), timed in race({e: prepared(*e) for e in entries}, patience=0.3).items():
        error = errors(work, timed.answer)[0]
        points[name].append((1e6 * timed.seconds / work.batch, error))
        record = {"contestant": name, "seconds": timed.seconds, "error": error}
        report.records.append(record | asdict(work))

    plot = Figure(figsize=(8, 4.5), layout="constrained")
    axes = plot.subplots()
    for name, line in points.items():
        style = "o-" if CONTESTANTS[name].adaptive else "s--"
        width = 2.5 if "diffinv" in name else 1.2
        axes.loglog(*zip(*line, strict=True), style, label=name, linewidth=width, markersize=4)
    axes.set_xlabel("time for each scenario (µs), batch 4,096, float64")
    axes.set_ylabel("worst relative error of the tracking error")
    axes.grid(alpha=0.3)
    plot.legend(loc="outside right upper", frameon=False)
    plot.savefig(report.folder / PLOT, dpi=110)
    report.tables.append(f"### Error against time\n\n![Error against time]({PLOT})")
