"""Files as each format version wrote them. Never edit one: add the next version beside it."""

import json
from pathlib import Path

import pytest

import diffinv as di
from diffinv.cli.main import main

STORED = Path(__file__).parents[1] / "stored"


def test_gains_version_1():
    controller = di.load_gains(STORED / "gains-1.json")
    assert (type(controller), controller.v_max) == (di.SafetyFilter, 150)
    assert (type(controller.inner), controller.inner.k) == (di.VirtualImpedance, 0.5)
    assert (controller.inner.inner.m_p.tolist(), controller.inner.inner.v_ref) == (
        [1e-3, 2e-3],
        121,
    )


def test_gains_version_1_of_firmware():
    firmware = di.load_gains(STORED / "gains-1-firmware.json")
    assert (firmware.period, firmware.delay, firmware.v_max, firmware.seed) == (2e-4, 2, 520, 7)
    assert (firmware.inner.margin, firmware.inner.inner.base) == (0.02, "rating")


def test_config_version_1(tmp_path):
    import polars as pl

    assert main(["evaluate", str(STORED / "config-1.toml"), "-o", str(tmp_path / "out.csv")]) == 0
    results = pl.read_csv(tmp_path / "out.csv")
    assert results["sag_voltage"].to_list() == [0.5, 0.8]
    assert results["p_setpoint"].to_list() == [1000, 1000]
    assert results["peak_current"].to_list() == pytest.approx([1, 1], abs=1e-3)


@pytest.mark.parametrize(("version", "options"), [(1, {}), (2, {"peak_limit": 1.01})])
def test_tuning_state(inverter, step, version, options):
    state = json.loads((STORED / f"tune-state-{version}.json").read_text())
    bounds = {"m_p": (2.6e-4, 2.6e-2), "m_v2": (0.5, 50)}
    tuned = di.tune(inverter, di.PV2Droop(), step, bounds=bounds, resume=state, **options)
    assert tuned.history["loss"][:3] == state["history"]["loss"]
    assert tuned.controller.m_p.item() == pytest.approx(1.572e-3, rel=2e-3)


def test_the_keys_of_a_state_dict(inverter):
    schedule = di.GainSchedule(di.PV2Droop(), inverter, {"m_p": (1e-3, 1e-2)})
    assert " ".join(di.NeuralResidual(schedule).state_dict()) == (
        "authority inner.inner.m_p inner.inner.omega_c inner.inner.m_v2 inner.net.0.centre "
        "inner.net.0.spread inner.net.1.weight inner.net.1.bias inner.net.3.weight "
        "inner.net.3.bias net.0.weight net.0.bias net.2.weight net.2.bias"
    )
