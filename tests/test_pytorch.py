"""The library inside other people's PyTorch code."""

import copy
import io
import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torchdiffeq
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils.data import DataLoader

import diffinv as di
from tests import stand_in
from tests.circuit import ENGINES, I_MAX, E, L, relative, tensor

INVERTER = di.Inverter(0.8, L, E, I_MAX)
STEP = di.Step("PQ", (800, 0), (1500, 300))
MAKERS = [
    di.PQDroop,
    di.OnlineGradient,
    lambda: di.SafetyFilter(di.NeuralResidual(di.PQDroop(), hidden=(4,))),
    lambda: di.GainSchedule(di.PQDroop(), INVERTER, {"m_p": (1e-3, 1e-2)}),
]


def error(controller, **options):
    return di.simulate(INVERTER, controller, STEP, 0.003, **options).tracking_error


@pytest.mark.parametrize("make", MAKERS)
def test_controllers_copy_pickle_and_load(make):
    controller, fresh, stream = make(), make(), io.BytesIO()
    with torch.no_grad():
        for parameter in controller.parameters():
            parameter += 0.1 * parameter + 0.01 * (parameter.dim() > 0)
    expected = error(controller)
    torch.save(controller.state_dict(), stream)
    assert error(fresh) != expected
    fresh.load_state_dict(torch.load(io.BytesIO(stream.getvalue()), weights_only=True))
    for twin in (fresh, copy.deepcopy(controller), pickle.loads(pickle.dumps(controller))):
        assert error(twin) == expected
    assert error(controller.to(torch.float32)).item() == pytest.approx(expected.item(), rel=1e-5)


def test_the_tensors_given_decide_the_dtype():
    assert error(di.PQDroop()).dtype == error(di.PQDroop().float()).dtype == torch.float64
    given = di.PQDroop(m_p=torch.tensor([1e-3]))
    assert error(given).dtype == torch.float32
    assert "m_p" not in dict(given.named_parameters())


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("make", MAKERS[2:])
def test_inference_mode_and_autocast_change_nothing(make, engine):
    controller = make().float()
    torch.nn.init.normal_(list(controller.parameters())[-1])
    expected = error(controller, engine=engine)
    with torch.inference_mode():
        assert error(controller, engine=engine) == expected
    with torch.autocast("cpu", torch.bfloat16):
        assert error(controller, engine=engine) == expected


def test_analysis_works_in_inference_mode():
    plant = di.Inverter(1.0, L, E, I_MAX)
    expected = [
        di.small_signal(INVERTER, di.PQDroop(), STEP).margin,
        error(di.PQDroop(), plant=plant),
    ]
    with torch.inference_mode():
        found = [
            di.small_signal(INVERTER, di.PQDroop(), STEP).margin,
            error(di.PQDroop(), plant=plant),
        ]
    torch.testing.assert_close(found, expected)


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.net, self.controller = torch.nn.Linear(3, 2), di.PQDroop()

    def forward(self, x):
        best = di.project(INVERTER, 1500 * self.net(x))
        step = di.Step("PQ", (0, 0), best.setpoint)
        return di.simulate(INVERTER, self.controller, step, 0.005).tracking_error.sum()


def gradients(model, call, x):
    return torch.autograd.grad(call(x), list(model.parameters()))


def test_half_precision_from_autocast_is_raised_to_float32():
    model, x = Model(), torch.randn(4, 3)
    with torch.autocast("cpu", torch.bfloat16):
        loss = model(x)
    assert loss.dtype == torch.float32
    assert loss.item() == pytest.approx(model(x).item(), rel=0.05)


def test_inside_a_compiled_model():
    model, x = Model(), torch.randn(4, 3)
    compiled = torch.compile(model, backend="aot_eager")
    torch.testing.assert_close(gradients(model, compiled, x), gradients(model, model, x))


