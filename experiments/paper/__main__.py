"""Reproduce the paper and test its claims. The exit status is 1 if an expected value is missed."""

from __future__ import annotations

import sys
import time
from collections.abc import Sequence

from experiments import common
from experiments.paper import case, geometry, tuning

PARTS = {"paper": case.run, "geometry": geometry.run, "tuning": tuning.run}


def main(argv: Sequence[str] | None = None) -> int:
    parser = common.parser(__doc__)
    parser.add_argument("--only", choices=PARTS, help="run one part")
    arguments, failures = parser.parse_args(argv), []
    for name in [arguments.only] if arguments.only else PARTS:
        started, report = time.perf_counter(), common.Report(arguments.out, name)
        PARTS[name](common.settings(name, arguments.configs), report)
        print(f"Wrote {report.path} in {time.perf_counter() - started:.0f} s.\n")
        failures += report.failures
    for failure in failures:
        print(f"MISSED {failure}", file=sys.stderr)
    if not failures:
        print("Every check passed.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
