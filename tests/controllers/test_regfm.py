import csv

import numpy as np
import pytest
import torch

import diffinv as di
from tests.real import RATING, E, l_filter, lcl_filter

LINE, FILTER = 0.001248 + 0.02497j, 0.03 + 0.15j
CASES = ("VoltStepDown", "VoltStepUp", "FreqStepDown", "FreqStepUp")
AT = 3.0


@pytest.fixture(scope="module")
def benchmark():
    """PNNL's four runs, from P = 0.6, Q = −0.025474 and V = 1 at the terminal.

    They are made with the usual gains, with no voltage loop, and with a low ceiling.
    """
    controller = di.REGFM_A1(
        v_flag=np.array([[1], [0], [1]]), e_max=np.array([[1.15], [1.15], [1.03]])
    )
    inverter = l_filter(
        frequency=60, r_pu=FILTER.real, current_limit_pu=2, scr=1 / abs(LINE), x_over_r=20.008
    )
    current = 0.6 + 0.025474j
    bridge = (1 + FILTER * current) * current.conjugate() * RATING
    setpoint = bridge.real, bridge.imag
    grid = di.Grid.sag(np.array([0.95, 1.05, 1, 1]), AT)
    grid += di.Grid.frequency_ramp(np.array([0, 0, -0.2, 0.2]) / 1e-6, AT, 1e-6)
    step = di.Step("PQ", setpoint, setpoint)
    with torch.no_grad():
        run = di.simulate(inverter, controller, step, t_end=8.0, save_every=5, grid=grid)
    terminal = run.terminal
    return run, torch.stack([terminal.p / RATING, terminal.q / RATING, terminal.magnitude / E], 1)


def test_follows_the_published_traces(public_data, benchmark):
    with public_data("regfm-a1-traces.csv").open() as file:
        rows = list(csv.DictReader(file))
    run, (ours, _, _) = benchmark
    for i, case in enumerate(CASES):
        t = [float(row["t"]) for row in rows if row["case"] == case]
        for name, x, tolerance in zip("pqv", ours, (0.005, 0.005, 0.0002), strict=True):
            theirs = [float(row[f"{name}_pu"]) for row in rows if row["case"] == case]
            assert len(theirs) > 10
            np.testing.assert_allclose(np.interp(t, run.t, x[i]), theirs, rtol=0, atol=tolerance)


def test_rests_and_then_settles_on_its_droops_and_limits(benchmark):
    run, ((p, q, v), _, _) = benchmark
    before = run.t <= AT
    for x, rest in ((p, 0.6), (q, -0.025474), (v, 1.0)):
        assert (x[:, before] - rest).abs().max() < 1e-6
    assert p[:, -1].tolist() == pytest.approx([0.6, 0.6, 0.9, 0.6 - 0.2 / 60 / 0.01], abs=1e-5)
    assert q[:2, -1].tolist() == pytest.approx([0.44, -0.44], abs=1e-5)
    assert (v + 0.05 * q)[2:, -1].tolist() == pytest.approx([0.998726] * 2, abs=1e-5)


def test_without_its_voltage_loop_the_droop_sets_the_bridge(benchmark):
    run, (_, (_, q, _), _) = benchmark
    bridge = run.v2[1].sqrt() / E
    assert (q[:2, -1] - q[:2, 0]).abs().min() > 0.2
    torch.testing.assert_close(bridge[:, -1] - bridge[:, 0], -0.05 * (q[:, -1] - q[:, 0]))


def test_the_voltage_stays_clamped_and_does_not_wind_up(benchmark):
    run = benchmark[0]
    assert run.v2[0, 0].max().sqrt() / E > 1.035
    assert run.v2[2, 0].max().sqrt() / E == pytest.approx(1.03)
    assert run.state["z"][2, 0] == pytest.approx(1.03)


def test_rests_behind_an_lcl(no_grad):
    step = di.Step("PV2", (6e5, 1.1 * E**2), (6e5, 1.1 * E**2))
    run = di.simulate(lcl_filter(), di.REGFM_A1(), step, t_end=3e-3, engine="torchdiffeq")
    assert run.tracking_error < 1e-20
    assert run.state["q_filtered"] == pytest.approx(run.terminal.q[-1].item() / RATING, abs=1e-9)


@pytest.mark.parametrize(
    ("gains", "words"),
    [
        ({"m_p": 5}, "5% is 0.05"),
        ({"p_min": np.array([0, 1])}, "p_min must not exceed p_max; got 1 at batch index 1"),
        ({"q_max": 440e3}, "per unit"),
        ({"v_flag": 0.5}, "0 or 1"),
    ],
)
def test_bad_gains(gains, words):
    with pytest.raises(ValueError, match=words):
        di.REGFM_A1(**gains)
