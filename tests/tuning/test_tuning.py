import json

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import diffinv as di
from tests.circuit import I_MAX, E, L, tensor

DROOP = {"m_p": (2.6e-4, 2.6e-2), "m_v2": (0.5, 50)}
FLEET = di.Inverter(np.linspace(0.6, 1.0, 6), np.linspace(2e-3, 1e-3, 6), E, I_MAX)


@pytest.mark.parametrize("start", [(2.6e-3, 5), (2.6e-2, 0.5), (2.6e-4, 50), (1.0, 1e-3)])
def test_it_finds_the_best_droop_from_anywhere(inverter, step, start):
    controller = di.PV2Droop(*start)
    tuned = di.tune(inverter, controller, step, peak_limit=1.01, bounds=DROOP)
    assert tuned.feasible
    assert tuned.run.peak_current <= 1.01
    assert tuned.controller.m_p.item() == pytest.approx(1.572e-3, rel=2e-3)
    assert 49.99 < tuned.controller.m_v2 <= 50
    assert tuned.run.tracking_error == pytest.approx(2.887e-3, rel=2e-3)
    assert (controller.m_p, controller.m_v2) == start
    assert tuned.controller.omega_c == controller.omega_c
    assert {len(values) for values in tuned.history.values()} == {len(tuned.history["m_p"])}


@pytest.mark.parametrize(
    ("start", "limit", "best"), [(10, 1.01, 827.2), (5e4, 1.01, 827.2), (10, 1.0, 509.6)]
)
def test_it_finds_the_best_k_v_even_from_a_gain_that_diverges(inverter, step, start, limit, best):
    tuned = di.tune(
        inverter, di.VoltageFeedback(start), step, peak_limit=limit, bounds={"k_v": (1, 1e5)}
    )
    assert tuned.feasible
    assert tuned.controller.k_v.item() == pytest.approx(best, rel=5e-3)


def test_float32_and_default_bounds(inverter):
    step = di.Step("PV2", (200, 14400), torch.tensor([850.0, 14400.0]))
    tuned = di.tune(inverter, di.PV2Droop(), step, peak_limit=1.01)
    assert tuned.feasible
    assert tuned.run.peak_current.dtype == torch.float32
    assert tuned.controller.m_p.item() == pytest.approx(1.572e-3, rel=0.02)


@pytest.mark.parametrize("minibatches", [False, True])
def test_a_step_that_diverges_is_backed_out_of(inverter, step, minibatches):
    failed = []

    def loss(run):  # it falls as k_v rises, until the integration turns unstable
        failed.append(not run.ok)
        return run.tracking_error

    batches = [di.Scenarios(inverter, step)] if minibatches else None
    options = {"loss": loss, "batches": batches}
    tuned = di.tune(
        inverter, di.VoltageFeedback(2e4), step, 0.05, None, {"k_v": (1, 1e7)}, **options
    )
    assert any(failed)
    assert tuned.feasible
    assert 2.7e4 < tuned.controller.k_v < 2.9e4  # the rule is stable up to k_v·dt = 2.785
    assert np.isfinite(tuned.history["loss"]).all()


def test_an_unreachable_limit_is_reported(inverter, step):
    tuned = di.tune(inverter, di.PV2Droop(), step, peak_limit=0.9, bounds=DROOP)
    assert not tuned.feasible
    assert "1 of 1 scenarios pass the peak limit" in tuned.message
    assert tuned.run.peak_current < 1.001


