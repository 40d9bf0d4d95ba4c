"""Export the current limiter as C, run it through faults, and count it on a Cortex-M4F.

    python -m experiments.firmware

It needs gcc, and for the Cortex-M4F arm-none-eabi-gcc with newlib, and qemu-user.
"""

from __future__ import annotations

import argparse
import dataclasses
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

import diffinv as di
from experiments import common
from experiments.firmware import cortex, rig
from experiments.firmware.rig import I_MAX, Case, E, Rig

SHEET = {"rating": rig.RATING, "line_voltage": rig.LINE, "frequency": rig.FREQUENCY}
SHEET |= {"scr": 5.0, "x_over_r": 8.0}
FILTERS = {"L": (di.Inverter, rig.L_FILTER), "LCL": (di.LCLInverter, rig.LCL_FILTER)}
COLUMNS = {  # the heading, how to print it, and the range that it must lie in
    "bump": ("Bump at the start", "{:.3f}".format, (0, 0.05)),
    "peak": ("Peak", "{:.3f}".format, (0, 1.3)),
    "above": ("Above 1.05 (ms)", lambda x: f"{1e3 * x:.1f}", (0, 5e-3)),
    "in fault": ("From 40 ms in", "{:.3f}".format, (0, 1.03)),
    "reactive": ("Reactive current", "{:.2f}".format, (0.8, 1.05)),
    "slipped": ("Slips", "{:.0f}".format, (0, 0)),
    "back": ("Back by 3 s", "{:.2%}".format, (0.99, 1)),
}
SHOWN = Case(scr=2.5, angle=2.0, offset=0.1, power=0.7, kind="C", voltage=0.2, duration=0.08)


def droop() -> di.Controller:
    inverter = di.Inverter.from_datasheet(**SHEET, **rig.L_FILTER)
    return di.PQDroop.from_percent(inverter, 1, 5, base="rating", omega_c=100)


def exported(controller: di.Controller, kind: str, dtype: str, folder: Path) -> di.Exported:
    plant, figures = FILTERS[kind]
    firmware, inverter = (
        di.Firmware(controller, v_max=1.3 * E),
        plant.from_datasheet(**SHEET, **figures),
    )
    path = Path(tempfile.mkdtemp(dir=folder)) / "controller.c"
    return di.export_c(firmware, inverter, path, dtype=getattr(torch, dtype))


def closed_loop(report: common.Report, folder: Path, count: int) -> None:
    rows = []
    settings = [(kind, dtype, 0.0) for kind in FILTERS for dtype in ("float64", "float32")]
    for seed, (kind, dtype, noise) in enumerate([*settings, ("L", "float32", 0.005)]):
        built = Rig(
            exported(di.CurrentLimiter(droop()), kind, dtype, folder).path, FILTERS[kind][1]
        )
        cases = [dataclasses.replace(x, noise=noise) for x in rig.random_cases(count, seed)]
        found, name = rig.scores(built, cases), f"{kind}, {dtype}" + ", 0.5% noise" * bool(noise)
        rows.append([name, *(show(found[key]) for key, (_, show, _) in COLUMNS.items())])
        for key, (title, _, (low, high)) in () if noise else COLUMNS.items():
            report.check(f"{name}: {title}", found[key], (low + high) / 2, (high - low) / 2 + 1e-12)
    header = ["Filter", *(title for title, *_ in COLUMNS.values())]
    report.table(f"{count:,} random faults in each row", header, rows)


def picture(report: common.Report, folder: Path) -> None:
    built = Rig(exported(di.CurrentLimiter(droop()), "L", "float32", folder).path, rig.L_FILTER)
    waves = built.run(SHOWN, 0.16)
    figure, (top, bottom) = common.figure(1, 2, (7.0, 2.0))
    top.plot(1e3 * waves.t, waves.u_abc / (np.sqrt(2) * E), linewidth=1)
    bottom.plot(1e3 * waves.t, waves.i_abc / (np.sqrt(2) * I_MAX), linewidth=1)
    bottom.hlines([-1, 1], 0, 160, colors="black", linestyles="dashed", linewidth=0.8)
    top.set(ylabel="u_abc, per unit", xlim=(0, 160), xticklabels=[])
    bottom.set(ylabel="i_abc, per unit", xlabel="Time (ms)", xlim=(0, 160))
    report.save(figure, "export")


def on_cortex(report: common.Report, folder: Path, periods: int) -> None:
    def neural(*hidden: int) -> di.Controller:
        residual = di.NeuralResidual(droop(), hidden=hidden, authority=0.1)
        torch.nn.init.normal_(residual.net[-1].weight, std=0.1)
        return di.CurrentLimiter(residual)

    rows, case = [], dataclasses.replace(SHOWN, at=0.002, degrees=30.0)
    for name, controller, dtype in [
        ("Droop", droop(), "float32"),
        ("Droop with the limiter", di.CurrentLimiter(droop()), "float32"),
        ("and a network of 16 units", neural(16), "float32"),
        ("or of 32 and 32", neural(32, 32), "float32"),
        ("Droop with the limiter", di.CurrentLimiter(droop()), "float64"),
    ]:
        file = exported(controller, "L", dtype, folder)
        built = Rig(file.path, rig.L_FILTER)
        waves = built.run(case, periods * built.period)
        cost = cortex.on_cortex(file.path, built.records(case, waves).astype(dtype))
        report.check(f"{name} on Arm", cost.v_abc[:-1] / E, waves.v_abc[1:] / E, 1e-3)
        counts = np.median(cost.instructions), cost.instructions.max()
        sizes = cost.own_bytes, cost.linked_bytes, file.state_bytes, cost.stack_bytes
        rows.append([name, dtype, *(f"{x:,.0f}" for x in (*counts, *sizes))])
    header = ["Controller", "Type", "Instructions, median", "Most", "Bytes, own", "Linked"]
    report.table("One step on a Cortex-M4F", [*header, "State", "Stack"], rows)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000, help="faults in each row; 0 for none")
    parser.add_argument("--periods", type=int, default=250, help="on the Cortex-M4F; 0 for none")
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for results")
    options = parser.parse_args(arguments)
    needed = ["gcc", *cortex.TOOLS * bool(options.periods)]
    if missing := [tool for tool in needed if shutil.which(tool) is None]:
        parser.error(f"install {', '.join(missing)}")
    torch.manual_seed(0)
    report = common.Report(options.out, "firmware")
    with tempfile.TemporaryDirectory() as folder:
        picture(report, Path(folder))
        if options.periods:
            on_cortex(report, Path(folder), options.periods)
        if options.count:
            closed_loop(report, Path(folder), options.count)
    print(*report.failures, sep="\n", file=sys.stderr)
    return bool(report.failures)


if __name__ == "__main__":
    sys.exit(main())
