"""Each controller against a steady state or a linearisation derived apart from its code."""

import numpy as np
import pytest
import torch

import diffinv as di
from diffinv.controllers.online import nearest_matrix
from tests.circuit import I_MAX, OMEGA, S_BASE, E, L, R, Z, as_complex, current_for, tensor

pytestmark = pytest.mark.usefixtures("no_grad")
IDLE = di.Step("PQ", (0, 0), (0, 0))
X = OMEGA * L
Z_PU, SPEED = Z * I_MAX / E, E / (L * I_MAX)
# At no load, per unit: d(i_d, i_q)/dt in terms of themselves; |V| drives i_d, δ drives i_q.
PLANT = np.array([[-R / L, OMEGA], [-OMEGA, -R / L]])


def assert_eigenvalues(found, matrix):
    expected = np.linalg.eigvals(matrix)
    distances = np.abs(found.numpy()[:, None] - expected)
    assert len(found) == len(expected)
    assert max(distances.min(0).max(), distances.min(1).max()) < 1e-6 * np.abs(expected).max()


def loop_matrix(size, **entries):
    """States 0 and 1 are the current, so that p = i_d and q = −i_q."""
    matrix = np.zeros((size, size))
    matrix[:2, :2] = PLANT
    for name, value in entries.items():
        matrix[int(name[1]), int(name[2])] = value
    return matrix


def test_voltage_feedback_linearised(inverter, step):
    result = di.small_signal(inverter, di.VoltageFeedback(40), step)
    assert_eigenvalues(result.eigenvalues, np.diag([-40, -40, -Z / L, -Z.conjugate() / L]))
    assert result.margin == pytest.approx(40)
    assert result.damping.tolist() == pytest.approx([1, 1, R / abs(Z), R / abs(Z)])
    assert result.states == ("current.d", "current.q", "d", "q")


def test_pq_droop_linearised(inverter):  # δ, p̃, q̃
    matrix = loop_matrix(
        5,
        a12=SPEED,
        a04=-SPEED * 5e-3 * S_BASE / E,
        a23=-2.6e-3 * S_BASE,
        a30=OMEGA,
        a33=-OMEGA,
        a41=-OMEGA,
        a44=-OMEGA,
    )
    assert_eigenvalues(di.small_signal(inverter, di.PQDroop(), IDLE).eigenvalues, matrix)


def test_machine_linearised(inverter):  # δ, ω, q̃
    matrix = loop_matrix(
        5, a12=SPEED, a04=-SPEED * 0.02, a23=OMEGA, a30=-1 / 3, a33=-70 / 3, a41=-80, a44=-80
    )
    controller = di.VirtualSynchronousMachine(t_a=3, k_d=50, k_omega=20, k_q=0.02, omega_c=80)
    assert_eigenvalues(di.small_signal(inverter, controller, IDLE).eigenvalues, matrix)


def test_machine_gives_inertia_and_droop_in_a_ramp(inverter):
    controller = di.VirtualSynchronousMachine(t_a=8, k_d=400, k_omega=0)
    run = di.simulate(inverter, controller, IDLE, 2.0, grid=di.Grid.frequency_ramp(-1.0, 0.0))
    assert run.p[-1] == pytest.approx(8 / 60 * S_BASE, rel=1e-3)
    run = di.simulate(
        inverter,
        di.VirtualSynchronousMachine(),
        IDLE,
        2.0,
        grid=di.Grid.frequency_ramp(-1.0, 0.0, 0.3),
    )
    assert run.p[-1] == pytest.approx(20 * 0.3 / 60 * S_BASE, rel=1e-6)


@pytest.mark.parametrize("kappa", [None, 1.0])
def test_oscillator_linearised(inverter, kappa):  # δ, |V|
    angle = np.angle(Z) if kappa is None else kappa
    sin, cos = 2 * np.sin(angle), 2 * np.cos(angle)
    matrix = loop_matrix(
        4, a12=SPEED, a03=SPEED, a20=-sin, a21=-cos, a30=-cos, a31=sin, a33=-2 * 2 * 3
    )
    assert_eigenvalues(di.small_signal(inverter, di.DVOC(2, 3, kappa), IDLE).eigenvalues, matrix)


