"""Each requirement against the samples of its run, and each margin against finite differences."""

import copy
import math

import numpy as np
import pytest
import torch

import diffinv as di
from diffinv.simulation.verdict import Measures, judge
from tests.real import I_MAX, RATING, E, droop, l_filter, lcl_filter

HOLD = di.Step("PQ", (0.5 * RATING, 0), (0.5 * RATING, 0))
ALL = di.Requirements(
    peak_current=3, overload_time=0.2, overload_current=1.2, recovery_time=0.05, reactive_support=2
)


def fault(voltage, kind="A", duration=0.12):
    sag = di.Grid.sag(voltage, 0.02, duration, np.broadcast_to(kind, np.shape(voltage)))
    return sag + di.Grid.phase_jump(10, 0.02)


def judged(controller, grid, t_end=0.3, requirements=ALL, **options):
    options = {"grid": grid, "requirements": requirements, "smooth_margins": True} | options
    return di.simulate(l_filter(), controller, HOLD, t_end, **options)


def test_the_measures_are_those_of_the_samples(no_grad):
    run = judged(droop(), fault([0.6, 0.5, 0.9], ["A", "C", "A"]))
    got, t = run.measures, run.t
    over = run.current.norm(dim=-1) > 1.2 * I_MAX
    np.testing.assert_allclose(got.overload_time, over.sum(-1) * 1e-4, atol=4e-4)
    assert got.overload_time[0] > 0.02
    # The relay's sequences lag by a cycle, so these samples are fitted to 0.06 to 0.14 s.
    positive, cycles = run.terminal.positive, [800, 1000, 1200, 1400]
    voltage, current = (
        x[:, cycles].mean(1).numpy() @ [1, 1j] for x in (positive.voltage, positive.current)
    )
    lagging = (voltage * current.conj()).imag / abs(voltage) / I_MAX
    np.testing.assert_allclose(got.reactive_current[:2], lagging[:2], atol=2e-3)
    np.testing.assert_allclose(got.sag_voltage[:2], abs(voltage[:2]) / E, atol=1e-3)
    np.testing.assert_allclose(got.sag_time, [0.08, 0.08, 0], atol=1e-4)
    np.testing.assert_allclose(got.final_voltage, run.voltage[:, -1].norm(dim=-1) / E)
    np.testing.assert_allclose(got.calm_time, 0.16)
    angle = (torch.view_as_complex(run.voltage).angle() - (t > 0.02) * math.radians(10)).abs()
    assert (got.swing < angle.amax(-1)).all()
    assert (got.swing > 0.5 * angle.amax(-1)).all()
    miss = torch.hypot(run.p - 0.5 * RATING, run.q)[:, t >= 0.19].amax(-1) / RATING
    assert (got.late_error < miss).all()
    assert (got.late_error > 0.3 * miss).all()


@pytest.mark.parametrize("make", [l_filter, lcl_filter])
def test_with_no_requirements_the_samples_serve_or_else_it_is_undecided(no_grad, make):
    def run(**options):
        return di.simulate(make(), droop(), HOLD, 0.2, 5e-5, grid=fault([0.5, 0.9], "C"), **options)

    exact = run(requirements=di.Requirements(), save_every=None, engine="fused")
    np.testing.assert_allclose(
        run().measures.reactive_current, exact.measures.reactive_current, atol=2e-3
    )
    assert not exact.verdict.undecided["reactive support"].any()
    assert run(save_every=None).verdict.undecided["reactive support"].tolist() == [True, False]


def test_every_margin_has_the_gradient_of_finite_differences():
    def margins(m_p):
        controller = di.PQDroop(m_p=m_p, m_q=droop().m_q.detach(), omega_c=100)
        return judged(controller, fault([0.6])).verdict.margins

    m_p = droop().m_p.detach().clone().requires_grad_()
    found = margins(m_p)
    assert list(found) == list(ALL.described())
    for name, margin in found.items():
        h = 0.2 if name == "overload time" else 1e-5  # that one counts steps
        slope = (margins(m_p * (1 + h))[name] - margins(m_p * (1 - h))[name]).item() / (2 * h)
        [gradient] = torch.autograd.grad(margin, m_p, retain_graph=True)
        assert slope != 0
        assert (gradient * m_p).item() == pytest.approx(slope, rel=0.5 if h > 0.1 else 1e-3), name


def test_the_engines_and_adaptive_steps_agree(no_grad):
    def measures(**options):
        run = judged(
            droop(), fault([0.6], duration=0.05), 0.08, dt=2e-4, save_every=None, **options
        )
        return {name: x.item() for name, x in run.measures._asdict().items() if x is not None}

    fused = measures()
    assert measures(engine="torchdiffeq") == pytest.approx(fused, rel=1e-7)
    adaptive = measures(rtol=1e-6)
    assert adaptive["overload_time"] == pytest.approx(fused["overload_time"], abs=5e-4)
    assert adaptive["reactive_current"] == pytest.approx(fused["reactive_current"], rel=0.05)


