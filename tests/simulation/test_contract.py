"""A run and its gradient are eager PyTorch's for the same steps, or the user is told why not."""

import _thread
import logging
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import utils

import diffinv as di
from diffinv.kernels.llvm.kernel import CPUKernel
from diffinv.simulation import reference
from tests.circuit import ENGINES, I_MAX, E, L, R, relative, tensor
from tests.simulation import loops

INVERTER, STEP = di.Inverter(R, L, E, I_MAX), di.Step("PQ", (200, 0), (900, 200))
STEPS = 8
both_engines = pytest.mark.parametrize("engine", ["auto", "torchdiffeq"])


class Droop(di.Controller):
    def __init__(self, law=lambda self, p: p, **attributes):
        super().__init__()
        self.add_gain("k", 30.0, "rad/s per unit")
        self.law = law
        for name, value in attributes.items():
            setattr(self, name, value)

    def start(self, signals):
        return signals.voltage.angle(), signals.voltage.abs()

    def voltage(self, state, signals):
        return di.Phasor.polar(state[1], state[0])

    def rates(self, state, signals):
        p, q = signals.error
        return -self.k * self.law(self, p), -100 * q


def loss(controller, engine="auto", steps=STEPS, **options):
    run = di.simulate(INVERTER, controller, STEP, steps * 1e-4, engine=engine, **options)
    return run.current[..., -1, :].sum()


def by_hand(controller):
    """The 3/8 rule, in plain PyTorch."""
    loop, h = di.ClosedLoop(INVERTER, controller, STEP), 1e-4
    x = loop.initial_state()
    for _ in range(STEPS):
        a = loop(0.0, x)
        b = loop(0.0, x + h * a / 3)
        c = loop(0.0, x + h * (b - a / 3))
        x = x + h / 8 * (a + 3 * (b + c) + loop(0.0, x + h * (a - b + c)))
    return x[..., :2].sum()


def with_slopes(value, controller):
    slopes = torch.autograd.grad(value, list(controller.parameters()), materialize_grads=True)
    return torch.cat([x.flatten() for x in (value.detach(), *slopes)])


def _hooked(self, p):
    p = 1.0 * p
    if p.requires_grad:
        p.register_hook(lambda g: 0.5 * g)
    return p


def _edited(self, p):
    p = 1.0 * p
    p.data.clamp_(-0.1, 0.1)
    return p


def _through(self, p):
    return self.net(torch.stack([p, p * p], -1))[..., 0]


def _layer(change=lambda layer: layer):
    return nn.Sequential(change(nn.Linear(2, 3, dtype=torch.float64)), nn.Tanh())


def _with_hook(layer):
    layer.register_forward_hook(lambda _, __, y: 3 * y)
    return layer


HABITS = {
    "a tensor's hook": lambda: Droop(_hooked),
    "an edit of .data": lambda: Droop(_edited),
    "a forward hook": lambda: Droop(_through, net=_layer(_with_hook)),
    "a power at zero": lambda: Droop(lambda _, p: p + p.relu() ** 1.5),
    "weight_norm": lambda: Droop(_through, net=_layer(utils.parametrizations.weight_norm)),
    "a vector of weights": lambda: Droop(
        lambda self, p: torch.stack([p, p * p, p**3], -1) @ self.w,
        w=nn.Parameter(tensor([1.0, 0.2, 0.3])),
    ),
}


