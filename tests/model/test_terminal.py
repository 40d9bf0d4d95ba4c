"""Filters, terminals and unbalanced sags, against the three phases of the circuit."""

import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import diffinv as di
from tests import real
from tests.circuit import as_complex, integrate, relative, tensor
from tests.real import I_MAX, OHMS, OMEGA, RATING, TURN, Z_FILTER, Z_GRID, E

KINDS = list("ABCDEFG")
REST = di.Step("PQ", (0.5e6, 0.1e6), (0.5e6, 0.1e6))
AT, CLEARS, DEPTH, JUMP = 0.00313, 0.00913, 0.4, 20.0


def three_phase(voltage, kind, lcl, t):
    """Inverter currents, terminal voltages and terminal currents, from rest under that voltage."""
    phases = TURN ** -np.arange(3)
    near, shunt = (0.01 + 0.1j) * OHMS, (0.1 - 1j / 0.05) * OHMS
    far = Z_GRID + ((0.005 + 0.06j) * OHMS if lcl else Z_FILTER)
    node = (voltage / near + E / far) / (1 / near + 1 / shunt + 1 / far) if lcl else voltage
    rest = [(voltage - node) / near, node * (1 - shunt.real / shunt), (node - E) / far]

    def solved(s, y, piece):
        faulted = real.faulted_phases(kind, DEPTH if piece == 1 else 1.0)
        source = real.instantaneous(E * faulted * np.exp(1j * np.radians(JUMP) * (piece > 0)), s)
        source -= source.mean()  # the star point floats
        i, capacitor, out = y.real.reshape(3, 3)
        bridge = real.instantaneous(voltage * phases, s)
        node = capacitor + shunt.real * (i - out) if lcl else bridge
        out_rate = (node - source - far.real * out) * OMEGA / far.imag
        i_rate = (bridge - node - near.real * i) * OMEGA / near.imag
        rates = np.concatenate([i_rate, (out - i) * OMEGA * shunt.imag, out_rate]) * (
            np.repeat([lcl, lcl, 1], 3)
        )
        return rates, source + Z_GRID.real * out + Z_GRID.imag / OMEGA * out_rate

    start = np.concatenate([real.instantaneous(x * phases, 0.0) for x in rest])
    y = integrate(lambda *a: solved(*a)[0], start, t, (AT, CLEARS))
    terminal = [solved(s, x, int(s > AT) + int(s > CLEARS))[1] for s, x in zip(t, y, strict=True)]
    return y.real[:, :3] if lcl else y.real[:, 6:], np.array(terminal), y.real[:, 6:]


@pytest.mark.usefixtures("no_grad")
@pytest.mark.parametrize("lcl", [False, True])
def test_every_kind_of_sag_matches_the_three_phases(lcl):
    inverter = real.lcl_filter() if lcl else real.l_filter()
    grid = di.Grid.sag(DEPTH, AT, CLEARS - AT, KINDS) + di.Grid.phase_jump(JUMP, AT)
    run = di.simulate(inverter, di.VoltageFeedback(), REST, 0.012, 1e-5, 50, grid=grid)
    for i, kind in list(enumerate(KINDS))[:: 1 + 2 * lcl]:
        current, voltage, outgoing = three_phase(
            as_complex(run.voltage)[i, 0], kind, lcl, run.t.numpy()
        )
        assert np.abs(run.phase_currents[i].numpy() - current).max() < 1e-6 * I_MAX
        assert np.abs(run.terminal.phase_voltages[i].numpy() - voltage).max() < 1e-6 * E
        assert (
            np.abs(run.terminal.p[i].numpy() - (voltage * outgoing).sum(-1)).max() < 1e-5 * RATING
        )


@pytest.mark.usefixtures("no_grad")
def test_sequences_are_those_of_the_sequence_networks():
    frequency = np.array([[50.0], [60.0]])  # a cycle of 60 Hz is no whole number of samples
    grid = di.Grid.sag(DEPTH, AT, kind=KINDS)
    inverter = real.l_filter(frequency=frequency)
    run = di.simulate(inverter, di.VoltageFeedback(), REST, 0.8, save_every=10, grid=grid)
    phases = E * np.array([real.faulted_phases(kind, DEPTH) for kind in KINDS])
    bridge = as_complex(run.voltage)[..., -1]
    for flow, turn, drive in (
        (run.terminal.positive, TURN, bridge),
        (run.terminal.negative, 1 / TURN, 0),
    ):
        source = phases @ turn ** np.arange(3) / 3
        current = (drive - source) / (Z_FILTER + Z_GRID)
        voltage = source + Z_GRID * current
        assert np.abs(as_complex(flow.current)[..., -1] - current).max() < 1e-6 * I_MAX
        assert np.abs(as_complex(flow.voltage)[..., -1] - voltage).max() < 1e-6 * E
        parts = (np.conj(current) * np.exp(1j * np.angle(voltage)))[..., 1:]
        found = (flow.active_current + 1j * flow.reactive_current)[..., 1:, -1].numpy()
        assert np.abs(found - parts).max() < 1e-5 * I_MAX
    assert (run.terminal.positive.reactive_current[..., -1] > 0.3 * I_MAX).all()
    assert run.terminal.negative.magnitude[..., :3].max() < 1e-9 * E
    with pytest.raises(ValueError, match="smaller save_every"):
        _ = di.simulate(
            inverter, di.VoltageFeedback(), REST, 0.1, save_every=None, grid=grid
        ).terminal.positive


