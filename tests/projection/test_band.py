"""The voltage band against brute force on the circuit, and the warnings."""

import json
import math
import warnings

import pytest
import torch

import diffinv as di
from diffinv.cli.main import main
from experiments.common import outputs, random_inverters, random_targets, uniform

modes = pytest.mark.parametrize("mode", ["PQ", "PV2", "QV2"])
SHEET = {"rating": 1e6, "line_voltage": 690, "r_pu": 0.09, "x_pu": 0.8, "current_limit_pu": 1.2}
WEAK = di.Inverter.from_datasheet(**SHEET)


def impedance(inverter):
    return inverter.R + 2j * math.pi * inverter.frequency * inverter.L


def brute_force(inverter, mode, target, band, weights):
    """The least weighted miss over a fine net of the voltages in the band that are allowed."""
    size = band[0] + (band[1] - band[0]) * torch.linspace(0, 1, 13).double()[:, None, None]
    reach = (impedance(inverter).abs() * inverter.i_max / inverter.E).clamp(max=1)
    angle = torch.linspace(-math.pi, math.pi, 1500).double()[:, None] * reach
    voltage = torch.polar(size * inverter.E, angle)
    current = (voltage - inverter.E) / impedance(inverter)
    allowed = current.abs() <= inverter.i_max
    if mode == "PQ":  # the upper half of the nose curve
        allowed &= voltage.real >= inverter.E / 2
    miss = (weights * (outputs(inverter, current, mode) - target) ** 2).sum(-1).sqrt()
    return torch.where(allowed, miss, math.inf).amin((0, 1))


@modes
def test_no_allowed_voltage_comes_nearer_to_the_target(mode):
    inverter = random_inverters(150, z_pu=(0.03, 2))
    target, low = random_targets(inverter, mode), uniform((0.4, 1.05), 150)
    band = (low, low + uniform((0, 0.4), 150))
    weights = inverter.bases(mode) ** -2 * 10 ** uniform((-1, 1), 150, 2)
    best = di.project(inverter, target, mode, weights, voltage_band_pu=band)
    current, size = torch.view_as_complex(best.current), best.voltage.norm(dim=-1) / inverter.E
    assert (current.abs() <= inverter.i_max * (1 + 1e-11)).all()
    delivered = outputs(inverter, current, mode)
    assert ((delivered - best.setpoint) / inverter.bases(mode)).abs().max() < 1e-9
    rival = brute_force(inverter, mode, target, band, weights)
    assert not (best.off_voltage & rival.isfinite()).any()
    assert (best.off_voltage | ((size > band[0] - 1e-4) & (size < band[1] + 1e-4))).all()
    miss = (weights * (best.setpoint - target) ** 2).sum(-1).sqrt()
    assert (miss <= rival + 1e-9).all()
    on_edge = ((size - band[0]).abs() < 1e-9) | ((size - band[1]).abs() < 1e-9)
    assert on_edge.sum() > 40
    assert torch.equal(best.feasible, miss < 1e-10)
    # It is the least current for its setpoint, which is where a simulation comes to rest.
    plain = di.project(inverter, best.setpoint, mode)
    assert ((plain.current - best.current).norm(dim=-1) / inverter.i_max).max() < 1e-4


def test_gradients_reach_the_band_the_target_and_the_inverter():
    def setpoint(target, band, x_pu):
        inverter = di.Inverter.from_datasheet(**SHEET | {"x_pu": x_pu})
        return di.project(inverter, target * 1e6, voltage_band_pu=band).setpoint / 1e6

    targets = [[0.8, 0.0], [0.0, 2.0], [3.0, 2.0], [0.1, 0.0], [0.0, -1.0]]
    inputs = [torch.tensor(x, dtype=torch.float64) for x in (targets, [0.85, 1.2], 0.8)]
    assert torch.autograd.gradcheck(setpoint, [x.requires_grad_() for x in inputs], atol=1e-6)


def test_the_sdp_gives_the_same():
    targets = [[0.8e6, 0.0], [0.0, 2e6], [1e5, 0.0]]
    exact, sdp = (
        di.project(WEAK, targets, method=method, voltage_band_pu=(0.85, 1.2))
        for method in ("exact", "sdp")
    )
    torch.testing.assert_close(sdp.setpoint, exact.setpoint, atol=1.0, rtol=0)
    assert sdp.feasible.tolist() == exact.feasible.tolist() == [False, False, True]


@pytest.mark.parametrize("method", ["exact", "sdp"])
def test_it_warns_on_the_fold_and_far_from_nominal(method):
    with pytest.warns(di.SetpointWarning) as caught:
        best = di.project(WEAK, [[8e5, 0], [0, 2e6], [1e5, 0]], method=method)
    ours = [w for w in caught if w.category is di.SetpointWarning]
    assert ["fold" in str(w.message) for w in ours] == [True, False]
    assert {w.filename for w in ours} == {__file__}
    assert best.on_fold.tolist() == [True, False, False]
    assert best.off_voltage.tolist() == [True, True, False]


def test_sound_setpoints_and_questions_about_the_region_are_quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("error", di.SetpointWarning)
        di.project(WEAK, [[8e5, 0], [0, 2e6]], voltage_band_pu=(0.85, 1.4))
        di.Region(WEAK).contains((8e5, 0))


def test_a_band_out_of_reach_gives_way_to_the_current_limit(inverter):
    with pytest.warns(di.SetpointWarning, match="No safe current"):
        best = di.project(inverter, (0, 0), voltage_band_pu=(1.1, 1.2))
    assert not best.feasible
    assert best.voltage.norm() == pytest.approx(120 + abs(impedance(inverter)) * inverter.i_max)


@pytest.mark.parametrize(
    ("band", "words"), [((1.1, 0.9), "low end"), ((340, 440), "not in volts"), (0.9, "shape")]
)
def test_a_bad_band_is_refused(band, words):
    with pytest.raises(ValueError, match=words):
        di.project(WEAK, (0, 0), voltage_band_pu=band)


def test_the_command_takes_a_band_and_tells_line_from_phase(capsys):
    def project(flags):
        sheet = "--rating 1e6 --line-voltage 690 --r-pu 0.09 --x-pu 0.8 --json"
        assert main(f"project {sheet} {flags}".split()) == 0
        out, err = capsys.readouterr()
        return math.hypot(*json.loads(out)["voltage"]) * 3**0.5, err

    assert project("--p 0 --q 2e6 --voltage-band-pu 0.9 1.1")[0] == pytest.approx(759)
    assert project("--p 1e5 --v-line 690") == (pytest.approx(690), "")
    assert "write --v-line 690" in project("--p 1e5 --v 690")[1]
