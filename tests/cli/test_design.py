import ctypes
import re
import subprocess
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from scipy.stats import binom

import diffinv as di
from diffinv.cli import design
from diffinv.cli.main import parser
from diffinv.design import search, stages
from diffinv.design.brief import Brief
from tests.kernels.gcc import require

SHEET = "--rating 2.5e6 --line-voltage 690 --frequency 50 --r-pu 0.01 --x-pu 0.15"
QUICK = f"design {SHEET} --scr 2 20 --faults 200 --require recovery_time=1"


@pytest.fixture(autouse=True)
def _brief_tuning(monkeypatch):
    monkeypatch.setattr(stages, "_ITERATIONS", 1)


def test_a_sound_design_passes_and_writes_its_three_files(run):
    found = run(f"{QUICK} --current-limit-pu 1.2 -o out --json")
    assert [stage["verdict"] for stage in found["stages"]] == ["passed"] * 4
    assert binom.cdf(0, 200, found["failure_rate_bound"]) == pytest.approx(0.05)
    page = Path("out/report.html").read_text("utf-8")
    assert page.index("The design passes") < page.index("The worst faults") < page.index("<img")
    assert "://" not in page

    firmware = di.load_gains("out/gains.json")
    assert firmware.inner.inner.m_p.item() == pytest.approx(0.04 * 100 * np.pi / 2.5e6)
    assert repr(firmware.inner.lookahead.item()) in Path("out/controller.c").read_text()
    require("gcc")
    subprocess.run(["gcc", "-shared", "-fPIC", "-o", "c.so", "out/controller.c", "-lm"], check=True)
    assert ctypes.CDLL("./c.so").diffinv_step


def test_a_design_that_fails_is_tuned_once_more_and_then_says_so_everywhere(run, monkeypatch):
    monkeypatch.setattr(stages, "_scored", scored := mock.Mock(wraps=stages._scored))
    out = run(f"{QUICK} --require peak_current=1.1", 1)
    assert "The design fails" in out
    assert "worst faults, by gradient" in out.splitlines()[0]
    page = Path("design/report.html").read_text("utf-8")
    assert 'class="verdict failed"' in page
    assert int(re.search(r"tuned on (\d+) faults", page)[1]) > 128
    first, _, second, _ = (call.args[2] for call in scored.call_args_list)
    assert not torch.isin(first.scr, second.scr).any()


def test_the_example_settles_on_its_limit_in_an_island(run):
    brief = design._brief(parser().parse_args(["design", "design.toml"]))
    assert di.acceptance_tests(brief.inverter, brief.firmware(), "loss of the last machine")


def test_the_search_finds_a_worse_peak_than_sampling_within_the_same_ranges():
    given = {"rating": 1e6, "line_voltage": 690, "r_pu": 0.01, "x_pu": 0.15, "scr": (2, 20)}
    brief = Brief.checked(given, {"recovery_time": 0.1}, str)
    firmware, faults = brief.firmware().requires_grad_(False), brief.faults(200, 1)
    drawn = brief.simulate(firmware, faults)
    found = search.worst_faults(brief, firmware, faults, drawn.verdict.margins, lambda _: None)
    with torch.no_grad():
        assert brief.simulate(firmware, found).peak_current.max() > drawn.peak_current.max() + 0.02
    for name, (low, high) in brief.spans.items():
        assert low - 1e-4 <= getattr(found, name).min() <= getattr(found, name).max() <= high + 1e-4


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (SHEET, "needs --scr"),
        (
            "design.toml --rating 2.5",
            "--rating must lie between 100 and 1e+10 volt-amperes; got 2.5",
        ),
        ("design.toml --line-voltage 0.69", "not in kV"),
        ("design.toml --x-pu 15", "--x-pu must lie between"),
        ("design.toml --r-pu nan", "--r-pu must be finite"),
        ("design.toml --scr 10 2", "--scr must be one number, or low and high"),
        ("design.toml --max-power-pu 1.4", "at most the current limit"),
        (f"{SHEET} --scr 3 --c-pu 0.05", "needs --r-out-pu, --x-out-pu"),
        ("bad.toml", "bad.toml: inverter.c_pu must lie between"),
        ("simulate.toml", "no use for inverter.R"),
        ("design.toml -o simulate.toml", "is a file"),
    ],
)
def test_a_bad_data_sheet_is_named(run, line, words):
    Path("bad.toml").write_text(Path("design.toml").read_text().replace("c_pu = 0.05", "c_pu = 5"))
    assert words in run(f"design {line}", 2)
    assert not Path("design").exists()
