"""The limiter as firmware, through random faults."""

import pytest
import torch

import diffinv as di

pytestmark = pytest.mark.usefixtures("no_grad")


def limited(inverter, controller=None, period=1e-4, **constants):
    controller = controller or di.PQDroop.from_percent(inverter, 1, 5, base="rating", omega_c=100)
    return di.Firmware(di.CurrentLimiter(controller, **constants), period, v_max=1.3 * inverter.E)


@pytest.mark.parametrize("sheet", [{}, {"c_pu": 0.05}], ids=["L", "LCL"])
def test_random_faults(sheet):
    faults = di.random_faults(64, seed=5, **sheet)
    run = di.simulate(faults.inverter, limited(faults.inverter), faults.step, 3, grid=faults.grid)
    load = torch.linalg.vector_norm(run.current, dim=-1) / run.i_max[:, None]
    since = run.t - faults.at[:, None]
    assert run.peak_current.max() < 1.15
    assert (load > 1.05).sum(-1).max() * 1e-4 <= 1e-3
    assert load[(since > 0.04) & (since < faults.duration[:, None])].max() < 1.01
    assert not run.pole_slips.any()
    assert run.settling_time.max() < 2


@pytest.mark.parametrize("sheet", [{}, {"c_pu": 0.05}], ids=["L", "LCL"])
def test_well_inside_the_limit_it_changes_nothing(sheet):
    faults = di.random_faults(16, power_pu=(0, 0.4), voltage=(0.95, 1), degrees=(-2, 2), **sheet)
    firmware, parts = limited(faults.inverter), (faults.step, 0.3)
    bare = di.Firmware(firmware.inner.inner, v_max=firmware.v_max)
    ours, theirs = (
        di.simulate(faults.inverter, x, *parts, grid=faults.grid) for x in (firmware, bare)
    )
    torch.testing.assert_close(ours.current, theirs.current, rtol=0, atol=1e-7)


@pytest.mark.parametrize("sheet", [{}, {"c_pu": 0.05}], ids=["L", "LCL"])
def test_it_stays_in_step_through_ramps_of_two_hertz(sheet):
    cases, signs = di.random_faults(16, **sheet), torch.tensor([[-1.0], [1.0]], dtype=torch.float64)
    ramp = di.Grid.frequency_ramp(2 * signs, 0.1, 1.0)
    run = di.simulate(cases.inverter, limited(cases.inverter), cases.step, 3, 1e-4, 50, grid=ramp)
    assert not run.pole_slips.any()
    assert run.peak_current.max() < 1.02
    assert (-signs * run.p[..., -100:].mean(-1)).min() > 0.75 * 1e6


def test_it_needs_a_processor():
    faults = di.random_faults(1)
    with pytest.raises(ValueError, match=r"Firmware\(CurrentLimiter"):
        di.simulate(faults.inverter, di.CurrentLimiter(di.PQDroop()), faults.step)