def test_a_failed_scenario_spoils_neither_verdicts_nor_gradients():
    m_q = droop().m_q.detach().clone().requires_grad_()
    controller = di.PQDroop(m_p=droop().m_p.detach(), m_q=m_q * torch.tensor([1, 3e3]), omega_c=100)
    verdict = judged(controller, fault([0.6, 0.6])).verdict
    assert verdict.labels()[1] == "failed: simulation"
    assert all(margin[1] == -math.inf for margin in verdict.margins.values())
    sum(margin[0] for margin in verdict.margins.values()).backward()
    assert m_q.grad.isfinite()
    assert m_q.grad != 0


def test_a_lost_synchronism_is_named(no_grad):
    verdict = judged(
        droop(),
        fault([0.0, 0.95], duration=[7.5, 0.1]),
        7.0,
        di.Requirements.only(synchronism=True, overload_time=9),
        save_every=None,
    ).verdict
    assert verdict.labels().tolist() == ["failed: synchronism", "passed"]
    assert str(verdict).startswith("1 of 2 failed: synchronism (1)")
    assert not verdict


def test_recovery_is_judged_only_once_it_is_due_on_a_calm_grid(no_grad):
    grid = fault([0.6, 0.6, 0.6], duration=[0.12, 0.27, 1.0])
    verdict = judged(droop(), grid).verdict
    assert verdict.broken["recovery"].tolist() == [True, False, False]
    assert verdict.undecided["recovery"].tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("changes", "label"),
    [
        ({}, "passed"),
        ({"peak_current": 1.002}, "failed: peak current"),
        ({"pole_slips": 1, "final_voltage": 14.7}, "failed: synchronism, voltage"),
        ({"final_voltage": 0.4}, "failed: voltage"),
        ({"final_voltage": 0.4, "final_source": 0.5}, "passed (voltage undecided)"),
        ({"final_voltage": 1.5, "final_source": 0.5}, "failed: voltage"),
        ({"final_voltage": math.nan}, "failed: voltage"),
        ({"recovery_time": math.inf}, "failed: recovery"),
        ({"recovery_time": math.inf, "calm_time": 1}, "passed (recovery undecided)"),
        ({"reactive_current": -0.1}, "failed: reactive support"),
    ],
)
def test_each_broken_requirement_is_named(changes, label):
    sound = {"peak_current": 1.001, "pole_slips": 0, "tracking_error": 0, "final_voltage": 1}
    sound |= {
        "recovery_time": 1,
        "calm_time": 3,
        "sag_time": 1,
        "sag_voltage": 0.5,
        "reactive_current": 0,
    }
    values = {name: torch.tensor(x, dtype=torch.float64) for name, x in (sound | changes).items()}
    assert str(judge(di.Requirements(), Measures(torch.tensor(True), **values))) == label


@pytest.mark.parametrize("shape", [(), (0,), (2, 3)])
def test_a_verdict_has_the_shape_of_its_batch_and_outlives_a_copy(no_grad, inverter, shape):
    step = di.Step("PQ", (200, 0), (np.full(shape, 300.0), 0))
    for grid in (None, di.Grid.sag(np.full(shape, 0.8), 0.001)):
        run = copy.deepcopy(di.simulate(inverter, di.VoltageFeedback(10.0), step, 0.05, grid=grid))
        assert run.verdict.passed.shape == run.verdict.labels().shape == shape


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"peak_current": -1}, "peak_current must be positive"),
        ({"voltage_band_pu": (1.1, 0.9)}, r"\(low, high\)"),
        ({"voltage_band_pu": (360, 440)}, "not in volts"),
        ({"synchronism": "yes"}, "True or False"),
        ({"recovery_time": math.nan}, "recovery_time"),
    ],
)
def test_bad_requirements_are_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        di.Requirements(**changes)


def test_a_step_holds_its_band_and_warns_without_one(no_grad):
    inverter, target = l_filter(scr=1.5), (0.9 * RATING, -0.1 * RATING)
    controller = di.VoltageFeedback(10.0)
    with pytest.warns(di.SetpointWarning, match="fold|far from nominal") as caught:
        di.simulate(inverter, controller, di.Step("PQ", target, target), 0.01)
    assert caught[0].filename == __file__
    step = di.Step("PQ", (0, 0), target, voltage_band_pu=(0.95, 1.05))
    best = di.project(inverter, target, voltage_band_pu=(0.95, 1.05))
    run = di.simulate(inverter, controller, step, 3.0, save_every=None)
    np.testing.assert_allclose(run.setpoint, best.setpoint)
    assert run.measures.final_voltage.item() == pytest.approx(0.95, abs=1e-3)
    banded = di.Step("PQ", (0, 0), best.setpoint)
    for function in (
        lambda s: di.max_safe_k_v(inverter, s),
        lambda s: di.small_signal(inverter, droop(), s).margin,
    ):
        np.testing.assert_allclose(function(step), function(banded), rtol=1e-5)
