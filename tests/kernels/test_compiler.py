"""The compiler on its own: tracing, derivatives, elementary functions, statements and the cache."""

import math
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional

from diffinv.kernels import aten, cache
from diffinv.kernels.aten import UntraceableError
from diffinv.kernels.backend import compile_kernel, obstacle
from diffinv.kernels.elementwise import Fused
from diffinv.kernels.functions import assuming_small_angles
from diffinv.kernels.graph import where
from diffinv.kernels.program import Program
from diffinv.kernels.trace import trace

both_dtypes = pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=["64", "32"])
# Zeros, ties and halves are where the conventions of the derivatives differ.
POINTS = [-25.0, -2.5, -1.0, -0.3, 0.0, 0.5, 1.0, 1.7, 25.0]


def _three(x, y):
    return torch.stack([x, y, x * y], -1)


def _weighed(columns):
    return sum((i + 1) * column for i, column in enumerate(columns.flatten(1).unbind(1)))


def _matrix(x):
    return torch.tensor([[1.0, -2.0, 0.5], [0.25, 3.0, -1.0]], dtype=x.dtype)


def _in_place(x, y):
    z = _three(x, y)
    z[:, 0] = y
    z[:, 2] += x
    z[:, 1].fill_(2.0)
    return _weighed(z.mul_(3))


def _nonzero(y):
    return y + 0.125


UNARY = ["neg", "abs", "sin", "cos", "tan", "exp", "expm1", "tanh", "sinh", "cosh", "atan", "erf"]
UNARY += ["floor", "ceil", "round", "sign", "sgn", "sigmoid", "relu", "square", "detach", "clone"]
LAYERS = ["silu", "softplus", "gelu", "elu", "leaky_relu", "hardtanh", "relu6"]
BINARY = ["add", "sub", "mul", "maximum", "minimum", "lt", "le", "gt", "ge", "eq", "ne"]
CASES = {
    **{k: lambda x, y, k=k: getattr(torch, k)(x) * y for k in UNARY},
    **{k: lambda x, y, k=k: getattr(functional, k)(x) for k in LAYERS},
    **{k: lambda x, y, k=k: getattr(torch, k)(x, y) * (x + 3) for k in BINARY},
    **{
        k: lambda x, y, k=k: getattr(torch, k)(x * x + 0.01)
        for k in ("sqrt", "rsqrt", "log", "log1p", "reciprocal")
    },
    **{k: lambda x, y, k=k: getattr(torch, k)(x / 26) for k in ("asin", "acos")},
    **{
        k: lambda x, y, k=k: getattr(torch, k)(x, _nonzero(y))
        for k in ("div", "atan2", "hypot", "remainder")
    },
    **{
        f"{family}_{k}": lambda x, y, k=f"{family}_{k}": getattr(torch, k)(x > 0, y > 0) * x
        for family in ("logical", "bitwise")
        for k in ("and", "or", "xor")
    },
    **{f"power {n}": lambda x, y, n=n: (x * x + 0.5) ** n for n in (0, 3, -2, 1.5, -0.5, 0.3, 9)},
    "power of tensors": lambda x, y: (x * x + 0.5) ** (y / 10) + 2**x,
    "power of zero": lambda x, y: x.abs() ** (1.25 + y * y / 400),
    "zeroth power": lambda x, y: x.abs() ** (y > 0).to(x.dtype),
    "not": lambda x, y: ~(x > 0) * y + torch.logical_not(y) * x,
    "alpha": lambda x, y: torch.add(x, y, alpha=3) * torch.sub(x, y, alpha=2) * (1 - x),
    "lerp": lambda x, y: torch.lerp(x, y, 0.3) + torch.lerp(x, y, y),
    "addcmul": lambda x, y: torch.addcmul(x, x, y, value=2),
    "clamp": lambda x, y: x.clamp(-1, 0.5) + x.clamp(min=y) + x.clamp(max=y),
    "clamp between tensors": lambda x, y: x.clamp(-y.abs() - 0.5, y.abs()),
    "clamp_min": lambda x, y: x.clamp_min(0) + y.clamp_max(1),
    "options": lambda x, y: (
        functional.gelu(x, approximate="tanh")
        + functional.softplus(y, 2, 3)
        + functional.elu(x, 0.5)
        + functional.selu(y)
        + functional.leaky_relu(x, 0.2)
    ),
    "where": lambda x, y: torch.where(x > y, x, 2.0) + torch.where(x > 0, y > 0, y < 0) * y,
    "masked_fill": lambda x, y: x.masked_fill(y > 0, 3.0),
    "isnan": lambda x, y: torch.where(x.detach().sqrt().isnan(), x, y),
    "conversions": lambda x, y: x.bool().to(x.dtype) * y.double().to(x.dtype),
    "like": lambda x, y: torch.zeros_like(x) + torch.ones_like(x) * y + torch.full_like(x, 2),
    "new": lambda x, y: x.new_zeros(()) + x.new_ones(x.shape) * y + x.new_full((1,), 2.0),
    "in place": _in_place,
    "views": lambda x, y: _weighed(_three(x, y).view(-1, 1, 3).expand(-1, 2, 3).reshape(-1, 6)),
    "copying reshape": lambda x, y: _weighed(
        _three(x, y)[:, None].expand(-1, 2, 3).contiguous() @ _matrix(x).T
    ),
    "axes": lambda x, y: _weighed(_three(x, y).t()[None].permute(0, 2, 1).transpose(0, 1)),
    "squeeze": lambda x, y: _three(x, y)[..., None].squeeze(-1)[:, -1] + x[...],
    "slices": lambda x, y: _weighed(_three(x, y)[:, ::2]) + _weighed(_three(x, y)[:, -2:]),
    "split": lambda x, y: _weighed(torch.cat(_three(x, y).split(2, -1)[::-1], -1)),
    "split_with_sizes": lambda x, y: _weighed(_three(x, y).split([1, 2], 1)[1]),
    "sum": lambda x, y: _three(x, y).sum(-1) + (_three(x, y) > 0).sum(-1),
    "mean": lambda x, y: _three(x, y).mean(-1, keepdim=True)[:, 0],
    "norm": lambda x, y: torch.linalg.vector_norm(_three(x, y), dim=-1),
    "products": lambda x, y: _weighed(_three(x, y) @ _matrix(x).T) + _three(x, y) @ _matrix(x)[0],
    "linear": lambda x, y: _weighed(functional.linear(_three(x, y), _matrix(x), _matrix(x)[:, 0])),
}


