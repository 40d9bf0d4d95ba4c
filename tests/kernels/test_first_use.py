"""The check of a new kernel against plain PyTorch."""

from unittest import mock

import pytest
import torch

import diffinv as di
from diffinv.kernels import verify
from diffinv.kernels.elementwise import Fused
from diffinv.kernels.llvm.kernel import CPUKernel
from tests.kernels.cases import forget_kernels, simulation


@pytest.fixture
def unchecked(monkeypatch):
    """Verdicts are forgotten, and machine code is not."""
    stored = {}

    def cached(recipe, build):
        return stored.get(recipe) or stored.setdefault(recipe, build())

    monkeypatch.setattr(verify, "cached", cached)
    forget_kernels(monkeypatch)


@pytest.mark.filterwarnings("error")
@pytest.mark.usefixtures("unchecked")
@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float64, 1e-6), (torch.float32, None)])
def test_a_sound_kernel_is_checked_once_for_all_processes(monkeypatch, dtype, rtol):
    simulation(dtype, "cpu", di.VoltageFeedback(), "auto", rtol=rtol)
    forget_kernels(monkeypatch)
    with mock.patch.object(verify, "_fault") as trial:
        simulation(dtype, "cpu", di.VoltageFeedback(), "auto", rtol=rtol)
    assert not trial.called


@pytest.mark.filterwarnings("error")
@pytest.mark.usefixtures("unchecked")
def test_a_stiff_loop_with_kinks_raises_no_false_alarm(inverter):
    step = di.Step("PQ", (1150.0, 0.0), (torch.tensor([1500.0, 300.0]), 0.0))
    grid = di.Grid.sag(0.3, at=0.002) + di.Grid.phase_jump(20.0, at=0.003)
    controller = di.VirtualImpedance(di.PQDroop())
    assert di.simulate(inverter, controller, step, 0.004, rtol=1e-4, grid=grid).engine == "fused"


def _spoil(monkeypatch, buffer, fault):
    sound = CPUKernel.__call__

    def spoilt(self, count, buffers, *rest):
        sound(self, count, buffers, *rest)
        if buffer in self.program.buffers:
            fault(buffers[buffer])

    monkeypatch.setattr(CPUKernel, "__call__", spoilt)


@pytest.mark.usefixtures("unchecked")
@pytest.mark.parametrize(
    ("buffer", "fault", "message"),
    [
        ("current_d", lambda x: x.mul_(1.001), "disagrees with the reference"),
        ("tracking", lambda x: 1 / 0, "failed .ZeroDivisionError"),
    ],
)
def test_a_faulty_kernel_gives_way_to_torchdiffeq(
    monkeypatch, inverter, step, buffer, fault, message
):
    _spoil(monkeypatch, buffer, fault)
    with pytest.warns(RuntimeWarning, match=message):
        run = di.simulate(inverter, di.VoltageFeedback(), step, t_end=1e-3)
    assert run.engine == "torchdiffeq"


@pytest.mark.usefixtures("unchecked")
@pytest.mark.parametrize("fault", [lambda x: x.mul_(1.01), lambda x: x.fill_(torch.nan)])
def test_a_faulty_backward_kernel_gives_way_to_torchdiffeq(monkeypatch, inverter, step, fault):
    _spoil(monkeypatch, "d.controller.k_v", fault)
    controller = di.VoltageFeedback()

    def slope(engine):
        run = di.simulate(inverter, controller, step, t_end=1e-3, engine=engine)
        return torch.autograd.grad(run.tracking_error, controller.k_v)[0]

    with pytest.warns(RuntimeWarning, match="disagrees with the reference"):
        torch.testing.assert_close(slope("auto"), slope("torchdiffeq"), rtol=1e-12, atol=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.usefixtures("unchecked")
def test_an_unstable_scenario_raises_no_false_alarm(inverter, step):
    run = di.simulate(inverter, di.VoltageFeedback(1e300), step, t_end=1e-3)
    assert (run.engine, bool(run.ok)) == ("fused", False)


@pytest.mark.usefixtures("unchecked")
def test_a_faulty_elementwise_kernel_gives_way_to_pytorch(monkeypatch):
    _spoil(monkeypatch, "out0", lambda x: x.add_(0.1))
    x = torch.linspace(0, 1, 20)
    with pytest.warns(RuntimeWarning, match="plain PyTorch is used"):
        (y,) = Fused(lambda x: (x.sin(),), 1)(x)
    assert torch.equal(y, x.sin())
