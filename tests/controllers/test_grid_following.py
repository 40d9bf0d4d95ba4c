"""The grid follower in faults: its limits, and the reactive current that grid codes ask for."""

import numpy as np
import pytest
import torch

import diffinv as di
from tests.real import I_MAX, OMEGA, RATING, E, l_filter

pytestmark = pytest.mark.usefixtures("no_grad")
HOLD = di.Step("PQ", (0.9 * RATING, 0), (0.9 * RATING, 0))


@pytest.mark.parametrize("sheet", [{}, {"c_pu": 0.05}], ids=["L", "LCL"])
def test_it_rides_through_random_faults_on_weak_grids(sheet):
    faults = di.random_faults(64, scr=(1.5, 4), voltage=(0, 0.85), **sheet)
    run = di.simulate(faults.inverter, di.GridFollowing(), faults.step, 1, grid=faults.grid)
    assert not run.pole_slips.any()
    assert run.settling_time.max() < 0.8
    assert run.v2.max().sqrt() == pytest.approx(1.3 * E)


def test_reactive_current_follows_the_grid_code_and_comes_first():
    gain, left = np.array([[2.0], [6.0]]), np.array([0.95, 0.8, 0.7, 0.62])
    stiff, follower = l_filter(scr=None, x_over_r=None), di.GridFollowing(reactive_gain=gain)
    run = di.simulate(stiff, follower, HOLD, 0.5, grid=di.Grid.sag(left, 0.0))
    asked = np.clip(gain * (0.9 - left), 0, 1)
    reactive = run.q[..., -1] / (3 * run.v2[..., -1].sqrt() * I_MAX)
    np.testing.assert_allclose(reactive, asked, atol=1e-6)
    assert run.peak_current.max() < 1.001
    assert run.p[1, -1, -1].abs() < 1e-6 * RATING < run.p[0, -1, -1]


def test_a_setpoint_at_a_low_or_high_voltage_is_no_fault():
    inverter, target = l_filter(scr=1.5), (0, np.array([0.75, 1.4]) ** 2 * E**2)
    with pytest.warns(di.SetpointWarning):
        run = di.simulate(inverter, di.GridFollowing(), di.Step("PV2", target, target), 0.1)
    assert run.tracking_error.max() < 1e-12


def test_the_lock_stays_within_a_tenth_of_nominal_and_does_not_wind_up():
    grid = di.Grid.frequency_ramp(100.0, 0.0, 0.1) + di.Grid.frequency_ramp(-100.0, 0.5, 0.1)
    run = di.simulate(l_filter(), di.GridFollowing(), HOLD, 1.2, grid=grid, save_states=True)
    assert (run.states["angle"].diff() / 1e-4).abs().max() == pytest.approx(0.1 * OMEGA)
    assert run.p[-1] == pytest.approx(0.9 * RATING, rel=1e-3)


def test_a_swell_above_the_ceiling_is_reported():
    follower, swell = di.GridFollowing(v_max_pu=np.array([1.1, 1.3])), di.Grid.sag(1.2, 0.0)
    run = di.simulate(l_filter(), follower, HOLD, 0.05, grid=swell)
    assert run.voltage_limited.tolist() == [True, False]


def test_a_checkpoint_of_the_two_bandwidths_loads():
    wrapped = di.VirtualImpedance(di.GridFollowing(reactive_gain=3))
    stored = di.VirtualImpedance(di.GridFollowing(500, 30)).state_dict()
    del stored["inner.reactive_gain"], stored["inner.v_max_pu"]
    wrapped.load_state_dict(stored)
    assert repr(wrapped.inner) == repr(di.GridFollowing(500, 30, reactive_gain=3))
    with pytest.raises(RuntimeError, match="omega_pll"):
        di.GridFollowing().load_state_dict({"omega_i": torch.tensor(1.0)})
