"""A call that repeats is replayed. It must give what the call in full gives, to the last bit."""

import copy
import dataclasses
import gc
import pickle
import weakref

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.checkpoint import checkpoint

import diffinv as di
from diffinv.repeats.marks import one_step
from diffinv.repeats.recorder import Recorder
from diffinv.repeats.script import Script
from diffinv.repeats.steps import UnrepeatableError
from diffinv.simulation import repeated

FIELDS = [field.name for field in dataclasses.fields(di.Trajectory)][:-3]
PAPER = {"R": 0.8, "L": 1.5e-3, "E": 120.0, "i_max": 10 / 3}


def tensor(values, **options):
    return torch.tensor(values, dtype=torch.float64, **options)


def run(after=500.0, controller=None, inverter=None, **options):
    step = di.Step("PV2", (200.0, 14400.0), (after, 14400.0), at=0.001)
    inverter, controller = inverter or di.Inverter(**PAPER), controller or di.PV2Droop()
    return di.simulate(inverter, controller, step, **{"t_end": 0.005} | options)


def replayed(call):
    """The result of a call, which must have come from a recording."""
    assert any(isinstance(entry, Script) for entry in repeated.seen.values())
    before = dict(repeated.seen)
    result = call()
    assert repeated.seen == before
    return result


def in_full(call):
    kept = dict(repeated.seen)
    repeated.seen.clear()
    result = call()
    repeated.seen.clear()
    repeated.seen.update(kept)
    return result


def assert_same(a, b):
    for name in (*FIELDS, "terminal_voltage"):
        x, y = getattr(a, name), getattr(b, name)
        torch.testing.assert_close(x, y, rtol=0, atol=0, equal_nan=True, msg=name)
        assert x.requires_grad == y.requires_grad
    assert torch.equal(a.verdict.passed, b.verdict.passed)


CALLS = {
    "numbers": lambda x: run(400 * x[0].item()),
    "arrays": lambda x: run(400 * x.detach().numpy()),
    "a table of targets": lambda x: run(400 * x[:, None] * x),
    "gains": lambda x: run(controller=di.PV2Droop(m_p=2e-3 * x, m_v2=5 * x[0])),
    "the inverter": lambda x: run(inverter=di.Inverter(**PAPER | {"R": x[1], "i_max": 3 * x})),
    "a sag": lambda x: run(grid=di.Grid.sag(0.5 * x, at=0.002, duration=0.001)),
}


@pytest.mark.parametrize("kind", CALLS)
@given(st.lists(st.floats(0.5, 1.5), min_size=3, max_size=3), st.booleans())
def test_a_replay_equals_the_call_in_full(kind, values, grad):
    with torch.set_grad_enabled(grad):
        for _ in range(2):
            CALLS[kind](tensor([1.0, 1.0, 1.0], requires_grad=True))
        x = tensor(values, requires_grad=True)
        runs = replayed(lambda: CALLS[kind](x)), in_full(lambda: CALLS[kind](x))
    assert_same(*runs)
    if grad and kind not in ("numbers", "arrays"):
        a, b = (torch.autograd.grad((r.tracking_error + r.final_current).sum(), x) for r in runs)
        torch.testing.assert_close(a, b, rtol=1e-12, atol=0)


def test_gains_changed_in_place_are_seen_and_checked(no_grad):
    droop = di.PV2Droop()
    runs = [run(controller=droop) for _ in range(3)]
    expected = in_full(lambda: run(controller=droop))
    droop.m_p.data *= 2
    assert_same(replayed(lambda: run(controller=droop)), in_full(lambda: run(controller=droop)))
    assert_same(runs[-1], expected)  # though it is read only after the change
    droop.m_p.data.fill_(torch.nan)
    with pytest.raises(ValueError, match="m_p must be finite"):
        run(controller=droop)


