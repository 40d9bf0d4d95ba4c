"""All that can be shown of the CUDA path without a device, and what needs one."""

import ctypes
import re
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pytest
import torch

import diffinv as di
from benchmarks import machine_code as compiled
from diffinv.kernels import backend
from diffinv.kernels.c.threads import CUDA, ThreadPrinter
from diffinv.kernels.cuda import driver, kernel, nvrtc
from diffinv.kernels.elementwise import Fused
from diffinv.kernels.program import Program
from tests.kernels import gcc
from tests.kernels.cases import CASES, assert_same, every_function, simulation

needs_device = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.fixture
def compiler():
    try:
        return nvrtc.nvrtc()
    except OSError:
        pytest.skip("needs NVRTC, from a CUDA build of PyTorch or the dev extra")


def _through_a_tape():
    program = Program()
    program.store("tape", program.integer("row"), program.load("x"), layout="scratch")
    program.store("y", 0, program.load("tape", program.integer("row"), layout="scratch"))
    return program


def _source(program):
    return ThreadPrinter(program, False, CUDA).module()


@pytest.mark.usefixtures("compiler")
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


@pytest.mark.usefixtures("compiler")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_error_control_assembles(dtype):
    program = compiled.programs("VoltageFeedback", dtype, "dopri5")[0]
    assert compiled.usage(program, dtype, (8, 0)).spilled_bytes == 0


@pytest.mark.usefixtures("compiler")
def test_no_function_brings_float64_into_a_float32_kernel():
    """But for the sine and cosine of a huge angle, which are left to CUDA's own."""
    program = Fused(lambda x, y: every_function(x, y)[2:], 2).program(("in0", "in1"))
    assert compiled.usage(program, torch.float32, (8, 0)).float64_instructions == 0


def test_a_kernel_assembles_for_every_architecture_from_sm_75(compiler):
    source = _source(Fused(every_function, 2).program(("in0", "in1")))
    architectures = [number for number in compiler.architectures if number >= 75]
    assert architectures[0] == 75
    for number in architectures:
        assert compiler.image(source, divmod(number, 10)).startswith(b"\x7fELF")


def test_a_device_newer_than_the_compiler_gets_ptx_and_an_older_one_an_error(compiler):
    image = compiler.image(_source(_through_a_tape()), (99, 0))
    assert f".target sm_{compiler.architectures[-1]}".encode() in image
    assert image.endswith(b"\0")
    with pytest.raises(RuntimeError, match="no longer knows sm_20"):
        compiler.target((2, 0))


def test_another_toolkit_or_device_does_not_share_the_cache(compiler, monkeypatch, tmp_path):
    monkeypatch.setenv("DIFFINV_CACHE_DIR", str(tmp_path))
    source = _source(_through_a_tape())
    for version, capability in [((13, 0), (8, 0))] * 2 + [((13, 1), (8, 0)), ((13, 1), (9, 0))]:
        monkeypatch.setattr(compiler, "version", version)
        compiler.image(source, capability)
    assert len(list(tmp_path.iterdir())) == 3


def test_the_compilers_complaint_is_passed_on(compiler):
    with pytest.raises(RuntimeError, match=r"(?s)ERROR_COMPILATION.*nonsense"):
        compiler.compile("nonsense x;", "sm_80")


def _stand_in(monkeypatch, *flags):
    """A driver in C that records its calls, behind a device of three multiprocessors."""
    path = gcc.shared_library(Path(__file__).with_name("driver.c").read_text(), *flags)
    stand_in = driver.Driver(str(path))
    monkeypatch.setattr(kernel, "driver", lambda: stand_in)
    properties = types.SimpleNamespace(major=9, minor=0, multi_processor_count=3)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: properties)
    stream = types.SimpleNamespace(cuda_stream=2**40 + 77)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: stream)
    monkeypatch.setattr(kernel.CUDAKernel, "device_of", lambda *_: torch.device("cpu", 1))
    return stand_in.library


