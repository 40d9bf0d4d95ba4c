"""Peak memory and the first call, each in a fresh process."""

from __future__ import annotations

import ast
import ctypes
import os
import pickle
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from benchmarks.contestants import CONTESTANTS, FIXED
from benchmarks.report import Report, figure
from benchmarks.workload import Work, checked


def in_fresh_process(task: Callable[..., Any], *arguments: Any, **environment: str) -> Any:
    """The numbers that a module's function returns."""
    output = subprocess.check_output(
        [sys.executable, "-m", "benchmarks.resources"],
        input=pickle.dumps((task, arguments, torch.get_num_threads())),
        cwd=Path(__file__).parents[1],
        env=os.environ | environment,
    )
    return ast.literal_eval(output.splitlines()[-1].decode())


def _resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def peak_megabytes(run: Callable[[], Any], device: str) -> tuple[float, Any]:
    """Above the idle process, which has imported and compiled what it needs; and the answer."""
    if device == "cpu":
        # Forget the compiler's own peak, and hand back what it freed, which would hide the run's.
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        idle, answer = _resident("VmRSS"), run()
        peak = _resident("VmHWM")
    elif "jax" in sys.modules:
        gpu: Any = sys.modules["jax"].devices("cuda")[0]
        idle, answer = gpu.memory_stats()["bytes_in_use"], run()
        peak = gpu.memory_stats()["peak_bytes_in_use"]
    else:
        torch.cuda.reset_peak_memory_stats()
        idle, answer = torch.cuda.memory_allocated(), run()
        peak = torch.cuda.max_memory_allocated()
    return (peak - idle) / 1e6, answer


def _megabytes(name: str, work: Work) -> float:
    device = "cpu" if CONTESTANTS[name].cpu_only else work.device
    megabytes, answer = peak_megabytes(CONTESTANTS[name].prepare(work), device)
    checked(name, work, answer)
    return megabytes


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
        peak = in_fresh_process(_megabytes, FIXED, replace(long, batch=batch))
        report.target(claim, peak, "<", bound, " MB", "above the idle process")
    rows = []
    for name, contestant in CONTESTANTS.items():
        works = [Work(batch, True, device=report.device) for batch in (4096, 64)]
        for work in [work for work in works if contestant.takes(work)][:1]:
            peak = in_fresh_process(_megabytes, name, work)
            report.records.append({"contestant": name, "megabytes": peak} | asdict(work))
            rows.append([name, f"{work.batch:,}", figure(peak)])
    report.table("Peak memory with gradient, float64", ["", "batch", "MB above idle"], rows)


def startup(report: Report) -> None:
    """The first call with a gradient, with an empty cache and then from the cache."""
    work = Work(gradient=True, device=report.device)
    with tempfile.TemporaryDirectory() as cache:
        for claim, bound in (("compiling", 20), ("in a later process, from the cache", 3)):
            seconds = in_fresh_process(_first_call_seconds, FIXED, work, DIFFINV_CACHE_DIR=cache)
            report.target(f"First call, {claim}", seconds, "<", bound, " s", "with gradient")


if __name__ == "__main__":
    task, arguments, threads = pickle.load(sys.stdin.buffer)
    torch.set_num_threads(threads)
    print(task(*arguments))
