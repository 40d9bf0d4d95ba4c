"""The limiter as firmware, through random faults."""

import pytest
import torch

import diffinv as di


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
    assert load[(since > 0.04) & (since < faults.duration[:, None])].max() < 1.005
    assert not run.pole_slips.any()
    assert run.settling_time.max() < 2
