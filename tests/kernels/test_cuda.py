"""All that can be shown of the CUDA path without a device, and what needs one.

Run as a script, with NUMBA_ENABLE_CUDASIM=1, this file saves the cases' results in the simulator.
"""

import contextlib
import ctypes
import functools
import importlib.util
import os
import re
import subprocess
import sys
import types
from pathlib import Path
from unittest import mock

import llvmlite.binding as llvm
import pytest
import torch
from llvmlite import ir

import diffinv as di
from benchmarks import machine_code as compiled
from diffinv.kernels import backend, cpu, verify
from diffinv.kernels.cuda import CUDAKernel
from diffinv.kernels.cuda_compile import executed, ptx
from diffinv.kernels.cuda_lowering import lower
from diffinv.kernels.cuda_source import CUDAPrinter
from diffinv.kernels.elementwise import Fused
from diffinv.kernels.program import Program
from diffinv.projection import exact
from diffinv.simulation.fused import engine

needs_compiler = pytest.mark.skipif(
    importlib.util.find_spec("numba_cuda") is None, reason="needs the cuda extra"
)
needs_device = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def _leaves(dtype, device, *values):
    return [torch.tensor(v, dtype=dtype, device=device, requires_grad=True) for v in values]


def _with_gradients(outputs, inputs):
    loss = sum((y.nan_to_num(0, 0, 0) * torch.ones_like(y).cumsum(-1)).sum() for y in outputs)
    return [y.detach().cpu() for y in (*outputs, *torch.autograd.grad(loss, inputs))]


def _simulation(dtype, device, controller, engine="fused", t_end=4e-3, **options):
    """Five scenarios with an off-grid step in a sag; the last is asked for too much."""
    inputs = p, R, at, depth = _leaves(
        dtype, device, [300.0, 450, 600, 700, 1500], 0.8, [0, 1e-4, 3.3e-4, 7e-4, 1.25e-3], 0.98
    )
    inverter = di.Inverter(R, 1.5e-3, 120.0, 10 / 3)
    step = di.Step("PQ", (200.0, 0.0), (p, 100.0), at=at + 1e-5)
    grid = di.Grid.sag(depth, at=2.05e-3)
    run = di.simulate(inverter, controller, step, t_end, 1e-4, 7, engine, grid=grid, **options)
    assert run.engine == ("torchdiffeq" if engine == "torchdiffeq" else "fused")
    outputs = [run.current, run.p / 1200, run.peak_current, 1e3 * run.tracking_error]
    results = _with_gradients(
        outputs, inputs + [x for x in controller.parameters() if x.requires_grad]
    )
    return [*results, run.status.cpu(), run.time_above_limit.cpu()]


def _projection(dtype, device):
    inputs = target, L = _leaves(
        dtype, device, [[200.0, 14400], [850, 14400], [-5e3, 1e3], [0, 3e4], [900, 0]], 0.08
    )
    best = di.project(di.Inverter(0.8, L, 120.0, 10 / 3), target, "PV2")
    return [*_with_gradients([best.setpoint / 1e3, best.current], inputs), best.feasible.cpu()]


def _divergence(dtype, device):
    (k_v,) = _leaves(dtype, device, [10.0, 1e6, 500.0])
    step = di.Step("PQ", (200.0, 0.0), (700.0, 0.0))
    inverter = di.Inverter(0.8, 1.5e-3, 120.0, 10 / 3)
    run = di.simulate(inverter, di.VoltageFeedback(k_v), step, 2e-3, engine="fused")
    assert run.ok.tolist() == [True, False, True]
    return _with_gradients([run.current[::2], run.tracking_error], [k_v])


def _many_windows(dtype, device):
    with mock.patch.object(engine, "_CPU_WINDOW", 4):
        return _simulation(dtype, device, di.PQDroop(), rtol=1e-8)


def _every_function(x, y):
    unary = ["sin", "cos", "exp", "expm1", "tanh", "erf", "floor", "round", "abs", "neg", "sigmoid"]
    return (
        *(getattr(torch, name)(x) for name in unary),
        *(getattr(torch, name)(y) for name in ("log", "log1p", "sqrt", "asin", "reciprocal")),
        torch.atan2(x, y),
        y**x,
        torch.maximum(x, y),
        torch.where(torch.where(x > 0, y > 0.5, (y < 0.3) ^ (x < -3)), x, y),
    )


