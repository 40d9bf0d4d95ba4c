"""The largest safe gain, against dense samples of the closed form and against simulation."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import diffinv as di
from diffinv.analysis.safe_gain import _Response
from experiments.common import outputs, random_currents, random_inverters


def f64(values, grad=False):
    return torch.tensor(values, dtype=torch.float64, requires_grad=grad)


def overshoot(pole, start, end, k):
    t = np.geomspace(1e-3 / abs(pole), 60 / min(k, abs(pole)), 20_000)
    shape = (pole * np.exp(-k * t) - k * np.exp(-pole * t)) / (pole - k)
    return np.abs(end + (start - end) * shape).max() - 1


def assert_largest(k, pole, start, end):
    if math.isnan(k):
        assert overshoot(pole, start, end, 1e-5 * abs(pole)) > 1e-14
    else:
        assert overshoot(pole, start, end, min(k, 1e7 * abs(pole))) < 1e-11
        assert math.isinf(k) or overshoot(pole, start, end, 1.005 * k) > 4e-14


def step_between(inverter, start, end):
    currents = (torch.as_tensor(x, dtype=torch.complex128) * inverter.i_max for x in (start, end))
    return di.Step("PQ", *(outputs(inverter, current, "PQ") for current in currents))


@pytest.mark.parametrize(("weights", "expected"), [(None, 509.6), ((1, 1), 511.6)])
@pytest.mark.parametrize("method", ["exact", "sdp"])
def test_the_papers_step(inverter, step, weights, expected, method):
    k_v = di.max_safe_k_v(inverter, dataclasses.replace(step, weights=weights, method=method))
    assert k_v.item() == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("resistance", [1, 0.02, 0])
def test_random_steps_inside_and_on_the_limit(resistance):
    inverter = random_inverters(120, z_pu=(0.005, 0.4))
    inverter = dataclasses.replace(inverter, R=inverter.R * resistance)
    start, end = (random_currents(inverter, 1.2) / inverter.i_max for _ in range(2))
    start, end = (x / x.abs().clamp(min=1) for x in (start, end))
    gains = di.max_safe_k_v(inverter, step_between(inverter, start, end))
    assert all(kind.any() for kind in (gains.isnan(), gains.isinf(), gains.isfinite()))
    poles = inverter.R / inverter.L + 1j * inverter.omega
    for case in zip(gains, poles, start, end, strict=True):
        assert_largest(*(x.item() for x in case))


@given(
    x_over_r=st.floats(0.05, 50),
    sizes=st.tuples(*[st.sampled_from([0.0, 0.999, 1.0]) | st.floats(0, 0.999)] * 2),
    degrees=st.tuples(*[st.integers(0, 359)] * 2),
)
def test_any_step(x_over_r, sizes, degrees):
    inverter = di.Inverter(0.18 * math.pi / x_over_r, 1.5e-3, 120.0, 10 / 3)
    start, end = np.multiply(sizes, np.exp(1j * np.radians(degrees)))
    k_v = di.max_safe_k_v(inverter, step_between(inverter, start, end)).item()
    assert_largest(k_v, inverter.R / inverter.L + 120j * math.pi, start, end)


@pytest.mark.parametrize("k", [1 - 1e-12, 1.0, 1 + 1e-12])
def test_a_gain_on_the_plants_own_pole_gives_the_critically_damped_response(k):
    t, response = f64([0.01, 1.0, 20.0]), _Response(*f64([1, 1e-12, 1, 0, -1, 0, 0]))
    away = (1 + t) * torch.exp(-t)
    torch.testing.assert_close(response.excess(f64(k), t)[0], away * (away - 2), rtol=1e-9, atol=0)


def test_simulation_agrees(inverter):
    step = step_between(inverter, -0.9j, 0.99)
    k_v = di.max_safe_k_v(inverter, step) * f64([0.1, 1, 1.02])
    run = di.simulate(inverter, di.VoltageFeedback(k_v), step, 0.05, dt=5e-6, save_every=None)
    assert run.peak_current[0] < 1
    assert run.peak_current[1].item() == pytest.approx(1, abs=1e-6)
    assert run.peak_current[2] > 1 + 1e-4


def test_steps_along_the_limit_and_out_of_reach(inverter, step):
    turn = complex(math.cos(0.2), math.sin(0.2))
    gains = di.max_safe_k_v(inverter, step_between(inverter, 1.0, [turn, turn.conjugate(), 1.0]))
    assert 0 < gains[0] < math.inf
    assert gains[1].isnan()
    assert gains[2] == math.inf
    assert di.max_safe_k_v(inverter, dataclasses.replace(step, project=False)).isnan()
    assert di.max_safe_k_v(inverter, di.Step("PQ", (0, 0), (-1e9, 0), project=False)).isnan()
    assert di.max_safe_k_v(inverter, di.Step("PQ", (0, 0), (100, 0), project=False)).isinf()


def test_gradients_are_right_and_unspoilt_by_steps_with_no_bound():
    def gains(R, L, after):
        step = di.Step("PQ", (-0.5, 0.2), after * 1.0)
        return di.max_safe_k_v(di.Inverter(R * 0.02, L * 1e-4, 1.0, 1 / 3), step)

    inputs = f64(1.0, True), f64(1.0, True), f64([[0.9, 0.1], [0.3, -1.5], [-0.4, 0.2]], True)
    assert gains(*inputs).isfinite().tolist() == [True, True, False]
    assert torch.autograd.gradcheck(lambda *x: gains(*x)[:2], inputs, eps=1e-4, rtol=1e-4)
    with pytest.raises(ValueError, match="no second"):
        torch.autograd.grad(gains(*inputs)[0], inputs, create_graph=True)


@pytest.mark.parametrize("shape", [(0,), (2, 3)])
def test_shape_and_dtype(inverter, shape):
    step = di.Step("PV2", (200, 14400), (torch.full(shape, 850.0), 14400))
    torch.testing.assert_close(di.max_safe_k_v(inverter, step), torch.full(shape, 509.589))


def test_bad_input(inverter, step):
    with pytest.raises(ValueError, match="got Inverter and Schedule"):
        di.max_safe_k_v(inverter, di.Schedule("PQ", [(0, 0), (1, 0)], [0.1]))
    with pytest.raises(ValueError, match="got LCLInverter"):
        di.max_safe_k_v(di.LCLInverter(0.4, 1.5e-3, 1e-6, 0.9, 2e-3, 120, 3), step)