def test_follower_has_its_design_poles_and_a_circular_limit(inverter):
    found = di.small_signal(inverter, di.GridFollowing(800, 50), IDLE).eigenvalues.numpy()
    assert np.sort_complex(found[:2]) == pytest.approx(
        np.sort_complex(np.roots([1, 50 * 2**0.5, 2500]))
    )
    assert found[2:] == pytest.approx([-800] * 4, rel=1e-3)
    run = di.simulate(
        inverter, di.GridFollowing(), di.Step("PQ", (0, 0), (3000, 1000), project=False)
    )
    assert run.final_current == pytest.approx(1)
    assert run.peak_current < 1.001
    assert run.q[-1] / run.p[-1] == pytest.approx(1 / 3)


@pytest.mark.parametrize("make", [di.VirtualSynchronousMachine, di.DVOC, di.GridFollowing])
@pytest.mark.parametrize("mode", ["PQ", "PV2", "QV2"])
def test_it_starts_at_rest_and_lands_on_the_setpoint(inverter, make, mode):
    before, after = {
        "PQ": [(800, 0), (500, 300)],
        "PV2": [(200, 14400), (600, 14500)],
        "QV2": [(0, 14400), (-500, 14400)],
    }[mode]
    run = di.simulate(inverter, make(), di.Step(mode, before, after, at=0.05), 1.5, save_every=500)
    first, last = (di.project(inverter, target, mode).current for target in (before, after))
    torch.testing.assert_close(run.current[1], first, rtol=0, atol=1e-9)
    torch.testing.assert_close(run.current[-1], last, rtol=0, atol=1e-7)


def test_virtual_impedance_holds_a_fault_where_the_circuit_says(inverter):
    controller = di.VirtualImpedance(di.VoltageFeedback(), k=2, threshold=0.8, x_over_r=1.5)
    run = di.simulate(inverter, controller, IDLE, 0.2, grid=di.Grid.sag(0.2, 0.0))
    x = as_complex(run.current[-1]) / I_MAX
    assert abs(x) > 0.8
    assert (Z_PU + 2 * (abs(x) ** 2 - 0.64) * (1 + 1.5j)) * x == pytest.approx(0.8)
    gentle = di.Step("PQ", (0, 0), (600, 0))
    runs = [di.simulate(inverter, c, gentle, 0.2).current for c in (controller, controller.inner)]
    assert torch.equal(*runs)


def test_the_online_controllers_projection_is_the_sdps():
    import cvxpy as cp

    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, 60)) * 0.6
    shift, column = (
        rng.normal(size=60) * 0.5,
        x + rng.normal(size=(2, 60)) * rng.uniform(0, 1.5, 60),
    )
    w, trace = nearest_matrix(di.Phasor(*tensor(x)), tensor(shift), di.Phasor(*tensor(column)))
    W, Y = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(W - Y)), [W[0, 0] + W[1, 1] <= 1, W[2, 2] == 1])
    for i in range(60):
        block = np.outer(x[:, i], x[:, i]) - shift[i] * np.eye(2)
        Y.value = np.block([[block, column[:, i, None]], [column[None, :, i], np.ones((1, 1))]])
        problem.solve("SCS", eps=1e-11)
        expected = [*W.value[:2, 2], W.value[0, 0] + W.value[1, 1]]
        assert [w.d[i], w.q[i], trace[i]] == pytest.approx(expected, abs=1e-6)


