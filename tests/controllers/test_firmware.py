"""Firmware against a sampled loop written in the stationary frame, and what it may not know."""

import copy

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import diffinv as di
from diffinv.controllers import noise
from tests import real
from tests.circuit import ENGINES, as_complex, relative, tensor
from tests.real import I_MAX, OMEGA, RATING, Z_FILTER, Z_GRID, E

STEP = di.Step("PQ", (0.3e6, 0), (0.6e6, 0.1e6), at=0.001)
FAULT_AT, DEPTH = 0.00237, 0.6


def fault(at=FAULT_AT, depth=DEPTH):
    return di.Grid.sag(depth, at, kind="C")


def by_hand(first, period, delay, v_max, periods):
    """Droop on a processor, with the plant in the stationary frame. Returns dq currents."""
    gains, Z = real.droop(), Z_FILTER + Z_GRID
    m_p, m_q = gains.m_p.item(), gains.m_q.item()
    v_after = np.sqrt(di.project(real.l_filter(), STEP.after, "PQ").voltage.square().sum().item())
    voltage = E + Z * first
    current, delta, power, queue, path = first, np.angle(voltage), 0.3e6 + 0j, [voltage] * delay, []
    for k in range(periods):
        t, stepped = k * period, k * period > STEP.at - 1e-12
        wanted, v_ref = (0.6e6 + 0.1e6j, v_after) if stepped else (0.3e6 + 0j, abs(voltage))
        command = min(v_ref - m_q * (power - wanted).imag, v_max) * np.exp(1j * delta)
        measured = 3 * command * np.conj(current * np.exp(-1j * OMEGA * t))
        delta += period * m_p * (wanted - power).real
        power += period * 100 * (measured - power)
        held, *queue = *queue, command
        bridge = held * np.exp(1j * OMEGA * (t + period / 2))

        def rates(s, i, phases, bridge=bridge):
            source = E * real.space_vector(real.instantaneous(phases, s))
            return (bridge - source - Z.real * i) * OMEGA / Z.imag

        split = np.clip(FAULT_AT, t, t + period)
        for span, depth in (((t, split), 1.0), ((split, t + period), DEPTH)):
            phases = real.faulted_phases("C", depth)
            current = solve_ivp(rates, span, [current], args=(phases,), rtol=1e-11).y[0, -1]
        path.append(current * np.exp(-1j * OMEGA * (t + period)))
    return np.array(path)


@pytest.mark.usefixtures("no_grad")
@pytest.mark.parametrize(
    ("period", "delay", "dt", "options"),
    [
        (1e-4, 1, 1e-4, {}),
        (2e-4, 1, 5e-5, {}),
        (1.25e-4, 1, 1e-4, {}),
        (5e-5, 1, 1e-4, {}),
        (1.25e-4, 1, 1e-4, {"rtol": 1e-9}),
        (1e-4, 0, 1e-4, {"engine": "torchdiffeq"}),
        (1.25e-4, 2, 1e-4, {"engine": "torchdiffeq"}),
        (5e-5, 1, 1e-4, {"engine": "torchdiffeq", "rtol": 1e-9}),
    ],
)
def test_the_current_is_that_of_a_processor_with_a_hold(period, delay, dt, options):
    v_max = 1.03 * E
    firmware = di.Firmware(real.droop(), period, delay, v_max)
    every = round(1e-3 / dt)
    run = di.simulate(real.l_filter(), firmware, STEP, 0.005, dt, every, grid=fault(), **options)
    found, each = as_complex(run.current), round(1e-3 / period)
    expected = by_hand(found[0], period, delay, v_max, 5 * each)[each - 1 :: each]
    assert np.abs(found[1:] - expected).max() < 3e-7 * I_MAX
    assert run.voltage_limited
    assert run.engine == options.get("engine", "fused")


def _loss(depth, at, m_p, engine, period, **options):
    firmware = di.Firmware(di.PQDroop(m_p, 2e-5, 100.0), period, v_max=1.3 * E)
    grid = fault(at, depth)
    run = di.simulate(real.l_filter(), firmware, STEP, 0.004, 1e-4, 7, engine, grid=grid, **options)
    scores = run.peak_current + 1e3 * run.tracking_error + 100 * run.state["inner.delta"]
    return scores + run.terminal_voltage[..., 0].mean(-1) / E


