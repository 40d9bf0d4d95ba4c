"""Configs, their ranges, and files of gains."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import diffinv as di
from diffinv.cli.main import EXAMPLES, INVERTER_FLAGS
from diffinv.files import registry
from diffinv.files.config import fields, read_config
from diffinv.screening.source import Source

ROOT = Path(__file__).parents[2]
TEXT = (ROOT / "configs" / "tune.toml").read_text()


@pytest.fixture
def read(tmp_path):
    def run(content):
        path = tmp_path / "c.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_config(path)

    return run


def rows(config):
    return Source.of_config(config).table.whole().frame


def test_the_package_ships_every_example():
    shipped = {path.name: path.read_bytes() for path in EXAMPLES.iterdir()}
    assert shipped == {p.name: p.read_bytes() for p in (ROOT / "configs").iterdir() if p.is_file()}


def test_flags_and_docs_cover_every_field():
    assert {name for flags in INVERTER_FLAGS.values() for name in flags} == set(
        fields.section("inverter")
    )
    page = (ROOT / "docs" / "cli.md").read_text("utf-8")
    listed = [f for f in fields.fields().values() if f.section != "current_limiter"]
    assert not [f.column for f in listed if f"`{f.key}`" not in page]


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        ("\ufeff" + TEXT).replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        ("# Malmö\n" + TEXT).encode("cp1252"),
        TEXT.replace(" = ", "\xa0= "),
        TEXT.replace("120.0", "120").replace("= 64", "= 64.0").replace("pv2_droop", "PV2Droop"),
    ],
    ids=range(7),
)
def test_a_config_survives_the_way_it_was_saved(read, content):
    assert read(content) == read(TEXT)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("i_max", "imax", r"unknown key 'imax' in \[inverter\]. Did you mean 'i_max'\?"),
        ("[controller]", "[controler]", "Did you mean 'controller'"),
        ("peak_limit", "peek_limit", "Did you mean 'peak_limit'"),
        ("m_v2 =", "mv2 =", "Did you mean 'm_v2'"),
        ("{ uniform", "{ unifrom", "Did you mean 'uniform'"),
        ("pv2_droop", "pv_droop", "Did you mean 'pv2_droop'"),
        ("[step]", "[step]\ndt = 1e-5", r"It belongs in \[simulation\]"),
        ("[step]", "k_v = 3\n[step]", "pv2_droop has no k_v"),
        ("[step]", '[step]\nmode = "PQ"', "remove step.v_before"),
        ("version = 1", "", "version must be 1; got none"),
        ("version = 1", "version = 2\nnew = 1", "Upgrade diffinv"),
        ("E = 120.0", "E = -120.0", "inverter.E must be positive, in volts"),
        ("E = 120.0", "E = nan", "inverter.E must be finite"),
        ("E = 120.0", 'E = "120 V"', "must be a number"),
        ("E = 120.0", "E = [110, 120]", "sweep"),
        ("E = 120.0", "E = 120,5", r"not valid TOML.*line 11"),
        ("[0.6, 1.0]", "[1.0, 0.6]", r"must be \[low, high\]"),
        ("[1.1e-3,", "[0,", "log_uniform must be positive"),
        ("samples = 64", "samples = 0", "samples must be a whole number"),
        ("E = 120.0", "E = { linspace = [1, 2, 1e9] }", "at most 10,000,000,000 scenarios"),
        ("[0.5, 50.0]", "5.0", r"tune.bounds.m_v2 must be \[low, high\]"),
    ],
)
def test_a_mistake_is_named(read, old, new, cause):
    assert old in TEXT
    with pytest.raises(ValueError, match=rf"c\.toml.*{cause}"):
        read(TEXT.replace(old, new))


def test_draws_follow_their_distributions_and_the_seed(read):
    text = TEXT.replace("= 64", "= 20000").replace("E = 120.0", "E = { normal = [120, 3] }")
    drawn = rows(read(text))
    for share in (0.1, 0.5, 0.9):
        assert drawn["R"].quantile(share) == pytest.approx(0.6 + 0.4 * share, rel=0.01)
        assert drawn["L"].quantile(share) == pytest.approx(1.1e-3 * (19 / 11) ** share, rel=0.01)
    assert (drawn["E"].mean(), drawn["E"].std()) == pytest.approx((120, 3), rel=0.02)
    assert abs(np.corrcoef(drawn["R"], drawn["L"])[0, 1]) < 0.03
    assert rows(read(TEXT))["R"].equals(drawn["R"][:64])
    assert not rows(read(text.replace("seed = 0", "seed = 1")))["R"].equals(drawn["R"])


def test_sweeps_give_every_combination(read):
    text = TEXT.replace("= 64", "= 2").replace("E = 120.0", "E = { linspace = [100, 120, 3] }")
    swept = rows(read(text.replace("p_after = 850.0", "p_after = { logspace = [1, 100, 3] }")))
    expected = [(E, p) for E in (100, 110, 120) for p in (1, 10, 100) for _ in range(2)]
    np.testing.assert_allclose(swept.select("E", "p_after").to_numpy(), expected)


@pytest.mark.parametrize("name", registry.CONTROLLERS)
def test_gains_make_an_exact_round_trip(tmp_path, name):
    arguments = registry.arguments(name)
    values = {
        k: torch.rand(2, 3).double() + 0.1 if a.is_gain else (0.02, *a.options)[-1]
        for k, a in arguments.items()
    }
    values |= {k: values[k] + 1 for k in values if k.endswith("_max")}
    values |= {k: values[k].round() for k in values if k.endswith("_flag")}
    inner = registry.class_of(name)(**values)
    controller = di.SafetyFilter(di.VirtualImpedance(inner, k=1 / 3), v_max=np.array([130.0]))
    di.save_gains(controller, tmp_path / "g.json")
    loaded = di.load_gains(tmp_path / "g.json")
    assert (type(loaded.inner.inner), loaded.period) == (type(inner), inner.period)
    torch.testing.assert_close(loaded.state_dict(), controller.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("hardware", [{}, {"v_max": 150.0, "noise": 0.01, "seed": [3, 4]}])
def test_firmware_and_its_limiter_make_an_exact_round_trip(tmp_path, hardware):
    limiter = di.CurrentLimiter(di.PQDroop(m_p=1 / 700), margin=0.03)
    firmware = di.Firmware(limiter, 2e-4, 2, **hardware)
    di.save_gains(firmware, tmp_path / "g.json")
    loaded = di.load_gains(tmp_path / "g.json")
    assert (repr(loaded), loaded.period, loaded.delay) == (repr(firmware), 2e-4, 2)
    torch.testing.assert_close(loaded.state_dict(), firmware.state_dict(), rtol=0, atol=0)


@given(st.floats(min_value=5e-324, allow_infinity=False))
def test_any_gain_keeps_its_last_bit(tmp_path_factory, gain):
    path = tmp_path_factory.mktemp("gains") / "g.json"
    di.save_gains(di.VoltageFeedback(gain), path)
    assert di.load_gains(path).k_v.item() == gain


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "Upgrade diffinv"),
        ({"format": "other"}, "not a file of gains"),
        ({"controller": {"type": "os.system", "gains": {}}}, "type must be one of"),
        ({"controller": {"type": "pq_droop", "gains": {"mp": 1}}}, "Did you mean 'm_p'"),
        ({"controller": {"type": "pq_droop", "gains": {"m_p": -1}}}, "m_p must be positive"),
        ({"controller": {"type": "safety_filter", "gains": {}}}, "a controller must have"),
    ],
)
def test_bad_gains_are_refused(tmp_path, change, cause):
    di.save_gains(di.PQDroop(), path := tmp_path / "g.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=cause):
        di.load_gains(path)


def test_a_subclass_is_not_saved_as_its_parent(tmp_path):
    class PQDroop(di.PQDroop):
        pass

    with pytest.raises(ValueError, match="state_dict"):
        di.save_gains(PQDroop(), tmp_path / "g.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a." * 20_000 + "b = 1", "line 2: keys and brackets can nest at most 16"),
        ("[" + '"a" . ' * 10_000 + "b]", "nest at most 16"),
        ("a = " + "[{b = " * 5_000, "nest at most 16"),
        ("[[grid.sag]]\nat = 1\n" * 5_001, "at most 5,000 steps and events; got 5,001"),
        ("step.then = [" + "{at = 1}," * 5_001 + "]", "at most 5,000 steps and events"),
        ("#" * 10**7, "at most 10,000,000 bytes"),
        ("seed = " + "9" * 5_000, "not valid TOML"),
        ("inverter.R = { linspace = [1, 2, 1e11] }", "at most 10,000,000,000 scenarios"),
    ],
    ids=range(8),
)
def test_a_size_past_its_limit_is_refused_by_name(read, text, words):
    with pytest.raises(ValueError, match=words):
        read(f"version = 1\n{text}")


def test_comments_and_strings_are_not_held_to_the_limits(read):
    noise = "a." * 20 + "[" * 20
    config = read(f"version = 1 # {noise}\n[grid.recording]\npath = '{noise}' # it's\n")
    assert config.recording["path"].name == noise
