"""The compiler on its own: tracing, derivatives, elementary functions, statements and the cache."""

import math
from unittest import mock

import numpy as np
import pytest
import torch

from diffinv.kernels import cache
from diffinv.kernels.aten import UntraceableError
from diffinv.kernels.backend import compile_kernel, obstacle
from diffinv.kernels.elementwise import Fused
from diffinv.kernels.functions import assuming_small_angles
from diffinv.kernels.graph import where
from diffinv.kernels.program import Program
from diffinv.kernels.trace import trace

both_dtypes = pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=["64", "32"])


def _fused(function, inputs=1):
    return Fused(lambda *tensors: (function(*tensors),), inputs)


@both_dtypes
@pytest.mark.parametrize(
    ("name", "reach"), [("sin", 1e4), ("cos", 1e4), ("exp", 85), ("expm1", 85), ("tanh", 30)]
)
def test_polynomials_are_within_a_few_last_places(name, reach, dtype):
    sizes = torch.cat([torch.logspace(-20, math.log10(reach), 5000), 7 * torch.rand(5000)])
    x = torch.cat([sizes, -sizes]).to(dtype)
    (found,) = _fused(getattr(torch, name)).run(x)
    truth = getattr(np, name)(x.numpy().astype(np.longdouble))
    # Near a zero of the sine, the angle's own last place is all that can be asked.
    size = abs(truth) + (1e-4 * abs(x.numpy()) if name in ("sin", "cos") else 0)
    assert (abs(found.numpy() - truth) / size).max() < 4 * torch.finfo(dtype).eps


@both_dtypes
def test_small_angle_shortcut_changes_no_bit_unless_it_says_so(dtype):
    full = trace(lambda x: {"y": 3 * x["x"].sin() + x["x"].cos() * x["x"]}, ["x"])
    program = Program()
    inputs = {"x": program.load("x")}
    short = assuming_small_angles(full)(inputs)
    for name, value in (
        ("full", full(inputs)["y"]),
        ("short", short["y"]),
        ("wide", short["wide"]),
    ):
        program.store(name, 0, value.to("real"))
    x = torch.linspace(-1, 1, 10_001, dtype=dtype)
    out = {name: torch.empty_like(x) for name in ("full", "short", "wide")}
    compile_kernel(program, dtype, "cpu")(len(x), out | {"x": x}, {}, {}, 1)
    narrow = out["wide"] == 0
    assert narrow[x.abs() < 0.1].all()
    assert torch.equal(out["full"][narrow], out["short"][narrow])


@pytest.mark.parametrize("count", [1, 7, 33, 1000])
def test_each_lane_loops_as_long_as_it_needs(count):
    program = Program()
    x, halvings = program.variable(program.load("x")), program.variable(0, "int")
    with program.loop():
        large = x.get() > 1
        program.continue_while(large)
        program.store("path", halvings.get(), x.get(), only=large)
        x.set(where(large, x.get() / 2, x.get()))
        halvings.add(large.to("int"))
    program.store("halvings", 0, halvings.get())
    start = (1 + 200 * torch.rand(2 * count))[::2]
    path, counts = torch.zeros(count + 1, 8).T, torch.zeros(count, dtype=torch.int32)
    buffers = {"x": start, "path": path, "halvings": counts}
    compile_kernel(program, torch.float32, "cpu")(count, buffers, {}, {}, 1e6)
    expected = start / 2 ** torch.arange(8)[:, None]
    assert torch.equal(counts, start.log2().ceil().int())
    assert torch.equal(path[:, :-1], expected * (expected > 1))
    assert not path[:, -1].any()


def test_broadcasting_empty_batches_and_second_derivatives():
    fused = _fused(lambda x, y: (x * y).sin(), 2)
    x, y = (torch.randn(s, dtype=torch.float64, requires_grad=True) for s in ((3, 1), (4,)))
    assert torch.autograd.gradcheck(fused, (x, y))
    assert torch.autograd.gradgradcheck(fused, (x, y))
    assert fused(x[:0], y)[0].shape == (0, 4)


class _Custom(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return 2 * x


_OUTSIDE = torch.ones((), requires_grad=True)
_COUNT = torch.zeros(1)


def _edits_what_it_detached(x):
    y = 2 * x
    kept = y.detach()
    return y.mul_(3) + kept


def _tries_another_way(x):
    try:
        return x * x.tolist()[0]
    except (RuntimeError, ValueError):
        return x


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (torch.lgamma, "torch.lgamma has no kernel rule"),
        (lambda x: x if x[0] > 0 else -x, "reads a tensor's value in Python"),
        (lambda x: x * x[0].item(), "reads a tensor's value in Python"),
        (lambda x: x - x.mean(), "mixes scenarios"),
        (lambda x: x * x[0], "mixes scenarios"),
        (lambda x: x * torch.arange(len(x)), "mixes scenarios"),
        (lambda x: x * torch.ones(5), "tracing it raised"),
        (lambda x: x * _OUTSIDE, "needs a gradient but is not an attribute"),
        (torch.no_grad()(torch.sin), "torch.no_grad"),
        (_Custom.apply, "custom autograd.Function"),
        (lambda x: torch.zeros(x.shape).add_(x), "in place"),
        (lambda x: x.half(), "float16 has no kernel rule"),
        (lambda x: x.long() & 1, "bitwise operations on integers"),
        (lambda x: torch.linalg.vector_norm(x[:, None], 3, dim=-1), "order 1, 2 and infinity"),
        (lambda x: x + torch.randn_like(x), "random"),
        (lambda x: x + torch.rand(()), "random"),
        (lambda x: x + torch.rand((), generator=torch.Generator()), "random"),
        (lambda x: x.add_(1), "changes a state, gain or weight"),
        (lambda x: x * _COUNT[0].add_(1), "outlives the call"),
        (lambda x: (2 * x).data.clamp_(0, 1), "through .data"),
        (lambda x: setattr(2 * x, "data", x), "assigns to a tensor's .data"),
        (_edits_what_it_detached, "through .data or .detach"),
        (lambda x: x.register_hook(abs), "backward pass"),
        (lambda x: x if x.requires_grad else -x, "backward pass"),
        (lambda x: (2 * x).unsqueeze_(0)[0], "unsqueeze_ has no kernel rule"),
        (lambda x: torch.sum(x[None], 0, out=2 * x), "no kernel rule"),
        (_tries_another_way, "reads a tensor's value"),
    ],
)
def test_the_tracer_refuses_what_it_cannot_keep(function, message):
    with pytest.raises(UntraceableError, match=message):
        trace(lambda tensors: {"y": function(tensors["x"])}, ["x"])


def test_obstacles_are_named():
    assert obstacle([torch.ones(2)]) is None
    assert "meta device" in obstacle([torch.ones(2, device="meta")])
    reasons = []
    torch.vmap(lambda x: reasons.append(obstacle([x])) or x)(torch.ones(2))
    assert "torch.func" in reasons[0]


def test_the_cache_builds_once_and_survives_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("DIFFINV_CACHE_DIR", str(tmp_path))
    build = mock.Mock(return_value=b"code")
    assert cache.cached("recipe", build) == cache.cached("recipe", build) == b"code"
    assert build.call_count == 1
    (stored,) = tmp_path.iterdir()
    stored.write_bytes(stored.read_bytes()[:-1])
    assert cache.cached("recipe", build) == b"code"
    monkeypatch.setenv("DIFFINV_CACHE_DIR", str(stored))  # a file, so nothing can be written
    assert cache.cached("recipe", build) == b"code"
    assert build.call_count == 3