def _functions(dtype, device):
    """Through views with gaps, whose strides the kernel must follow."""
    inputs = x, y = _leaves(
        dtype, device, [k - 7.3 for k in range(15)], [0.1, 0.6, 0.9, 0.4, 0.2] * 2
    )
    return _with_gradients(Fused(_every_function, 2).run(x[1::3], y[::2]), inputs)


CASES = {
    "fixed": (torch.float64, lambda *on: _simulation(*on, di.PQDroop())),
    "fixed, float32": (torch.float32, lambda *on: _simulation(*on, di.PQDroop())),
    "adaptive": (torch.float64, _many_windows),
    "filtered": (torch.float64, lambda *on: _simulation(*on, di.SafetyFilter(di.PQDroop()))),
    "divergence": (torch.float64, _divergence),
    "projection": (torch.float64, _projection),
    "projection, float32": (torch.float32, _projection),
    "functions": (torch.float64, _functions),
    "functions, float32": (torch.float32, _functions),
}


def _assert_same(found, expected, dtype):
    tolerance = 1e-9 if dtype == torch.float64 else 2e-3
    for ours, theirs in zip(found, expected, strict=True):
        scale = float(theirs.double().nan_to_num(0, 0, 0).abs().max())
        torch.testing.assert_close(ours, theirs, rtol=0, atol=tolerance * scale, equal_nan=True)


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    path, root = tmp_path_factory.mktemp("cuda") / "results.pt", Path(__file__).parents[1]
    environment = os.environ | {"NUMBA_ENABLE_CUDASIM": "1", "PYTHONPATH": str(root)}
    subprocess.run([sys.executable, __file__, path], env=environment, check=True)
    return torch.load(path)


@needs_compiler
@pytest.mark.parametrize("name", CASES)
def test_simulator_matches_the_cpu_kernel(simulated, name):
    dtype, case = CASES[name]
    results, launches = simulated[name]
    assert launches >= 2  # forward and backward
    _assert_same(results, case(dtype, "cpu"), dtype)


def _on_this_cpu(builder, name, arguments):
    """What libdevice does on a device."""
    real = arguments[0].type
    if name in ("mul", "recip"):
        return builder.fmul(*arguments) if name == "mul" else builder.fdiv(real(1), *arguments)
    if name == "truncate":
        return builder.fptosi(*arguments, ir.IntType(32))
    symbol = {"abs": "fabs", "round": "rint"}.get(name, name) + "f" * (real == ir.FloatType())
    kind = ir.FunctionType(real, [x.type for x in arguments])
    function = builder.module.globals.get(symbol) or ir.Function(builder.module, kind, symbol)
    return builder.call(function, arguments)


class _LoweredKernel(CUDAKernel):
    """The instructions that the device's compiler is given, run here one thread after another."""

    threads = 2

    def resident_blocks(self, device):
        return 2

    def launch(self, device, blocks, arguments):
        word, double = ir.IntType(64), self.dtype == torch.float64
        elements = {
            torch.int32: ir.IntType(32),
            self.dtype: ir.DoubleType() if double else ir.FloatType(),
        }
        kinds = [word if isinstance(x, int) else elements[x.dtype].as_pointer() for x in arguments]
        module, packed = ir.Module(), ir.LiteralStructType(kinds).as_pointer()
        work = ir.Function(module, ir.FunctionType(ir.VoidType(), [word, word, packed]), "work")
        builder, source = (
            ir.IRBuilder(work.append_basic_block()),
            CUDAPrinter(self.program, double).module(),
        )
        inputs = [*work.args[:2], builder.load(work.args[2])]
        lower(builder, source, executed(source, self.dtype, {}), inputs, _on_this_cpu)
        builder.ret_void()
        cpu._host()
        machine = llvm.Target.from_default_triple().create_target_machine(opt=0)
        jit = llvm.create_mcjit_compiler(llvm.parse_assembly(str(module)), machine)
        jit.finalize_object()
        entry = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3)(jit.get_function_address("work"))
        words = torch.tensor([x if isinstance(x, int) else x.data_ptr() for x in arguments])
        for thread in range(blocks * self.threads):
            entry(thread, blocks * self.threads, words.data_ptr())


