import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import diffinv as di
from benchmarks.identification import (
    TRUTH,
    Log,
    in_own_frame,
    motulator_log,
    noisy,
    own_log,
    turned,
)


@pytest.fixture(scope="module")
def log():
    return own_log()


def _errors(fit, truth=TRUTH):
    return torch.stack([getattr(fit, name) / value - 1 for name, value in truth.items()]).abs()


def _coverage(fit):
    ends = fit.intervals()
    return [
        float(((ends[k][0] <= x) & (x <= ends[k][1])).double().mean()) for k, x in TRUTH.items()
    ]


def _by_the_circuit(t, R, L, E, i_max, angle=0.0):
    """A smooth current, and the voltage that the circuit's equation needs for it."""
    current = i_max * (0.6 * np.exp(9j * t) + 0.3 * np.sin(31 * t))
    slope = i_max * (5.4j * np.exp(9j * t) + 9.3 * np.cos(31 * t))
    voltage = E * np.exp(1j * angle) + (R + 2j * math.pi * 50 * L) * current + L * slope
    return t, *(np.stack([x.real, x.imag], -1) for x in (voltage, current))


@given(
    st.floats(2, 6.7), st.floats(-2.3, 0.3), st.floats(-1.3, 1.7), st.floats(-3, 3), st.booleans()
)
def test_recovers_any_circuit_at_any_angle(log_rating, log_z, log_x_over_r, angle, uneven):
    E, i_max = 230.0, 10**log_rating / 690
    Z = 10**log_z * E / i_max * np.exp(1j * math.atan(10**log_x_over_r))
    truth = {"R": Z.real, "L": Z.imag / (2 * math.pi * 50), "E": E}
    t = np.sort(np.random.default_rng(0).random(4000)) if uneven else np.linspace(0, 1, 4000)
    fit = di.identify(*_by_the_circuit(t, **truth, i_max=i_max, angle=angle), frequency=50)
    assert fit.identifiable & fit.consistent
    assert _errors(fit, truth).max() < 1e-3
    assert float(fit.angle) == pytest.approx(angle, abs=1e-5)


@pytest.mark.parametrize("own_frame", [False, True])
def test_noisy_logs_come_within_two_percent_and_intervals_cover(log, own_frame):
    fit = di.identify(*noisy(in_own_frame(log) if own_frame else log, 300))
    assert (fit.identifiable & fit.consistent).all()
    assert (fit.angle.isnan() == own_frame).all()
    assert (_errors(fit) < 0.02).all(0).double().mean() > 0.95
    assert all(0.91 <= share <= 0.99 for share in _coverage(fit))


def test_errors_are_near_the_least_possible(log):
    fit = di.identify(*noisy(log, 20))
    least = 1.2 / (log.current - log.current.mean(0)).norm()
    assert float(fit.standard_errors["R"].mean() / least) == pytest.approx(1.0, abs=0.1)


def test_a_log_from_motulator():
    pytest.importorskip("motulator")
    log = motulator_log(0.5)
    assert _errors(di.identify(*log)).max() < 2e-3
    assert _errors(di.identify(*noisy(log, 100))).median(-1).values.max() < 0.02


@pytest.mark.parametrize("noise", [(0, 0), (0.01, 0.01), (0, 0.01), (0.01, 0)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("idle", [False, True])
def test_one_steady_state_is_not_identifiable(log, noise, dtype, idle):
    steady = Log(log.t[:3000], log.voltage[:3000], log.current[:3000] * (not idle))
    fit = di.identify(*(x.to(dtype) for x in noisy(steady, 50, *noise)))
    assert not fit.identifiable.any()
    assert fit.R.isnan().all()
    assert fit.R.dtype == dtype
    assert fit.standard_errors["L"].isinf().all()
    with pytest.raises(ValueError, match=r"index 0 \(and 49 more\) cannot tell R, L and E apart"):
        fit.inverter(3.0)


def test_gaps_padding_and_empty_logs_leave_the_others_alone(log):
    t, voltage, current = noisy(log, 4)
    alone = di.identify(t, voltage[0], current[0])
    voltage[1, torch.rand(len(t)) < 0.2], current[1, 3900:4700] = math.nan, math.inf
    voltage[2, 13000:], voltage[3] = math.nan, math.nan
    fit = di.identify(t + 1.7e9, voltage, current)
    assert fit.identifiable.tolist() == [True, True, True, False]
    assert _errors(fit)[:, :3].max() < 0.03
    assert float(fit.R[0]) == pytest.approx(float(alone.R), rel=1e-3)
    assert di.identify(t, voltage[:0], current[:0]).covariance.shape == (0, 3, 3)


def test_a_slow_log_of_steady_states(log):
    assert _errors(di.identify(*(x[150::200] for x in log))).max() < 0.02


def test_a_grid_whose_frequency_drifts(log):
    fit = di.identify(*noisy(turned(log, 0.3 * log.t**2), 20))
    assert fit.consistent.all()
    assert _errors(fit).max() < 0.03


def test_says_when_the_model_does_not_fit(log):
    t, voltage, current = noisy(log, 3)
    voltage[1] *= 1 + 0.01 * torch.sin(11 * t)[:, None]
    current[2] *= -1
    fit = di.identify(t, voltage, current)
    assert fit.consistent.tolist() == [True, False, False]
    assert "does not fit a constant R, L and E" in fit.message


def test_samples_have_the_fits_covariance(log):
    fit = di.identify(*(x.squeeze(0) for x in noisy(log, 1)))
    draws = torch.stack([*fit.samples(20_000).values()])
    errors = torch.stack([*fit.standard_errors.values()])
    assert ((draws.cov() - fit.covariance) / errors.outer(errors)).abs().max() < 0.05
    assert fit.inverter(3.0).L == fit.L


def test_gradients_reach_the_log():
    t, *phasors = _by_the_circuit(np.linspace(0, 0.5, 12), 0.8, 1.5e-3, 120.0, 3.0)

    def fitted(voltage, current):
        fit = di.identify(t, voltage, current, 50.0)
        return fit.R, 1e3 * fit.L, fit.E

    assert torch.autograd.gradcheck(fitted, [torch.tensor(x, requires_grad=True) for x in phasors])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": np.arange(5.0)}, "at least 8 samples"),
        ({"t": np.r_[0:10.0, 5:15]}, "t must not decrease.*sample 10"),
        ({"voltage": np.ones((2, 20))}, r"voltage must have shape \(..., 20, 2\)"),
        ({"current": np.ones((20, 2), complex)}, "current must be .* real numbers"),
        ({"current": "log.csv"}, "current must be .* real numbers"),
        ({"frequency": 0}, "frequency must be positive"),
        ({"voltage": np.ones((3, 20, 2)), "frequency": [50, 60]}, "must broadcast"),
    ],
)
def test_bad_input(change, message):
    good = {"t": np.arange(20.0), "voltage": np.ones((20, 2)), "current": np.ones((20, 2))}
    with pytest.raises(ValueError, match=message):
        di.identify(**good | change)
