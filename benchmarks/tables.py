"""The memory that `diffinv evaluate` takes, and what reading and writing add to its simulations.

Each size runs the real command in a process of its own, on distinct rows of three controllers.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

MOST_BYTES, MOST_GROWTH, MOST_ADDED = 1.5e9, 1.10, 0.30
_BLOCK = 100_000


def scenarios(rows: int) -> Iterator[pl.DataFrame]:
    sample = pl.read_csv(Path(__file__).parents[1] / "configs" / "scenarios.csv")
    random = np.random.default_rng(0)
    for start in range(0, rows, _BLOCK):
        index = np.arange(start, min(start + _BLOCK, rows))
        varied = ("R", "L", "p_after", "q_after", "m_p", "k_v")
        yield sample[index % len(sample)].with_columns(
            pl.col("name") + " " + pl.Series(index).cast(pl.String),
            *((pl.col(c) * random.uniform(0.8, 1.2, len(index))).round_sig_figs(6) for c in varied),
        )


def write(path: Path, rows: int) -> None:
    from diffinv.screening.output import write_table

    write_table(path, scenarios(rows))


def measure(command: list[str]) -> dict[str, float]:
    """Run the command here. All but `simulate` and `project` counts as reading and writing."""
    import diffinv
    from diffinv.cli.main import main

    spent = 0.0

    def timed(function):
        def wrapper(*args, **kwargs):
            nonlocal spent
            began = time.perf_counter()
            try:
                return function(*args, **kwargs)
            finally:
                spent += time.perf_counter() - began

        return wrapper

    diffinv.evaluate(next(scenarios(5)), t_end=1e-3)  # imports and kernels
    diffinv.simulate, diffinv.project = timed(diffinv.simulate), timed(diffinv.project)
    began = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        code = main([*command, "--json"])
    total = time.perf_counter() - began
    if code:
        raise SystemExit(f"evaluate ended with {code}: {printed.getvalue()[:500]}")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "rows": json.loads(printed.getvalue())["summary"]["rows"],
        "bytes": peak * (1 if sys.platform == "darwin" else 1024),
        "simulating": spent,
        "total": total,
    }


def _in_a_process(*arguments: object) -> str:
    command = [sys.executable, "-m", "benchmarks.tables", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.tables", description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[10**6, 10**7])
    parser.add_argument("--formats", nargs="+", choices=("csv", "parquet"), default=["csv"])
    parser.add_argument("--t-end", type=float, default=1.0, help="seconds simulated for each row")
    parser.add_argument("--folder", type=Path, help="for the files: 0.7 GB a million rows")
    parser.add_argument("--write", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--measure", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.write:
        write(arguments.write, arguments.rows[0])
        return 0
    if arguments.measure:
        print(json.dumps(measure(arguments.measure)))
        return 0

    print("| format | rows | peak memory | whole command | simulating | all else adds |")
    print("|---|---|---|---|---|---|")
    missed = []
    for ending in arguments.formats:
        first = None
        for rows in sorted(arguments.rows):
            with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
                table, results = (Path(folder, f"{name}.{ending}") for name in ("in", "out"))
                _in_a_process("--write", table, "--rows", rows)
                command = ["evaluate", table, "-o", results, "--t-end", arguments.t_end]
                found = json.loads(_in_a_process("--measure", *command))
            added, first = found["total"] / found["simulating"] - 1, first or found["bytes"]
            print(
                f"| {ending} | {found['rows']:,} | {found['bytes'] / 1e9:.2f} GB | "
                f"{found['total']:.0f} s | {found['simulating']:.0f} s | {added:.0%} |",
                flush=True,
            )
            targets = {
                f"memory under {MOST_BYTES / 1e9} GB": found["bytes"] < MOST_BYTES,
                "no more memory than the smallest size": found["bytes"] <= MOST_GROWTH * first,
                f"at most {MOST_ADDED:.0%} added": added <= MOST_ADDED,
            }
            missed += [f"{ending}, {rows:,}: {name}" for name, met in targets.items() if not met]
    print("\n" + "\n".join([f"Missed, {target}." for target in missed] or ["All targets are met."]))
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