def test_gains_for_each_inverter_are_those_of_tuning_each_alone(step):
    shared = di.tune(FLEET, di.PV2Droop(), step, 0.3, bounds=DROOP)
    each = di.tune(FLEET, di.PV2Droop(np.full(6, 2.6e-3), np.full(6, 5.0)), step, 0.3, bounds=DROOP)
    mixed = di.tune(FLEET, di.PV2Droop(np.full(6, 2.6e-3)), step, 0.3, bounds=DROOP)
    alone = di.tune(
        di.Inverter(FLEET.R[4], FLEET.L[4], E, I_MAX), di.PV2Droop(), step, 0.3, bounds=DROOP
    )
    assert [t.feasible for t in (shared, each, mixed)] == [True] * 3
    assert each.controller.m_p[4].item() == pytest.approx(alone.controller.m_p.item(), rel=1e-3)
    assert shared.controller.m_p.item() == pytest.approx(each.controller.m_p.min().item(), rel=1e-3)
    torch.testing.assert_close(mixed.run.tracking_error, each.run.tracking_error, rtol=0.03, atol=0)


def test_a_gain_for_each_row_holds_the_limit_over_its_columns():
    inverter = di.Inverter(np.array([[0.5], [0.9]]), L, E, I_MAX)
    step = di.Step("PQ", (0, 0), [[1500, 0], [0, 1500], [900, 900]])
    tuned = di.tune(
        inverter, di.VoltageFeedback(np.full((2, 1), 10.0)), step, 0.1, bounds={"k_v": (1, 1e4)}
    )
    assert tuned.run.peak_current.amax(1).tolist() == pytest.approx([1.001, 1.001], abs=1e-4)


def test_a_scenario_that_can_never_run_does_not_spoil_the_rest(inverter):
    def tuned(after):
        step = di.Step("PQ", (0, 0), after, project=False)
        return di.tune(inverter, di.VoltageFeedback(), step, 0.1, bounds={"k_v": (1, 1e4)})

    spoilt, clean = tuned([[1200, 0], [-1e6, 0]]), tuned([[1200, 0]])
    assert not spoilt.feasible
    assert "1 of 2 fail to run" in spoilt.message
    assert spoilt.controller.k_v.item() == pytest.approx(clean.controller.k_v.item())


def test_a_users_loss_and_the_risk_measures(inverter):
    # P at 10 ms as a share of its step rises with k_v; three scenarios want three shares.
    step, wanted = di.Step("PQ", (0, 0), [[500, 0]] * 3), tensor([0.3, 0.4, 0.8])

    def share(risk, reduce=lambda x: x):
        tuned = di.tune(
            inverter,
            di.VoltageFeedback(),
            step,
            0.01,
            bounds={"k_v": (1, 1e3)},
            risk=risk,
            loss=lambda run: reduce((run.p[..., -1] / 500 - wanted) ** 2),
        )
        return tuned.run.p[0, -1].item() / 500

    found = [share("mean"), share("mean", torch.sum), share("worst"), share(2 / 3)]
    assert found == pytest.approx([0.5, 0.5, 0.55, 0.55], abs=2e-3)


def test_it_holds_a_stability_margin(inverter):
    step, bounds = di.Step("PV2", (200, 14400), (300, 14400)), {"m_p": (1e-3, 1.0)}
    options = {"t_end": 0.003, "bounds": bounds}  # too short to see what a high gain does
    greedy = di.tune(inverter, di.PV2Droop(m_v2=50), step, **options)
    held = di.tune(inverter, di.PV2Droop(m_v2=50), step, stability_margin=20, **options)
    assert di.small_signal(inverter, greedy.controller, step).margin < 0
    assert held.feasible
    assert 20 <= di.small_signal(inverter, held.controller, step).margin < 20.1


def test_gains_inside_wrappers_under_grid_events(inverter):
    controller = di.VirtualImpedance(di.PQDroop(), k=0.3)
    step, grid = di.Step("PQ", (600, 0), (600, 0)), di.Grid.sag(0.5, 0.01, 0.03)
    tuned = di.tune(
        inverter, controller, step, 0.1, bounds={"k": (0.1, 5), "m_p": (1e-4, 1e-2)}, grid=grid
    )
    assert tuned.history["peak"][0] > 1.1
    assert tuned.feasible
    assert tuned.controller.inner.m_p != controller.inner.m_p


