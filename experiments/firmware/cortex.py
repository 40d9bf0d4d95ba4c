"""Cross-compile an exported file for a Cortex-M4F, and count its instructions under QEMU."""

from __future__ import annotations

import itertools
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.firmware.rig import STRICT, Array

TOOLS = ("arm-none-eabi-gcc", "arm-none-eabi-size", "qemu-arm")
FLAGS = [
    "-mcpu=cortex-m4",
    "-mthumb",
    "-mfpu=fpv4-sp-d16",
    "-mfloat-abi=hard",
    "-O2",
    "-fno-math-errno",
]


class Cost(NamedTuple):
    own_bytes: int  # code and constants of the file itself
    linked_bytes: int  # with all that it takes from newlib and libgcc, and a small driver
    stack_bytes: int  # of the step's own frame
    instructions: Array  # for each step, with all that it calls
    v_abc: Array


def _bytes(binary: Path) -> int:
    table = subprocess.run([TOOLS[1], binary], check=True, capture_output=True, text=True).stdout
    return sum(map(int, table.splitlines()[1].split()[:2]))


def on_cortex(exported: Path, records: Array) -> Cost:
    """`records` has a row of i_abc, u_abc and setpoint for each period, in the file's own dtype."""
    own, program, samples = (exported.with_suffix(x) for x in (".o", ".elf", ".samples"))
    compiler = [TOOLS[0], *FLAGS]
    subprocess.run([*compiler, *STRICT, "-fstack-usage", "-c", exported, "-o", own], check=True)
    real = "float" if records.dtype == np.float32 else "double"
    driver = [f"-DREAL={real}", "-DDIFFINV_DECLARATIONS_ONLY", "-include", exported]
    driver += [Path(__file__).with_name("replay.c"), "-nostartfiles", "-Wl,--gc-sections"]
    subprocess.run([*compiler, *driver, own, "-lm", "-o", program], check=True)
    frames = (line.split("\t") for line in own.with_suffix(".su").read_text().splitlines())
    stack = next(int(size) for name, size, _ in frames if name.endswith("_step"))

    # One instruction to a block, so that each line of the log is one executed, with its function.
    usage = subprocess.run([TOOLS[2], "-h"], capture_output=True, text=True).stdout
    single = "-one-insn-per-tb" if "-one-insn-per-tb" in usage else "-singlestep"
    records.tofile(samples)
    results = exported.with_suffix(".results")
    with samples.open("rb") as source, results.open("wb") as sink:
        command = [TOOLS[2], single, "-d", "exec,nochain", program]
        with subprocess.Popen(command, stdin=source, stdout=sink, stderr=subprocess.PIPE) as qemu:
            names = (line.split()[-1] for line in qemu.stderr or ())
            calls = (list(x) for out, x in itertools.groupby(names, b"_start".__eq__) if not out)
            counts = [len(call) for call in calls if call[0] == b"diffinv_step"]
    if qemu.returncode or len(counts) != len(records):
        raise RuntimeError(f"QEMU ran {len(counts)} of {len(records)} steps.")
    v_abc = np.fromfile(results, records.dtype).reshape(-1, 3)
    return Cost(_bytes(own), _bytes(program), stack, np.array(counts), v_abc)
