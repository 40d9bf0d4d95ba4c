"""Inputs that change, and plants other than the believed one."""

import numpy as np
import pytest
import torch

import diffinv as di
from tests.circuit import (
    ENGINES,
    I_MAX,
    OMEGA,
    E,
    L,
    R,
    Z,
    as_complex,
    current_for,
    integrate,
    tensor,
)

pytestmark = pytest.mark.usefixtures("no_grad")
HOLD = di.Step("PQ", (800, 0), (800, 0))
REST = current_for(800)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("rtol", [None, 1e-9])
def test_events_combine_as_the_circuit_says(inverter, engine, rtol):
    grid = (
        di.Grid.sag(0.9, 0.00105, 0.004)
        + di.Grid.sag(1.05, 0.00205)
        + di.Grid.phase_jump(-3, 0.00305)
        + di.Grid.frequency_ramp(400, 0.00105, 0.005)
        + di.Grid.impedance_change(R=0.3, L=1e-3, at=0.00405, duration=0.003)
    )
    breaks = 0.00105 + 1e-3 * np.arange(7)

    def rates(t, y, piece):
        size = (0.9 if 1 <= piece <= 4 else 1) * (1.05 if piece >= 2 else 1)
        ramp = np.clip(t - 0.00105, 0, 0.005)
        angle = np.deg2rad(-3) * (piece >= 3) + 800 * np.pi * ramp * (t - 0.00105 - ramp / 2)
        resistance, inductance = (R + 0.3, L + 1e-3) if 4 <= piece <= 6 else (R, L)
        drop = (resistance + 1j * OMEGA * inductance) * y[0]
        return [(E + Z * REST - E * size * np.exp(1j * angle) - drop) / inductance]

    run = di.simulate(
        inverter, di.VoltageFeedback(), HOLD, 0.01, engine=engine, rtol=rtol, grid=grid
    )
    truth = integrate(rates, [REST], run.t.numpy(), breaks)[:, 0]
    assert np.abs(as_complex(run.current) - truth).max() < 5e-6


@pytest.mark.parametrize("engine", ENGINES)
def test_a_recording_is_joined_by_straight_lines(inverter, engine):
    t, size, hertz = (
        np.array([0, 0.002, 0.005]),
        np.array([1.0, 0.9, 1.02]),
        np.array([0.5, -2.0, 1.0]),
    )
    fine = np.linspace(0, 0.01, 10001)
    speed = 2 * np.pi * np.interp(fine, t, hertz)
    angles = np.r_[0, np.cumsum((speed[1:] + speed[:-1]) / 2) * 1e-6]

    def rates(now, y, piece):
        source = E * np.interp(now, t, size) * np.exp(1j * np.interp(now, fine, angles))
        return [(E + Z * REST - source * (0.5 if piece >= 2 else 1) - Z * y[0]) / L]

    grid = di.Grid.sag(0.5, 0.00305) + di.Grid.recorded(100 + t, size, hertz)
    run = di.simulate(inverter, di.VoltageFeedback(), HOLD, 0.008, engine=engine, grid=grid)
    truth = integrate(rates, [REST], run.t.numpy(), [0.002, 0.00305, 0.005])[:, 0]
    assert np.abs(as_complex(run.current) - truth).max() < 3e-5


def test_droop_shares_a_change_of_frequency(inverter):
    run = di.simulate(
        inverter, di.PQDroop(), HOLD, 2.0, grid=di.Grid.frequency_ramp(-0.2, 0.1, 0.5)
    )
    assert run.p[-1] == pytest.approx(800 + 2 * np.pi * 0.1 / 2.6e-3)
    assert run.pole_slips == 0


@pytest.mark.parametrize("engine", ENGINES)
def test_pole_slips_are_counted(inverter, engine):
    grid = di.Grid.recorded([0, 1], [1, 1], [100, 100])  # the voltage stands; the grid turns on
    for t_end, turns in ((0.004, 0), (0.006, 1), (0.016, 2)):
        run = di.simulate(inverter, di.VoltageFeedback(), HOLD, t_end, engine=engine, grid=grid)
        assert run.pole_slips == turns


