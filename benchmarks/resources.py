"""Peak memory and the first call, each in a fresh process."""

from __future__ import annotations

import ctypes
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from benchmarks.contestants import CONTESTANTS, FIXED
from benchmarks.report import Report, figure
from benchmarks.workload import Work, checked


def _in_fresh_process(task: str, name: str, work: Work, **environment: str) -> float:
    order = json.dumps([task, name, asdict(work), torch.get_num_threads()])
    output = subprocess.check_output(
        [sys.executable, "-m", "benchmarks.resources", order],
        cwd=Path(__file__).parents[1],
        env=os.environ | environment,
    )
    return float(output.splitlines()[-1])


def _resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _peak_megabytes(name: str, work: Work) -> float:
    """Above the idle process, which has imported and compiled what it needs."""
    run = CONTESTANTS[name].prepare(work)
    if work.device == "cpu" or CONTESTANTS[name].cpu_only:
        # Forget the compiler's own peak, and hand back what it freed, which would hide the run's.
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        idle, answer = _resident("VmRSS"), run()
        peak = _resident("VmHWM")
    elif "jax" in sys.modules:
        device: Any = sys.modules["jax"].devices("cuda")[0]
        idle, answer = device.memory_stats()["bytes_in_use"], run()
        peak = device.memory_stats()["peak_bytes_in_use"]
    else:
        torch.cuda.reset_peak_memory_stats()
        idle, answer = torch.cuda.memory_allocated(), run()
        peak = torch.cuda.max_memory_allocated()
    checked(name, work, answer)
    return (peak - idle) / 1e6


def _first_call_seconds(name: str, work: Work) -> float:
    began = time.perf_counter()
    answer = CONTESTANTS[name].prepare(work)()
    ended = time.perf_counter()
    checked(name, work, answer)
    return ended - began


def memory(report: Report) -> None:
    """Peak memory: the two targets, and every contestant with its gradient."""
    long = Work(gradient=True, t_end=1.0, device=report.device)
    for batch, bound in ((4096, 300), (262_144, 1000)):
        claim = f"Memory for the gradient of {batch:,} scenarios × 10,000 steps"
        peak = _in_fresh_process("memory", FIXED, replace(long, batch=batch))
        report.target(claim, peak, "<", bound, " MB", "above the idle process")
    rows = []
    for name, contestant in CONTESTANTS.items():
        works = [Work(batch, True, device=report.device) for batch in (4096, 64)]
        for work in [work for work in works if contestant.takes(work)][:1]:
            peak = _in_fresh_process("memory", name, work)
            report.records.append({"contestant": name, "megabytes": peak} | asdict(work))
            rows.append([name, f"{work.batch:,}", figure(peak)])
    report.table("Peak memory with gradient, float64", ["", "batch", "MB above idle"], rows)


def startup(report: Report) -> None:
    """The first call with a gradient, with an empty cache and then from the cache."""
    work = Work(gradient=True, device=report.device)
    with tempfile.TemporaryDirectory() as cache:
        for claim, bound in (("compiling", 20), ("in a later process, from the cache", 3)):
            seconds = _in_fresh_process("first call", FIXED, work, DIFFINV_CACHE_DIR=cache)
            report.target(f"First call, {claim}", seconds, "<", bound, " s", "with gradient")


if __name__ == "__main__":
    task, name, fields, threads = json.loads(sys.argv[1])
    torch.set_num_threads(threads)
    print((_peak_megabytes if task == "memory" else _first_call_seconds)(name, Work(**fields)))