def _fused(function, inputs=1):
    return Fused(lambda *tensors: (function(*tensors),), inputs)


def _with_gradients(run, *inputs):
    inputs = [x.clone().requires_grad_() for x in inputs]
    (y,) = run(*inputs)
    seed = torch.linspace(1, 2, len(y), dtype=y.dtype)
    return y, *torch.autograd.grad(y, inputs, seed, materialize_grads=True)


def _assert_matches_pytorch(fused, *inputs):
    tolerance = 200 * torch.finfo(inputs[0].dtype).eps
    found, expected = (_with_gradients(run, *inputs) for run in (fused.run, fused.run_eagerly))
    for ours, theirs in zip(found, expected, strict=True):
        torch.testing.assert_close(ours, theirs, rtol=tolerance, atol=tolerance)


@both_dtypes
@pytest.mark.parametrize("name", CASES)
def test_value_and_gradient_match_pytorch(name, dtype):
    points = torch.tensor(POINTS, dtype=dtype)
    _assert_matches_pytorch(_fused(CASES[name], 2), *torch.cartesian_prod(points, points).T)


def test_the_cases_reach_every_operator():
    spies = {name: mock.Mock(wraps=rule) for name, rule in aten.OPERATORS.items()}
    with mock.patch.dict(aten.OPERATORS, spies):
        for case in CASES.values():
            assert _fused(case, 2).graph.size
    refusals = {"_local_scalar_dense", "is_nonzero"}
    assert {name for name, spy in spies.items() if not spy.called} == refusals


@given(
    st.lists(
        st.sampled_from(["add", "sub", "mul", "sin", "tanh", "maximum", "where", "silu"]),
        min_size=2,
        max_size=5,
    )
)
def test_any_composition_matches_pytorch(names):
    def composed(x, y):
        for name in names:
            x, y = CASES[name](x, y) / 4, x
        return x + y

    _assert_matches_pytorch(_fused(composed, 2), *torch.randn(2, 50, dtype=torch.float64))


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
@pytest.mark.parametrize(
    "name",
    ["sin", "cos", "exp", "expm1", "tanh", "sigmoid", "sqrt", "log", "abs", "relu", "floor", "erf"],
)
def test_nan_and_infinity_come_out_as_in_pytorch(name, dtype):
    x = torch.tensor([math.nan, math.inf, -math.inf, 0.0, 1000.0, -1000.0], dtype=dtype)
    function = getattr(torch, name)
    torch.testing.assert_close(_fused(function).run(x)[0], function(x), equal_nan=True)


@pytest.mark.parametrize(
    "function", [torch.maximum, torch.minimum, torch.clamp_min, torch.clamp_max]
)
def test_nan_survives_a_comparison_on_either_side(function):
    x, y = torch.tensor([[math.nan, 1.0], [1.0, math.nan]])
    assert _fused(function, 2).run(x, y)[0].isnan().all()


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
        (lambda x: torch.div(x, 2, rounding_mode="floor"), "rounding_mode"),
        (lambda x: x.long(), "conversion to torch.int64"),
        (lambda x: torch.linalg.vector_norm(x[:, None], 1, dim=-1), "Euclidean"),
        (lambda x: x + torch.randn_like(x), "randn_like has no kernel rule"),
        (lambda x: x + torch.rand(()), "random"),
        (lambda x: x.round(decimals=1), "decimals"),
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