def test_a_schedule_visits_each_setpoint_at_each_scenarios_own_time(inverter):
    setpoints = tensor([[0, 0], [600, 100], [2000, 0], [-300, 0]])
    times = tensor([[0.1, 0.2, 0.3], [0.05, 0.05, 9.0]])
    run = di.simulate(
        inverter, di.VoltageFeedback(500), di.Schedule("PQ", setpoints, times), 0.4, save_every=1000
    )
    most = di.project(inverter, (2000, 0)).setpoint[0].item()
    expected = tensor([[0, 0, 600, most, -300], [0, most, most, most, most]])
    torch.testing.assert_close(run.p, expected, rtol=0, atol=1e-6)
    torch.testing.assert_close(run.setpoint[:, 0], expected[:, -1])


def test_reprojection_keeps_the_current_at_rest_safe_as_the_grid_moves(inverter):
    grid = di.Grid.sag(np.array([0.6, 0.0]), 0.01) + di.Grid.phase_jump(15, 0.02)
    fixed, following = (
        di.simulate(
            inverter,
            di.VoltageFeedback(500),
            di.Step("PQ", (800, 0), (1100, 0), reproject=r),
            0.2,
            grid=grid,
        )
        for r in (False, True)
    )
    assert fixed.final_current[0] > 10
    assert following.final_current[0] == pytest.approx(1)
    assert following.final_current[1] < 1.05
    best = di.project(di.Inverter(R, L, 0.6 * E, I_MAX), (1100, 0)).setpoint
    assert [following.p[0, -1], following.q[0, -1]] == pytest.approx(best.tolist())


@pytest.mark.parametrize("engine", ENGINES)
def test_a_plant_that_differs_starts_at_its_own_rest(inverter, engine):
    plant = di.Inverter(1.0, 2e-3, 121.0, I_MAX)
    run = di.simulate(inverter, di.VoltageFeedback(), HOLD, 0.005, engine=engine, plant=plant)
    expected = (E + Z * REST - 121) / (1 + 2e-3j * OMEGA)
    assert np.abs(as_complex(run.current) - expected).max() < 1e-9
    droop = di.simulate(inverter, di.PQDroop(), HOLD, 0.005, engine=engine, plant=plant)
    assert (droop.p - 800).abs().max() < 1e-7
    assert droop.q.abs().min() > 10


def test_gradients_reach_a_plant_that_differs(inverter):
    def peak(scale):
        plant = di.Inverter(*(scale[:3] * tensor([1.0, 2e-3, 121.0])), I_MAX)
        step = di.Step("PQ", (800, 0), (1000, 0))
        run = di.simulate(
            inverter, di.PQDroop(m_q=5e-3 * scale[3]), step, 0.005, save_every=25, plant=plant
        )
        return run.current

    with torch.enable_grad():
        assert torch.autograd.gradcheck(peak, tensor([1.0] * 4, grad=True), atol=1e-6)


LCL = {"R_i": 0.4, "L_i": 1.5e-3, "C": 2e-5, "R_g": 0.9, "L_g": 2e-3, "E": E, "i_max": I_MAX}


@pytest.mark.parametrize("mode", ["PQ", "PV2", "QV2"])
def test_an_lcl_filter_rests_on_its_projection(mode):
    inverter, target = di.LCLInverter(**LCL), (2000, 0 if mode == "PQ" else 14400)
    best = di.project(inverter, target, mode)
    current, voltage = as_complex(best.current), as_complex(best.voltage)
    capacitor = voltage - (0.4 + 1.5e-3j * OMEGA) * current  # Kirchhoff, from the inverter outwards
    assert capacitor - (0.9 + 2e-3j * OMEGA) * (
        current - 2e-5j * OMEGA * capacitor
    ) == pytest.approx(E)
    assert abs(current) == pytest.approx(I_MAX)
    run = di.simulate(inverter, di.VoltageFeedback(), di.Step(mode, target, target), 0.02)
    assert np.abs(as_complex(run.current) - current).max() < 1e-10
