"""The README's picture: project a setpoint, simulate a batch, tune the gains."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch

import diffinv as di
from experiments.common import figure, uniform

COUNT, T_END = 1000, 0.25
BEFORE, AFTER = (200, 14400), (850, 14400)
BOUNDS = {"m_p": (2.6e-4, 2.6e-2), "m_v2": (0.5, 50)}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("docs/img/overview.png"))
    path = parser.parse_args(argv).out
    torch.manual_seed(0)
    made, (region, untuned, tuned) = figure(3, size=(4.1, 3.6))

    di.plot.region(di.Inverter(0.8, 1.5e-3, 120.0, 10 / 3), "PV2", AFTER, ax=region)
    region.plot(*BEFORE, "o", color="black", markerfacecolor="white", label="start")
    arrow = {"arrowstyle": "->", "color": "0.4", "shrinkA": 6, "shrinkB": 8}
    region.annotate("", AFTER, BEFORE, arrowprops=arrow)
    region.set(xlim=(-100, 1350), ylim=(14050, 15250))
    region.legend(fontsize="small", loc="upper left")
    region.set_title("1. Project\nonto what the inverter can hold", loc="left")

    grids = di.Inverter(uniform((0.7, 0.9), COUNT), uniform((1.3e-3, 1.7e-3), COUNT), 120.0, 10 / 3)
    raw, projected = (di.Step("PV2", BEFORE, AFTER, project=choice) for choice in (False, True))
    better = di.tune(grids, di.PV2Droop(), projected, T_END, 1.01, BOUNDS)
    if not better.feasible:
        raise SystemExit(better.message)
    for ax, step, controller, label in (
        (untuned, projected, di.PV2Droop(), "projected"),
        (untuned, raw, di.PV2Droop(), "raw target"),
        (tuned, projected, better.controller, "projected and tuned"),
    ):
        di.plot.band(di.simulate(grids, controller, step, T_END, save_every=5), ax, label)
        ax.set(xlim=(0, T_END), ylim=(0.2, 1.45))
        ax.legend(fontsize="small", loc="lower right")
    untuned.set_title(f"2. Simulate\n{COUNT:,} uncertain grids in one batch", loc="left")
    tuned.set_title("3. Tune\nby gradient, to a peak of 1.01 in all", loc="left")
    path.parent.mkdir(parents=True, exist_ok=True)
    made.savefig(path, dpi=130)


if __name__ == "__main__":
    main()
