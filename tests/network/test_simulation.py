import dataclasses

import numpy as np
import pytest
import torch

import diffinv as di
from diffinv.screening.network import stand_ins
from tests import real
from tests.circuit import as_complex, relative, tensor
from tests.kernels.gcc import require
from tests.network import cases, spice

BUSES, LCL = [120, 12], cases.inverters(**real.LCL)
LIMITED = di.Units(BUSES, LCL, cases.limited(LCL))


class Still(di.Controller):
    def start(self, signals):
        return signals.voltage

    def voltage(self, state, signals):
        return state

    def rates(self, state, signals):
        return di.Phasor(0.0, 0.0)


def mixed(rating=70e6, m_p=1.0):
    """Limited firmware behind an LCL filter, and an ideal machine behind an L filter."""
    lcl = di.LCLInverter.from_datasheet(rating=rating, line_voltage=690, r_pu=0.01, **real.LCL)
    firmware = di.Firmware(di.CurrentLimiter(di.PQDroop(5e-8 * m_p, 3e-7, 100.0)))
    return di.Units([120], lcl, firmware) + di.Units(
        [12], cases.inverters([55e6]), di.VirtualSynchronousMachine()
    )


def load_of(run):
    return run.current.norm(dim=-1) / run.i_max[..., None]


@torch.no_grad()
def test_with_no_event_the_power_flow_rests(network):
    run = network.with_generators(inertia=3.0).simulate(
        di.Units(BUSES, LCL, cases.droop(LCL)), 1.0, save_every=200
    )
    assert (run.bus_voltage - network.power_flow().voltage[:, None]).abs().max() < 1e-7
    assert (run.generator_frequency - 60).abs().max() < 1e-7
    assert run.verdict
    sampled = network.simulate(LIMITED, 1.0, save_every=200)
    assert (sampled.bus_voltage - run.bus_voltage).abs().max() < 1e-3
    assert (load_of(sampled) - load_of(run)).abs().max() < 2e-3


@pytest.mark.parametrize("phases", ["abc", "bc", "a", "bcg"])
@torch.no_grad()
def test_currents_equal_ngspice_on_the_three_phase_circuit(network, phases, tmp_path):
    require("ngspice")
    circuit, flow, base = spice.Circuit(network), network.power_flow(), network.base_power
    circuit.passives()
    power, generators = torch.complex(flow.p, flow.q).numpy() / base, network.generators
    for i, bus in enumerate(generators.buses.tolist()):
        if bus not in BUSES:
            circuit.generator(bus, power[i], (0.01 + 0.25j) * base / generators.rating[i])
    ratings = LCL.rated_power / base
    for bus, size in zip(BUSES, ratings, strict=True):
        filters = (0.01 + 0.1j) / size, 0.05 * size, 0.1 / size, (0.005 + 0.06j) / size
        circuit.unit(bus, power[generators.buses == bus].sum(), *filters)
    circuit.fault(53, 0.005, 0.02, phases, r0=0.05)
    t, expected = circuit.currents(BUSES, 0.04, tmp_path)
    expected = real.space_vector(expected) * np.sqrt(2) / ratings[:, None]

    fault = di.Fault(53, 0.005, 1.0, 0.02, phases, r0_pu=0.05)
    run = network.simulate(di.Units(BUSES, LCL, Still()), 0.04, events=fault)
    peak = abs(expected).max(-1)
    assert peak.min() > 1.5
    np.testing.assert_allclose(run.peak_current, peak, rtol=5e-3)
    ours = as_complex(run.current / run.i_max[:, None, None]) * np.exp(120j * np.pi * run.t.numpy())
    for unit in range(2):
        assert abs(ours[unit] - np.interp(run.t, t, expected[unit])).max() < 0.01 * peak[unit]