def draw():
    power = 600 + 900 * torch.rand(8, dtype=torch.float64)
    return di.Scenarios(di.Inverter(0.8, L, E, I_MAX), di.Step("PQ", (0, 0), (power, 0)))


@pytest.mark.parametrize("kind", ["trust region", "descent"])
def test_resuming_continues_exactly(step, kind):
    minibatches = [di.Scenarios(di.Inverter(r, L, E, I_MAX), step) for r in (0.6, 0.8, 1.0)]
    options = {
        "bounds": DROOP,
        "max_iterations": 12,
        "batches": minibatches if kind == "descent" else None,
    }
    states = []
    whole = di.tune(
        FLEET,
        di.PV2Droop(),
        step,
        0.1,
        callback=lambda p: states.append(json.dumps(p.state)),
        **options,
    )
    resumed = di.tune(FLEET, di.PV2Droop(), step, 0.1, resume=json.loads(states[2]), **options)
    assert len(states) == len(whole.history["loss"]) > 3
    assert resumed.history == whole.history
    assert resumed.controller.m_p == whole.controller.m_p


def test_a_network_trains_on_minibatches_and_is_safe_throughout():
    controller, validation = di.SafetyFilter(di.NeuralResidual(di.PQDroop(), hidden=(4,))), draw()
    logged = []
    tuned = di.tune(
        validation.inverter,
        controller,
        validation.step,
        0.05,
        1.001,
        batches=draw,
        validation=validation,
        risk="cvar",
        max_iterations=40,
        callback=lambda progress: logged.append(progress.metrics),
    )
    assert tuned.feasible
    assert max(tuned.history["peak"]) <= 1.001
    assert logged[-1]["validation_loss"] < 0.7 * logged[0]["validation_loss"]
    assert not controller.inner.net[-1].weight.any()
    assert tuned.controller.inner.inner.m_p == controller.inner.inner.m_p


def from_resistances(resistances):
    step = di.Step("PV2", (200, 14400), (850, 14400))
    return di.Scenarios(di.Inverter(tensor(resistances), L, E, I_MAX), step)


def test_a_gain_schedule_trains_from_a_data_loader_and_serves_unseen_inverters():
    train, unseen = (
        from_resistances(np.linspace(0.4, 1.6, 16).tolist()),
        from_resistances([0.55, 1.0, 1.45]),
    )
    loader = DataLoader(
        train.inverter.R.tolist(), batch_size=8, shuffle=True, collate_fn=from_resistances
    )
    schedule = di.GainSchedule(di.PV2Droop(5e-4, 50), train.inverter, {"m_p": DROOP["m_p"]})
    tuned = di.tune(train.inverter, schedule, train.step, 0.2, 1.01, batches=loader)
    each = di.PV2Droop(np.full(3, 5e-4), 50)
    best = di.tune(unseen.inverter, each, unseen.step, 0.2, 1.01, bounds={"m_p": DROOP["m_p"]}).run
    ours = di.simulate(unseen.inverter, tuned.controller, unseen.step, 0.2)
    assert tuned.feasible
    assert ours.peak_current.max() < 1.012
    assert ours.tracking_error.mean() < 1.06 * best.tracking_error.mean()


def test_a_plain_optimiser_loop(inverter, step):
    controller = di.VoltageFeedback()
    optimiser = torch.optim.Adam(controller.parameters(), lr=5.0)
    losses = []
    for _ in range(20):
        optimiser.zero_grad()
        losses.append(di.simulate(inverter, controller, step, 0.2, save_every=None).tracking_error)
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.4 * losses[0]


def test_an_empty_batch(inverter):
    tuned = di.tune(inverter, di.PQDroop(), di.Step("PQ", (0, 0), torch.zeros(0, 2)))
    assert tuned.feasible
    assert tuned.run.ok.shape == (0,)