@both_engines
@pytest.mark.parametrize("name", HABITS)
def test_what_users_write(name, engine):
    controller = HABITS[name]()
    ours, theirs = (
        with_slopes(x, controller) for x in (loss(controller, engine), by_hand(controller))
    )
    torch.testing.assert_close(ours, theirs, rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("seed", range(4))
def test_random_loops(seed):
    what, *found = loops.gaps(seed)
    assert loops.agree(*found), (what, found)


def test_draws_from_any_generator_are_made_afresh(caplog):
    random = np.random.default_rng(0)
    controller = Droop(lambda _, p: p + random.normal())
    assert loss(controller) != loss(controller)
    with pytest.raises(ValueError, match="something else at each call"):
        loss(controller, "fused")
    with pytest.raises(ValueError, match="no step can meet rtol"):
        loss(controller, rtol=1e-6)


def test_the_gradient_is_that_of_the_draws_that_were_made():
    controller = Droop(lambda _, p: nn.functional.dropout(p, 0.5))

    def seeded(k):
        torch.manual_seed(3)
        controller.k.data.fill_(k)
        return loss(controller, steps=40)

    difference = (seeded(30.001) - seeded(29.999)) / 0.002
    assert with_slopes(seeded(30), controller)[1] == pytest.approx(difference.item(), rel=1e-6)


def test_a_patch_to_the_library_makes_no_kernel_stale():
    usual = loss(di.PQDroop())
    with mock.patch.object(di.PQDroop, "_active_rates", lambda self, *_: (0.0, self.m_p)):
        assert loss(di.PQDroop()).item() == pytest.approx(by_hand(di.PQDroop()).item())
        assert loss(di.PQDroop()) != usual
    assert loss(di.PQDroop()) == usual


@both_engines
@pytest.mark.parametrize("room", [2**28, 1], ids=["kept whole", "recomputed"])
def test_changes_after_a_run_leave_its_gradient_alone(engine, room, monkeypatch):
    monkeypatch.setattr(reference, "_GRAPH_BYTES", room)
    controller = Droop(lambda self, p: (self.share if self.training else 5) * p, share=0.5)
    expected = with_slopes(loss(controller, engine, 70), controller)
    value = loss(controller, engine, 70)
    controller.eval().share = 2.0
    assert torch.equal(with_slopes(value, controller), expected)


def test_a_change_that_loses_the_gradient_is_told(monkeypatch):
    monkeypatch.setattr(reference, "_GRAPH_BYTES", 1)
    outside = [1.0]
    value = loss(Droop(lambda _, p: outside[0] * p), "torchdiffeq", 70)
    outside[0] = 2.0
    with pytest.raises(RuntimeError, match="has changed since the run"):
        value.backward()


def _remembering(self, p):
    self.last = 0.9 * self.last + 0.1 * p
    return self.last


@both_engines
def test_what_has_no_meaning_in_an_ode_is_refused(engine):
    with pytest.raises(ValueError, match=r"memory in self\.last.*part of the state"):
        loss(Droop(_remembering, last=0.0), engine)
    with pytest.raises(ValueError, match=r"Use nn\.LayerNorm"):
        loss(Droop(_through, net=nn.BatchNorm1d(2).double()), engine)


@both_engines
@pytest.mark.parametrize("wrap", [utils.spectral_norm, utils.parametrizations.spectral_norm])
def test_spectral_norm_trains(wrap, engine):
    controller = Droop(_through, net=_layer(wrap))
    optimiser, losses = torch.optim.Adam(controller.net.parameters(), 0.05), []
    for _ in range(4):
        optimiser.zero_grad()
        losses.append(loss(controller, engine))
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[1] < losses[0]


def test_an_outside_tensor_beside_a_failed_scenario():
    scale = tensor([1.0, np.nan, 2.0], grad=True)
    step = di.Step("PQ", (200, 0), (np.full(3, 900), 200))
    run = di.simulate(INVERTER, Droop(lambda _, p: scale * p), step, STEPS * 1e-4)
    assert run.ok.tolist() == [True, False, True]
    run.current[run.ok, -1].sum().backward()
    alone = tensor(2.0, grad=True)
    by_hand(Droop(lambda _, p: alone * p)).backward()
    assert scale.grad[2].item() == pytest.approx(alone.grad.item())


@pytest.mark.parametrize("engine", ENGINES)
def test_a_gain_too_fast_for_dt_gets_shorter_steps(engine, caplog):
    def results(dt, engine):
        controller = di.VoltageFeedback(2.5e4)
        run = di.simulate(INVERTER, controller, STEP, 2e-3, dt, None, engine)
        return with_slopes(run.tracking_error, controller)

    with caplog.at_level(logging.INFO):
        ours = results(1e-4, engine)
    assert "too fast for dt" in caplog.text
    torch.testing.assert_close(ours, results(1e-6, "fused"), rtol=0.02, atol=0)


def test_an_undeclared_fast_pole_at_rest_leaves_an_adaptive_gradient_right():
    class Lagged(Droop):
        def start(self, signals):
            return *super().start(signals), 0.0

        def rates(self, state, signals):
            return -self.k * state[2], 0.0, 2e4 * (signals.error[0] - state[2])

    def slope(**steps):
        step, controller = di.Step("PQ", (500, 0), (600, 0), at=0.1), Lagged()
        run = di.simulate(INVERTER, controller, step, 0.11, save_every=None, **steps)
        return with_slopes(run.tracking_error, controller)[1]

    assert relative(slope(rtol=1e-6), slope(dt=1e-5)) < 1e-3


def test_first_calls_in_threads_beside_random_draws():
    done = threading.Event()

    def draw():
        while not done.wait(1e-3):
            torch.rand(1)

    controllers = [Droop(lambda _, p: (p + 0.1234).sin()) for _ in range(3)]
    with ThreadPoolExecutor(4) as pool:
        pool.submit(draw)
        try:
            found = list(pool.map(lambda x: loss(x, "fused").item(), controllers))
        finally:
            done.set()
    assert found == pytest.approx([by_hand(controllers[0]).item()] * 3)


@torch.no_grad()
def test_ctrl_c_stops_a_kernel(monkeypatch, request):
    """Left alone, the run would take minutes."""
    # A shell starts a job in the background with the signal ignored.
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, usual))
    controller, launch, finished = di.PQDroop(), CPUKernel._help, threading.Semaphore(0)
    step = di.Step("PQ", (200, 0), (np.linspace(300, 900, 4096), 0))
    di.simulate(INVERTER, controller, step, 1e-3, save_every=None)

    def interrupted(*arguments):
        if not arguments[2]:
            threading.Timer(0.1, _thread.interrupt_main).start()
        launch(*arguments)
        finished.release()

    monkeypatch.setattr(CPUKernel, "_help", interrupted)
    with pytest.raises(KeyboardInterrupt):
        di.simulate(INVERTER, controller, step, 300, save_every=None)
    assert finished.acquire(timeout=20)