def test_checks_and_warnings_that_depend_on_values_still_come(no_grad):
    def call(L):
        return run(inverter=di.Inverter(**PAPER | {"L": tensor(L)}))

    for _ in range(3):
        call(1.5e-3)
    with pytest.raises(ValueError, match="too long for the plant"):
        call(1.5e-6)
    weak = di.Inverter(R=8.0, L=0.1, E=120.0, i_max=10 / 3)
    for _ in range(3):
        di.simulate(weak, di.PQDroop(), di.Step("PQ", (0, 0), (10.0, 0.0)), 0.005)
    with pytest.warns(di.SetpointWarning) as caught:
        di.simulate(weak, di.PQDroop(), di.Step("PQ", (0, 0), (10.0, 5000.0)), 0.005)
    assert caught[0].filename == __file__


def test_a_failed_scenario_is_flagged_in_a_replay(no_grad):
    def call(gain):
        return run(controller=di.PV2Droop(m_v2=tensor([5.0, gain])), rtol=1e-6, max_steps=200)

    call(5.0), call(5.0)
    result = replayed(lambda: call(1e9))
    assert result.ok.tolist() == [True, False]
    assert_same(result, in_full(lambda: call(1e9)))


def test_changing_a_result_in_place_changes_no_other(no_grad):
    expected = in_full(run)
    for _ in range(4):
        result = run()
        for name in FIELDS[::-1]:
            assert torch.equal(getattr(result, name), getattr(expected, name)), name
            getattr(result, name).zero_()


def test_one_tensor_in_two_places_is_not_taken_for_two(no_grad):
    def call(a, b):
        return run(controller=di.PV2Droop(m_v2=a, omega_c=b))

    same, other = tensor(50.0), tensor(300.0)
    for _ in range(3):
        call(same, same)
    assert_same(call(same, other), in_full(lambda: call(same, other)))


def test_a_result_is_as_it_was_when_the_call_returned():
    droop = di.PV2Droop()
    for reading in (torch.no_grad, torch.inference_mode, lambda: torch.device("meta")):
        result = [run(controller=droop) for _ in range(3)][-1]
        with reading():
            error, state = result.tracking_error, result.state
        assert torch.autograd.grad(error + state["delta"], droop.m_p)[0] != 0


def test_a_replayed_result_copies_and_pickles_whole(no_grad):
    expected, _ = run(), run()
    assert vars(replayed(run)).keys() == vars(expected).keys()
    ways = copy.copy, copy.deepcopy, dataclasses.replace, lambda x: pickle.loads(pickle.dumps(x))
    for way, result in [(way, replayed(run)) for way in ways]:
        assert_same(way(result), expected)


def test_a_checkpoint_sees_the_same_operations_twice():
    def loss(target):
        return run(target).tracking_error

    x = tensor(500.0, requires_grad=True)
    expected = torch.autograd.grad(loss(x), x)
    for _ in range(3):
        assert torch.autograd.grad(checkpoint(loss, x, use_reentrant=False), x) == expected


def test_a_recording_keeps_no_result_alive(no_grad):
    samples = [weakref.ref(run(np.linspace(300, 700, 64)).current) for _ in range(3)]
    gc.collect()
    assert not any(sample() is not None for sample in samples)


class Doubled(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: 2 * x)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x * x.sum().item(),
        lambda x: x * float(x.detach().numpy()[0]),
        lambda x: x + torch.rand(2),
        lambda x: (x + 1).add_(1),
        lambda x: x[x > 1],
        lambda x: x.nonzero(),
        lambda x: x * torch.ones(2, requires_grad=True),
        lambda x: Doubled.apply(x) + 1,
        lambda x: x.new_zeros(2**23) + x[0],
    ],
)
def test_what_could_differ_when_repeated_gives_no_recording(function):
    x = tensor([1.0, 2.0], requires_grad=True)
    with Recorder([x]) as recorder:
        y = function(x)
    with pytest.raises(UnrepeatableError):
        Script.of(recorder, {"y": y})


def test_a_marked_function_may_read_values():
    function, x = one_step(lambda x: x * x.sum().item()), tensor([1.0, 2.0])
    with Recorder([x]) as recorder:
        y = function(x) + torch.ones(2)
    script, _ = Script.of(recorder, {"y": y})
    assert script.run([tensor([3.0, 4.0])])("y").tolist() == [22.0, 29.0]