@pytest.mark.usefixtures("no_grad")
@given(st.sampled_from(KINDS), st.floats(0, 1.3), st.floats(0, 1.3))
def test_sags_combine_as_transformers_would(kind, first, second):
    def source(grid):
        stiff = real.l_filter(scr=None, x_over_r=None)
        run = di.simulate(
            stiff, di.VoltageFeedback(), REST, 1e-3, 5e-4, 1, "torchdiffeq", grid=grid
        )
        return as_complex(run.terminal_voltage)[1:] * np.exp(1j * OMEGA * run.t[1:].numpy())

    alone = source(di.Grid.sag(first, 0.0, kind=kind))
    both = source(di.Grid.sag(second, 0.0, kind="C") + di.Grid.sag(first, 0.0, kind=kind))
    assert np.abs(both - (alone.real + 1j * second * alone.imag)).max() < 1e-9 * E


@pytest.mark.usefixtures("no_grad")
def test_a_recording_replays_both_sequences_and_its_angle_to_its_end():
    t, negative = np.array([0.0, 0.7, 1.4]), np.array([[0.0, 0.0], [0.1, -0.2], [0.3, 0.1]])
    angle = np.array([2.0, 2.5, 2.2])
    grid = di.Grid.recorded(t, [1, 0.8, 0.9], [0, 0, 0.5], negative=negative, angle=angle)
    stiff = real.l_filter(scr=None, x_over_r=None)
    assert di.simulate(stiff, di.VoltageFeedback(), REST, grid=grid, save_every=None).t[-1] == 1.4
    run = di.simulate(stiff, di.VoltageFeedback(), REST, 1.6, grid=grid, save_every=37)
    s = run.t.numpy()
    turn = np.exp(1j * (np.interp(s, t, angle - 2) + np.pi * np.maximum(s - 1.4, 0)))
    backwards = np.conj(np.interp(s, t, negative @ [1, 1j]) * turn) * np.exp(-2j * OMEGA * s)
    expected = E * (np.interp(s, t, [1, 0.8, 0.9]) * turn + backwards)
    assert np.abs(as_complex(run.terminal_voltage) - expected).max() < 1e-9 * E
    with pytest.raises(ValueError, match='only sags of kind "A"'):
        grid + di.Grid.sag(0.5, 0.1, kind="B")


def test_without_a_grid_impedance_the_terminal_is_the_source(inverter, step):
    run = di.simulate(inverter, di.PV2Droop(), step, 0.01)
    assert torch.equal(run.terminal_voltage, tensor([120.0, 0.0]).expand(101, 2))


def test_the_data_sheet_splits_filter_and_grid():
    inverter = real.l_filter(current_limit_pu=1.2)
    assert pytest.approx(Z_FILTER + Z_GRID) == inverter.R + 1j * OMEGA * inverter.L
    assert pytest.approx(Z_FILTER) == inverter.local().R + 1j * OMEGA * inverter.local().L
    assert (inverter.rated_power, inverter.i_max) == pytest.approx((RATING, 1.2 * I_MAX))
    assert real.lcl_filter().local().L_g * OMEGA == pytest.approx(0.06 * OHMS)
    assert real.l_filter(r_pu=0, scr=torch.rand(99) + 1).local().R.abs().max() < 1e-7


def test_gradients_reach_the_data_sheet():
    def reactive(figures):
        inverter = real.lcl_filter(
            **dict(zip(("scr", "x_over_r", "damping_pu", "frequency"), figures, strict=True))
        )
        grid = di.Grid.sag(0.5, 0.0011, kind="B")
        run = di.simulate(
            inverter, di.VoltageFeedback(), REST, 2e-3, engine="torchdiffeq", grid=grid
        )
        return run.terminal.positive.reactive_current[-1] + run.phase_currents[-1, 1]

    figures = tensor([5.0, 8.0, 0.1, 50.0], grad=True)
    [found] = torch.autograd.grad(reactive(figures), figures)
    with torch.no_grad():
        slopes = [reactive(figures + h) - reactive(figures - h) for h in 1e-6 * torch.eye(4)]
    assert relative(found, torch.stack(slopes) / 2e-6) < 1e-5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: real.l_filter(scr=None), "needs scr"),
        (lambda: real.l_filter(scr=[3, 0]), "scr must be positive.*index 1"),
        (lambda: real.lcl_filter(c_pu=None), "c_pu must be a real number"),
        (lambda: dataclasses.replace(real.l_filter(), L=1e-5), "filter's and the grid's together"),
        (lambda: di.Grid.sag(0.5, 0.1, kind="c"), "as a capital letter; got 'c'"),
        (lambda: di.Grid.sag(0.5, 0.1, kind=["A", "H"]), "'H' at batch index 1"),
        (lambda: di.Grid.sag([0.5] * 3, 0.1, kind=["A", "B"]), "must broadcast"),
        (lambda: di.Grid.recorded([0, 1], [1, 1], [0, 0], angle=[0, 90]), "in radians"),
        (
            lambda: di.simulate(
                real.l_filter(), real.droop(), REST, grid=di.Grid.impedance_change(L=-4e-4, at=0)
            ),
            "leaves L_grid",
        ),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
