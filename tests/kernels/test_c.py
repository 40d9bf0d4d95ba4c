"""The C printer, through gcc, against the CPU's kernels and against PyTorch."""

import ctypes
import math

import pytest
import torch

from diffinv.kernels.c.printer import CPrinter
from diffinv.kernels.elementwise import Fused
from diffinv.kernels.graph import apply, const
from diffinv.kernels.llvm.kernel import CPUKernel
from diffinv.kernels.llvm.target import host
from diffinv.kernels.program import Program
from tests.kernels import gcc
from tests.kernels.cases import CASES, assert_same, every_function, run_on

both_printers = pytest.mark.parametrize("back_end", [CPUKernel, gcc.GCCKernel])


@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients_match_the_cpu_kernel_bit_for_bit(name, monkeypatch):
    found, expected = run_on(gcc.GCCKernel, name, monkeypatch)
    assert_same(found, expected, CASES[name][0])
    if "-fma," not in host().features:
        torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


def test_the_bounds_check_sees_a_stray_access():
    program = Program()
    program.store("y", 2, program.load("x"))
    with pytest.raises(IndexError, match="3 accesses"):
        gcc.GCCKernel(program, torch.float32)(
            3, {"x": torch.ones(3), "y": torch.ones(2, 3)}, {}, {}, 1
        )


@both_printers
@pytest.mark.parametrize("bounds", [(0, 5, 1), (4, -1, -1), (1, 5, 3), (3, 3, 1), (4, 2, 1)])
def test_a_counted_loop_counts_as_python_does(back_end, bounds):
    program = Program()
    digits = program.variable()
    with program.range(program.integer("start"), bounds[1], bounds[2]) as i:
        digits.set(10 * digits.get() + program.load("x", i))
    program.store("y", 0, digits.get())
    x, y = torch.arange(1.0, 6)[:, None], torch.ones(3)
    back_end(program, torch.float32)(3, {"x": x, "y": y}, {"start": bounds[0]}, {}, 1)
    assert y.tolist() == [int("0" + "".join(str(i + 1) for i in range(*bounds)))] * 3


@both_printers
def test_the_c_library_is_asked_only_in_the_lanes_that_need_it(back_end):
    program = Program()
    x = program.load("x")
    program.store("y", 0, apply("far_sin", x > 20, x, apply("div", x, const(3))))
    program.store("y", 1, apply("far_cos", x > 20, x, apply("fmod", x, const(3))))
    x, y = torch.arange(-3.0, 30, dtype=torch.float64), torch.ones(2, 33, dtype=torch.float64)
    back_end(program, torch.float64)(33, {"x": x, "y": y}, {}, {}, 1)
    expected = torch.where(x > 20, torch.stack([x.sin(), x.cos()]), torch.stack([x / 3, x.fmod(3)]))
    torch.testing.assert_close(y, expected, rtol=3e-16, atol=0)


@both_printers
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_every_constant_keeps_its_bits(back_end, dtype):
    values = [0.1, -1.0, 1e22, 16777217.0, 1e-30, 1e-300, -1e300, math.inf, math.nan]
    program = Program()
    for row, value in enumerate(values):
        program.store("y", row, const(value))
    y = torch.ones(len(values), 1, dtype=dtype)
    back_end(program, dtype)(1, {"y": y}, {}, {}, 1)
    expected = torch.tensor(values, dtype=torch.float64).to(dtype)
    torch.testing.assert_close(y[:, 0], expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_plain_function_is_strict_c99_and_matches_pytorch(dtype):
    program = Program()
    program.load("x", 2)  # read by nothing
    results = Fused(every_function, 2).graph({f"in{i}": program.load("x", i) for i in (0, 1)})
    for row, value in enumerate(results.values()):
        program.store("y", row, value)
    printer = CPrinter(program, dtype == torch.float64)
    source = printer.function("step")
    assert "fma" not in source
    caller = f"void call(const {printer.real} *x, {printer.real} *y) {{ step(x, y); }}\n"
    path = gcc.shared_library(f"#include <math.h>\n{source}{caller}", *gcc.STRICT, "-pedantic")
    x, y = torch.tensor([-2.3, 0.4], dtype=dtype), torch.zeros(len(results), dtype=dtype)
    ctypes.CDLL(path).call(*(ctypes.c_void_p(z.data_ptr()) for z in (x, y)))
    torch.testing.assert_close(y, torch.stack(every_function(*x)))
