"""The exact projection, against the circuit, the paper's values and Clarabel."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode

import diffinv as di
from diffinv.kernels.elementwise import Fused
from experiments.common import log_uniform, outputs, random_inverters, random_targets
from experiments.paper.original import Circuit

modes = pytest.mark.parametrize("mode", ["PQ", "PV2", "QV2"])
methods = pytest.mark.parametrize("method", ["exact", "sdp"])


def f64(values, grad=False):
    return torch.tensor(values, dtype=torch.float64, requires_grad=grad)


def converted(inverter, **options):
    return inverter.map(lambda _, value: torch.as_tensor(value, dtype=torch.float64).to(**options))


def assert_optimal(inverter, mode, target, best, tolerance=1e-9):
    """The current is safe and delivers the setpoint, and no safe current gets further towards
    the target. In a convex region, that proves the setpoint to be the nearest."""
    bases, current = inverter.bases(mode), torch.view_as_complex(best.current)
    assert (current.abs() <= inverter.i_max * (1 + 1e-14)).all()
    assert ((outputs(inverter, current, mode) - best.setpoint) / bases).abs().max() < tolerance
    miss = (target - best.setpoint) / bases
    normal = miss / miss.norm(dim=-1, keepdim=True).clamp(min=1e-3)
    radius, angle = torch.linspace(0, 1, 41).double(), torch.linspace(0, 7, 200).double()
    rivals = torch.polar(radius[:, None], angle).reshape(-1, 1) * inverter.i_max
    beyond = ((outputs(inverter, rivals, mode) - best.setpoint) / bases * normal).sum(-1)
    assert beyond.max() < tolerance


@methods
@pytest.mark.parametrize(
    ("mode", "target", "weights", "setpoint", "current"),
    [
        ("PQ", (800, 0), None, None, (2.190238, 0.022608)),
        ("PQ", (1100, 0), None, None, (2.995715, 0.042299)),
        ("PV2", (200, 14400), None, None, (0.549447, 0.783789)),
        ("PV2", (850, 14400), (1, 1), (791.134618, 14469.671012), (2.123522, 2.569390)),
        ("PV2", (850, 14400), None, (849.259736, 14520.005715), (2.284981, 2.426927)),
        ("QV2", (0, 14400), None, None, (0, 0)),
        ("QV2", (-500, 14400), None, None, (0.976875, 1.402657)),
    ],
)
def test_the_papers_setpoints(inverter, method, mode, target, weights, setpoint, current):
    best = di.project(inverter, target, mode, weights, method)
    assert best.setpoint.dtype == torch.float64
    assert best.feasible.item() == (setpoint is None)
    assert best.setpoint.tolist() == pytest.approx(setpoint or target, abs=2e-5)
    assert best.current.tolist() == pytest.approx(current, abs=1e-6)
    voltage = 120 + complex(0.8, 0.18 * math.pi) * complex(*current)
    assert best.voltage.tolist() == pytest.approx((voltage.real, voltage.imag), abs=2e-6)


@modes
@pytest.mark.parametrize("resistance", [1, 1e-6, 0])
@pytest.mark.parametrize("distance", [1, 1e4])
def test_is_the_nearest_safe_point(mode, resistance, distance):
    inverter = random_inverters(300)
    inverter = dataclasses.replace(inverter, R=inverter.R * resistance)
    target = random_targets(inverter, mode) * distance
    best = di.project(inverter, target, mode)
    assert_optimal(inverter, mode, target, best)
    assert di.project(inverter, best.setpoint, mode).feasible.all()


@modes
@pytest.mark.parametrize("weights", [None, (1.0, 1.0)])
def test_agrees_with_cvxpy_and_clarabel(mode, weights):
    inverter = random_inverters(40)
    target = random_targets(inverter, mode)
    fields = torch.stack(torch.broadcast_tensors(*inverter.values().values()), 1)
    theirs = [
        Circuit(*row.tolist()).project(mode, wanted.numpy(), weights)
        for row, wanted in zip(fields, target, strict=True)
    ]
    ours = di.project(inverter, target, mode, weights).setpoint
    assert ((ours - f64(np.array(theirs))) / inverter.bases(mode)).abs().max() < 1e-6


def test_on_a_weak_grid_the_fold_binds_below_the_limit():
    # With R = 0 the most that can be absorbed is 3E²/4X, at half the short-circuit current.
    inverter = di.Inverter.from_datasheet(rating=1e3, line_voltage=400, r_pu=0, x_pu=1.0)
    best = di.project(inverter, (0, -900))
    assert not best.feasible
    assert best.setpoint.tolist() == pytest.approx((0, -250), abs=1e-9)
    assert (best.current / inverter.i_max).tolist() == pytest.approx((0, 0.5), abs=1e-12)


@methods
@modes
def test_returns_the_lesser_of_two_safe_currents(method, mode):
    inverter = random_inverters(100, z_pu=(1, 2))
    for turn in (0, 0.3):
        impedance = inverter.R + 1j * inverter.omega * inverter.L
        large = -0.99 * inverter.i_max * (impedance.conj() * complex(1, turn)).sgn()
        target = outputs(inverter, large, mode)
        best = di.project(inverter, target, mode, method=method)
        assert best.feasible.all()
        assert (best.current.norm(dim=-1) <= large.abs() * (1 + 1e-4)).all()
        assert_optimal(inverter, mode, target, best, 1e-7)
    assert mode == "QV2" or (best.current.norm(dim=-1) < 0.9 * large.abs()).any()


@given(
    mode=st.sampled_from(["PQ", "PV2", "QV2"]),
    r=st.sampled_from([0.0, 0.5, 1.0]) | st.floats(1e-4, 2),
    x=st.sampled_from([0.5, 1.0]) | st.floats(5e-3, 2),
    first=st.sampled_from([0.0, 0.5, 1.0, -0.25]) | st.floats(-10, 10),
    second=st.sampled_from([0.0, 0.5, 1.0, -0.25]) | st.floats(-10, 10),
)
def test_symmetric_and_round_cases_are_optimal_with_finite_gradients(mode, r, x, first, second):
    inverter = di.Inverter.from_datasheet(rating=f64([3.0]), line_voltage=3**0.5, r_pu=r, x_pu=x)
    target = (f64([[first, second]]) * inverter.bases(mode)).requires_grad_()
    best = di.project(inverter, target, mode)
    assert torch.autograd.grad(best.setpoint.sum() + best.current.sum(), target)[0].isfinite().all()
    with torch.no_grad():
        assert_optimal(inverter, mode, target, best)


@methods
@modes
@pytest.mark.parametrize("weights", [None, (1.0, 1.0)])
def test_float32_never_passes_the_limit(method, mode, weights):
    inverter = converted(random_inverters(20_000 if method == "exact" else 50), dtype=torch.float32)
    precise = converted(inverter)
    target = random_targets(precise, mode).float()
    best = di.project(inverter, target, mode, weights, method)
    assert {best.setpoint.dtype, best.current.dtype, best.voltage.dtype} == {torch.float32}
    assert (best.current.double().norm(dim=-1) / precise.i_max).max() < 1 + 5e-7
    truth = di.project(precise, target.double(), mode, weights).setpoint
    assert ((best.setpoint - truth) / precise.bases(mode)).abs().max() < 1e-4


@methods
@modes
@pytest.mark.parametrize(("dtype", "size"), [(torch.float32, 1e30), (torch.float64, 1e200)])
def test_a_huge_target_gives_the_farthest_point(method, mode, dtype, size):
    inverter = converted(random_inverters(50), dtype=dtype)
    region, bases = di.Region(inverter, mode), inverter.bases(mode)
    direction = torch.randn(50, 2, dtype=dtype)
    target = (size * direction * bases).requires_grad_()
    best = di.project(inverter, target, mode, method=method)
    assert ((best.setpoint - region.farthest(direction / bases)) / bases).abs().max() < 1e-5
    assert torch.autograd.grad(best.setpoint.sum(), target)[0].isfinite().all()
    torch.testing.assert_close(region.headroom(target) / size, -direction.norm(dim=-1))


def per_unit_problem(mode, method="exact"):
    """Inside, past the limit and past the fold, with every input of order one."""
    target = {
        "PQ": [[0.3, 0.1], [1.5, 0.9], [-0.3, -0.8]],
        "PV2": [[0.3, 1.1], [1.5, 0.9], [0.05, -0.4]],
        "QV2": [[0.2, 1.2], [1.5, 0.9], [-0.6, 0.5]],
    }[mode]
    inputs = [target, [1.0, 2.0], [0.3, 0.2, 1.2], [0.4, 0.5, 0.9], 1.05, 0.35, 0.16]

    def solve(target, weights, *fields):
        best = di.project(di.Inverter(*fields), target, mode, weights, method)
        return torch.cat([best.setpoint, best.current, best.voltage], -1)

    inputs[2:4] = [[3 * value for value in field] for field in inputs[2:4]]
    return solve, tuple(f64(value, True) for value in inputs)


@methods
@modes
def test_gradients_reach_the_target_the_weights_and_every_field(method, mode):
    solve, inputs = per_unit_problem(mode, method)
    found = solve(*inputs).detach()
    load, moved = found[:, 2:4].norm(dim=-1) / 0.35, (found[:, :2] - inputs[0]).norm(dim=-1) > 1e-6
    assert moved.tolist() == [False, True, True]
    assert (load > 0.999).tolist() == [False, True, False]
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=method == "sdp")


@modes
def test_second_derivatives(mode):
    assert torch.autograd.gradgradcheck(*per_unit_problem(mode), fast_mode=True)


def test_torch_func_transforms():
    solve, inputs = per_unit_problem("PV2")
    target, weights, R, L, *rest = (x.detach() for x in inputs)

    def one(target, R, L):
        return solve(target, weights, R, L, *rest)

    torch.testing.assert_close(torch.func.vmap(one)(target, R, L), one(target, R, L))
    whole = torch.autograd.functional.jacobian(lambda t: one(t, R, L).sum(0), target).swapaxes(0, 1)
    for derivative in (torch.func.jacrev, torch.func.jacfwd):
        torch.testing.assert_close(torch.func.vmap(derivative(one))(target, R, L), whole)

    def voltage(target):
        return one(target, R[1], L[1])[4]

    slope, steps = torch.func.grad(voltage), 1e-6 * torch.eye(2, dtype=torch.float64)
    differences = torch.stack([slope(target[1] + h) - slope(target[1] - h) for h in steps]) / 2e-6
    torch.testing.assert_close(torch.func.hessian(voltage)(target[1]), differences)


@methods
@modes
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("R", [0.0, 0.8, 30.0])
def test_gradients_are_finite_at_zero_current_and_on_the_edge(method, mode, dtype, R):
    fields = [torch.tensor(x, dtype=dtype, requires_grad=True) for x in (R, 1.5e-3, 120, 3, 60)]
    inverter = di.Inverter(*fields)
    idle = torch.tensor([[0, 0 if mode == "PQ" else 14400]], dtype=dtype)
    target = torch.cat([idle, di.Region(inverter, mode).boundary(13)]).detach().requires_grad_()
    best = di.project(inverter, target, mode, method=method)
    assert best.ok.all()
    total = best.setpoint.sum() + best.current.sum() + best.voltage.sum()
    assert all(g.isfinite().all() for g in torch.autograd.grad(total, [target, *fields]))


@modes
def test_the_kernel_matches_plain_pytorch(mode, monkeypatch):
    inverter = random_inverters(1000)
    bases = inverter.bases(mode)
    target, weights = random_targets(inverter, mode), log_uniform((0.1, 10), 1000, 2) / bases**2
    inputs = [x.requires_grad_() for x in (target, weights, inverter.R, inverter.L, inverter.E)]

    def results():
        best = di.project(inverter, target, mode, weights)
        scaled = torch.cat([best.setpoint / bases, best.current / inverter.i_max[:, None]], -1)
        gradients = torch.autograd.grad(scaled.sum(), inputs)
        return scaled, best.feasible, [g * x for g, x in zip(gradients, inputs, strict=True)]

    with monkeypatch.context() as patch:
        patch.setattr(Fused, "run_eagerly", None)
        fused = results()
    monkeypatch.setattr(Fused, "__call__", Fused.run_eagerly)
    torch.testing.assert_close(fused, results(), rtol=1e-7, atol=1e-9)


@methods
@pytest.mark.parametrize("shape", [(), (1,), (3, 1, 2), (0,), (2, 0)])
def test_batch_shapes(inverter, method, shape):
    target = (torch.randn(*shape, 2, dtype=torch.float64) * 1500).requires_grad_()
    best = di.project(inverter, target, method=method)
    assert best.setpoint.shape == best.current.shape == best.voltage.shape == (*shape, 2)
    assert best.feasible.shape == best.ok.shape == shape
    assert torch.autograd.grad(best.setpoint.sum(), target)[0].shape == target.shape


@methods
def test_arguments_broadcast(method):
    R, targets = np.array([[0.2], [0.8]]), [[0, 2000], [500, 0], [-3000, 40]]
    inverter = di.Inverter(R, 1.5e-3, 120, f64([3.0]))
    best = di.project(inverter, targets, weights=(1, f64([1, 2, 3])), method=method)
    alone = di.project(di.Inverter(0.8, 1.5e-3, 120, 3), targets[2], weights=(1, 3))
    assert best.setpoint.shape == (2, 3, 2)
    torch.testing.assert_close(best.setpoint[1, 2], alone.setpoint)


def test_follows_the_device_of_meta_and_fake_tensors(inverter):
    target = torch.empty(5, 2, device="meta", requires_grad=True)
    best = di.project(
        converted(inverter, device="meta", dtype=torch.float32), target, "PV2", (1, 1)
    )
    assert all(x.is_meta for x in (best.setpoint, best.current, best.voltage, best.feasible))
    assert torch.autograd.grad(best.current.sum(), target)[0].is_meta
    with FakeTensorMode():
        best = di.project(inverter, torch.empty(5, 2), "QV2")
    assert all(isinstance(x, FakeTensor) for x in (best.setpoint, best.voltage, best.ok))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@methods
def test_cuda_tensors_in_and_out(inverter, method):
    results = []
    for device in ("cpu", "cuda"):
        target = f64([[850, 14400], [200, 14400]]).to(device).requires_grad_()
        best = di.project(inverter, target, "PV2", method=method)
        assert best.current.device.type == best.feasible.device.type == device
        results.append((best.current, torch.autograd.grad(best.current.sum(), target)[0]))
    torch.testing.assert_close(*results, check_device=False)


@methods
def test_inference_mode_autocast_and_compile(inverter, method):
    target = torch.tensor([[850.0, 14400.0]])

    def model(target):
        return di.project(inverter, 1.0 * target, "PV2", method=method).current

    expected = model(target)
    with torch.inference_mode(), torch.autocast("cpu"):
        torch.testing.assert_close(model(target), expected)
    torch.testing.assert_close(torch.compile(model, backend="eager")(target), expected)


@methods
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"target": [[1, 2], [3, math.nan]]}, r"target \(Q\) must be finite.*index 1"),
        ({"target": (math.inf, 0)}, r"target \(P\) must be finite"),
        ({"target": (1, 2, 3)}, r"shape \(\.\.\., 2\)"),
        ({"target": "850"}, "real number"),
        ({"weights": (1, 0)}, r"weights \(Q\) must be positive"),
        ({"weights": np.ones((3, 2)), "target": np.ones((4, 2))}, "must broadcast"),
        ({"mode": "pv2"}, "Did you mean 'PV2'"),
        ({"method": "SDP"}, "Did you mean 'sdp'"),
        ({"inverter": {"R": 1}}, "must be a diffinv.Inverter"),
    ],
)
def test_bad_input(inverter, method, arguments, message):
    with pytest.raises(ValueError, match=message):
        di.project(**{"inverter": inverter, "target": (1, 0), "method": method} | arguments)
