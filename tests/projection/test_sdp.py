"""The SDP layer, and the habits of cvxpylayers that its users must never meet."""

import copy
import dataclasses
import io
import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import torch

import diffinv as di
from diffinv.projection import cones, layer, solver
from experiments.common import log_uniform, outputs, random_inverters, random_targets

modes = pytest.mark.parametrize("mode", ["PQ", "PV2", "QV2"])


def f64(values, grad=False):
    return torch.tensor(values, dtype=torch.float64, requires_grad=grad)


def per_unit_gap(inverter, mode, first, second):
    return ((first - second) / inverter.bases(mode)).abs().max()


@pytest.fixture(params=["CLARABEL", "MOREAU"])
def back_end(request):
    if request.param == "MOREAU":
        pytest.importorskip("moreau")
    return request.param


def seller(back_end="CLARABEL"):
    """The most revenue, with a floor on P that can make the problem infeasible."""
    y, price, floor = cp.Variable(2), cp.Parameter(2, name="price"), cp.Parameter(name="floor")
    objective = cp.Maximize(price @ y)
    return di.SDPProjection(objective=objective, constraints=[y[0] >= floor], solver=back_end)


@modes
@pytest.mark.parametrize("weights", [None, (1.0, 1.0)])
def test_agrees_with_the_exact_projection_from_100_w_to_5_mw(mode, weights):
    inverter = random_inverters(600)
    target, bases = random_targets(inverter, mode).requires_grad_(), inverter.bases(mode)
    ours, exact = (di.project(inverter, target, mode, weights, m) for m in ("sdp", "exact"))
    assert per_unit_gap(inverter, mode, ours.setpoint, exact.setpoint) < 1e-6
    assert ((ours.current - exact.current).norm(dim=-1) / inverter.i_max).max() < 1e-5
    assert torch.equal(ours.feasible, exact.feasible)
    clear = di.Region(inverter, mode).headroom(target).abs() > 1e-5
    first, second = (
        torch.autograd.grad((best.setpoint / bases).sum(), target)[0] * bases
        for best in (ours, exact)
    )
    torch.testing.assert_close(first[clear], second[clear], atol=1e-6, rtol=1e-5)


@modes
def test_targets_within_a_hair_of_the_edge(mode):
    inverter = random_inverters(200)
    edge = di.project(inverter, 5 * random_targets(inverter, mode), mode).setpoint
    target = edge + inverter.bases(mode) * torch.randn(200, 2) * log_uniform((1e-12, 1e-4), 200, 1)
    ours, exact = (di.project(inverter, target, mode, method=m) for m in ("sdp", "exact"))
    assert per_unit_gap(inverter, mode, ours.setpoint, exact.setpoint) < 1e-6


@modes
def test_zero_resistance(mode):
    inverter = dataclasses.replace(random_inverters(200, x_over_r=(50, 50)), R=0.0)
    target = random_targets(inverter, mode)
    ours, exact = di.SDPProjection(mode)(inverter, target), di.project(inverter, target, mode)
    assert per_unit_gap(inverter, mode, ours.setpoint, exact.setpoint) < 1e-6
    delivered = outputs(inverter, torch.view_as_complex(ours.current), mode)
    assert per_unit_gap(inverter, mode, delivered, ours.setpoint) < 1e-6


def test_the_current_is_recovered_where_w_is_not_rank_one(inverter):
    best = di.SDPProjection("PQ")(inverter, (800, 0))
    assert torch.linalg.eigvalsh(best.W)[1] > 0.05
    assert best.W[2, 2].item() == pytest.approx(1)
    assert (best.W[:2, 2] * inverter.i_max - best.current).norm() > 1e-2
    assert best.current.tolist() == pytest.approx((2.190238, 0.022608), abs=1e-6)


