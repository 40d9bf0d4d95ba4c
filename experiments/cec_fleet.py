"""Project, simulate and tune every inverter model on the California Energy Commission's list.

    python experiments/cec_fleet.py cec-inverters.csv

The list is the one that NREL's SAM publishes. Without a path, pvlib's copy is used.
"""

from __future__ import annotations

import argparse
import collections
import csv
import importlib.util
import math
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

import diffinv as di

FILTER_R, FILTER_X = 0.01, 0.15  # per unit
SHORT_CIRCUIT_RATIO, GRID_X_OVER_R = (2.0, 20.0), (1.0, 10.0)
BEFORE, ASKED, ANGLE = 0.5, (1.1, 1.5), (-30.0, 30.0)  # per unit; per unit; degrees
FREQUENCY_DROOP, VOLTAGE_DROOP = 1.0, 5.0  # percent
PEAK_LIMIT, RTOL, ITERATIONS = 1.01, 1e-6, 25
ASSUMPTIONS = f"""\
The list gives a rating (Paco) and a voltage (Vac), and no phase count or filter. We assume:
- Each model is a three-phase equivalent at 60 Hz, with Vac line to line and Paco in VA.
- Its limit is its rated current, and its filter is {FILTER_R} + {FILTER_X}j per unit.
- Its grid is drawn log-uniformly: short-circuit ratio in {SHORT_CIRCUIT_RATIO}, X/R in \
{GRID_X_OVER_R}.
- It runs PQ droop ({FREQUENCY_DROOP:g}% frequency, {VOLTAGE_DROOP:g}% voltage) and rests at \
P = {BEFORE} per unit.
- It is then asked for {ASKED[0]} to {ASKED[1]} times the most that it can give, at a power \
angle in {ANGLE} degrees.
- Tuning gives each model its own m_p and m_q, within a factor of ten.
- "Over the limit" means above {PEAK_LIMIT} times the rated current, or failing to run."""


def read(path: Path) -> tuple[Tensor, dict[str, list[str]]]:
    """(Paco, Vac) for each usable model, and the others' lines and names by their fault."""
    usable, unusable = [], collections.defaultdict(list)
    with path.open(newline="", encoding="utf-8-sig", errors="replace") as file:
        rows = csv.DictReader(file)
        if missing := {"Name", "Paco", "Vac"} - set(rows.fieldnames or ()):
            raise ValueError(f"{path} has no column {' or '.join(sorted(missing))}.")
        for row in rows:
            if row["Name"] in ("Units", "[0]"):  # SAM's two further lines of header
                continue
            faults = [fault for key in ("Paco", "Vac") if (fault := _fault(key, row[key]))]
            if None in row:
                faults = ["there are more cells than columns"]
            if faults:
                unusable[faults[0]].append(f"line {rows.line_num}: {row['Name']}")
            else:
                usable.append([float(row["Paco"]), float(row["Vac"])])
    if not usable:
        raise ValueError(f"{path} has no model with a positive Paco and Vac.")
    return torch.tensor(usable, dtype=torch.float64), unusable


def _fault(column: str, text: str | None) -> str | None:
    try:
        value = float(text or "")
    except ValueError:
        return f"{column} is not one number"
    return None if 0 < value < math.inf else f"{column} is {value:g}"


def pvlib_copy() -> Path:
    spec = importlib.util.find_spec("pvlib")
    folder = None if spec is None or spec.origin is None else Path(spec.origin).parent / "data"
    found = sorted(folder.glob("sam-library-cec-inverters-*.csv")) if folder else []
    if not found:
        raise ValueError("give the path of the list, or install pvlib, which has a copy.")
    return found[-1]


