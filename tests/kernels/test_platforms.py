"""Kernels for other processors and systems: emitted for all, and run where that can be done."""

import functools
import platform
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from unittest import mock

import llvmlite.binding as llvm
import numpy as np
import pytest
import torch

import diffinv as di
from diffinv.kernels import backend, cache
from diffinv.kernels.elementwise import Fused
from diffinv.kernels.llvm import kernel, target
from diffinv.kernels.llvm.printer import LLVMPrinter
from diffinv.kernels.llvm.target import Target
from diffinv.kernels.program import Program
from tests.kernels import gcc
from tests.kernels.cases import CASES, assert_same, every_function, run_on

WINDOWS = Target("x86_64-pc-windows-msvc-elf", "haswell")  # llvmlite's loader takes ELF there
APPLE = Target("arm64-apple-darwin23.0.0", "apple-m1")
# Each with its compiler, and the emulator, which stops at an instruction that the processor lacks.
MACHINES = {
    "AVX2": (Target("x86_64-unknown-linux-gnu", "haswell"), "gcc", "qemu-x86_64 -cpu Haswell"),
    "SSE2": (Target("x86_64-unknown-linux-gnu", "x86-64"), "gcc", "qemu-x86_64 -cpu Opteron_G1"),
    "aarch64": (
        Target("aarch64-unknown-linux-gnu", "cortex-a72"),
        "aarch64-linux-gnu-gcc",
        "qemu-aarch64 -cpu cortex-a72",
    ),
    "Windows": (WINDOWS, "gcc", ""),
}
on_x86_linux = pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="needs x86-64 Linux"
)


@pytest.fixture(autouse=True)
def _every_target():
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()


class _Foreign(kernel.CPUKernel):
    """Linked to foreign.c, and run in a process of its own."""

    def __init__(self, machine, folder, program, dtype):
        chosen, self.compiler, self.emulator = machine
        self.folder = folder
        super().__init__(program, dtype, chosen)

    def load(self, code, target):
        path = self.folder / "kernel.o"
        path.write_bytes(code)
        if target.windows:
            subprocess.run(["objcopy", "--prefix-symbols=windows_", path], check=True)
        source = Path(__file__).with_name("foreign.c").read_text()
        flags = [str(path), "-static", *["-DWINDOWS"] * target.windows]
        self.executable = gcc.build(source, *flags, compiler=self.compiler)

    def launch(self, arguments, workers, long):
        arguments = arguments.owners
        words, image = [], bytearray(8 * (1 + 2 * len(arguments)))
        places = {}
        for x in arguments:
            if not isinstance(x, int):
                memory = torch.empty(0, dtype=torch.uint8).set_(x.untyped_storage()).numpy()
                place = places.setdefault(memory.ctypes.data, (len(image), memory))[0]
                if place == len(image):
                    image += memory.tobytes() + bytes(-len(memory) % 8)
                x = place + x.storage_offset() * x.itemsize
            words.append(x)
        head = np.array([len(words), *words, *(not isinstance(x, int) for x in arguments)])
        image[: head.nbytes] = head.tobytes()
        (path := self.folder / "image").write_bytes(image)
        command = [*self.emulator.split(), self.executable, path]
        subprocess.run(command, check=True, capture_output=True)
        after = np.fromfile(path, np.uint8)
        for place, memory in places.values():
            memory[:] = after[place : place + len(memory)]


@on_x86_linux
@pytest.mark.parametrize(
    ("machine", "name"),
    [
        *((machine, name) for machine in MACHINES for name in ("functions", "functions, float32")),
        ("SSE2", "divergence"),
        ("aarch64", "divergence"),
        ("Windows", "divergence"),
    ],
)
def test_another_machine_gives_the_same_values_and_gradients(machine, name, monkeypatch, tmp_path):
    _, compiler, emulator = MACHINES[machine]
    if compiler == "gcc" and "qemu" in emulator and not shutil.which("qemu-x86_64"):
        emulator = ""  # the results can still be compared
    if machine != "SSE2" and not emulator and "+avx2" not in target.host().features:
        pytest.skip("needs AVX2")
    gcc.require(compiler, *emulator.split()[:1])
    back_end = functools.partial(_Foreign, (MACHINES[machine][0], compiler, emulator), tmp_path)
    assert_same(*run_on(back_end, name, monkeypatch), CASES[name][0])


def _with_a_large_frame():
    program = Fused(every_function, 2).program(("in0", "in1"))
    sums = [program.variable() for _ in range(150)]
    with program.range(program.integer("passes")):
        for variable, term in zip(sums, sums[1:] + sums[:1], strict=True):
            variable.add(term.get() * 0.5 + 1)
    program.store("y", 0, sums[0].get())
    return program


