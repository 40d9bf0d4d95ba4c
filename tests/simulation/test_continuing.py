"""States in the result, a starting state, and a running cost."""

import pickle

import numpy as np
import pytest
import torch

import diffinv as di
from tests import real
from tests.circuit import ENGINES, I_MAX, OMEGA, Z, as_complex, relative, tensor

SCHEDULE = di.Schedule("PQ", [(0.2e6, 0), (0.6e6, 0), (0.4e6, 0.1e6)], [0.001, 0.003])


@pytest.mark.parametrize("engine", ENGINES)
def test_runs_that_continue_each_other_equal_one_run(engine):
    m_p, depth = tensor([3e-6, 6e-6], grad=True), tensor([0.5, 0.8], grad=True)
    firmware = di.Firmware(di.PQDroop(m_p, 2e-5, 100.0), 1.25e-4, v_max=1.3 * real.E)
    grid = di.Grid.sag(depth, np.array([0.0004, 0.00215]), 0.002, "C")

    def run(t_end, start=None):
        return di.simulate(
            real.l_filter(), firmware, SCHEDULE, t_end, engine=engine, grid=grid, start=start
        )

    whole, parts = run(0.005), [run(0.0012)]
    for t_end in (0.003, 0.005):
        parts.append(run(t_end, parts[-1].state))
        assert relative(parts[-1].p[:, 0], parts[-2].p[:, -1]) < 1e-12
    for name in ("current", "terminal_voltage", "phase_currents"):
        assert relative(getattr(parts[-1], name), getattr(whole, name)[:, 30:]) < 1e-9
    total = sum(part.tracking_error for part in parts)
    assert relative(total, whole.tracking_error) < 1e-9
    ours, theirs = (
        torch.autograd.grad(x.sum(), [m_p, depth]) for x in (total, whole.tracking_error)
    )
    assert max(map(relative, ours, theirs)) < 1e-7


def test_a_detached_state_cuts_the_gradient(inverter, step):
    first = di.simulate(inverter, di.PV2Droop(), step, 0.01)
    with pytest.raises(ValueError, match="later than the start's time"):
        di.simulate(inverter, di.PV2Droop(), step, 0.01, start=first.state)
    state = pickle.loads(pickle.dumps(first.state.detach()))
    second = di.simulate(inverter, di.PV2Droop().requires_grad_(False), step, start=state)
    assert first.state["delta"].requires_grad
    assert not second.tracking_error.requires_grad
    assert (second.t[0], second.t[-1]) == (0.01, 1.01)


@pytest.mark.parametrize("engine", ENGINES)
def test_states_and_costs_follow_the_closed_form(inverter, engine):
    """From a current of its own under a steady voltage, I = I₀·exp(−Z·t/L)."""
    first, weight = (
        tensor([1.0, -2.0], grad=True),
        torch.nn.Linear(1, 1, False, dtype=torch.float64),
    )

    class Cost(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.weight = weight

        def forward(self, signals):
            heat = signals.current.abs2()
            return {"heat": heat, "big": 1e20 * self.weight(heat[:, None])[:, 0], "t": signals.t}

    rest = di.Step("PQ", (0, 0), (0, 0))
    options = {"start": {"current.d": first}, "cost": Cost(), "save_states": True}
    run = di.simulate(inverter, di.VoltageFeedback(), rest, 0.002, 2e-5, 10, engine, **options)
    pole = Z * OMEGA / Z.imag
    expected = first.detach().numpy()[:, None] * np.exp(-pole * run.t.numpy())
    assert np.abs(as_complex(run.current) - expected).max() < 1e-8 * I_MAX
    assert torch.equal(run.states["current.q"], run.current[..., 1])
    assert torch.equal(run.states["d"][:, -1], run.state["d"])
    heat = first**2 * (1 - np.exp(-2 * pole.real * 0.002)) / (2 * pole.real)
    assert relative(run.cost["heat"], heat) < 1e-8
    assert run.cost["t"].tolist() == pytest.approx([0.002**2 / 2] * 2)
    found = torch.autograd.grad(run.cost["big"].sum(), [first, weight.weight])
    expected = torch.autograd.grad(1e20 * weight(heat[:, None]).sum(), [first, weight.weight])
    assert max(map(relative, found, expected)) < 1e-8


@pytest.mark.usefixtures("no_grad")
def test_a_cost_changes_no_step_and_a_failed_start_spoils_no_other(inverter, step):
    def run(t_end=0.5, **options):
        start = {"delta": tensor([0.0, float("nan"), -2.0])}
        return di.simulate(inverter, di.PV2Droop(), step, t_end, rtol=1e-6, start=start, **options)

    plain, costed = run(), run(cost=lambda s: s.error[0] ** 2 + s.error[1] ** 2)
    assert torch.equal(plain.peak_current, costed.peak_current)
    assert costed.cost.tolist() == pytest.approx(plain.tracking_error.tolist(), rel=1e-12)
    assert costed.ok.tolist() == [True, False, True]
    assert costed.state["delta"].isnan().tolist() == [False, True, False]
    assert (plain.cost, plain.pole_slips.tolist()) == (None, [0, 0, 1])
    assert not run(0.001).pole_slips.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": {"delt": 0.1}}, "Did you mean 'delta'"),
        ({"start": di.State({"delta": tensor(0.1)})}, "start lacks current.d"),
        ({"start": torch.zeros(5)}, "must be a diffinv.State"),
        ({"cost": 3}, "function of the signals"),
        ({"cost": lambda s: s.current}, "one value for each scenario"),
    ],
)
def test_bad_input_is_refused(inverter, step, options, message):
    with pytest.raises(ValueError, match=message):
        di.simulate(inverter, di.PV2Droop(), step, 0.01, **options)


def test_unsaved_states_say_how_to_get_them(inverter, step):
    with pytest.raises(AttributeError, match="save_states=True"):
        _ = di.simulate(inverter, di.PV2Droop(), step, 0.01).states