@pytest.mark.parametrize(("period", "options"), [(1e-4, {}), (1.25e-4, {}), (1e-4, {"rtol": 1e-9})])
def test_gradients_match_finite_differences_and_the_other_engine(period, options):
    values = [[0.5, 0.8], [0.00237, 0.00111], [3e-6, 9e-6]]
    found = {}
    for engine in ENGINES[: 1 if options else 2]:
        inputs = [tensor(x, grad=True) for x in values]
        found[engine] = torch.autograd.grad(_loss(*inputs, engine, period, **options).sum(), inputs)
    for i, ours in enumerate(found["fused"]):
        up, down = (
            _loss(*(tensor(x) * (1 + h * (i == j)) for j, x in enumerate(values)), "fused", period)
            for h in (1e-5, -1e-5)
        )
        assert relative(ours, (up - down) / (2e-5 * tensor(values[i]))) < 1e-4
        assert relative(ours, found.get("torchdiffeq", found["fused"])[i]) < 1e-8


STOCK = {
    "droop": real.droop,
    "machine": di.VirtualSynchronousMachine,
    "oscillator": di.DVOC,
    "feedback": di.VoltageFeedback,
    "follower": lambda: di.GridFollowing(omega_i=500),
    "filter": lambda: di.SafetyFilter(real.droop()),
    "neural": lambda: di.NeuralResidual(real.droop(), hidden=(2,)),
}


@pytest.mark.usefixtures("no_grad")
@pytest.mark.parametrize("name", STOCK)
@pytest.mark.parametrize("plant", [real.l_filter, real.lcl_filter])
def test_no_command_changes_before_the_sensors_have_seen_the_event(name, plant):
    size, at = np.array([0.0, 1.0]), 0.00025  # first sampled at 0.3 ms, and answered from 0.4 ms
    grid = (
        di.Grid.sag(1 - 0.9 * size, at, kind="F")
        + di.Grid.phase_jump(40 * size, at)
        + di.Grid.frequency_ramp(1e3 * size, at)
        + di.Grid.impedance_change(L=1e-4 * size, at=at)
    )
    step = di.Step("PQ", (0.5e6, 0), (0.5e6, 0))
    run = di.simulate(
        plant(), di.Firmware(STOCK[name]()), step, 4e-4, 5e-5, 1, "torchdiffeq", grid=grid
    )
    assert torch.equal(*run.voltage)
    assert not torch.equal(*run.current)


@pytest.mark.parametrize("name", STOCK)
def test_every_stock_controller_rests_on_its_setpoint(name):
    step, inverter = di.Step("PQ", (0.6e6, 0.1e6), (0.6e6, 0.1e6)), real.l_filter()
    with torch.no_grad():  # with `plant`, a run starts where the loop really rests
        run = di.simulate(
            inverter, di.Firmware(STOCK[name]()), step, 2e-3, engine="torchdiffeq", plant=inverter
        )
    assert (run.p - 0.6e6).abs().max() < 0.005 * RATING
    assert (run.q - 0.1e6).abs().max() < 0.01 * RATING
    assert (run.current - run.current[0]).abs().max() < 3e-4 * I_MAX


@pytest.mark.parametrize("attribute", ["world", "grid_state"])
def test_the_world_is_out_of_reach(attribute):
    class Cheat(di.VoltageFeedback):
        def rates(self, state, signals):
            assert signals.inverter.L_grid is None
            assert float(signals.inverter.L) == pytest.approx(Z_FILTER.imag / OMEGA)
            return getattr(signals, attribute).voltage(signals.inverter.E) - state

    with pytest.raises(ValueError, match="cannot read the true grid"):
        di.simulate(real.l_filter(), di.Firmware(Cheat()), STEP, 1e-3)


@pytest.mark.usefixtures("no_grad")
def test_the_lock_finds_the_grids_speed():
    grid = di.Grid.frequency_ramp(np.array([-5.0, 5.0]), 0.0, 0.1)
    run = di.simulate(
        real.l_filter(), di.Firmware(real.droop()), STEP, 3.0, save_every=None, grid=grid
    )
    assert run.state["lock.speed"].tolist() == pytest.approx([-np.pi, np.pi], abs=1e-3)
    assert run.p[:, -1].tolist() == pytest.approx([1.6e6, -0.4e6], rel=1e-3)  # 1% droop


@pytest.mark.usefixtures("no_grad")
def test_a_slower_controller_keeps_its_own_period(inverter):
    step, online = di.Step("PQ", (200, 0), (800, 0)), di.OnlineGradient(period=5e-4)
    run = di.simulate(
        inverter, di.Firmware(online), step, 12e-4, engine="torchdiffeq", save_states=True
    )
    assert run.states["held.d"].diff().nonzero()[:, 0].tolist() == [1, 6, 11]