def fleet(models: Tensor) -> tuple[di.Inverter, Tensor]:
    """The inverters on their grids, and the (P, Q) that each is asked for."""

    def uniform(span: Sequence[float]) -> Tensor:
        return torch.empty(len(models), dtype=torch.float64).uniform_(*span)

    strength, ratio = (
        uniform([math.log(end) for end in span]).exp()
        for span in (SHORT_CIRCUIT_RATIO, GRID_X_OVER_R)
    )
    r = 1 / (strength * torch.sqrt(1 + ratio**2))
    inverter = di.Inverter.from_datasheet(
        rating=models[:, 0], line_voltage=models[:, 1], r_pu=FILTER_R + r, x_pu=FILTER_X + r * ratio
    )
    angle = uniform(ANGLE).deg2rad()
    direction = torch.stack([angle.cos(), angle.sin()], -1)
    most = (di.Region(inverter).farthest(direction) * direction).sum(-1)
    return inverter, (uniform(ASKED) * most)[:, None] * direction


def study(models: Tensor, t_end: float) -> None:
    inverter, target = fleet(models)
    before, started = (BEFORE * models[:, 0], 0.0), time.perf_counter()
    best = di.project(inverter, target)
    print(f"{int((~best.feasible).sum()):,} of {len(models):,} targets are out of reach.")
    droop = di.PQDroop.from_percent(inverter, FREQUENCY_DROOP, VOLTAGE_DROOP)
    steps = {
        "raw": di.Step("PQ", before, target, project=False),
        "projected": di.Step("PQ", before, target),
    }
    with torch.no_grad():
        runs = {
            k: di.simulate(inverter, droop, s, t_end, save_every=None, rtol=RTOL)
            for k, s in steps.items()
        }
    bounds = {
        name: (gain / 10, gain * 10) for name in ("m_p", "m_q") for gain in [getattr(droop, name)]
    }
    tuned = di.tune(
        inverter,
        droop,
        steps["projected"],
        t_end,
        PEAK_LIMIT,
        bounds,
        requirements=di.Requirements.only(),  # this study is of the current alone
        max_iterations=ITERATIONS,
        rtol=RTOL,
    )
    runs["tuned"] = tuned.run
    print(f"Tuning: {tuned.message}\n")
    print(f"Models over the limit, of {len(models):,}; at rest is at {t_end:g} s:\n")
    print("| setpoint  | at rest | at the peak | failed to run | median peak | median error (ms) |")
    print("| --------- | ------- | ----------- | ------------- | ----------- | ----------------- |")
    for name, run in runs.items():
        rest, peak = (int((x > PEAK_LIMIT).sum()) for x in (run.final_current, run.peak_current))
        print(
            f"| {name:9} | {rest:7,} | {peak:11,} | {int((~run.ok).sum()):13,} "
            f"| {run.peak_current.median():11.3f} | {1e3 * run.tracking_error.median():17.2f} |"
        )
    print(f"\nThat took {time.perf_counter() - started:.0f} s.")


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", nargs="?", type=Path, help="the list, as CSV")
    parser.add_argument("--seed", type=int, default=0, help="for the grids and the targets")
    parser.add_argument("--t-end", type=float, default=1.0, help="the horizon, in seconds")
    parser.add_argument("--list-unusable", action="store_true", help="name every row left out")
    arguments = parser.parse_args(argv)
    try:
        models, unusable = read(arguments.path or pvlib_copy())
        low, high = models[:, 0].aminmax()
        print(f"{len(models):,} usable models, from {low:,.0f} W to {high:,.0f} W.")
        for fault, rows in unusable.items():
            print(f"{len(rows):,} left out because {fault}:")
            shown = rows if arguments.list_unusable else rows[:3]
            print(*(f"  {row}" for row in shown), sep="\n")
            if len(shown) < len(rows):
                print(f"  and {len(rows) - len(shown):,} more (see --list-unusable)")
        print(f"\n{ASSUMPTIONS}\n", flush=True)
        torch.manual_seed(arguments.seed)
        warnings.simplefilter("ignore", di.SetpointWarning)  # the targets are meant to be far
        study(models, arguments.t_end)
    except (OSError, ValueError, csv.Error) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