@pytest.mark.parametrize("sampled", [False, True])
@torch.no_grad()
def test_one_unit_on_one_line_equals_simulate(sampled):
    line = real.Z_GRID / real.OHMS
    generators = di.Generators(
        [0, 1], [0, 4e5], q=[0, 1e5], holds_voltage=[True, False], r_pu=0, x_pu=0
    )
    lines = di.Lines(0, 1, line.real, line.imag)
    network = di.Network([0, 1], lines, generators, base_power=real.RATING, frequency=50)
    droop = di.Firmware(di.CurrentLimiter(real.droop())) if sampled else real.droop()
    units = di.Units([1], real.lcl_filter(scr=None, x_over_r=None), droop)
    start = network.simulate(units, 1e-4)
    before, after = (start.p[0, 0].item(), start.q[0, 0].item()), (8e5, 1e5)
    # A unit's voltage reference goes by its bus, and that of `simulate` by the far source.
    inner = droop.inner.inner if sampled else droop
    inner.v_ref = start.v2[0, 0].sqrt()
    run = network.simulate(units, 0.3, 2.5e-5, 40, di.SetpointStep(1, after, 0.01, project=False))
    step = di.Step("PQ", before, after, 0.01, project=False)
    alone = di.simulate(real.lcl_filter(), droop, step, 0.3, 2.5e-5, 40)
    assert (run.current[0] - alone.current).abs().max() < 2e-4 * real.I_MAX
    assert run.tracking_error.item() == pytest.approx(alone.tracking_error.item(), rel=3e-3)


def _everything(network, engine, x, t_end):
    rating, m_p, load, r, setpoint, inertia = x
    network = network.with_loads(p=tensor(network.loads.p) * load)
    events = [
        di.Fault([53, 31], 5e-4, 1.0, 0.05 * r, ["abc", "bcg"]),
        di.SetpointStep(120, (3e7 * setpoint, 0.0), 3e-4),
        di.LoadStep([64, -1], 1e7, at=1e-3),
        di.Trip(line=[1, 6], at=2e-4),
    ]
    run = network.with_generators(inertia=0.5 * inertia).simulate(
        mixed(70e6 * rating, m_p), t_end, 1e-4, 7, events, engine
    )
    parts = run.peak_current, run.tracking_error / t_end, run.bus_voltage[..., -1, :]
    return torch.stack([x.sum() for x in (*parts, run.generator_frequency[..., -1])])


def test_the_engines_agree_and_gradients_equal_finite_differences(network):
    x = torch.ones(6, dtype=torch.float64, requires_grad=True)
    fused, plain = (_everything(network, engine, x, 3e-3) for engine in ("fused", "torch"))
    assert relative(fused, plain) < 1e-11
    assert relative(*(torch.autograd.grad(y.sum(), x)[0] for y in (fused, plain))) < 1e-8

    (slopes,) = torch.autograd.grad(_everything(network, "fused", x, 0.03).sum(), x)
    for slope, nudge in zip(slopes, 1e-6 * torch.eye(6, dtype=torch.float64), strict=True):
        with torch.no_grad():
            above, below = (_everything(network, "fused", x + d, 0.03) for d in (nudge, -nudge))
        assert abs(slope) > 1e-4
        assert slope.item() == pytest.approx((above - below).sum().item() / 2e-6, rel=1e-4)


def test_a_failed_scenario_spoils_no_other(network):
    def results(load):
        m_p = tensor(1.0, grad=True)
        heavy = network.with_loads(p=network.loads.p * np.array(load)[:, None])
        run = heavy.simulate(mixed(m_p=m_p), 0.02, 1e-4, 7, di.Fault(53, 0.005))
        return run, torch.autograd.grad(run.tracking_error[run.ok].sum(), m_p)[0]

    (run, slope), (alone, expected) = results([1.0, 50.0]), results([1.0])
    assert run.status.tolist() == [[di.Status.OK] * 2, [di.Status.NO_STEADY_STATE] * 2]
    torch.testing.assert_close(run.current[:1], alone.current)
    torch.testing.assert_close(slope, expected)
    assert run.verdict.labels()[1, 0] == "failed: simulation"


@torch.no_grad()
def test_after_a_trip_or_a_load_step_it_rests_on_the_new_circuit():
    z, behind = 0.02 + 0.2j, 0.01 + 0.25j
    lines = di.Lines([1, 1], [2, 2], z.real, z.imag)
    network = di.Network([1, 2], lines, di.Generators(1), di.Loads(2, 5e7, 2e7))
    near, far = as_complex(network.power_flow().voltage)
    load = (0.5 - 0.2j) / abs(far) ** 2
    source = near + behind * far * load
    events = di.Trip(line=[0, -1, -1], at=0.01) + di.LoadStep(
        [-1, 2, 2], np.array([0, 2e7, -2e7]), at=0.01
    )
    run = network.simulate(None, 0.5, events=events, save_every=None)
    expected = source / (1 + (behind + z * np.array([1, 0.5, 0.5])) * load * [1, 1.4, 0.6])
    np.testing.assert_allclose(as_complex(run.bus_voltage[:, 1, -1]), expected, atol=1e-5)


