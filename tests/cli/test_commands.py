"""The commands, as a user runs them."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import diffinv as di

ROOT = Path(__file__).parents[2]
PAPER = f"--R 0.8 --L 1.5e-3 --E 120 --i-max {10 / 3}"


def edit(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new))


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "diffinv", "tune", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, check=True)
    assert "--peak-limit" in done.stdout
    assert not [name for name in ("torch", "polars", "numpy") if f" {name}\n" in done.stderr]


def test_a_terminal_shows_a_progress_bar(tmp_path):
    ours, theirs = pytest.importorskip("pty").openpty()
    command = ["evaluate", "configs/scenarios.csv", "-o", str(tmp_path / "r.csv"), "--json"]
    environment = os.environ | {"TERM": "xterm", "LC_ALL": "C", "PYTHONUTF8": "0"}
    process = subprocess.Popen(
        [sys.executable, "-m", "diffinv", *command],
        cwd=ROOT,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=theirs,
    )
    os.close(theirs)
    shown = b""
    while process.poll() is None or not shown:
        try:
            shown += os.read(ours, 4096)
        except OSError:  # the other end has closed
            break
    assert json.loads(process.communicate()[0])["summary"]["rows"] == 5
    assert b"Evaluating" in shown


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("simulat x", "invalid choice"),
        (f"project {PAPER} --p 1 --q 2 --wieghts 1 1", "did you mean --weights?"),
        (f"project {PAPER} --p 1", "two of --p, --q and --v"),
        (f"project {PAPER} --p 1 --q 2 --mode PV2", "--p and --v"),
        (f"project {PAPER} --p 1 --q nan", "--q must be finite"),
        (f"project {PAPER} --p 1 --q 2 --L -1e-3", "L must be positive, in henries"),
        (f"project {PAPER} --p 1 --q 2 --rating 5", "leave out --rating"),
        ("region --R 1 --L 1e-3 --E 120", "add --i-max"),
        ("simulate missing.toml", "missing.toml: No such file"),
        ("simulate simulate.toml --dt 0.01", "needs dt ≤"),
        ("simulate simulate.toml --t-end 1e9", "at most 1,000,000,000 steps"),
        ("simulate simulate.toml --plot x.txt", "--plot must end in"),
        ("simulate simulate.toml --gains simulate.toml", "is not the JSON"),
        ("simulate tune.toml --samples 3000000", "screen the whole with evaluate"),
        ("tune scenarios.csv -o gains.json", "-o tuned.csv"),
        ("tune scenarios.csv -o scenarios.csv", "is also an input"),
        ("tune scenarios.csv --config tune.toml --seed 1", "a table draws nothing"),
        ("evaluate scenarios.csv", "-o/--output"),
        ("evaluate scenarios.csv -o r.xlsx", ".csv or .parquet"),
        ("evaluate scenarios.csv -o r.csv --config sweep.toml", "gives a range for r_pu"),
        ("evaluate scenarios.csv -o r.csv --chunk-size 0", "at least 1"),
        ("ride-through fault.toml", "makes the grid's events itself"),
        ("example tune -o tune.toml", "exists already"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(run, line, cause):
    before = sorted(os.listdir())
    (message,) = run(line, 2).splitlines()
    assert cause in message
    assert sorted(os.listdir()) == before


@pytest.mark.parametrize("method", ["exact", "sdp"])
def test_project(run, method):
    line = f"project {PAPER} --p 850 --v 120 --weights 1 1 --method {method}"
    best = run(f"{line} --json --plot p.png")
    assert best["setpoint"] == pytest.approx([791.134618, 14469.671012])
    assert best["current"] == pytest.approx([2.123522, 2.569390], rel=1e-5)
    assert not best["feasible"]
    assert "791.135" in run(line)


def test_project_from_a_data_sheet(run):
    sheet = "--rating 1e5 --line-voltage 400 --r-pu 0 --x-pu 1e-6"
    assert run(f"project {sheet} --p -2e5 --q 0 --json")["setpoint"][0] == pytest.approx(-1e5)


def test_region_is_the_circle_that_the_circuit_gives(run):
    p, q = 3 * 0.8 * (10 / 3) ** 2, 3 * 120 * np.pi * 1.5e-3 * (10 / 3) ** 2
    region = run(f"region {PAPER} --p 850 --json --plot r.pdf")
    half = np.sqrt(1200**2 - (850 - p) ** 2)
    assert region["ranges"]["q"] == pytest.approx([q - half, q + half])
    assert region["extremes"]["most_p"] == pytest.approx([p + 1200, q])
    assert "out of reach" in run(f"region {PAPER} --p 5000 --plot r.png")
    assert "outside" in run(f"region {PAPER} --p 850 --v 120")


def test_simulate_an_example(run):
    run("example -o new/step.toml")
    (row,) = run("simulate new/step.toml --json --plot s.png -o t.csv")["scenarios"]
    assert row["peak_current"] == pytest.approx(1.1723, abs=1e-4)
    last = pl.read_csv("t.csv").row(-1, named=True)
    assert (last["t"], np.hypot(last["i_d"], last["i_q"]) * 0.3) == pytest.approx(
        (1, 1.0014), abs=1e-4
    )
    assert "1.2001" in run("simulate new/step.toml --raw")


def test_a_config_reaches_schedules_events_and_a_wrong_model(run):
    rows = run("simulate fault.toml --json")["scenarios"]
    expected = di.simulate(
        di.Inverter(0.8, 1.5e-3, 120.0, 10 / 3),
        di.SafetyFilter(di.PQDroop()),
        di.Schedule("PQ", [(400, 0), (800, 0), (1000, 200)], [0.05, 1.2]),
        t_end=1.6,
        grid=di.Grid.sag(np.array([0.5, 0.8]), 0.3, 0.15) + di.Grid.phase_jump(10.0, 0.7),
        plant=di.Inverter(0.8, 1.8e-3, 120.0, 10 / 3),
    )
    assert [row["tracking_error"] for row in rows] == pytest.approx(
        expected.tracking_error.tolist()
    )


def test_tune_finds_the_known_optimum_and_simulate_reads_it(run):
    (group,) = run("tune simulate.toml --peak-limit 1.01 --json --plot h.png")["groups"]
    assert (group["gains"]["m_p"], group["gains"]["m_v2"]) == pytest.approx(
        (1.572e-3, 50), rel=0.02
    )
    (row,) = run("simulate simulate.toml --gains simulate.gains.json --json")["scenarios"]
    assert row["peak_current"] == group["after"]["worst_peak_current"] <= 1.01
    assert row["tracking_error"] == pytest.approx(2.887e-3, rel=0.02)


def test_gains_for_each_inverter_go_back_to_their_scenarios(run):
    flags = "tune.toml --samples 4 --t-end 0.3"
    (group,) = run(f"tune {flags} --per-inverter -o g.json --json")["groups"]
    assert len(set(group["gains"]["m_p"])) == 4
    rows = run(f"simulate {flags} --gains g.json --json")["scenarios"]
    assert max(row["peak_current"] for row in rows) == group["after"]["worst_peak_current"]
    assert "one for each inverter" in run("simulate tune.toml --gains g.json", 2)


def test_tune_says_when_the_limit_cannot_be_met(run):
    assert "no gains were found" in run("tune simulate.toml --peak-limit 0.5 --t-end 0.2", 1)


def test_the_tuning_options_of_a_config_are_used(run):
    edit("tune.toml", 'risk = "mean"', 'risk = "worst"\nstability_margin = 1e4\nmax_iterations = 1')
    (group,) = run("tune tune.toml --samples 3 --t-end 0.2 --json", 1)["groups"]
    assert "lack the stability margin" in group["message"]
    assert group["history"]["loss"][0] > group["before"]["mean_tracking_error"]


def test_a_wrapper_keeps_its_settings_through_tuning(run):
    edit("fault.toml", "kappa = 1000.0", "kappa = 900.0")
    run("tune fault.toml --t-end 0.5 --max-iterations 2 -o g.json")
    tuned = di.load_gains("g.json")
    assert tuned.kappa.item() == 900
    assert tuned.inner.m_p.item() != di.PQDroop().m_p.item()


def test_a_tuned_table_holds_its_gains_in_its_own_units(run):
    table = pl.read_csv("scenarios.csv").with_columns(pl.col("m_p") * 1000)
    table = pl.concat([table, table[:1].with_columns(R=-1.0)]).rename({"m_p": "m_p (rad/(s·kW))"})
    table.write_csv("t.csv")
    tuned = run("tune t.csv --t-end 0.3 --json", 1)
    assert tuned["bad_rows"] == ["line 7, column R: must be zero or positive, in ohms; got -1"]
    run("evaluate t.tuned.csv -o r.csv --t-end 0.3", 1)
    errors = pl.read_csv("r.csv")["tracking_error"]
    found = [*errors[:3], errors[3:5].mean()]
    assert found == pytest.approx(
        [group["after"]["mean_tracking_error"] for group in tuned["groups"]]
    )


def test_rows_with_and_without_an_event_share_their_gains(run):
    rows = pl.read_csv("scenarios.csv")[[0, 0, 0]].with_columns(
        sag_voltage=pl.Series([None, 0.999, 0.998]),
        sag_at=0.1,
        sag_duration=pl.Series([None, None, 0.05]),
    )
    rows.write_csv("t.csv")
    (group,) = run("tune t.csv --t-end 0.2 --max-iterations 1 -o g.json --json")["groups"]
    expected = di.evaluate(rows, t_end=0.2)["tracking_error"].mean()
    assert group["before"]["mean_tracking_error"] == pytest.approx(expected, rel=1e-9)


def test_ride_through(run):
    filtered = run("ride-through ride-through.toml --json --plot r.png")
    assert len(filtered["events"]) == 10
    assert max(event["peak_current"] for event in filtered["events"]) <= 1.001
    edit("ride-through.toml", "[safety_filter]", "")
    printed = run("ride-through ride-through.toml --category iii", 1)
    assert "not a certification" in printed
    assert "sag to 0.7 pu for 20 s" in printed


def test_identify_recovers_each_circuit_from_simulated_logs(run):
    edit("simulate.toml", "R = 0.8", "R = { sweep = [0.8, 1.2] }")
    run("simulate simulate.toml -o log.csv --save-every 1 --t-end 0.3")
    log = pl.read_csv("log.csv").with_columns(pl.col("t") * 1e3)
    log[5, "i_d"] = None
    log.rename({"t": "Time (ms)", "v_d": "Vd [V]"}).write_csv("log.csv", separator=";")
    Path("log.csv").write_text(Path("log.csv").read_text().replace(".", ","))
    logs = run("identify log.csv --json --plot i.png")["logs"]
    for fit, R in zip(logs, (0.8, 1.2), strict=True):
        assert [fit[name]["value"] for name in "RLE"] == pytest.approx([R, 1.5e-3, 120], rel=0.01)


def test_identify_says_when_a_log_is_one_steady_state(run):
    steady = {"v_d": 121.0, "v_q": 1.0, "i_d": 2.0, "i_q": 0.1}
    pl.DataFrame({"t": np.arange(500) * 1e-3} | steady).write_csv("log.csv")
    assert "cannot tell R, L and E apart" in run("identify log.csv --plot i.png", 1)


def test_demo(run):
    demo = run("demo --json --plot out/demo.png")
    assert demo["raw"]["final_current"] == pytest.approx(1.1996, abs=1e-4)
    assert demo["before"]["over_limit"] > demo["after"]["over_limit"] == 0