@pytest.mark.parametrize(("flags", "blocks"), [((), 2 * 3), (("-DNO_OCCUPANCY",), 4 * 3)])
def test_launch_passes_the_context_the_stream_and_every_parameter(
    compiler, monkeypatch, flags, blocks
):
    library, program = _stand_in(monkeypatch, *flags), _through_a_tape()
    ptx = compiler.compile(_source(program), "sm_90").ptx.decode()
    declared = re.findall(r"^\s*\.param \.(\w+)", ptx, re.MULTILINE)
    assert declared == ["u64"] * 11
    ctypes.c_int.in_dll(library, "parameters").value = len(declared)

    x, y = torch.zeros(3000)[1::3], torch.zeros(1000)
    launch = backend.compile_kernel(program, torch.float32, "cuda")
    with ThreadPoolExecutor(1) as other:  # as autograd's thread, it has no context yet
        other.submit(launch, 1000, {"x": x, "y": y}, {"row": 4}, {"tape": 5}, 1).result()

    device, depth, *seen = (ctypes.c_int64 * 21).in_dll(library, "seen")
    assert (device, depth) == (1, 0)
    assert seen[:8] == [blocks, 1, 1, 64, 1, 1, 0, 2**40 + 77]
    assert seen[8:13] == [1000, 4, x.data_ptr(), 0, 3]
    assert seen[14:] == [blocks * 64, 1, y.data_ptr(), 0, 1]  # threads lie side by side on the tape


def test_a_drivers_fault_is_named_and_the_context_is_left(compiler, monkeypatch):
    library = _stand_in(monkeypatch)
    monkeypatch.setattr(compiler, "image", lambda *_: b"not machine code")
    with pytest.raises(RuntimeError, match=r"cuModuleLoadData failed: bad image \(200\)"):
        kernel.CUDAKernel(_through_a_tape(), torch.float32).resident_blocks(torch.device("cpu", 0))
    assert (ctypes.c_int64 * 2).in_dll(library, "seen")[1] == 0


def test_the_stand_in_has_the_prototypes_of_nvidias_header():
    roots = [Path("/usr/local"), Path(torch.__file__).parents[1] / "nvidia"]
    headers = [header for root in roots for header in root.glob("cu*/include/cuda.h")]
    if not headers:
        pytest.skip("needs cuda.h, from a CUDA build of PyTorch or the CUDA toolkit")
    source = Path(__file__).with_name("driver.c").read_text()
    library = ctypes.CDLL(gcc.shared_library(source, "-include", str(headers[0])))
    assert all(hasattr(library, name) for name in driver.PROTOTYPES)


@pytest.mark.parametrize(
    ("patch", "reason"),
    [
        (lambda: mock.patch.object(torch.version, "hip", "6.2"), "ROCm"),
        (lambda: mock.patch.object(kernel, "nvrtc", nvrtc.nvrtc.__wrapped__), "was not found"),
    ],
)
def test_a_gpu_without_a_compiler_is_an_obstacle_with_a_warning(monkeypatch, patch, reason):
    monkeypatch.setattr(torch.version, "cuda", "99.0")
    with patch(), pytest.warns(RuntimeWarning, match=reason):
        assert reason in backend.unavailable.__wrapped__(torch.device("cuda:0"))


@needs_device
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", CASES)
def test_device_matches_the_cpu_kernel(name):
    dtype, case = CASES[name]
    assert_same(case(dtype, "cuda"), case(dtype, "cpu"), dtype)


@needs_device
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_auto_trusts_the_kernel_on_every_device():
    expected = simulation(torch.float64, "cpu", di.PQDroop())
    for index in range(torch.cuda.device_count()):
        found = simulation(torch.float64, f"cuda:{index}", di.PQDroop(), "auto")
        assert_same(found, expected, torch.float64)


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