@torch.no_grad()
def test_a_machine_swings_at_the_frequency_and_damping_of_the_closed_form():
    generators = di.Generators([1, 2], [0, 5e7], r_pu=0, x_pu=[0, 0.3], inertia=[0, 4], damping=8)
    network = di.Network([1, 2], di.Lines(1, 2, 0.002, 0.2), generators)
    run = network.simulate(None, 4.0, 1e-4, 20, di.Fault(2, 0.0, 0.016, 0.3))
    bus, flow = as_complex(network.power_flow().voltage)[1], network.power_flow()
    source = bus + 0.3j * np.conj(complex(flow.p[1], flow.q[1]) / 1e8 / bus)
    speed = run.generator_frequency[1, 500:].numpy() - 60
    # A damped oscillation obeys x[k + 2] = a·x[k + 1] + b·x[k].
    speed = speed[::25]
    a, b = np.linalg.lstsq(np.c_[speed[1:-1], speed[:-2]], speed[2:])[0]
    found = np.log(np.roots([1, -a, -b])[0]) / 0.05
    expected = np.roots([8, 8, 120 * np.pi * source.real / 0.5])[0]
    assert abs(found.imag) == pytest.approx(abs(expected.imag), rel=5e-3)
    assert found.real == pytest.approx(expected.real, rel=0.03)


@pytest.mark.parametrize("lcl", [True, False], ids=["LCL", "L"])
@torch.no_grad()
def test_limited_units_hold_their_current_through_faults_and_recover(lcl):
    network = di.Network.read("ieee14")
    inverters = stand_ins.inverters_at(network, buses := stand_ins.replaceable(network))
    inverters = inverters if lcl else cases.inverters(inverters.rated_power)
    units = di.Units(buses, inverters, cases.limited(inverters, v_max=1.3 * inverters.E))
    faults = di.Fault(network.buses[:, None], 0.02, 0.1, 0.02, ["abc", "bc"])
    run = network.simulate(units, 1.2, save_every=4, events=faults)
    assert 1 < run.peak_current.max() < 1.3
    assert load_of(run)[..., (run.t > 0.06) & (run.t < 0.12)].max() < 1.03
    assert not run.pole_slips.any()
    assert run.settling_time.max() < 1
    assert not run.verdict.broken["overload time"].any()


@torch.no_grad()
def test_a_tripped_unit_carries_nothing_into_its_bus(network):
    units = dataclasses.replace(
        LIMITED, inverters=(plain := cases.inverters()), controller=cases.droop(plain)
    )
    run = network.simulate(units, 0.1, save_every=None, events=di.Trip(unit=[120, 12], at=0.01))
    assert (run.final_current == 0).tolist() == [[True, False], [False, True]]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"events": di.Fault(54)}, "54"),
        ({"events": di.Trip(line=5)}, "a line in service"),
        ({"events": di.Trip(unit=7)}, "a bus with a unit"),
        ({"events": di.Grid.sag(0.5, 0.1)}, "must be a Fault"),
        ({"dt": 7e-5}, "must divide the controller's period"),
        ({"dt": 0.01}, "at least 16 steps"),
        ({"units": di.Units([120], real.l_filter(), real.droop())}, "is for 50 Hz"),
        ({"t_end": 4e4}, "Raise save_every"),
    ],
)
def test_bad_input(network, options, words):
    with pytest.raises(ValueError, match=words):
        network.simulate(**{"units": LIMITED} | options)


@torch.no_grad()
def test_a_vector_of_weights_is_not_taken_for_a_gain_for_each_unit(network, tmp_path):
    class Weighed(di.PQDroop):
        def __init__(self, as_vector):
            super().__init__(5e-8, 3e-7, 100.0)
            self.w = torch.nn.Parameter(tensor([0.3, 0.9])) if as_vector else None

        def rates(self, state, signals):
            rates, (p, q) = super().rates(state, signals), signals.error
            push = 0.3 * p + 0.9 * q if self.w is None else torch.stack([p, q], -1) @ self.w
            return rates._replace(delta=rates.delta - push)

    ours, theirs = (
        network.simulate(
            di.Units(BUSES, LCL, Weighed(x)), 2e-3, events=di.Fault(53, 0.0), engine="torch"
        )
        for x in (True, False)
    )
    torch.testing.assert_close(ours.current, theirs.current)
    di.export_c(di.Firmware(Weighed(True)), real.l_filter(), tmp_path / "c.c")
    assert "0.9" in (tmp_path / "c.c").read_text()