@needs_compiler
@pytest.mark.parametrize(
    "name", ["fixed, float32", "adaptive", "divergence", "functions", "filtered"]
)
def test_lowered_instructions_match_the_cpu_kernel_bit_for_bit(name, monkeypatch):
    dtype, case = CASES[name]
    expected = case(dtype, "cpu")
    _forget_kernels(monkeypatch)
    monkeypatch.setattr(cpu, "CPUKernel", _LoweredKernel)
    with mock.patch.object(ir, "IRBuilder", wraps=ir.IRBuilder) as lowering:
        found = case(dtype, "cpu")
    assert lowering.call_count >= 2
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


@needs_compiler
@pytest.mark.parametrize(
    ("name", "dtype", "solver", "which"),
    [
        ("project", torch.float32, "", 1),
        ("PV2Droop", torch.float32, "rk4", 0),
        ("PQDroop", torch.float32, "dopri5", 1),
        ("VoltageFeedback", torch.float64, "rk4", 1),
    ],
)
def test_kernels_assemble_with_their_state_in_registers(name, dtype, solver, which):
    program = compiled.programs(name, dtype, solver)[which]
    for capability in compiled.CAPABILITIES:
        usage = compiled.usage(program, dtype, capability)
        assert usage.spilled_bytes == 0
        assert usage.fusable_products == 0
        assert (usage.float64_instructions > 0) == (dtype == torch.float64)


@needs_compiler
def test_no_function_brings_float64_into_a_float32_kernel():
    program = Fused(_every_function, 2).program(("in0", "in1"))
    assert compiled.usage(program, torch.float32, (8, 0)).float64_instructions == 0


@needs_compiler
def test_launch_passes_the_device_the_stream_and_every_parameter(monkeypatch):
    """Real machine code, with a stand-in for the driver."""
    from cuda import core

    program = Program()
    program.store("tape", program.integer("row"), program.load("x"), layout="scratch")
    program.store("y", 0, program.load("tape", program.integer("row"), layout="scratch"))
    driver = mock.MagicMock()
    loaded = driver.from_cubin.return_value.get_kernel.return_value
    loaded.occupancy.max_active_blocks_per_multiprocessor.return_value = 2
    code = types.SimpleNamespace(from_ptx=core.ObjectCode.from_ptx, from_cubin=driver.from_cubin)
    monkeypatch.setattr(core, "ObjectCode", code)
    for name in ("Device", "Stream", "LaunchConfig", "launch"):
        monkeypatch.setattr(core, name, getattr(driver, name))
    properties = types.SimpleNamespace(major=9, minor=0, multi_processor_count=3)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: properties)
    monkeypatch.setattr(torch.cuda, "device", contextlib.nullcontext)
    monkeypatch.setattr(
        torch.cuda, "current_stream", lambda _: types.SimpleNamespace(cuda_stream=77)
    )

    x, y = torch.zeros(3000, device="cpu:0")[1::3], torch.zeros(1000)
    kernel = backend.compile_kernel(program, torch.float32, "cuda")
    kernel(1000, {"x": x, "y": y}, {"row": 4}, {"tape": 5}, 1)

    assert driver.from_cubin.call_args.args[0].startswith(b"\x7fELF")
    assert driver.Device.return_value.set_current.called
    driver.Stream.from_handle.assert_called_once_with(77)
    driver.LaunchConfig.assert_called_once_with(grid=6, block=64)
    _, _, launched, *words = driver.launch.call_args.args
    assert launched is loaded
    assert words[:5] == [1000, 4, x.data_ptr(), 0, 3]
    assert words[6:] == [6 * 64, 1, y.data_ptr(), 0, 1]  # threads lie side by side on the tape
    declared = re.findall(r"^\s*\.param \.(\w+)", ptx(program, torch.float32, (9, 0)), re.MULTILINE)
    assert declared == ["u64"] * len(words)


def _forget_kernels(monkeypatch):
    monkeypatch.setattr(engine, "_by_structure", {})
    monkeypatch.setattr(engine, "_by_signature", {})
    monkeypatch.setattr(exact, "fused", functools.cache(Fused))


@pytest.fixture
def checked_on_the_cpu(monkeypatch):
    monkeypatch.setattr(verify, "CHECKED_DEVICES", {"cpu"})
    _forget_kernels(monkeypatch)