@modes
def test_the_trace_term_makes_w_rank_one(mode):
    inverter = random_inverters(200)
    best = di.SDPProjection(mode, rho=1e-3)(inverter, random_targets(inverter, mode))
    lifted = torch.nn.functional.pad(best.current / inverter.i_max[:, None], (0, 1), value=1)
    torch.testing.assert_close(best.W, lifted[:, :, None] * lifted[:, None], atol=1e-8, rtol=0)


@pytest.mark.parametrize(("weights", "rho"), [(None, 0.05), ((1.0, 3.0), 4e4)])
def test_rho_is_in_the_units_of_the_objective(inverter, weights, rho):
    target = f64([600.0, 14600.0])
    x = di.SDPProjection("PV2", rho)(inverter, target, weights).current.div(inverter.i_max)
    x.requires_grad_()
    miss = outputs(inverter, torch.view_as_complex(x) * inverter.i_max, "PV2") - target
    w = inverter.bases("PV2") ** -2 if weights is None else f64(weights)
    cost = (w * miss**2).sum() / 2 + rho * x.square().sum()
    assert 0.1 < x.norm() < 0.9
    assert torch.autograd.grad(cost, x)[0].abs().max() < 1e-9 * rho


def test_gradients_with_the_trace_term():
    module = di.SDPProjection("PV2", rho=0.05)

    def solve(target, weights, R, E):
        best = module(di.Inverter(R, 3e-3, E, 0.4), target, weights)
        return best.setpoint, best.current, best.W

    inputs = [f64(x, True) for x in ([[0.3, 1.1], [2.0, 0.9]], [1.0, 2.0], 0.9, 1.1)]
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_the_most_revenue_at_any_scale_of_prices(scale):
    inverter, price = random_inverters(50), torch.randn(50, 2, dtype=torch.float64) * scale
    best = seller()(inverter, price=price, floor=-10)
    assert best.feasible.all()
    assert per_unit_gap(inverter, "PQ", best.setpoint, di.Region(inverter).farthest(price)) < 1e-8


