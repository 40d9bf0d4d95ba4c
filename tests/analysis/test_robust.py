import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import diffinv as di

BOX = {"R": (0.7, 0.9), "L": (1.3e-3, 1.7e-3), "E": (119.8, 120.2)}
TARGET = (1500.0, 300.0)


@settings(max_examples=10)
@given(st.floats(0, 0.9), st.floats(0.5, 1), st.floats(-math.pi, math.pi))
def test_voltage_feedback_has_a_closed_form(doubt, shrink, angle):
    """V is fixed, so an impedance that is smaller by some factor raises the current by it."""
    inverter = di.Inverter(0.8, 1.5e-3, 120.0, 10 / 3)
    ends = {name: (shrink * x, (1 + doubt) * x) for name, x in (("R", 0.8), ("L", 1.5e-3))}
    target = (3000 * math.cos(angle), 3000 * math.sin(angle))
    best = di.robust_setpoint(inverter, di.VoltageFeedback(), target, intervals=ends)
    expected = di.project(di.Inverter(0.8, 1.5e-3, 120.0, shrink * 10 / 3), target).setpoint
    assert best.safe
    assert best.nominal_worst_current.item() == pytest.approx(1 / shrink)
    torch.testing.assert_close(best.setpoint, expected, rtol=0, atol=1e-3)
    assert best.power_cost.item() == pytest.approx(
        float(best.nominal[0].abs() - expected[0].abs()), abs=1e-3
    )


@pytest.mark.parametrize(
    ("controller", "mode", "target"),
    [
        (di.VoltageFeedback, "QV2", (-900.0, 14900.0)),
        (di.PQDroop, "PQ", TARGET),
        (di.PV2Droop, "PV2", (850.0, 14400.0)),
    ],
)
def test_fresh_draws_are_safe_in_simulation_and_the_worst_is_on_the_limit(
    inverter, controller, mode, target
):
    best = di.robust_setpoint(inverter, controller(), target, mode, intervals=BOX)
    shares = torch.rand(3, 400, dtype=torch.float64)
    shares[:, 300:] = shares[:, 300:].round()
    draws = {k: a + (b - a) * x for (k, (a, b)), x in zip(BOX.items(), shares, strict=True)}
    start = (0.0, 0.0 if mode == "PQ" else 14400.0)
    step = di.Step(mode, start, torch.stack([best.nominal, best.setpoint])[:, None])
    plant = di.Inverter(**draws, i_max=10 / 3)
    run = di.simulate(inverter, controller(), step, 6.0, save_every=None, rtol=1e-9, plant=plant)
    nominal, robust = run.final_current.detach().amax(-1).tolist()
    assert nominal > 1.01
    assert nominal == pytest.approx(best.nominal_worst_current.item(), abs=1e-5)
    assert robust == pytest.approx(1, abs=1e-5)


def test_an_lcl_filters_own_fields_may_be_uncertain():
    lcl = di.LCLInverter(0.4, 1.5e-3, 1e-6, 0.9, 2e-3, 120.0, 10 / 3)
    best = di.robust_setpoint(lcl, di.PQDroop(), TARGET, intervals={"L_g": (1e-3, 3e-3)})
    assert 1 < best.nominal_worst_current < 1.01
    assert best.worst_current.item() == pytest.approx(1, abs=1e-8)


def test_what_is_safe_already_costs_nothing(inverter):
    for controller, target in ((di.PQDroop(), (300.0, 0.0)), (di.GridFollowing(), TARGET)):
        best = di.robust_setpoint(inverter, controller, target, intervals=BOX)
        assert best.safe
        assert torch.equal(best.setpoint, di.project(inverter, target).setpoint)
        assert best.power_cost == 0


def test_a_hopeless_scenario_is_flagged_and_spoils_no_other(inverter):
    doubt = torch.tensor([0.2, 10.0], dtype=torch.float64)
    ends = {"E": (120 - doubt, 120 + doubt)}
    best = di.robust_setpoint(inverter, di.VoltageFeedback(), TARGET, intervals=ends)
    alone = di.robust_setpoint(inverter, di.VoltageFeedback(), TARGET, intervals={"E": BOX["E"]})
    assert best.safe.tolist() == [True, False]
    assert best.worst_current[1] > 3
    torch.testing.assert_close(best.setpoint[0], alone.setpoint)


def test_samples_lead_and_broadcast_with_the_batch(inverter):
    shrink = torch.tensor([0.9, 1.1, 0.8])
    targets = torch.tensor([TARGET, (0.0, -2000.0), (100.0, 0.0)])
    samples = {"R": 0.8 * shrink, "L": 1.5e-3 * shrink}
    best = di.robust_setpoint(inverter, di.VoltageFeedback(), targets, samples=samples)
    assert best.derating.dtype == torch.float32
    assert best.derating.tolist() == pytest.approx([0.8, 0.8, 1.0], abs=1e-3)
    assert di.robust_setpoint(inverter, di.PQDroop(), targets[:0], samples=samples).safe.shape == (
        0,
    )


def test_gradient_follows_the_limit(inverter):
    def cost(low, m_q):
        ends = {"E": (low, 120.1), "R": BOX["R"]}
        return di.robust_setpoint(
            inverter, di.PQDroop(m_q=m_q / 1e3), TARGET, intervals=ends
        ).power_cost

    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (119.5, 5.0)]
    assert torch.autograd.gradcheck(cost, inputs, eps=1e-3, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("doubt", "message"),
    [
        ({}, "Give one of intervals"),
        ({"intervals": BOX, "samples": {"R": [0.8]}}, "Give one of intervals"),
        ({"intervals": {"r": (0.7, 0.9)}}, "Did you mean 'R'"),
        ({"intervals": {"R": 0.1}}, r"must be \(low, high\)"),
        ({"intervals": {"R": (0.9, [1.0, 0.7])}}, "0.7 at batch index 1 is lower"),
        ({"intervals": {"L": (0.0, 1e-3)}}, r"L \(low\) must be positive"),
        ({"samples": {"R": [0.8, 0.9], "E": [120.0]}}, "for one S"),
        ({"samples": {"E": [120.0, math.nan]}}, "must be finite"),
    ],
)
def test_bad_input(inverter, doubt, message):
    with pytest.raises(ValueError, match=message):
        di.robust_setpoint(inverter, di.PQDroop(), TARGET, **doubt)
