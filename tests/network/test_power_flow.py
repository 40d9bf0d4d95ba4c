import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from matpowercaseframes.reader import parse_file
from pypower.api import ppoption, runpf

import diffinv as di
from diffinv.network import matpower
from tests.network import cases


def pypower(tables):
    case = {"version": "2", "baseMVA": 100.0} | {k: x.copy() for k, x in tables.items()}
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, 11)))
    solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-12))
    assert converged
    bus = solved["bus"]
    return bus[:, 7] * np.exp(1j * np.radians(bus[:, 8])) * (bus[:, 1] != 4), solved["gen"]


def voltages(network):
    return torch.view_as_complex(network.power_flow().voltage).numpy()


@pytest.mark.parametrize("name", matpower.shipped())
def test_shipped_cases_equal_pypower(name):
    text = matpower.locate(name).read_text("utf-8")
    tables = {k: np.array(parse_file(k, text), float) for k in ("bus", "gen", "branch")}
    assert abs(voltages(di.Network.read(name)) - pypower(tables)[0]).max() < 1e-11
    assert "creativecommons.org/licenses/by/4.0" in text


def test_gaps_taps_shunts_parallel_lines_and_outages_equal_pypower(network):
    expected, generators = pypower(cases.tables())
    assert abs(voltages(network) - expected).max() < 1e-11
    flow, running = network.power_flow(), generators[generators[:, 7] > 0]
    np.testing.assert_allclose(flow.p / 1e6, running[:, 1], atol=1e-8)
    np.testing.assert_allclose(flow.q[:4] / 1e6, running[:4, 2], atol=1e-8)


@given(st.randoms(use_true_random=False))
def test_the_order_of_rows_does_not_matter(network, random):
    rows = {k: random.sample(range(len(x)), len(x)) for k, x in cases.tables().items()}
    shuffled = cases.text(**{k: x[rows[k]] for k, x in cases.tables().items()})
    found = voltages(di.Network(**matpower.parse(shuffled)))
    assert abs(found - voltages(network)[rows["bus"]]).max() < 1e-12


def test_a_network_built_in_code_meets_the_closed_form():
    lines, load = di.Lines([1], [2], r_pu=0.0, x_pu=0.5), di.Loads([2], 60e6)
    voltage = voltages(di.Network([1, 2], lines, di.Generators([1]), load))[1]
    angle = np.arcsin(2 * 0.6 * 0.5) / 2
    assert voltage == pytest.approx(np.cos(angle) * np.exp(-1j * angle), abs=1e-13)


def test_gradients_equal_finite_differences(network):
    def flow(scale, reactance, held):
        changed = network.with_loads(p=torch.tensor(network.loads.p) * scale[:, None])
        found = changed.with_lines(x_pu=reactance).with_generators(voltage_pu=held).power_flow()
        return found.voltage, found.q / 1e8

    given = [1.0, 1.2], network.lines.x_pu, 1.02
    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in given]
    assert torch.autograd.gradcheck(flow, inputs, fast_mode=True)


def test_a_scenario_without_a_solution_spoils_no_other(network):
    scale = torch.tensor([1.0, 40.0], dtype=torch.float64, requires_grad=True)
    flow = network.with_loads(p=torch.tensor(network.loads.p) * scale[:, None]).power_flow()
    assert flow.ok.tolist() == [True, False]
    assert flow.voltage[1].isnan().all()
    torch.testing.assert_close(flow.voltage[0], network.power_flow().voltage)
    flow.voltage[0].sum().backward()
    assert scale.grad[0] != 0 == scale.grad[1]


def test_a_power_flow_that_does_not_converge_names_the_bus(network):
    overloaded = np.where(network.loads.buses == 64, 2e9, network.loads.p)
    with pytest.raises(ValueError, match=r"does not converge.*bus 64"):
        network.with_loads(p=overloaded).power_flow()


@pytest.mark.parametrize(
    ("table", "place", "value", "message"),
    [
        ("branch", (5, 10), 1, r"line 5 \(bus 7 to bus 12\) is a phase shifter"),
        ("branch", (4, 10), 0, "No line in service joins bus 12"),
        ("branch", (0, 1), 54, "names bus 54, which the network lacks"),
        ("branch", (0, slice(2, 4)), 0, r"Line 0 \(bus 7 to bus 53\) has no impedance"),
        ("branch", (3, 3), np.nan, "row 4, column 4 of mpc.branch"),
        ("bus", (0, 0), 31, "31 recur"),
        ("bus", (1, 1), 1, "one slack bus"),
        ("gen", (0, 7), 0, "slack bus, 7, needs a generator"),
    ],
)
def test_what_cannot_be_modelled_is_named(tmp_path, table, place, value, message):
    rows = cases.tables()[table]
    rows[place] = value
    with pytest.raises(ValueError, match=rf"In case\.m: .*{message}"):
        cases.read(tmp_path, **{table: rows})


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;", "MATLAB code"),
        ("mpc.dcline = [\n7 31 1 10 9;\n];", "DC line from bus 7 to bus 31"),
    ],
)
def test_nothing_in_a_file_is_silently_ignored(tmp_path, addition, message):
    with pytest.raises(ValueError, match=message):
        cases.read(tmp_path, cases.text() + addition)


def test_other_layouts_read_the_same(tmp_path, network):
    plain = cases.text()
    for source in (
        plain.replace("\t", ", ").replace(";\n", "; "),
        plain.replace(";\n", "; % mpc.bus = [1];\r\n"),
        "%{\nmpc.baseMVA = 1;\n%}\n" + plain.replace("\t", " ...\n", 3),
    ):
        np.testing.assert_array_equal(voltages(cases.read(tmp_path, source)), voltages(network))