def test_distributed_data_parallel(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    torch.distributed.init_process_group("gloo", f"file://{tmp_path}/store", rank=0, world_size=1)
    try:
        model, x = Model(), torch.randn(4, 3)
        expected = gradients(model, model, x)
        parallel = torch.nn.parallel.DistributedDataParallel(model)
        for _ in range(2):  # the second pass objects if the first left a parameter out
            model.zero_grad()
            parallel(x).backward()
        torch.testing.assert_close(tuple(p.grad for p in model.parameters()), expected)
    finally:
        torch.distributed.destroy_process_group()


def peaks(powers):
    torch.set_num_threads(2)
    with torch.no_grad():
        step = di.Step("PQ", (0, 0), (tensor(powers), 0))
        return di.simulate(INVERTER, di.PQDroop(), step, 0.1, save_every=None).peak_current


def test_data_loader_workers_after_the_parent_has_used_its_threads():
    threads, powers = torch.get_num_threads(), list(range(100, 740, 10))
    expected = peaks(powers)
    torch.set_num_threads(threads)
    loader = DataLoader(powers, batch_size=32, num_workers=1, collate_fn=peaks, timeout=60)
    assert torch.equal(torch.cat(list(loader)), expected)


def test_torch_func_runs_on_torchdiffeq_and_the_fused_engine_says_so():
    def loss(m_p, engine="auto"):
        return error(di.PQDroop(m_p), engine=engine)

    m_p = tensor(2e-3, grad=True)
    assert relative(torch.func.grad(loss)(m_p), torch.autograd.grad(loss(m_p), m_p)[0]) < 1e-9
    gains = tensor([1e-3, 2e-3], grad=True)
    slopes = torch.autograd.grad(loss(gains).sum(), gains)[0]
    assert relative(torch.func.jacrev(loss)(gains), slopes.diag()) < 1e-9
    with pytest.raises(ValueError, match="batched inputs instead"):
        torch.func.vmap(loss)(gains)
    with pytest.raises(ValueError, match='engine="torchdiffeq"'):
        torch.func.grad(loss)(m_p, "fused")


@pytest.mark.parametrize("make", [MAKERS[0], MAKERS[2]])
@pytest.mark.parametrize("kind", ["meta", "fake"])
def test_every_tensor_follows_the_inputs_device(make, kind):
    controller = make()
    with FakeTensorMode(allow_non_fake_inputs=True) if kind == "fake" else torch.enable_grad():
        resistance = torch.ones(3, device="meta", requires_grad=True)
        grid = (
            di.Grid.sag(torch.ones(3, device="meta"), 1e-4)
            + di.Grid.recorded([0, 1], [1, 1], [0, 1])
            if kind == "meta"
            else None
        )
        run = di.simulate(di.Inverter(resistance, L, E, I_MAX), controller, STEP, 2e-4, grid=grid)
        assert run.current.shape == (3, 3, 2)
        assert {x.device.type for x in vars(run).values() if torch.is_tensor(x)} == {"meta"}
        assert torch.autograd.grad(run.tracking_error.sum(), resistance)[0].is_meta


def test_a_default_device_does_not_capture_our_tensors():
    expected = error(di.PQDroop())
    controller = di.PQDroop()
    with torch.device("meta"):
        assert error(controller) == expected


def test_the_closed_loop_goes_to_torchdiffeq():
    resistance, controller = tensor([0.6, 0.8], grad=True), di.PQDroop()
    parts = (
        di.Inverter(resistance, L, E, I_MAX),
        controller,
        di.Step("PQ", (800, 0), (1500, 300), at=0.002),
    )
    grid = di.Grid.sag(0.98, 0.004)
    loop, t = di.ClosedLoop(*parts, grid), tensor([0, 0.006])
    options = {"rtol": 1e-9, "atol": 1e-9, "options": {"jump_t": loop.jump_t}}
    ours = loop.observe(t[-1], torchdiffeq.odeint(loop, loop.initial_state(), t, **options)[-1])[
        "p"
    ]
    theirs = di.simulate(*parts, 0.006, 2e-5, grid=grid).p[:, -1]
    assert loop.names == ("current.d", "current.q", "delta", "p_filtered", "q_filtered")
    assert relative(ours, theirs) < 1e-7
    slopes = [torch.autograd.grad(p.sum(), [resistance, controller.m_q]) for p in (ours, theirs)]
    torch.testing.assert_close(*slopes, rtol=1e-5, atol=0)


def test_the_closed_loop_copies_and_follows_its_parameters():
    loop = copy.deepcopy(
        pickle.loads(pickle.dumps(di.ClosedLoop(INVERTER, di.VoltageFeedback(), STEP)))
    )
    state = loop.initial_state()
    before = loop(0.1, state)
    loop.controller.k_v.data *= 2
    torch.testing.assert_close(loop(0.1, state)[2:], 2 * before[2:])
    assert loop.float()(0.1, state.float()).dtype == torch.float32


def test_heavy_libraries_load_only_when_used():
    program = """
import sys, diffinv as di
heavy = {"cvxpy", "cvxpylayers", "numba", "matplotlib", "polars"}
inverter = di.Inverter(0.8, 1.5e-3, 120, 3)
di.tune(inverter, di.PQDroop(), di.Step("PQ", (0, 0), (900, 0)), 0.01, max_iterations=1)
sys.exit(str(heavy & set(sys.modules)) if heavy & set(sys.modules) else 0)
"""
    subprocess.run(
        [sys.executable, "-c", program],
        check=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
    )


@pytest.mark.parametrize("name", di.__all__)
def test_every_export_exists_and_is_documented(name):
    assert getattr(di, name).__doc__


@pytest.mark.skipif(not stand_in.AVAILABLE, reason="needs PyTorch's back ends in Python")
def test_float32_on_a_device_that_refuses_to_mix():
    """A few of the uses; `python -m tests.sweep` runs them all."""
    command = [sys.executable, "-m", "tests.sweep", "tuning_a", "verdicts", "fused", "network"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