@pytest.mark.filterwarnings("error")
@pytest.mark.usefixtures("checked_on_the_cpu")
@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float64, 1e-6), (torch.float32, None)])
def test_a_sound_kernel_passes_its_trial_once(dtype, rtol):
    _simulation(dtype, "cpu", di.PQDroop(), "auto", rtol=rtol)
    with mock.patch.object(verify, "_fault") as trial:
        _simulation(dtype, "cpu", di.PQDroop(), "auto", rtol=rtol)
    assert not trial.called


@pytest.mark.filterwarnings("error")
@pytest.mark.usefixtures("checked_on_the_cpu")
def test_a_stiff_loop_with_kinks_raises_no_false_alarm(inverter):
    step = di.Step("PQ", (1150.0, 0.0), (torch.tensor([1500.0, 300.0]), 0.0))
    grid = di.Grid.sag(0.3, at=0.002) + di.Grid.phase_jump(20.0, at=0.003)
    controller = di.VirtualImpedance(di.PQDroop())
    assert di.simulate(inverter, controller, step, 0.004, rtol=1e-4, grid=grid).engine == "fused"


def _spoil(monkeypatch, buffer, fault):
    sound = cpu.CPUKernel.__call__

    def spoilt(self, count, buffers, *rest):
        sound(self, count, buffers, *rest)
        if buffer in self.program.buffers:
            fault(buffers[buffer])

    monkeypatch.setattr(cpu.CPUKernel, "__call__", spoilt)


@pytest.mark.usefixtures("checked_on_the_cpu")
@pytest.mark.parametrize(
    ("buffer", "fault", "message"),
    [
        ("current_d", lambda x: x.mul_(1.001), "disagrees with the reference"),
        ("d.controller.k_v", lambda x: x.mul_(1.01), "disagrees with the reference"),
        ("d.controller.k_v", lambda x: x.fill_(torch.nan), "disagrees with the reference"),
        ("tracking", lambda x: 1 / 0, "failed .ZeroDivisionError"),
    ],
)
def test_a_faulty_kernel_gives_way_to_torchdiffeq(
    monkeypatch, inverter, step, buffer, fault, message
):
    _spoil(monkeypatch, buffer, fault)
    with pytest.warns(RuntimeWarning, match=message):
        run = di.simulate(inverter, di.VoltageFeedback(), step, t_end=1e-3)
    assert run.engine == "torchdiffeq"


@pytest.mark.usefixtures("checked_on_the_cpu")
def test_a_faulty_elementwise_kernel_gives_way_to_pytorch(monkeypatch):
    _spoil(monkeypatch, "out0", lambda x: x.add_(0.1))
    x = torch.linspace(0, 1, 20)
    with pytest.warns(RuntimeWarning, match="plain PyTorch is used"):
        (y,) = Fused(lambda x: (x.sin(),), 1)(x)
    assert torch.equal(y, x.sin())


@needs_device
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", CASES)
def test_device_matches_the_cpu_kernel(name):
    dtype, case = CASES[name]
    _assert_same(case(dtype, "cuda"), case(dtype, "cpu"), dtype)


@needs_device
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_auto_trusts_the_kernel_on_every_device():
    expected = _simulation(torch.float64, "cpu", di.PQDroop())
    for index in range(torch.cuda.device_count()):
        found = _simulation(torch.float64, f"cuda:{index}", di.PQDroop(), "auto")
        _assert_same(found, expected, torch.float64)


@needs_device
def test_kernel_waits_its_turn_in_the_current_stream():
    double = Fused(lambda x: (2 * x,), 1)
    x = torch.zeros(10**6, device="cuda")
    double.run(x)
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        torch.cuda._sleep(10**8)
        (y,) = double.run(x.fill_(1))
        assert (y == 2).all()


if __name__ == "__main__":
    from diffinv.kernels.cuda_simulator import SimulatedKernel

    cpu.CPUKernel, saved = SimulatedKernel, {}
    for name, (dtype, case) in CASES.items():
        launch = SimulatedKernel.launch
        with mock.patch.object(SimulatedKernel, "launch", autospec=True, side_effect=launch) as spy:
            saved[name] = case(dtype, "cpu"), spy.call_count
    torch.save(saved, sys.argv[1])