OBJECTIVES = {
    "linear": lambda y, a: a @ y,
    "quadratic": lambda y, a: cp.sum_squares(y - a),
    "weighted": lambda y, a: cp.sum_squares(cp.multiply(a, y) - 1),
    "logarithm": lambda y, a: -a @ cp.log(y + 1),
    "exponential": lambda y, a: cp.sum(cp.exp(y)) - a @ y,
    "absolute": lambda y, a: cp.norm1(y - a),
    "cubic": lambda y, a: cp.sum(cp.power(cp.abs(y - a), 3)),
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_any_convex_objective_is_minimised_with_gradients(name):
    y, a = cp.Variable(2), cp.Parameter(2, name="a", nonneg=True)
    cost = OBJECTIVES[name](y, a)
    module = di.SDPProjection("PQ", objective=cp.Minimize(cost))

    def solve(a, R):
        best = module(di.Inverter(R, 2e-3, 1.0, 1 / 3), a=a)
        return best.setpoint, best.current

    values, R = f64([[2.5, 1.9], [1.2, 1.1]], True), f64(0.3, True)
    assert torch.autograd.gradcheck(solve, (values, R), fast_mode=True)
    x, s = cp.Variable(2), cp.Variable()
    circuit = [y == np.array([0.1, 0.08 * math.pi]) * s + cp.multiply([1, -1], x)]
    problem = cp.Problem(cp.Minimize(cost), [*circuit, cp.sum_squares(x) <= s, s <= 1])
    for a.value, found in zip(values.detach().numpy(), solve(values, R)[0], strict=True):
        least = problem.solve(cp.CLARABEL)
        assert found.tolist() == pytest.approx(y.value, abs=1e-3)
        y.value = found.detach().numpy()
        assert cost.value == pytest.approx(least, abs=1e-6)


def test_projections_on_cones_and_their_jacobians():
    dims = SimpleNamespace(zero=1, nonneg=2, soc=[3, 4], psd=[3], exp=2)
    v, change = np.random.default_rng(0).normal(size=(2, 500, 22))
    projected, jacobian = cones.project_on_dual(v, dims)
    ahead, behind = (cones.project_on_dual(v + h * change, dims)[0] for h in (1e-7, -1e-7))
    np.testing.assert_allclose(
        (jacobian @ change[..., None])[..., 0], (ahead - behind) / 2e-7, atol=1e-6
    )
    x = cp.Variable((3, 40))  # the dual of the exponential cone, by its definition
    nearest = cp.Minimize(cp.sum_squares(x - v[:40, -3:].T))
    cp.Problem(nearest, [cp.ExpCone(x[0] - x[1], -x[0], x[2])]).solve(cp.CLARABEL)
    np.testing.assert_allclose(projected[:40, -3:], x.value.T, atol=1e-3)


@pytest.mark.parametrize("scale", [1e-12, 1e-30, 1e12])
def test_the_gradient_scales_with_the_loss(inverter, back_end, scale):
    module, target = di.SDPProjection("PV2", solver=back_end), f64([850, 14400], True)
    plain, scaled = (
        torch.autograd.grad(factor * module(inverter, target).setpoint[0], target)[0]
        for factor in (1, scale)
    )
    assert plain.abs().min() > 1e-3
    torch.testing.assert_close(scaled / scale, plain)


def test_the_same_answer_with_and_without_gradients(inverter, back_end):
    module, target = di.SDPProjection("PV2", solver=back_end), f64([850, 14400], True)
    with torch.no_grad():
        plain = module(inverter, target).setpoint
    assert torch.equal(plain, module(inverter, target).setpoint)


def test_two_calls_can_precede_their_gradients(inverter, back_end):
    module, gradients = di.SDPProjection(solver=back_end), []
    target, R = f64([[1500, 300], [0, -2000], [900, 900]], True), f64(0.8, True)
    for solve in (module, di.project):
        first = solve(dataclasses.replace(inverter, R=R), target[:2]).current
        second = solve(dataclasses.replace(inverter, R=5 * R), target[2:]).current
        gradients.append(torch.autograd.grad(first.sum() + second.sum(), [target, R]))
    torch.testing.assert_close(*gradients, atol=1e-7, rtol=1e-3)


def test_a_matrix_parameter(inverter):
    y, shape = cp.Variable(2), cp.Parameter((2, 2), name="shape")
    module = di.SDPProjection(objective=cp.Minimize(cp.sum_squares(shape @ y - 0.1)))
    matrices = f64([[[1, 2], [0, 1]], [[2, 0], [1, 1]]])
    expected = torch.linalg.solve(matrices, f64([120, 120]))
    torch.testing.assert_close(module(inverter, shape=matrices).setpoint, expected)


def test_one_failure_spoils_no_other_scenario(back_end):
    module, results = seller(back_end), []
    for floor in ([0.0, 5.0, 0.9], [0.0, 0.9]):
        R, price = f64(0.8, True), f64([1.0, 2.0], True)
        best = module(di.Inverter(R, 1.5e-3, 120, 3), price=price, floor=floor)
        assert best.ok.tolist() == best.feasible.tolist() == [level < 1 for level in floor]
        assert best.setpoint[~best.ok].isnan().all()
        kept = best.current[best.ok]
        results.append((kept, torch.autograd.grad(kept.sum(), [R, price])))
    torch.testing.assert_close(*results)


def test_a_nan_in_the_loss_stays_in_its_scenario(inverter):
    target = f64([[1500, 0], [0, 1500]], True)
    (di.SDPProjection()(inverter, target).setpoint * f64([[1], [math.nan]])).sum().backward()
    assert target.grad.isfinite().tolist() == [[True, True], [False, False]]


def test_parameters_broadcast_and_set_the_dtype(inverter):
    module = seller()
    best = module(inverter, price=torch.ones(4, 1, 2), floor=np.zeros(3))
    assert best.W.shape == (4, 3, 3, 3)
    assert best.W.dtype == best.setpoint.dtype == torch.float32
    assert module(inverter, price=torch.ones(0, 2), floor=0).W.shape == (0, 3, 3)


def test_large_batches_are_split_without_changing_anything(inverter, monkeypatch):
    target = (torch.randn(7, 2, dtype=torch.float64) * 1500).requires_grad_()

    def results():
        current = di.SDPProjection()(inverter, target).current
        return current, torch.autograd.grad(current.sum(), target)

    whole = results()
    monkeypatch.setattr(solver, "_CHUNK", 3)
    torch.testing.assert_close(results(), whole)


def saved_and_loaded(module):
    file = io.BytesIO()
    torch.save(module, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m)), saved_and_loaded]
)
def test_modules_can_be_copied_after_use(inverter, clone):
    cases = [
        (di.SDPProjection("PV2", 1e-3), {"target": (850, 14400)}),
        (seller(), {"price": f64([1, 2], True), "floor": 0.7}),
    ]
    for module, arguments in cases:
        expected = module(inverter, **arguments).setpoint
        assert torch.equal(clone(module).float()(inverter, **arguments).setpoint, expected)
        assert not module.state_dict()


