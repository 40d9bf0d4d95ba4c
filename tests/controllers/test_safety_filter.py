import numpy as np
import pytest
import torch

import diffinv as di
from tests.circuit import ENGINES, I_MAX, OMEGA, E, L, R, as_complex
from tests.real import RATING, l_filter, lcl_filter

pytestmark = pytest.mark.usefixtures("no_grad")
HOLD = di.Step("PQ", (800, 0), (800, 0))
BRANCHES = di.Inverter(np.array([[R], [1.8]]), np.array([[L], [7.2 / OMEGA]]), E, I_MAX)
EVENTS = di.Grid.sag(np.array([0.5, 0.1, 1, 1, 1.2]), 0.1, np.array([0.15, 0.15, 0, 0, 0.2]))
EVENTS += di.Grid.phase_jump(np.array([0, 0, 20, -20, 0]), 0.1)


def ten_cases(controller, **options):
    return di.simulate(BRANCHES, controller, HOLD, 2.0, save_every=None, grid=EVENTS, **options)


def test_unfiltered_droop_and_the_bare_filter_fail_the_ten_cases():
    peaks = ten_cases(di.PQDroop()).peak_current
    assert [peaks.min(), peaks.max()] == pytest.approx([1.5, 59], rel=0.03)
    bare = ten_cases(di.SafetyFilter(di.PQDroop(), anti_windup=0))
    assert (bare.pole_slips > 0).sum() == 7
    assert bare.peak_current.max() <= 1.001  # refined, so there is no false peak


@pytest.mark.parametrize(
    "make",
    [
        di.PQDroop,
        di.VoltageFeedback,
        di.VirtualSynchronousMachine,
        di.DVOC,
        di.GridFollowing,
        di.OnlineGradient,
    ],
)
def test_the_ten_cases(make):
    run = ten_cases(di.SafetyFilter(make()))
    assert run.peak_current.max() <= 1.001
    assert (run.pole_slips == 0).all()
    # Voltage feedback has no way to follow a lasting change of the grid's angle.
    recovered = [0, 1, 4] if make is di.VoltageFeedback else slice(None)
    miss = torch.hypot(run.p[..., -1] - 800, run.q[..., -1])[:, recovered]
    assert miss.max() < (2 if make is di.OnlineGradient else 1e-3)


@pytest.mark.parametrize("options", [{"rtol": 1e-6}, {"dt": 1e-3}])
def test_the_ten_cases_at_other_steps(options):
    run = ten_cases(di.SafetyFilter(di.PQDroop()), **options)
    assert run.peak_current.max() <= 1.001
    assert (run.p[..., -1] - 800).abs().max() < 0.01


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_wide_random_set(dtype):
    rng = np.random.default_rng(1)

    def uniform(low, high):
        return rng.uniform(low, high, 600)

    size, angle = np.exp(uniform(np.log(0.01), np.log(0.5))), np.arctan(uniform(0.5, 10))
    rating = torch.tensor(10 ** uniform(3, 6.5), dtype=dtype)
    inverter = di.Inverter.from_datasheet(
        rating=rating, line_voltage=400, r_pu=size * np.cos(angle), x_pu=size * np.sin(angle)
    )
    target = (
        rating * torch.tensor(uniform(-1.1, 1.1) * (uniform(0, 1) > 0.1), dtype=dtype),
        rating * 0,
    )
    step = di.Step("PQ", target, target)
    grid = (
        di.Grid.sag(uniform(-0.1, 1.3).clip(0), uniform(0.01, 0.1), uniform(0.02, 0.5))
        + di.Grid.phase_jump(uniform(-60, 60), uniform(0.01, 0.3))
        + di.Grid.frequency_ramp(uniform(-2, 2), 0.05, 0.1)
        + di.Grid.impedance_change(
            R=inverter.R * 0.3, L=inverter.L * 0.5, at=uniform(0, 0.5), duration=0.2
        )
    )
    droop = di.PQDroop.from_percent(inverter, 0.8, np.minimum(5, 100 * size * np.cos(angle)))
    run = di.simulate(inverter, di.SafetyFilter(droop), step, 1.0, save_every=None, grid=grid)
    assert run.peak_current.max() <= 1.001
    assert (run.pole_slips == 0).all()


def test_a_setpoint_on_the_limit_is_regained_after_a_fault():
    inverter = di.Inverter.from_datasheet(rating=1e4, line_voltage=400, r_pu=0.03, x_pu=0.14)
    step, grid = (
        di.Step("PQ", (1e4, -4e3), (1e4, -4e3)),
        di.Grid.sag(0.7, 0.05, 0.1) + di.Grid.phase_jump(-45, 0.05),
    )
    run = di.simulate(
        inverter, di.SafetyFilter(di.PQDroop.from_percent(inverter, 1, 3)), step, 3.0, grid=grid
    )
    assert [run.p[-1], run.q[-1]] == pytest.approx(run.setpoint.tolist(), rel=1e-4)


@pytest.mark.parametrize("engine", ENGINES)
def test_it_changes_nothing_well_inside_the_limit(inverter, engine):
    step = di.Step("PQ", (0, 0), (700, 200))
    plain, filtered = (
        di.simulate(inverter, c, step, 0.02, engine=engine)
        for c in (di.PQDroop(), di.SafetyFilter(di.PQDroop()))
    )
    torch.testing.assert_close(filtered.current, plain.current, rtol=0, atol=1e-12)


def test_the_barrier_closes_at_the_rate_kappa(inverter):
    run = di.simulate(
        inverter, di.SafetyFilter(di.PQDroop(), kappa=300), HOLD, 0.01, grid=di.Grid.sag(0.5, 0)
    )
    barrier = I_MAX**2 - np.abs(as_complex(run.current)) ** 2
    np.testing.assert_allclose(barrier, barrier[0] * np.exp(-300 * run.t.numpy()), rtol=2e-3)