class Remembering(Droop):
    period = 2e-4

    def __init__(self, cell):
        super().__init__()
        self.cell = cell(2, 3, dtype=torch.float64)

    def start(self, signals):
        return *super().start(signals), (0.0,) * 6

    def rates(self, state, signals):
        return -self.k * state[2][0], -100 * state[2][1], (0.0,) * 6

    def update(self, state, signals):
        seen, memory = torch.stack(signals.error, -1), torch.stack(state[2], -1).chunk(2, -1)
        if isinstance(self.cell, nn.LSTMCell):
            return *state[:2], tuple(torch.cat(self.cell(seen, memory), -1).unbind(-1))
        return *state[:2], tuple(self.cell(seen, memory[0]).repeat(1, 2).unbind(-1))


def _wide():
    layers = nn.Linear(2, 40), nn.LayerNorm(40), nn.GELU(), nn.Linear(40, 40), nn.Softmax(-1)
    return nn.Sequential(*layers, nn.Linear(40, 1)).double()


def _looked_up(self, p):
    place = (4 + 3 * p).clamp(0, 6.99)
    index = place.long()
    return torch.lerp(self.table.weight[index, 0], self.table.weight[index + 1, 0], place - index)


LAYERS = {
    "GRUCell": lambda: Remembering(nn.GRUCell),
    "LSTMCell": lambda: Remembering(nn.LSTMCell),
    "LayerNorm and softmax": lambda: Droop(_through, net=_wide()),
    "einsum": lambda: Droop(
        lambda self, p: torch.einsum("bi,ij,bj->b", x := torch.stack([p, p.cos()], -1), self.w, x),
        w=nn.Parameter(tensor([[1.0, 0.2], [0.3, 0.4]])),
    ),
    "a lookup table": lambda: Droop(_looked_up, table=nn.Embedding(8, 1).double()),
}


@pytest.mark.parametrize("name", LAYERS)
def test_the_fused_engine_takes_what_people_write(name):
    controller = LAYERS[name]()
    ours, theirs = (with_slopes(loss(controller, engine), controller) for engine in ENGINES)
    torch.testing.assert_close(ours, theirs, rtol=1e-9, atol=1e-13)


def test_an_annealed_number_compiles_nothing_new():
    controller = Droop(lambda self, p: (p / self.temperature).tanh(), temperature=0.9)
    loss(controller, "fused").backward()
    with mock.patch.object(CPUKernel, "__init__", side_effect=AssertionError):
        for controller.temperature in (0.7, 0.31):
            ours = with_slopes(loss(controller, "fused"), controller)
            torch.testing.assert_close(ours, with_slopes(by_hand(controller), controller))