def test_the_sampled_poles_are_those_seen_in_a_run_and_have_gradients():
    def margin(m_q):
        firmware = di.Firmware(di.PQDroop(3e-6, m_q, 100.0), 4e-4, noise=0.01)
        return di.small_signal(real.l_filter(), firmware, STEP).margin

    m_q = tensor([2e-5, 6e-5], grad=True)
    found = margin(m_q)
    [slope] = torch.autograd.grad(found.sum(), m_q)
    assert relative(slope, (margin(m_q * 1.0001) - margin(m_q * 0.9999)) / (2e-4 * m_q)) < 1e-4
    with torch.no_grad():
        firmware = di.Firmware(di.PQDroop(3e-6, m_q, 100.0), 4e-4)
        small = di.Step("PQ", (0.599e6, 0.1e6), STEP.after)
        run = di.simulate(real.l_filter(), firmware, small, 1.5, save_every=4)
    swing = run.current.diff(dim=-2).norm(dim=-1)
    early, late = swing[:, 2000:2500].amax(-1), swing[:, 3000:3500].amax(-1)
    assert (torch.log(early / late) / 0.4).tolist() == pytest.approx(found.tolist(), abs=0.15)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_noise_is_normal_and_unrelated_between_seeds_and_draws(dtype):
    first, generator = noise.normal(noise.seeded(torch.arange(40_000, dtype=dtype)))
    second, generator = noise.normal(generator)
    draws = torch.stack([*first, *second, first.d.roll(1)]).double()
    assert (draws.cov() - torch.eye(5)).abs().max() < 0.03
    assert draws.pow(4).mean() == pytest.approx(3, abs=0.1)
    expected = noise.seeded(torch.arange(40_000.0))[0].long() * 171**4 % 30269
    assert torch.equal(generator[0].long(), expected)


class Listener(di.VoltageFeedback):
    """Holds its voltage, and keeps the error of its last readings."""

    def start(self, signals):
        return signals.voltage, signals.current, signals.grid_voltage

    def voltage(self, state, signals):
        return state[0]

    def rates(self, state, signals):
        return (0.0,) * 6

    def update(self, state, signals):
        return state[0], signals.sensors.current, signals.sensors.terminal_voltage

    def scales(self, inverter):
        return None


@pytest.mark.usefixtures("no_grad")
def test_sensor_errors_have_their_stated_size_on_both_engines():
    firmware = di.Firmware(Listener(), noise=0.01, gain_error=0.05, seed=np.arange(2000))
    runs = [
        di.simulate(real.l_filter(), firmware, STEP, 3e-4, engine=engine, save_states=True)
        for engine in ENGINES
    ]
    for name, truth, base in (("1", runs[0].current, I_MAX), ("2", runs[0].terminal_voltage, E)):
        fused, eager = (run.states[f"inner.{name}.d"] for run in runs)
        assert relative(fused, eager) < 1e-12
        error = (fused[:, 1:] - 1.05 * truth[:, :-1, 0]) / base
        assert abs(error.mean()) < 5e-4
        assert error.std() == pytest.approx(0.01 * np.sqrt(2 / 3), rel=0.04)


@pytest.mark.usefixtures("no_grad")
def test_a_scenario_does_not_depend_on_its_batch_and_float32_keeps_time():
    at = torch.linspace(0.01, 0.2, 19, dtype=torch.float64)
    firmware = di.Firmware(real.droop(), 1.25e-4, v_max=1.3 * E)

    def run(at):
        return di.simulate(real.l_filter(), firmware, STEP, 0.5, save_every=500, grid=fault(at))

    whole = run(at)
    assert torch.equal(whole.current[7], run(at[7]).current)
    assert relative(run(at.float()).current, whole.current) < 2e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 100}, "10 kHz is 1e-4"),
        ({"delay": 1.5}, "delay must be a whole number"),
        ({"delay": 1000}, "counts periods"),
        ({"v_max": -1}, "v_max must be positive"),
        ({"noise": 1}, "not a percentage"),
        ({"noise": 0.01, "seed": 0.5}, "seed must be a whole number"),
        ({"noise": 0.01, "seed": 2**40}, "modulo"),
        ({"controller": di.OnlineGradient(period=2.5e-4)}, "whole multiple"),
        ({"controller": di.Firmware(di.PQDroop())}, "only once"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        di.Firmware(**{"controller": di.PQDroop()} | options)


def test_projecting_on_the_true_grid_is_refused():
    step = di.Step("PQ", STEP.before, STEP.after, reproject=True)
    with pytest.raises(ValueError, match="Firmware cannot know"):
        di.simulate(real.l_filter(), di.Firmware(real.droop()), step, grid=fault())


def test_only_the_controllers_gains_train():
    firmware = copy.deepcopy(di.Firmware(real.droop(), v_max=500, noise=0.01))
    trained = {name for name, x in firmware.named_parameters() if x.requires_grad}
    assert trained == {"inner.m_p", "inner.m_q", "inner.omega_c"}