def test_an_objective_from_another_process_may_hold_ids_that_this_one_has_yet_to_draw(inverter):
    module = seller()
    expected = module(inverter, price=(1, 2), floor=0.7).setpoint
    for offset in range(1, 40, 3):
        module.objective.variables()[0].id = cp.Variable().id + offset
        loaded = pickle.loads(pickle.dumps(module))
        assert torch.equal(loaded(inverter, price=(1, 2), floor=0.7).setpoint, expected)


def test_threads_can_share_a_module(inverter):
    module = di.SDPProjection()
    targets = [torch.randn(n, 2, dtype=torch.float64) * 1500 for n in range(1, 9)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda target: module(inverter, target).setpoint, targets))
    torch.testing.assert_close(found, [di.project(inverter, t).setpoint for t in targets])


def test_a_layer_is_built_once(inverter, monkeypatch):
    module = seller()
    di.project(inverter, (1, 0), method="sdp")
    monkeypatch.setattr(layer, "CvxpyLayer", None)
    assert module(inverter, price=(1, 0), floor=0).ok
    assert di.project(inverter, (850, 14400), "PV2", (1, 1), "sdp").ok


def test_what_it_cannot_do_names_the_method_that_can(inverter):
    def first(target):
        return di.project(inverter, target, method="sdp").setpoint[..., 0]

    target = f64([1500, 300], True)
    attempts = [
        lambda: torch.autograd.grad(first(target), target, create_graph=True),
        lambda: torch.func.vmap(first)(target[None]),
        lambda: torch.func.jacrev(first)(target),
        lambda: torch.func.grad(lambda k: k * first(target))(f64(1.0)),
        lambda: first(target.to("meta")),
    ]
    for attempt in attempts:
        with pytest.raises(ValueError, match='method="exact"'):
            attempt()


@modes
@pytest.mark.parametrize("rho", [0.0, 1e-2])
def test_moreau(mode, rho):
    pytest.importorskip("moreau")
    inverter = random_inverters(100, z_pu=(0.1, 2), x_over_r=(0.3, 5))
    target, bases = random_targets(inverter, mode).requires_grad_(), inverter.bases(mode)
    theirs, ours = (
        di.SDPProjection(mode, rho, solver=name)(inverter, target)
        for name in ("MOREAU", "CLARABEL")
    )
    assert per_unit_gap(inverter, mode, theirs.setpoint, ours.setpoint) < 1e-4
    assert (theirs.current.norm(dim=-1) <= inverter.i_max * (1 + 1e-14)).all()
    assert torch.linalg.eigvalsh(theirs.W).min() > -1e-8
    first, second = (
        torch.autograd.grad((best.setpoint / bases).sum(), target)[0] for best in (theirs, ours)
    )
    assert ((first - second) * bases).abs().quantile(0.95) < 1e-3


