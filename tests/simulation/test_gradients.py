"""Gradients against finite differences, and the two engines against each other."""

import numpy as np
import pytest
import torch

import diffinv as di
from tests.circuit import ENGINES, I_MAX, S_BASE, E, L, relative, tensor

CONTROLLERS = {
    "voltage feedback": ("QV2", lambda: di.VoltageFeedback(400)),
    "PQ droop": ("PQ", di.PQDroop),
    "PV2 droop": ("PV2", di.PV2Droop),
    "machine": ("PQ", di.VirtualSynchronousMachine),
    "oscillator": ("PV2", di.DVOC),
    "follower": ("PQ", di.GridFollowing),
    "online": ("PV2", lambda: di.OnlineGradient(period=0.0025)),
    "filter": ("PQ", lambda: di.SafetyFilter(di.PQDroop())),
    "filter with a ceiling": ("PQ", lambda: di.SafetyFilter(di.DVOC(), v_max=121.0, margin=0.1)),
    "virtual impedance": ("PQ", lambda: di.VirtualImpedance(di.PQDroop(), k=0.2)),
    "network": ("PQ", lambda: di.SafetyFilter(di.NeuralResidual(di.PQDroop(), hidden=(4,)))),
}
TARGETS = {
    "PQ": [[900, 100], [1500, 300]],
    "PV2": [[500, 14450], [850, 14400]],
    "QV2": [[-500, 14400], [-1500, 14300]],
}
STARTS = {"PQ": (800, 0), "PV2": (200, 14400), "QV2": (0, 14400)}


def outputs(run):
    per_unit = [run.current / I_MAX, run.voltage / E, run.p / S_BASE, run.q / S_BASE, run.v2 / E**2]
    return [*per_unit, run.peak_current, run.final_current, 100 * run.tracking_error]


def randomised(controller):
    for name, parameter in controller.named_parameters():
        parameter.requires_grad_()
        if "net" in name:
            torch.nn.init.normal_(parameter, std=0.3)
    return controller


@pytest.mark.parametrize("name", CONTROLLERS)
def test_the_engines_agree_to_round_off(name):
    mode, make = CONTROLLERS[name]
    controller = randomised(make())
    fields = [tensor(x, grad=True) for x in ([0.8, 0.6], L, E, I_MAX, 60.0)]
    after, at, depth = (tensor(x, grad=True) for x in (TARGETS[mode], [0, 0.00113], [0.85, 0.97]))
    inputs = [*fields, after, at, depth, *controller.parameters()]
    step = di.Step(mode, STARTS[mode], after, at)
    grid = di.Grid.sag(depth, 0.002, np.array([0.001, 0.00234])) + di.Grid.frequency_ramp(50, 0.001)
    results = []
    for engine in ENGINES:
        run = di.simulate(
            di.Inverter(*fields), controller, step, 0.00605, 1e-4, 4, engine, grid=grid
        )
        values = outputs(run)
        torch.manual_seed(1)
        loss = sum((y * torch.rand(y.shape, dtype=y.dtype)).sum() for y in values)
        results.append((run, values, torch.autograd.grad(loss, inputs, materialize_grads=True)))
    (fused, *ours), (reference, *theirs) = results
    assert fused.ok.all()
    for a, b in zip(ours[0], theirs[0], strict=True):
        assert (a - b).abs().max() < 1e-9
    for a, b in zip(ours[1], theirs[1], strict=True):
        assert (a - b).abs().max() <= 1e-9 * b.abs().max() + 1e-14
    torch.testing.assert_close(fused.time_above_limit, reference.time_above_limit)
    torch.testing.assert_close(fused.settling_time, reference.settling_time)


@pytest.mark.parametrize(
    ("engine", "rtol", "method"),
    [
        ("fused", None, "exact"),
        ("fused", 1e-11, "exact"),
        ("fused", None, "sdp"),
        ("torchdiffeq", None, "exact"),
    ],
)
def test_gradcheck_reaches_everything(engine, rtol, method):
    nominal = tensor(
        [
            0.8,
            L,
            E,
            I_MAX,
            60,
            2.6e-3,
            5,
            377,
            300,
            14450,
            950,
            14400,
            2.3e-4,
            1,
            3,
            0.98,
            5.5e-4,
            2,
        ]
    )

    def run(scale):
        x = scale * nominal
        step = di.Step("PV2", x[8:10], x[10:12], x[12], weights=x[13:15], method=method)
        grid = di.Grid.sag(x[15], x[16], 2e-4) + di.Grid.phase_jump(x[17], 6.1e-4)
        result = di.simulate(
            di.Inverter(*x[:5]),
            di.PV2Droop(*x[5:8]),
            step,
            1e-3,
            2e-4,
            2,
            engine,
            rtol=rtol,
            grid=grid,
        )
        return torch.cat([y.reshape(-1) for y in outputs(result)])

    scale = torch.ones_like(nominal, requires_grad=True)
    assert torch.autograd.gradcheck(
        run, scale, eps=1e-7, atol=1e-6, rtol=1e-4, fast_mode=engine != "fused"
    )


