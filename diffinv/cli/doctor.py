"""diffinv doctor"""

from __future__ import annotations

import argparse
import dataclasses
import platform
import tempfile
from importlib import metadata
from typing import Any

import torch

import diffinv
from diffinv.cli import checkups, device
from diffinv.cli.display import Display
from diffinv.kernels import cache
from diffinv.kernels.cuda.nvrtc import nvrtc

_PACKAGES = "torch numpy scipy llvmlite torchdiffeq cvxpy cvxpylayers clarabel moreau polars"


def run(arguments: argparse.Namespace) -> bool:
    display = Display(arguments)
    gpus = device.gpus() if arguments.device == "auto" else [device.named(arguments.device)]
    facts = {"versions": _versions(), "devices": _devices(), "cache": _cache()}
    kept = facts["cache"]
    about = f"{kept['kernels']:,} kernels, {kept['bytes'] / 1e6:.1f} MB"
    if not kept["writable"]:
        about = "cannot be written, so each run compiles again; set DIFFINV_CACHE_DIR"
    rows = facts["versions"] | facts["devices"] | {"cache": f"{kept['folder']} ({about})"}
    display.table(["this machine", ""], rows.items())

    checks = [c for name in dict.fromkeys(["cpu", *gpus]) for c in checkups.of_device(name)]
    results = []
    with display.progress("Compiling, comparing and timing", len(checks)) as progress:
        for check in checks:
            results.append(check.result())
            progress(len(results))
    header = ["", "device", "dtype", "error", "of gradient", "batch", "per second", "with gradient"]
    display.table([*header, ""], map(_row, results))
    display.say(checkups.METHOD)
    faults = [result for result in results if result.fault]
    for result in faults:
        display.say(f"FAILED: {result.name} on {result.device} in {result.dtype}: {result.fault}")
    display.say(
        f"{len(faults)} of {len(results)} checks failed. Please report this, with the output above."
        if faults
        else f"All {len(results)} checks passed."
    )
    display.finish(facts | {"checks": list(map(dataclasses.asdict, results)), "ok": not faults})
    return not faults


def _row(result: checkups.Result) -> list[Any]:
    errors = (e if e is None else f"{e:.0e}" for e in (result.error, result.gradient_error))
    rates = (r and round(r) for r in (result.per_second, result.per_second_with_gradient))
    verdict = "FAILED" if result.fault else "ok"
    return [result.name, result.device, result.dtype, *errors, result.batch, *rates, verdict]


def _versions() -> dict[str, str]:
    def version(package: str) -> str:
        try:
            return metadata.version(package)
        except metadata.PackageNotFoundError:
            return "not installed"

    own = {"diffinv": diffinv.__version__, "python": platform.python_version()}
    others = {package: version(package) for package in _PACKAGES.split()}
    try:
        compiler = "{}.{}".format(*nvrtc().version)
    except (OSError, RuntimeError):
        compiler = "not found"
    return own | others | {"CUDA": torch.version.cuda or "none", "NVRTC": compiler}


def _devices() -> dict[str, str]:
    vectors, threads = torch.backends.cpu.get_cpu_capability(), torch.get_num_threads()
    found = {"cpu": f"{platform.system()} {platform.machine()}, {vectors}, threads: {threads}"}
    for name in device.gpus():
        gpu = torch.cuda.get_device_properties(name)
        found[name] = f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 1e9:.0f} GB"
    return found if len(found) > 1 else found | {"cuda": f"none: {device.no_gpu()}"}


def _cache() -> dict[str, Any]:
    folder, sizes = cache.directory(), []
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        sizes = [path.stat().st_size for path in folder.glob("*.kernel")]
        with tempfile.TemporaryFile(dir=folder):
            writable = True
    except OSError:
        writable = False
    return {"folder": str(folder), "writable": writable, "kernels": len(sizes), "bytes": sum(sizes)}