def test_simulation_takes_gradients_through_either_projection(inverter):
    results = []
    for method in ("exact", "sdp"):
        after = f64([[850, 14400], [500, 14400]], True)
        step = di.Step("PV2", (200, 14400), after, weights=(1, 1), method=method)
        error = di.simulate(inverter, di.PV2Droop(), step, t_end=0.01).tracking_error
        results.append((error, torch.autograd.grad(error.sum(), after)))
    torch.testing.assert_close(*results, rtol=1e-8, atol=1e-16)


def bad_modules():
    y, w = cp.Variable(2), cp.Parameter(name="w")
    return [
        ({"mode": "PV"}, "mode must be one of"),
        ({"rho": -1}, "rho must be zero or positive"),
        ({"solver": "moreau"}, "Did you mean 'MOREAU'"),
        ({"objective": cp.sum(y)}, r"cp\.Minimize"),
        ({"objective": cp.Minimize(cp.sum(cp.Variable(3)))}, r"one cp\.Variable\(2\)"),
        ({"objective": cp.Maximize(cp.norm(y))}, "must be convex"),
        ({"objective": cp.Minimize(w * w * y[0])}, "DPP"),
        ({"objective": cp.Minimize(cp.Parameter(2) @ y)}, "needs a name"),
        ({"objective": cp.Minimize(cp.Parameter(2, name="target") @ y)}, "distinct names"),
        ({"objective": cp.Minimize(cp.pnorm(y, 2.5, approx=False))}, "power cone"),
        ({"constraints": [y[0] <= 1]}, "objective="),
        ({"objective": cp.Minimize(y[0]), "constraints": [True]}, "CVXPY constraints"),
    ]


@pytest.mark.parametrize(("arguments", "message"), bad_modules())
def test_bad_modules(arguments, message):
    with pytest.raises(ValueError, match=message):
        di.SDPProjection(**arguments)


@pytest.mark.parametrize("has_cuda", [False, True])
def test_moreau_takes_a_gpu_if_it_can_and_says_so_if_not(has_cuda, monkeypatch, caplog):
    monkeypatch.setattr(pytest.importorskip("moreau"), "device_available", lambda _: has_cuda)
    monkeypatch.setattr(layer, "_moreau_has_cuda", layer._moreau_has_cuda.__wrapped__)
    gpu, cpu = torch.device("cuda:1"), torch.device("cpu")
    assert layer.device_for("MOREAU", gpu) == (gpu if has_cuda else cpu)
    assert ("pip install 'moreau[cuda" in caplog.text) != has_cuda
    assert layer.device_for("CLARABEL", gpu) == cpu


def test_a_solver_that_is_not_installed(monkeypatch):
    monkeypatch.setitem(layer._PACKAGES, "CUCLARABEL", "no_such_package")
    with pytest.raises(ValueError, match="needs the package no_such_package"):
        seller("CUCLARABEL")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"prize": (1, 0), "cost": 1}, "Did you mean 'price'"),
        ({"price": (1, 0)}, r"parameters are .*cost"),
        ({"price": (1, 0, 0), "cost": 1}, r"price must have shape \(\.\.\., 2\)"),
        ({"price": (1, math.nan), "cost": 1}, "price must be finite"),
        ({"price": (1, 0), "cost": [1, -1]}, "cost must be zero or positive.*index 1"),
        ({"price": np.ones((3, 2)), "cost": [1, 1]}, "must broadcast"),
        ({"price": (1, 0), "cost": 1, "target": (1, 0)}, "takes no target"),
    ],
)
def test_bad_parameters(inverter, arguments, message):
    y, price = cp.Variable(2), cp.Parameter(2, name="price")
    objective = cp.Maximize(price @ y - cp.Parameter(name="cost", nonneg=True) * cp.sum_squares(y))
    with pytest.raises(ValueError, match=message):
        di.SDPProjection(objective=objective)(inverter, **arguments)


def test_tracking_needs_a_target(inverter):
    with pytest.raises(ValueError, match="target is missing"):
        di.SDPProjection()(inverter)