@pytest.mark.parametrize("rtol", [None, 1e-9])
def test_gradients_over_many_windows(inverter, rtol):
    def loss(m_p):
        step = di.Schedule("PV2", [(200, 14400), (850, 14400), (100, 14300)], [0.01, 2.0])
        run = di.simulate(inverter, di.PV2Droop(m_p), step, 8.0, 1e-3, 700, rtol=rtol)
        return run.tracking_error + run.peak_current + run.p.mean() / S_BASE

    m_p = tensor(2e-5, grad=True)
    loss(m_p).backward()
    assert m_p.grad == pytest.approx((loss(2.0001e-5) - loss(1.9999e-5)).item() / 2e-9, rel=1e-5)


@pytest.mark.parametrize("engine", ENGINES)
def test_adaptive_gradients_are_right_where_the_state_is_at_rest(inverter, engine):
    def gradient(**options):
        after = tensor([0.0, 0.0], grad=True)
        run = di.simulate(
            inverter,
            di.VoltageFeedback(100),
            di.Step("PQ", (0, 0), after),
            0.03,
            save_every=None,
            **options,
        )
        return torch.autograd.grad(run.p[-1], after)[0]

    assert relative(gradient(rtol=1e-6, engine=engine, dt=0.01), gradient()) < 1e-3


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("rtol", [None, 1e-6])
def test_gradients_are_finite_at_zero_current_at_rest_and_on_the_limit(inverter, engine, rtol):
    edge = di.project(inverter, (-2000, 14400), "QV2").setpoint.tolist()
    before = tensor([[0, 14400], [0, 14400], edge], grad=True)
    after = tensor([[-500, 14400], [0, 14400], edge], grad=True)
    resistance, controller = tensor(0.8, grad=True), di.VoltageFeedback()
    run = di.simulate(
        di.Inverter(resistance, L, E, I_MAX),
        controller,
        di.Step("QV2", before, after),
        0.002,
        engine=engine,
        rtol=rtol,
    )
    assert run.peak_current[1] == 0
    sum(y.sum() for y in outputs(run)).backward()
    assert all(x.grad.isfinite().all() for x in (before, after, resistance, controller.k_v))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_diverged_scenario_touches_no_other(engine):
    def run(m_v2):
        shared = [tensor(x, grad=True) for x in (2.6e-3, I_MAX, [850, 14400])]
        own, inverter = tensor(m_v2, grad=True), di.Inverter(0.8, L, E, shared[1])
        controller = randomised(di.NeuralResidual(di.PV2Droop(shared[0], own), hidden=(2,)))
        result = di.simulate(
            inverter, controller, di.Step("PV2", (200, 14400), shared[2]), 0.004, engine=engine
        )
        # Squaring first sends NaN back for the failed scenario.
        sum(y.square()[result.ok].sum() for y in outputs(result)).backward()
        return result, own.grad, [x.grad for x in (*shared, *controller.net.parameters())]

    mixed, own, shared = run([5, 1e6, 8])
    torch.manual_seed(0)
    clean, clean_own, clean_shared = run([5, 8])
    assert mixed.status.tolist() == [di.Status.OK, di.Status.DIVERGED, di.Status.OK]
    assert mixed.peak_current[1] == mixed.tracking_error[1] == np.inf
    assert mixed.current[1, 0].isfinite().all()
    assert mixed.current[1, -1].isnan().all()
    assert torch.equal(mixed.current[::2], clean.current)
    assert own[1] == 0
    torch.testing.assert_close([own[::2], *shared], [clean_own, *clean_shared], rtol=1e-12, atol=0)


@pytest.mark.parametrize("engine", ENGINES)
def test_an_unstable_loop_under_error_control_is_flagged_alone(inverter, engine):
    controller = di.VoltageFeedback(np.array([100.0, 100.0]))
    controller.k_v.data[1] = -3000  # as an optimiser might leave it
    run = di.simulate(
        inverter, controller, di.Step("PQ", (0, 0), (900, 0)), 0.006, engine=engine, rtol=1e-5
    )
    assert run.status.tolist() == [di.Status.OK, di.Status.DIVERGED]
    run.tracking_error[0].backward()
    assert controller.k_v.grad[0] < 0
    assert controller.k_v.grad[1] == 0


def test_second_derivatives_come_from_torchdiffeq_and_the_fused_engine_says_so(inverter, step):
    def loss(scale, engine="torchdiffeq"):
        run = di.simulate(inverter, di.PV2Droop(2.6e-3 * scale), step, 0.02, 5e-4, None, engine)
        return 1e3 * run.tracking_error

    scale = tensor(1.0, grad=True)
    assert torch.autograd.gradgradcheck(loss, scale)
    [slope] = torch.autograd.grad(loss(scale, "fused"), scale, create_graph=True)
    with pytest.raises(RuntimeError, match='engine="torchdiffeq"'):
        slope.backward()


def test_the_torchdiffeq_engine_keeps_no_graph_for_each_step(inverter, step):
    def saved(t_end):
        count = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: count.append(1) or x, lambda x: x):
            di.simulate(inverter, di.PV2Droop(), step, t_end, engine="torchdiffeq")
        return len(count)

    assert saved(0.02) - saved(0.01) < 100  # fewer than one tensor for each of the 100 more steps
