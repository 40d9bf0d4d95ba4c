"""Both engines against closed forms, the circuit and the paper."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import diffinv as di
from tests.circuit import (
    ENGINES,
    I_MAX,
    OMEGA,
    S_BASE,
    E,
    L,
    Z,
    as_complex,
    current_for,
    integrate,
    tensor,
)

pytestmark = pytest.mark.usefixtures("no_grad")
PQ_STEP = {"mode": "PQ", "before": (800, 0), "after": (1100, 0)}


def closed_form(t, k, at=0.0, impedance=Z):
    first, second, rate = current_for(800, impedance), current_for(1100, impedance), impedance / L
    t = np.maximum(t - at, 0)
    return second + (first - second) * (rate * np.exp(-k * t) - k * np.exp(-rate * t)) / (rate - k)


@pytest.mark.parametrize(
    ("options", "peak", "final"),
    [
        ({"project": False}, 1.2001, 1.1996),
        ({"weights": (1, 1)}, 1.1020, 1.0008),
        ({}, 1.1723, 1.0014),
    ],
)
@pytest.mark.parametrize("rtol", [None, 1e-7])
def test_the_papers_droop(inverter, options, peak, final, rtol):
    step = di.Step("PV2", (200, 14400), (850, 14400), **options)
    run = di.simulate(inverter, di.PV2Droop(), step, rtol=rtol)
    assert run.engine == "fused"
    assert run.peak_current == pytest.approx(peak, abs=6e-5)
    assert run.final_current == pytest.approx(final, abs=6e-5)
    if not options:
        assert run.tracking_error == pytest.approx(2.2778e-3, rel=3e-5)


def test_the_papers_voltage_feedback(inverter, step):
    run = di.simulate(inverter, di.VoltageFeedback(np.array([10, 500, 1000])), step)
    assert (run.peak_current[:2] <= 1 + 1e-12).all()
    assert run.peak_current[2] == pytest.approx(1.013, abs=5e-4)


def test_pq_droop_lands_on_its_setpoint_unless_v_ref_is_fixed(inverter):
    step = di.Step("PQ", (800, 0), [[1100, 0], [1500, 300]])
    free, fixed = (di.simulate(inverter, di.PQDroop(v_ref=v), step) for v in (None, 120))
    assert free.q[0, -1] == pytest.approx(0, abs=1e-6)
    assert free.final_current[1] == pytest.approx(1, abs=1e-9)
    assert fixed.q[0, -1] == pytest.approx(-363.8, abs=0.05)
    assert fixed.final_current[1] == pytest.approx(1.0009, abs=6e-5)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("at", [0.0, 0.0032, 0.00271])
def test_a_step_on_or_off_the_grid_keeps_fourth_order(inverter, engine, at):
    errors = []
    for dt in (4e-4, 2e-4):
        run = di.simulate(
            inverter, di.VoltageFeedback(300), di.Step(**PQ_STEP, at=at), 0.012, dt, engine=engine
        )
        errors.append(np.abs(as_complex(run.current) - closed_form(run.t.numpy(), 300, at)).max())
    assert errors[0] < 1e-4
    assert 13 < errors[0] / errors[1] < 20


@given(st.floats(0, 3), st.floats(1, 3000), st.floats(0, 0.02))
def test_voltage_feedback_follows_its_closed_form(resistance, k_v, at):
    inverter = di.Inverter(resistance, L, E, I_MAX)
    run = di.simulate(inverter, di.VoltageFeedback(k_v), di.Step(**PQ_STEP, at=at), 0.03, 2e-5)
    expected = closed_form(run.t.numpy(), k_v, at, resistance + 1j * OMEGA * L)
    assert np.abs(as_complex(run.current) - expected).max() < 1e-6


@pytest.mark.parametrize("engine", ENGINES)
def test_pq_droop_matches_the_circuit(inverter, engine):
    first, target = current_for(800), 900 + 300j
    v_ref = abs(E + Z * current_for(target))

    def rates(t, y, _):
        current, delta, filtered, _ = y
        voltage = (v_ref - 5e-3 * (filtered - target).imag) * np.exp(1j * delta)
        power = 3 * voltage * current.conjugate()
        error = abs((power - target) / S_BASE) ** 2
        angle = -2.6e-3 * (filtered - target).real
        return [(voltage - E - Z * current) / L, angle, OMEGA * (power - filtered), error]

    run = di.simulate(
        inverter, di.PQDroop(), di.Step("PQ", (800, 0), (900, 300)), 0.03, engine=engine
    )
    truth = integrate(rates, [first, np.angle(E + Z * first), 800, 0], run.t.numpy())
    assert np.abs(as_complex(run.current) - truth[:, 0]).max() < 2e-6
    assert run.tracking_error == pytest.approx(truth[-1, 3].real, rel=1e-5)
    assert run.p[0] == pytest.approx(800)  # a sample at a jump shows the value before it
    power = 3 * as_complex(run.voltage) * as_complex(run.current).conj()
    np.testing.assert_allclose(run.p + 1j * run.q, power)
    np.testing.assert_allclose(run.v2, np.abs(as_complex(run.voltage)) ** 2)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("rtol", [None, 1e-6])
def test_sampling_never_changes_the_answer(inverter, step, engine, rtol):
    every, some, ends = (
        di.simulate(inverter, di.PV2Droop(), step, 0.01234, 1e-4, every, engine, rtol=rtol)
        for every in (1, 50, None)
    )
    assert some.t.tolist() == pytest.approx([0, 0.005, 0.01, 0.01234])
    assert ends.t.tolist() == [0, 0.01234]
    torch.testing.assert_close(some.current, every.current[[0, 50, 100, -1]], rtol=1e-14, atol=0)
    for run in (some, ends):
        assert run.peak_current == every.peak_current
        assert run.tracking_error == every.tracking_error
        assert torch.equal(run.current[-1], every.current[-1])


@pytest.mark.parametrize("engine", ENGINES)
def test_error_control_finds_the_peak_between_outputs(inverter, engine):
    run = di.simulate(
        inverter,
        di.VoltageFeedback(2000),
        di.Step(**PQ_STEP, at=0.0013),
        0.03,
        0.01,
        engine=engine,
        rtol=1e-9,
    )
    peak = np.abs(closed_form(np.linspace(0, 0.03, 300_001), 2000)).max() / I_MAX
    assert run.peak_current == pytest.approx(peak, abs=1e-7)
    assert np.abs(as_complex(run.current) - closed_form(run.t.numpy(), 2000, 0.0013)).max() < 1e-7


@pytest.mark.parametrize("engine", ENGINES)
def test_a_hard_scenario_meets_its_tolerance_among_easy_ones(inverter, engine):
    gains = np.r_[5000.0, np.full(999, 1e-3)]
    step = di.Step(**PQ_STEP)
    run = di.simulate(inverter, di.VoltageFeedback(gains), step, 0.004, engine=engine, rtol=1e-6)
    assert (
        np.abs(as_complex(run.current[0]) - closed_form(run.t.numpy(), 5000)).max() < 2e-6 * I_MAX
    )


def test_error_control_takes_a_stiff_plant_and_a_long_horizon():
    inverter = di.Inverter(0.8, np.array([2e-5, L]), E, I_MAX)
    run = di.simulate(inverter, di.VoltageFeedback(0.05), di.Step(**PQ_STEP), 60, 1.0, rtol=1e-8)
    assert run.ok.all()
    assert np.abs(as_complex(run.current[1]) - closed_form(run.t.numpy(), 0.05)).max() < 1e-7


@pytest.mark.parametrize("engine", ENGINES)
def test_a_scenario_that_runs_out_of_steps_is_flagged_alone(inverter, engine):
    controller, step = di.VoltageFeedback(np.array([10, 1e6, 20])), di.Step(**PQ_STEP)
    run = di.simulate(inverter, controller, step, 0.004, engine=engine, rtol=1e-6, max_steps=200)
    assert run.status.tolist() == [di.Status.OK, di.Status.OUT_OF_STEPS, di.Status.OK]
    assert run.peak_current[1] == np.inf
    assert np.abs(as_complex(run.current[2]) - closed_form(run.t.numpy(), 20)).max() < 1e-5


@pytest.mark.parametrize(
    "solver", ["euler", "midpoint", "heun3", "dopri8", "bosh3", "fehlberg2", "adaptive_heun"]
)
def test_the_other_solvers(inverter, solver):
    run = di.simulate(
        inverter, di.VoltageFeedback(300), di.Step(**PQ_STEP), 0.003, 2e-5, solver=solver
    )
    assert run.engine == "torchdiffeq"
    error = np.abs(as_complex(run.current) - closed_form(run.t.numpy(), 300)).max()
    assert error < (5e-3 if solver == "euler" else 5e-4)


def test_float32_holds_over_ten_thousand_steps_and_late_in_a_long_run(inverter):
    def run(dtype, at, t_end):
        step = di.Step("PV2", (200, 14400), torch.tensor([850, 14400], dtype=dtype), at=at)
        return di.simulate(inverter, di.PV2Droop(), step, t_end, save_every=100)

    single, double = run(torch.float32, 0.0, 1.0), run(torch.float64, 0.0, 1.0)
    assert single.current.dtype == single.t.dtype == single.peak_current.dtype == torch.float32
    assert (single.current - double.current).abs().max() < 1e-4 * I_MAX
    late = run(torch.float32, 1700.0, 1701.0)  # 17 million steps: more than float32 can count
    assert (late.current[-101:] - double.current).abs().max() < 1e-4 * I_MAX


@pytest.mark.parametrize("engine", ENGINES)
def test_float32_does_not_round_a_slow_state_away(inverter, engine):
    step = di.Step("PV2", (200, 14400), torch.tensor([200.0, 14400.5]))  # 1/4 of a digit a step
    run = di.simulate(inverter, di.PV2Droop(), step, 0.03, engine=engine)
    assert run.v2[-1].item() - 14400 == pytest.approx(0.5 * (1 - np.exp(-5 * 0.03)), abs=6e-3)


@pytest.mark.parametrize("engine", ENGINES)
def test_diagnostics_agree_with_the_samples(inverter, engine):
    step = di.Step("PV2", (200, 14400), (850, 14400), at=0.004)
    run = di.simulate(inverter, di.PV2Droop(3e-3, 50), step, 0.08, engine=engine)
    above = np.abs(as_complex(run.current)) > 1.001 * I_MAX
    miss = np.hypot(
        (run.p - run.setpoint[0]).numpy() / S_BASE, (run.v2 - run.setpoint[1]).numpy() / E**2
    )
    assert 0 < above.mean() < 1
    assert run.time_above_limit == pytest.approx(above.sum() * 1e-4, abs=2e-4)
    assert run.settling_time == pytest.approx(run.t[miss > 0.02].max().item() - 0.004, abs=1e-4)
    assert di.simulate(inverter, di.PV2Droop(), step, 0.006, engine=engine).settling_time == np.inf


@pytest.mark.parametrize("engine", ENGINES)
def test_batch_shapes_broadcast(engine):
    inverter = di.Inverter(np.array([0.6, 0.8]).reshape(2, 1, 1), L, E, I_MAX)
    step = di.Step(
        "PQ", (800, 0), (tensor([[900], [1000], [1100]]), 0), at=np.array([0, 1e-3, 2e-3, 5e-3])
    )
    run = di.simulate(inverter, di.VoltageFeedback(300), step, 0.004, engine=engine)
    assert (run.current.shape, run.p.shape, run.ok.shape) == (
        (2, 3, 4, 41, 2),
        (2, 3, 4, 41),
        (2, 3, 4),
    )
    for i, at in enumerate(step.at):
        assert (
            np.abs(as_complex(run.current[1, 2, i]) - closed_form(run.t.numpy(), 300, at)).max()
            < 1e-6
        )


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("rtol", [None, 1e-6])
def test_an_empty_batch_gives_empty_results(inverter, engine, rtol):
    after = torch.zeros(0, 3, 2, requires_grad=True)
    with torch.enable_grad():
        step = di.Step("PQ", (0, 0), after, at=torch.zeros(0, 3))
        run = di.simulate(inverter, di.PQDroop(), step, 0.001, engine=engine, rtol=rtol)
        run.tracking_error.sum().backward()
    assert (run.current.shape, run.ok.shape, after.grad.shape) == ((0, 3, 11, 2), (0, 3), (0, 3, 2))


@pytest.mark.parametrize("rtol", [None, 1e-6])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_result_depends_on_neither_its_neighbours_nor_the_threads(rtol, dtype):
    resistance, at, jump = torch.rand(3, 70, dtype=dtype)

    def run(part, threads):
        before = torch.get_num_threads()
        torch.set_num_threads(threads)
        inverter = di.Inverter(0.4 + resistance[part], L, E, I_MAX)
        grid = di.Grid.phase_jump(100 * jump[part], 0.03)  # both sides of the short sine's range
        result = di.simulate(
            inverter,
            di.PQDroop(),
            di.Step(**PQ_STEP, at=0.05 * at[part]),
            0.2,
            save_every=300,
            rtol=rtol,
            grid=grid,
        )
        torch.set_num_threads(before)
        return result

    whole = run(slice(None), 2)
    for part in (slice(3, 4), slice(17, 60)):
        alone = run(part, 1)
        for name in (
            "current",
            "tracking_error",
            "peak_current",
            "time_above_limit",
            "settling_time",
        ):
            assert torch.equal(getattr(alone, name), getattr(whole, name)[part]), name


def test_a_raw_setpoint_with_no_steady_state_is_flagged(inverter):
    step = di.Step("PQ", [[0, 0], [-1e6, 0], [0, 0]], [[-1e6, 0], [0, 0], [1500, 0]], project=False)
    for engine in ENGINES:
        run = di.simulate(inverter, di.PQDroop(), step, 0.002, engine=engine)
        assert run.status.tolist() == [di.Status.NO_STEADY_STATE] * 2 + [di.Status.OK]
        assert run.peak_current[:2].isinf().all()
        nowhere = di.Step("PV2", (1e6, 14400), (0, 14400), project=False)
        run = di.simulate(inverter, di.PV2Droop(), nowhere, 0.002, engine=engine)
        assert run.status == di.Status.NO_STEADY_STATE
        assert run.p.isnan().all()


def test_data_sheets_and_percentages():
    inverter = di.Inverter.from_datasheet(
        rating=1e5, line_voltage=400, r_pu=0.01, x_pu=0.15, frequency=50
    )
    assert (inverter.E, inverter.i_max) == pytest.approx((230.940, 144.338), abs=1e-3)
    assert pytest.approx((0.016, 0.24 / (100 * np.pi))) == (inverter.R, inverter.L)
    droop = di.PQDroop.from_percent(inverter, frequency_droop=2, voltage_droop=5)
    assert droop.m_p * 1e5 / (2 * np.pi) == pytest.approx(1.0)  # hertz
    assert droop.m_q * 1e5 == pytest.approx(0.05 * inverter.E)
    assert di.PV2Droop.from_percent(inverter, 2, m_v2=7).m_p == droop.m_p
