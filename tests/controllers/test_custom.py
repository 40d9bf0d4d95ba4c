"""Controllers written by users, on both engines."""

import logging
from typing import NamedTuple

import pytest
import torch

import diffinv as di
from tests.circuit import ENGINES, relative, tensor

STEP = di.Step("PQ", (800, 0), [[1000, 100], [900, -200]])


class State(NamedTuple):
    delta: torch.Tensor
    size: torch.Tensor


class Integrating(di.Controller):
    modes = ("PQ",)

    def __init__(self, shape=torch.tanh):
        super().__init__()
        self.add_gain("k", 3.0, "rad/s")
        self.shape = shape

    def start(self, signals):
        return State(signals.voltage.angle(), signals.voltage.abs())

    def voltage(self, state, signals):
        return di.Phasor.polar(state.size, state.delta)

    def rates(self, state, signals):
        p, q = signals.error
        return State(-self.k * self.shape(p), -20 * q * (1 + signals.t))


class Straight(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.round())
    backward = staticmethod(lambda ctx, gradient: gradient)


def test_a_users_controller_runs_fused_with_its_gradient(inverter):
    controller = Integrating()
    runs = [
        di.simulate(inverter, controller, STEP, 0.01, engine=e) for e in ("auto", "torchdiffeq")
    ]
    gradients = [torch.autograd.grad(run.tracking_error.sum(), controller.k)[0] for run in runs]
    assert runs[0].engine == "fused"
    assert relative(runs[0].current, runs[1].current) < 1e-12
    assert relative(*gradients) < 1e-10


def test_a_kernel_is_never_stale(inverter):
    factor = 1.0
    controller = Integrating(lambda x: factor * x)
    first = di.simulate(inverter, controller, STEP, 0.01, engine="fused")
    factor = 2.0
    second, expected = (di.simulate(inverter, controller, STEP, 0.01, engine=e) for e in ENGINES)
    assert (
        relative(second.current, expected.current)
        < 1e-12
        < relative(first.current, expected.current)
    )


@pytest.mark.parametrize(
    ("shape", "reason"),
    [
        (torch.special.bessel_j1, "special_bessel_j1 has no kernel rule"),
        (lambda x: x - x.mean(), "mixes scenarios"),
        (lambda x: x * tensor([1, 2]), "mixes scenarios"),
        (lambda x: x if x.sum() > 0 else 2 * x, "torch.where"),
        (Straight.apply, "autograd.Function"),
    ],
)
def test_auto_falls_back_saying_why_once_and_fused_raises(inverter, caplog, shape, reason):
    controller = type(f"Odd{id(shape)}", (Integrating,), {})(shape)
    with caplog.at_level(logging.INFO, "diffinv"):
        engines = [di.simulate(inverter, controller, STEP, 3e-4).engine for _ in range(2)]
    assert engines == ["torchdiffeq"] * 2
    assert [reason in message for message in caplog.messages] == [True]
    with pytest.raises(ValueError, match=reason):
        di.simulate(inverter, controller, STEP, 3e-4, engine="fused")


def test_a_tensor_from_outside_the_controller_gets_its_gradient(inverter):
    outside = tensor(1.0, grad=True)
    controller = Integrating(lambda x: outside * x)
    di.simulate(inverter, controller, STEP, 0.005).tracking_error.sum().backward()
    assert outside.grad == pytest.approx(3 * controller.k.grad.item())


@pytest.mark.parametrize(
    ("method", "body", "message"),
    [
        ("voltage", lambda self, state, signals: signals.p, "cannot read signals.voltage"),
        ("voltage", lambda self, state, signals: state.size, "must return a Phasor"),
        ("rates", lambda self, state, signals: (state.size,), "must return 2 values"),
        ("start", lambda self, signals: signals.voltage.stacked(), "its own field"),
    ],
)
def test_mistakes_in_a_controller_are_named(inverter, method, body, message):
    controller = type("Mistaken", (Integrating,), {method: body})()
    with pytest.raises(ValueError, match=message):
        di.simulate(inverter, controller, STEP, 3e-4)