def test_any_network_is_safe_under_it():
    network = di.NeuralResidual(di.PQDroop(), hidden=(4,), authority=5)
    for parameter in network.net.parameters():
        torch.nn.init.normal_(parameter, std=3)
    assert ten_cases(di.SafetyFilter(network)).peak_current.max() <= 1.001


def test_an_lcl_plant_is_safe_under_it():
    inverter = di.LCLInverter(0.4, 1.5e-3, 1e-6, 0.9, 2e-3, E, I_MAX)
    run = di.simulate(inverter, di.SafetyFilter(di.PQDroop()), HOLD, 0.6, 2e-5, None, grid=EVENTS)
    assert run.peak_current.max() <= 1.001
    assert (run.pole_slips == 0).all()


def test_deep_sags_on_an_undamped_lcl_under_a_ceiling():
    faults = di.random_faults(48, voltage=(0, 0.2), power_pu=0.8, c_pu=0.05, damping_pu=0)
    machine, ceiling = di.VirtualSynchronousMachine(t_a=10), 1.15 * faults.inverter.E
    filtered = di.SafetyFilter(machine, v_max=ceiling)
    run = di.simulate(faults.inverter, filtered, faults.step, 1, save_every=None, grid=faults.grid)
    assert run.peak_current.max() <= 1.001
    assert not run.pole_slips.any()


@pytest.mark.parametrize("plant", [l_filter, lcl_filter])
def test_a_lasting_change_of_frequency_gets_full_power_at_a_sound_voltage(plant):
    inverter, hertz = plant(scr=np.array([1.5, 3, 20])), np.array([[-2.0], [-1.0], [2.0]])
    filtered = di.SafetyFilter(di.PQDroop.from_percent(inverter, 1, 5, omega_c=100))
    step, grid = (
        di.Step("PQ", *[(0.5 * RATING, 0.1 * RATING)] * 2),
        di.Grid.frequency_ramp(hertz, 0.1, 1.0),
    )
    run = di.simulate(inverter, filtered, step, 2.5, save_every=None, grid=grid)
    share = run.p[..., -1].numpy() / RATING * -np.sign(hertz)
    assert (share > [0.7, 0.85, 0.95]).all()
    assert run.v2.min().sqrt() > 0.85 * inverter.E
    assert not run.pole_slips.any()


@pytest.mark.parametrize("engine", ENGINES)
def test_the_ceiling_is_honoured_and_reported_when_it_forbids_safety(inverter, engine):
    ceiling = np.array([150.0, 130.0, 122.0])
    grid = di.Grid.sag(np.array([1.2, 1.2, 0.7]), 0.001)
    run = di.simulate(
        inverter, di.SafetyFilter(di.PQDroop(), v_max=ceiling), HOLD, 0.01, engine=engine, grid=grid
    )
    assert (run.v2.amax(-1).sqrt().numpy() <= ceiling * (1 + 1e-12)).all()
    assert (
        run.voltage_limited.tolist() == (run.peak_current > 1.001).tolist() == [False, True, False]
    )


def test_the_stated_margin_covers_errors_in_the_model():
    inverter, kappa = di.Inverter(1.8, 7.2 / OMEGA, E, I_MAX), 1000
    signs = np.array([[a, b, c] for a in (-1, 1) for b in (-1, 1) for c in (-1, 1)]).T[..., None]
    plant = di.Inverter(
        1.8 * (1 + 0.3 * signs[0]),
        inverter.L * (1 + 0.3 * signs[1]),
        E * (1 + 0.02 * signs[2]),
        I_MAX,
    )
    margin = 1 - np.sqrt(1 - 2 * (0.02 * 1.2 * E / I_MAX + 0.3 * 1.8) / (kappa * inverter.L))
    bare, careful = (
        di.simulate(
            inverter,
            di.SafetyFilter(di.PQDroop(), margin=m),
            HOLD,
            0.5,
            grid=EVENTS,
            plant=plant,
            save_every=None,
        )
        for m in (0.0, margin)
    )
    assert careful.peak_current.max() <= 1.001 < bare.peak_current.max()


@pytest.mark.parametrize("engine", ENGINES)
def test_a_loop_too_stiff_to_refine_is_flagged(inverter, engine):
    controller = di.SafetyFilter(di.PQDroop(), kappa=np.array([1e3, 1e9]))
    run = di.simulate(inverter, controller, HOLD, 0.001, engine=engine)
    assert run.status.tolist() == [di.Status.OK, di.Status.OUT_OF_STEPS]


def test_an_optimiser_cannot_move_the_filters_own_settings():
    trained = [
        name
        for name, x in di.SafetyFilter(di.VoltageFeedback(), v_max=150).named_parameters()
        if x.requires_grad
    ]
    assert trained == ["inner.k_v"]


@pytest.mark.parametrize(("category", "count"), [("II", 10), ("III", 8)])
def test_ride_through(category, count):
    plain = di.ride_through(BRANCHES, di.PQDroop(), (800, 0), category=category)
    filtered = di.ride_through(BRANCHES, di.SafetyFilter(di.PQDroop()), (800, 0), category=category)
    assert filtered.passed.shape == (count, 2, 1) == (len(filtered.events), 2, 1)
    assert filtered.passed.all()
    assert 0 < filtered.recovery_time.max() < 1
    assert not plain.passed[:, 0].any()
    assert plain.peak_current[-1, 0, 0] == pytest.approx(20.11, abs=0.01)
