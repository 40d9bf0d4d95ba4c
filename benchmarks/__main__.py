"""Run diffinv and its peers on the same work, check their answers, and print the ratios."""

from __future__ import annotations

import argparse
import os
import shutil
import sys
import time
import traceback
from pathlib import Path

import torch

from benchmarks.accuracy import PLOT, accuracy
from benchmarks.controllers import neural, safety
from benchmarks.networks import andes, network
from benchmarks.policies import policies
from benchmarks.projection import projection, sdp
from benchmarks.report import Report, replace_section
from benchmarks.resources import memory, startup
from benchmarks.sampling import sampling
from benchmarks.simulation import adaptive, fixed, peers
from benchmarks.sizes import sizes

_ALL = (
    fixed,
    adaptive,
    projection,
    sdp,
    safety,
    sampling,
    neural,
    policies,
    network,
    andes,
    sizes,
    startup,
    memory,
    peers,
    accuracy,
)
SECTIONS = {section.__name__: section for section in _ALL}


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog="sections:\n" + "\n".join(f"  {k:<12}{v.__doc__}" for k, v in SECTIONS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help="those to run (default: all)")
    add("--device", choices=("cpu", "cuda"), default="cpu")
    add("--batches", type=int, nargs="+", default=[1, 64, 4096, 262_144], help="for `peers`")
    dtypes = ["float64", "float32"]
    add("--dtypes", nargs="+", choices=dtypes, default=dtypes, help="for `peers`")
    add("--out", type=Path, default=Path("out"), help="the folder for Markdown, JSON and the plot")
    add("--update", type=Path, metavar="PAGE", help="also put the tables in this page of the docs")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"the sections are {', '.join(SECTIONS)}; got {', '.join(sorted(unknown))}")
    if min(arguments.batches) < 1:
        parser.error("--batches must be at least 1")
    if arguments.device == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda needs a GPU and a CUDA build of PyTorch")
    return arguments


def main() -> int:
    arguments = _arguments()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # PyTorch shares the GPU
    arguments.out.mkdir(parents=True, exist_ok=True)
    report = Report(arguments.device, arguments.batches, arguments.dtypes, arguments.out)
    failed = []
    for name in arguments.sections or SECTIONS:
        began = time.perf_counter()
        try:
            SECTIONS[name](report)
        except Exception:  # a missing peer or a wrong answer must not lose the other sections
            traceback.print_exc()
            failed.append(name)
        report.save()
        print(f"[{name}: {time.perf_counter() - began:.0f} s]", flush=True)
    met = sum(target.met for target in report.targets)
    print(f"\n{met} of {len(report.targets)} targets met. See {arguments.out / 'benchmarks.md'}.")
    if failed:
        print(f"These sections failed: {', '.join(failed)}.", file=sys.stderr)
        return 1
    if arguments.update:
        replace_section(arguments.update, "benchmarks", report.markdown())
        if PLOT in report.markdown():
            shutil.copy(arguments.out / PLOT, arguments.update.parent)
    return 0


if __name__ == "__main__":
    sys.exit(main())
