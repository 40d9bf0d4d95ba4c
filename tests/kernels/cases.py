"""Calls that every back end must answer alike, and the means to swap the back end."""

import functools
from unittest import mock

import torch

import diffinv as di
from diffinv.kernels.elementwise import Fused
from diffinv.kernels.llvm import kernel
from diffinv.projection import exact
from diffinv.simulation.fused import engine, kernels


def _leaves(dtype, device, *values):
    return [torch.tensor(v, dtype=dtype, device=device, requires_grad=True) for v in values]


def _with_gradients(outputs, inputs):
    loss = sum((y.nan_to_num(0, 0, 0) * torch.ones_like(y).cumsum(-1)).sum() for y in outputs)
    return [y.detach().cpu() for y in (*outputs, *torch.autograd.grad(loss, inputs))]


def simulation(dtype, device, controller, engine="fused", t_end=4e-3, **options):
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
        return simulation(dtype, device, di.PQDroop(), rtol=1e-8)


def every_function(x, y):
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
    return _with_gradients(Fused(every_function, 2).run(x[1::3], y[::2]), inputs)


CASES = {
    "fixed": (torch.float64, lambda *on: simulation(*on, di.PQDroop())),
    "fixed, float32": (torch.float32, lambda *on: simulation(*on, di.PQDroop())),
    "adaptive": (torch.float64, _many_windows),
    "filtered": (torch.float64, lambda *on: simulation(*on, di.SafetyFilter(di.PQDroop()))),
    "divergence": (torch.float64, _divergence),
    "projection": (torch.float64, _projection),
    "projection, float32": (torch.float32, _projection),
    "functions": (torch.float64, _functions),
    "functions, float32": (torch.float32, _functions),
}


def assert_same(found, expected, dtype):
    tolerance = 1e-9 if dtype == torch.float64 else 2e-3
    for ours, theirs in zip(found, expected, strict=True):
        scale = float(theirs.double().nan_to_num(0, 0, 0).abs().max())
        torch.testing.assert_close(ours, theirs, rtol=0, atol=tolerance * scale, equal_nan=True)


def forget_kernels(monkeypatch):
    monkeypatch.setattr(kernels, "_by_structure", {})
    monkeypatch.setattr(kernels, "_by_outline", {})
    monkeypatch.setattr(exact, "fused", functools.cache(Fused))


def run_on(back_end, name, monkeypatch):
    """A case's results with `back_end(program, dtype)` in place of the CPU's, and with that."""
    dtype, case = CASES[name]
    expected = case(dtype, "cpu")
    forget_kernels(monkeypatch)
    monkeypatch.setattr(kernel, "CPUKernel", spy := mock.Mock(side_effect=back_end))
    found = case(dtype, "cpu")
    assert spy.call_count >= 2  # forward and backward
    return found, expected