def test_the_online_controller_finds_the_projection_by_itself(inverter):
    step = di.Step("PQ", (800, 0), (1500, 300), project=False)
    run = di.simulate(inverter, di.OnlineGradient(), step, 0.5)
    best = di.project(inverter, (1500, 300))
    assert (run.current[-1] - best.current).abs().max() < 1e-3 * I_MAX
    assert torch.equal(run.voltage[101], run.voltage[200])  # held for one period
    assert not torch.equal(run.voltage[100], run.voltage[101])


def test_a_sampled_loop_decays_at_its_margin(inverter):
    controller, step = di.OnlineGradient(0.3, rho=0.01), di.Step("PQ", (500, 0), (520, 10))
    margin = di.small_signal(inverter, controller, step).margin.item()
    current = di.simulate(inverter, controller, step, 4.0, save_every=100).current
    distance = (current - current[-1]).norm(dim=-1)
    assert np.log(distance[60].item() / distance[70].item()) / 0.1 == pytest.approx(
        margin, rel=0.05
    )


def test_a_slow_instability_hides_from_a_simulation_but_not_from_the_eigenvalues(inverter):
    gains = np.geomspace(0.01, 0.1, 4001)
    step = di.Step("PV2", (200, 14400), (201, 14400))
    margins = di.small_signal(inverter, di.PV2Droop(gains), step).margin
    edge = int((margins < -0.3).nonzero()[0])
    assert di.simulate(inverter, di.PV2Droop(gains[edge]), step, 1.0).peak_current < 0.3
    swing = (di.simulate(inverter, di.PV2Droop(gains[edge]), step, 6.0).p - 201).abs()
    growth = np.log(swing[50000:].max().item() / swing[10000:20000].max().item()) / 4
    assert growth == pytest.approx(-margins[edge].item(), rel=0.05)


def test_the_margin_has_a_gradient_and_survives_a_scenario_with_no_operating_point():
    def margin(scale):
        inverter = di.Inverter(R * scale[0], L * scale[1], E, I_MAX)
        step = di.Step("PQ", (0, 0), (tensor([900, -1e6]) * scale[2], 0), project=False)
        result = di.small_signal(inverter, di.PQDroop(2.6e-3 * scale[3], v_ref=120), step)
        assert result.ok.tolist() == [True, False]
        assert result.margin[1] == -np.inf
        return result.margin[0]

    with torch.enable_grad():
        assert torch.autograd.gradcheck(margin, tensor([1.0] * 4, grad=True))


def test_a_network_starts_as_its_inner_controller_and_keeps_the_setpoint(inverter):
    controller, step = di.NeuralResidual(di.PQDroop()), di.Step("PQ", (800, 0), (1000, 100))
    plain = di.simulate(inverter, controller.inner, step, 0.5)
    torch.testing.assert_close(di.simulate(inverter, controller, step, 0.5).current, plain.current)
    torch.nn.init.normal_(controller.net[-1].weight, std=0.05)
    changed = di.simulate(inverter, controller, step, 0.5)
    assert (changed.current - plain.current).abs().max() > 1e-3
    assert as_complex(changed.current[-1]) == pytest.approx(current_for(1000 + 100j))


def test_a_schedule_starts_at_the_inner_gains_and_stays_in_bounds(step):
    fleet = di.Inverter(torch.linspace(0.4, 1.2, 5), L, E, I_MAX)
    schedule = di.GainSchedule(di.PV2Droop(), fleet, {"m_p": (1e-3, 1e-2)})
    assert schedule.for_inverter(fleet).m_p.tolist() == pytest.approx([2.6e-3] * 5)
    torch.nn.init.normal_(schedule.net[-1].weight, std=3)
    gains = schedule.for_inverter(fleet).m_p
    assert 1e-3 <= gains.min() < gains.max() <= 1e-2
    run = di.simulate(fleet, di.SafetyFilter(schedule), step, 0.02)
    assert run.current.dtype == torch.float32
    expected = di.simulate(fleet, di.SafetyFilter(di.PV2Droop(gains.float())), step, 0.02)
    assert torch.equal(run.current, expected.current)
