"""How time and memory grow with the size of an input."""

from __future__ import annotations

import contextlib
import functools
import io
import tempfile
import time
from pathlib import Path

import numpy as np

import diffinv as di
from benchmarks.report import Report, duration, figure
from benchmarks.resources import in_fresh_process, peak_megabytes
from diffinv.cli.main import EXAMPLES, main

_CONFIG = (EXAMPLES / "simulate.toml").read_text("utf-8").partition("[simulation]")[0]
_USUAL = {
    "sags in a config": 200,
    "points in a sweep": 2_000,
    "time steps": 1_000_000,
    "saved samples": 100_000,
    "seconds of three phases at 10 kHz": 6,
}


def _work(kind: str, size: int, folder: Path) -> functools.partial[object]:
    if kind.startswith("seconds"):
        t = np.arange(10_000 * size) / 1e4
        waves = 325 * np.cos(2 * np.pi * (50 * t[:, None] - np.arange(3) / 3))
        np.savetxt(folder / "r.csv", np.c_[t, waves], "%.4f", ",", header="t,Va,Vb,Vc", comments="")
        return functools.partial(di.read_recording, folder / "r.csv")
    sag = "[[grid.sag]]\nvoltage = 0.95\nat = {}\nduration = 1e-4\n"
    text = {
        "sags in a config": _CONFIG + "".join(sag.format(i / size) for i in range(min(size, 5000))),
        "points in a sweep": _CONFIG.replace("= 850.0", f"= {{ linspace = [300, 900, {size}] }}"),
    }.get(kind, f"{_CONFIG}[simulation]\nt_end = {size * 1e-4}")
    (folder / "c.toml").write_text(text, "utf-8")
    command = ["simulate", "--save-every", "1"] if kind == "saved samples" else ["evaluate"]
    return functools.partial(main, [*command, str(folder / "c.toml"), "-o", f"{folder}/o.parquet"])


def _cost(kind: str, size: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        _work(kind, 2, Path(folder))()
        work, began = _work(kind, size, Path(folder)), time.perf_counter()
        return peak_megabytes(work, "cpu")[0], time.perf_counter() - began


def sizes(report: Report) -> None:
    """Each kind of input at a large but ordinary size, and at ten times that."""
    rows = []
    for kind, size in _USUAL.items():
        usual, large = (in_fresh_process(_cost, kind, n) for n in (size, 10 * size))
        times = duration(usual[1]), duration(large[1]), f"{figure(large[1] / usual[1])}×"
        rows.append([f"{size:,} {kind}", *times, f"{usual[0]:.0f} and {large[0]:.0f}"])
    report.table("Ten times the size", ["", "time", "at ten times", "ratio", "MB above idle"], rows)
