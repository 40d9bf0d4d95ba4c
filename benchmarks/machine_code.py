"""Compile the CUDA kernels for sm_80 and sm_90, and report registers and spills. No GPU needed."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch

import diffinv as di
from benchmarks.report import markdown_table, replace_section
from diffinv.kernels.c.threads import CUDA, ThreadPrinter
from diffinv.kernels.cuda.nvrtc import nvrtc
from diffinv.kernels.program import Program
from diffinv.projection import exact
from diffinv.simulation.fused.backward import backward_program
from diffinv.simulation.fused.engine import prepare
from diffinv.simulation.fused.forward import forward_program
from diffinv.simulation.problem import set_up
from diffinv.simulation.settings import Settings

CAPABILITIES = ((8, 0), (9, 0))
CONTROLLERS: dict[str, Callable[[], di.Controller]] = {
    "VoltageFeedback": lambda: di.VoltageFeedback(),
    "PQDroop": lambda: di.PQDroop(),
    "PV2Droop": lambda: di.PV2Droop(),
    "VirtualSynchronousMachine": lambda: di.VirtualSynchronousMachine(),
    "DVOC": lambda: di.DVOC(),
    "GridFollowing": lambda: di.GridFollowing(),
    "OnlineGradient": lambda: di.OnlineGradient(),
    "VirtualImpedance": lambda: di.VirtualImpedance(di.PQDroop()),
    "SafetyFilter": lambda: di.SafetyFilter(di.PQDroop()),
    "NeuralResidual": lambda: di.NeuralResidual(di.PQDroop(), hidden=(64, 64)),
}


class Usage(NamedTuple):
    registers: int
    spilled_bytes: int
    float64_instructions: int
    fusable_products: int  # the assembler could round these differently in each kernel


def programs(name: str, dtype: torch.dtype, solver: str) -> tuple[Program, Program]:
    """Forward, and backward to the controller's gains or to the projection's target."""
    if name == "project":
        projection = exact.fused(exact._nearest, 10, "PV2", exact.round_off(dtype))
        return projection.program(None), projection.program(("in6", "in7"))
    controller = CONTROLLERS[name]()
    mode = controller.modes[0]
    setpoint = torch.tensor([200.0, 0.0 if mode == "PQ" else 14400.0], dtype=dtype)
    inverter = di.Inverter(R=0.8, L=1.5e-3, E=120.0, i_max=10 / 3)
    settings = Settings.checked(1.0, 1e-4, None, 1e-4 if solver == "dopri5" else None, solver, 1)
    problem = set_up(inverter, controller, di.Step(mode, setpoint, setpoint), None, None, settings)
    kernels = prepare(problem)
    gains = frozenset(name for name in problem.tensors if name.startswith("controller."))
    return forward_program(kernels.stepper()), backward_program(kernels.stepper(), gains)


def usage(program: Program, dtype: torch.dtype, capability: tuple[int, int]) -> Usage:
    """What NVRTC's assembler says."""
    compiler, source = nvrtc(), ThreadPrinter(program, dtype == torch.float64, CUDA).module()
    afresh = ["--no-cache"] * (compiler.version >= (12, 9))  # its own cache keeps no log
    compiled = compiler.compile(source, compiler.target(capability), "--ptxas-options=-v", *afresh)
    log, assembly = compiled.log.decode(), compiled.ptx.decode()
    return Usage(
        max(map(int, re.findall(r"Used (\d+) registers", log))),
        sum(map(int, re.findall(r"(\d+) bytes spill stores", log))),
        len(re.findall(r"\.f64\b", assembly)),
        len(re.findall(r"\bmul\.f(?:32|64)\b", assembly)),
    )


def _cell(program: Program, dtype: torch.dtype) -> str:
    found = [usage(program, dtype, capability) for capability in CAPABILITIES]
    if dtype == torch.float32 and any(u.float64_instructions for u in found):
        raise RuntimeError("A float32 kernel holds float64 instructions.")
    text = " / ".join(str(u.registers) for u in found)
    spills = " / ".join(f"{u.spilled_bytes:,}" for u in found)
    return f"{text} ({spills} B)" if any(u.spilled_bytes for u in found) else text


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.machine_code", description=__doc__)
    names = ["project", *CONTROLLERS]
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="NAME")
    parser.add_argument("--update", type=Path, metavar="PAGE", help="put the table in this page")
    arguments = parser.parse_args()
    header = ["", "rule"]
    header += [
        f"{dtype} {way}" for dtype in ("float32", "float64") for way in ("forward", "backward")
    ]
    print(markdown_table(header, []))
    rows = []
    for name in arguments.only:
        for solver in ("",) if name == "project" else ("rk4", "dopri5"):
            cells = [
                _cell(program, dtype)
                for dtype in (torch.float32, torch.float64)
                for program in programs(name, dtype, solver)
            ]
            rows.append([f"`{name}`", solver, *cells])
            print(f"| {' | '.join(rows[-1])} |", flush=True)
    if arguments.update:
        replace_section(arguments.update, "machine code", markdown_table(header, rows))


if __name__ == "__main__":
    main()
