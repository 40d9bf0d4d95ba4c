"""Every command and function goes by the same requirements."""

from pathlib import Path

import polars as pl
import pytest

import diffinv as di
from tests.cli.test_commands import edit

ROW = {"controller": "pq_droop", "rating": 1e6, "line_voltage": 690.0, "r_pu": 0.05, "x_pu": 0.6}
ROW |= {"current_limit_pu": 5.0, "p_before": 9e5, "q_before": 2e5, "m_p": 1.5e-5, "m_q": 2e-5}
ROW |= {"omega_c": 60.0, "sag_voltage": 0.1, "sag_at": 0.05, "t_end": 1.5}
ROW |= {"p_after": 9e5, "q_after": 2e5}
ROWS = pl.DataFrame([ROW | {"sag_duration": seconds} for seconds in (0.05, 0.9)])


def test_a_row_that_slips_is_safe_but_fails_its_verdict():
    got = di.evaluate(ROWS)
    assert got["safe"].all()
    assert (got["pole_slips"] > 0).to_list() == [False, True]
    assert got["verdict"][0] == "passed"
    assert got["verdict"][1].startswith("failed: synchronism")
    lenient = di.evaluate(ROWS, requirements=di.Requirements.only(peak_current=1.0))
    assert lenient["verdict"].to_list() == ["passed"] * 2


def test_summaries_lead_with_the_verdict_and_a_flag_outranks_the_config(run):
    ROWS.write_csv("t.csv")
    printed = run("evaluate t.csv -o r.csv --report r.html")
    assert printed.index("Verdict: 1 of 2 failed: ") < printed.index("unsafe")
    page = Path("r.html").read_text("utf-8")
    assert page.index("1 of 2 failed") < page.index("unsafe", page.index("<body>"))
    Path("c.toml").write_text("version = 1\n[requirements]\npeak_current = 0.1\n")
    line = "evaluate t.csv -o r.csv --config c.toml --json"
    assert run(line)["summary"]["broken"]["peak current"] == 2
    assert "peak current" not in run(f"{line} --require peak_current=false")["summary"]["broken"]


def test_freshly_tuned_gains_pass_the_screening(run):
    (group,) = run("tune simulate.toml --t-end 0.3 -o g.json --json")["groups"]
    assert group["after"]["worst_peak_current"] > 0.999
    screened = run("evaluate simulate.toml --t-end 0.3 --gains g.json -o r.csv --json")["summary"]
    assert (screened["passed"], screened["unsafe"]) == (1, 0)


def test_a_band_in_a_config_holds_the_setpoint(run):
    edit("simulate.toml", "[step]", "[step]\nvoltage_band_pu = [0.99, 0.995]")
    run("evaluate simulate.toml --t-end 0.01 -o r.csv")
    assert pl.read_csv("r.csv")["v_setpoint"][0] == pytest.approx(0.995 * 120)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("recovery=1", "recovery_time"),
        ("recovery_time", "KEY=VALUE"),
        ("recovery_time=-1", "recovery_time must be positive"),
        ("voltage_band_pu=1.1,0.9", "(low, high)"),
    ],
)
def test_a_bad_requirement_is_named(run, setting, words):
    assert words in run(f"simulate simulate.toml --require {setting}", 2)