@pytest.mark.parametrize(
    "chosen",
    [WINDOWS, APPLE, MACHINES["aarch64"][0], MACHINES["SSE2"][0]],
    ids=lambda chosen: chosen.triple,
)
def test_a_kernel_calls_only_what_was_looked_for_beforehand(chosen):
    """LLVM ends the process over a symbol that it cannot find."""
    code = chosen.object_code(LLVMPrinter(_with_a_large_frame(), True, chosen).module())
    assert code[:4] == (b"\xcf\xfa\xed\xfe" if chosen is APPLE else b"\x7fELF")
    called = _undefined_symbols(code)
    assert {"log", "pow"} <= called <= set(chosen.symbols)
    assert ("__chkstk" in called) == chosen.windows


def _undefined_symbols(code):
    if code.startswith(b"\x7fELF"):
        sections = {s.name(): s.data() for s in llvm.ObjectFileRef.from_data(code).sections()}
        table = np.frombuffer(sections[b".symtab"], "<u4, <u2, <u2, <u8, <u8")[1:]
        names, starts = sections[b".strtab"], table["f0"][table["f2"] == 0]
    else:
        command = code.index(np.array([2, 24], "<u4").tobytes())  # LC_SYMTAB, and its size
        first, count, strings = np.frombuffer(code, "<u4", 3, command + 8)
        table = np.frombuffer(code, "<u4, u1, u1, <u2, <u8", count, first)
        names, starts = code[strings:], table["f0"][table["f1"] == 1] + 1  # less the underscore
    return {re.match(rb"[^\0]*", names[start:])[0].decode() for start in starts}


@pytest.mark.parametrize(
    ("name", "stand_in", "reason"),
    [
        ("check_jit_execution", {"side_effect": OSError(13, "no executable memory")}, "executable"),
        ("get_process_triple", {"return_value": "s390x-ibm-linux"}, "s390x-ibm-linux is not"),
        ("get_process_triple", {"return_value": "aarch64-pc-windows-msvc"}, "is not supported"),
    ],
)
def test_where_no_kernel_can_be_made_pytorch_answers(
    monkeypatch, inverter, step, name, stand_in, reason
):
    expected = di.simulate(inverter, di.VoltageFeedback(), step, t_end=1e-3)
    monkeypatch.setattr(backend, "unavailable", functools.cache(backend.unavailable.__wrapped__))
    monkeypatch.setattr(kernel, "host", target.host.__wrapped__)
    monkeypatch.setattr(llvm, name, mock.Mock(**stand_in))
    with pytest.warns(RuntimeWarning, match=reason) as warned:
        run = di.simulate(inverter, di.VoltageFeedback(), step, t_end=1e-3)
    assert (run.engine, len(warned)) == ("torchdiffeq", 1)
    torch.testing.assert_close(run.current, expected.current)


def test_a_symbol_that_the_system_lacks_is_an_error_and_no_crash(monkeypatch):
    monkeypatch.setattr(Target, "symbols", ["no_such_function"])
    with pytest.raises(OSError, match="lack no_such_function"):
        target.host.__wrapped__()


def test_the_cache_bears_a_refused_rename_and_a_missing_home(monkeypatch, tmp_path):
    monkeypatch.setenv("DIFFINV_CACHE_DIR", str(tmp_path))
    with mock.patch("os.replace", side_effect=PermissionError):  # Windows, if a rival reads it
        assert cache.cached("recipe", lambda: b"code") == b"code"
    assert not list(tmp_path.iterdir())
    monkeypatch.delenv("DIFFINV_CACHE_DIR")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    with mock.patch.object(Path, "home", side_effect=RuntimeError):
        assert cache.cached("recipe", lambda: b"code") == b"code"


def test_ctrl_c_stops_a_kernel_that_would_never_end():
    program = Program()
    passes = program.variable()
    with program.loop():
        program.continue_while(passes.get() >= 0)
        passes.add(1)
        program.store("passes", 0, passes.get())
    endless, counted = kernel.CPUKernel(program, torch.float64), torch.zeros(1, dtype=torch.float64)

    def interrupt():
        while not counted.item():
            time.sleep(0.01)
        signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        threading.Thread(target=interrupt).start()
        with pytest.raises(KeyboardInterrupt):
            endless(1, {"passes": counted}, {}, {}, 1e12)
    finally:
        signal.signal(signal.SIGINT, before)
    time.sleep(0.2)
    stopped_at = counted.item()
    time.sleep(0.1)
    assert counted.item() == stopped_at
