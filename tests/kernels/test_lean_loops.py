"""Routine steps take a leaner loop, and blocks differ in width. Neither may change a bit."""

import pytest
import torch

import diffinv as di
from diffinv.kernels.llvm.target import Target
from diffinv.simulation import repeated
from diffinv.simulation.fused import march
from tests.kernels.cases import forget_kernels


def _results(rtol, save_every):
    inverter = di.Inverter.from_datasheet(
        rating=1e6, line_voltage=690, r_pu=0.02, x_pu=0.15, scr=3, x_over_r=5
    )
    droop = di.PQDroop.from_percent(inverter, 1, 5, base="rating", omega_c=100)
    degrees = torch.linspace(-20, 70, 19, dtype=torch.float64)  # the last lead to wide angles
    grid = di.Grid.phase_jump(degrees, at=0.0123)
    step = di.Step("PQ", (2e5, 0), (6e5, 1e5), at=0.005)
    run = di.simulate(inverter, droop, step, 0.3, save_every=save_every, rtol=rtol, grid=grid)
    loss = (run.tracking_error + run.peak_current).sum() + run.p.mean() / 1e6
    gradients = torch.autograd.grad(loss, [droop.m_p, droop.omega_c])
    return run.current, run.peak_current, run.time_above_limit, run.settling_time, *gradients


@pytest.mark.parametrize(("rtol", "save_every"), [(None, 70), (1e-6, 70), (1e-6, None)])
def test_they_equal_the_general_loop_at_full_width(rtol, save_every, monkeypatch):
    found = _results(rtol, save_every)
    forget_kernels(monkeypatch)
    repeated.seen.clear()
    monkeypatch.setattr(march, "_LARGEST_CRUISER", 0)
    monkeypatch.setattr(Target, "vector_bytes", 64)
    for lean, general in zip(found, _results(rtol, save_every), strict=True):
        assert torch.equal(lean, general)
