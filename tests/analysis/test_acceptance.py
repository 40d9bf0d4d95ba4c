import math

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import diffinv as di
from diffinv.analysis.acceptance.measures import damping_ratio
from tests.real import l_filter, lcl_filter


def values(test):
    return {check.name.partition(":")[0]: check for check in test.checks}


@pytest.fixture(scope="module")
def screened():
    """A sound inverter; one with a big inductor; one with no headroom; one that rings."""
    inverter = l_filter(
        frequency=60,
        x_pu=np.array([0.15, 1.5, 0.15, 0.15]),
        r_pu=np.array([0.03, 0.1, 0.03, 0.03]),
        current_limit_pu=np.array([1.2, 1.2, 0.7, 1.2]),
    )
    controller = di.REGFM_A1(t_pf=np.array([0.01, 0.01, 0.01, 0.3]), e_max=2.0)
    firmware = di.Firmware(di.CurrentLimiter(controller))
    return di.acceptance_tests(inverter, firmware, max_power_pu=0.9)


def test_each_flaw_fails_its_own_check(screened):
    ramps, jumps, weak, _ = map(values, screened.tests.values())
    assert screened.passed.tolist() == [True, False, False, False]
    assert not screened
    assert jumps["change of P against -10°"].passed.tolist() == [True, False, True, True]
    assert ramps["P follows the droop"].passed[[0, 2]].tolist() == [True, False]
    assert weak["lasting loss of P at SCR 10"].passed[[0, 2]].tolist() == [True, False]
    assert ramps["damping ratio of P"].passed[[0, 3]].tolist() == [True, False]
    assert ramps["frequency droop"].value[0] == pytest.approx(1.0, abs=0.005)


def test_the_response_to_a_jump_is_the_circuits(screened):
    """At first the bridge stands still, and the current is that of a step across R and L."""
    test, line = screened.tests["phase jumps"], (1 + 6j) / math.sqrt(37) / 3
    total, t = line + 0.03 + 0.15j, np.linspace(0, 5e-3, 501)
    size = max(np.roots([1, 0, -(0.9 * line.real + 1), 0, abs(0.45 * line) ** 2]).real)
    current = 0.45 / size
    bridge, source = size + (total - line) * current, size - line * current
    source = source * np.exp(-1j * math.radians(10))
    final = (bridge - source) / total
    current = final + (current - final) * np.exp(-total / total.imag * 2 * math.pi * 60 * t)
    terminal = (
        source + line * current + line.imag / total.imag * (bridge - source - total * current)
    )
    expected = 1e3 * t[np.argmax((terminal * current.conj()).real - 0.45 >= 0.18)]
    assert test.traces["V"][0, 3999] == pytest.approx(size, abs=1e-3)
    assert 0 <= values(test)["time to 0.18 pu against -10°"].value[0] - expected <= 0.6


def test_the_grid_ends_at_an_scr_of_one_and_a_quarter(screened):
    p, q, v = (float(screened.tests["a weakening grid"].traces[x][0, -1]) for x in "PQV")
    line = (1 + 6j) / math.sqrt(37) / 1.25
    # The terminal is sampled at the end of a hold, when it lags its mean by up to 1°.
    assert abs(v - line * (p - 1j * q) / v) == pytest.approx(1, abs=0.015)


def test_words_and_plots_tell_of_failure(screened):
    assert "not a certification" in str(screened)
    rows = screened.tests["phase jumps"].rows()
    assert (rows[0]["whose"], rows[0]["verdict"]) == ("MISO's", "1 of 4 failed")
    for test in screened.tests.values():
        assert "FAILS" in di.plot.acceptance(test, Figure().add_subplot()).get_title()


def test_an_unlimited_lcl_starts_at_unity_power_factor_and_fails_on_its_current():
    result = di.acceptance_tests(
        lcl_filter(), di.REGFM_A1(), "frequency ramps", frequency_droop=5, max_power_pu=0.9
    )
    test = result.tests["frequency ramps"]
    assert [float(test.traces[x][0]) for x in "PQ"] == pytest.approx([0.45, 0], abs=1e-9)
    failed = [name for name, check in values(test).items() if not check.passed]
    assert failed == ["P follows the droop", "peak current"]


@pytest.mark.parametrize("zeta", [0.0, 0.05, 0.2, 0.3])
def test_damping_ratio_of_a_known_oscillation_on_a_drift(zeta):
    t = torch.linspace(0, 5, 5001, dtype=torch.float64)
    x = 0.5 * torch.exp(-zeta * 20 * t) * torch.sin(20 * math.sqrt(1 - zeta**2) * t) + 0.002 * t
    assert damping_ratio(x) == pytest.approx(zeta, abs=0.01)
    assert damping_ratio(torch.exp(-t)) == 1
    assert damping_ratio(x * math.nan).isnan()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tests": "phase jump"}, "phase jumps"),
        ({"tests": []}, "must name some"),
        ({"max_power_pu": 1e6}, "not in watts"),
        ({"t_end": 1}, "option"),
        ({"dt": 0.01}, "at most 0.001"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(ValueError, match=words):
        di.acceptance_tests(l_filter(), di.REGFM_A1(), **options)
