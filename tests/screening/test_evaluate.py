"""Each row gets what the library gives when it is called by hand."""

import csv
import html.parser
import json
import math
import os
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import diffinv as di
from diffinv.cli.main import main

CONFIGS = Path(__file__).parents[2] / "configs"
BASE = {"controller": "pq_droop", "mode": "PQ", "R": 0.8, "L": 1.5e-3, "E": 120.0, "i_max": 4.0}
BASE |= {"p_before": 400.0, "q_before": 0.0, "p_after": 1600.0, "q_after": 100.0}
RL = di.Inverter(0.8, 1.5e-3, 120.0, 4.0)
ENDS = (400.0, 0.0), (1600.0, 100.0)
T_END = 0.05


def frame_of(*changes):
    return pl.DataFrame([BASE | change for change in changes], infer_schema_length=None)


def test_the_sample_gives_the_papers_values():
    rows = di.evaluate(pl.read_csv(CONFIGS / "scenarios.csv")).to_dicts()
    within, beyond = rows[:2]
    assert [row["feasible"] for row in rows] == [True, False, True, False, True]
    assert within["final_current"] == pytest.approx(abs(2.995715 + 0.042299j) * 0.3, rel=1e-4)
    assert (within["safe"], within["time_above_limit"], within["v_setpoint"]) == (True, 0, None)
    assert beyond["p_setpoint"] == pytest.approx(849.259736)
    assert beyond["v_setpoint"] ** 2 == pytest.approx(14520.005715)
    assert beyond["headroom"] == pytest.approx(-math.hypot(0.740264 / 1200, 120.005715 / 14400))
    assert beyond["peak_current"] == pytest.approx(1.1723, abs=1e-4)
    assert beyond["tracking_error"] == pytest.approx(2.2778e-3, rel=1e-4)
    assert beyond["safe"] is False


def test_the_public_sample_runs_as_it_is(public_data, tmp_path):
    assert main(["evaluate", str(public_data("scenarios.csv")), "-o", str(tmp_path / "r.csv")]) == 0
    assert pl.read_csv(tmp_path / "r.csv")["final_current"][1] == pytest.approx(1.0014, abs=1e-4)


LCL = {"R_i": 0.4, "L_i": 1.5e-3, "C": 1e-5, "R_g": 0.9, "L_g": 2e-3}
SHEET = {"rating": 1500.0, "line_voltage": 208.0, "r_pu": 0.03, "x_pu": 0.1}
SAG = {"sag_voltage": 0.9, "sag_at": 0.01, "sag_duration": 0.02}
REACHED = [
    ({"controller": "vsm", "t_a": 1.0}, {"controller": di.VirtualSynchronousMachine(t_a=1.0)}),
    ({"controller": "dvoc", "kappa": 0.7}, {"controller": di.DVOC(kappa=0.7)}),
    ({"controller": "grid_following"}, {"controller": di.GridFollowing()}),
    (
        {"controller": "online_gradient", "period": 0.02},
        {"controller": di.OnlineGradient(period=0.02)},
    ),
    ({"v_ref": 121.0}, {"controller": di.PQDroop(v_ref=121.0)}),
    ({"frequency_droop": 0.5}, {"controller": di.PQDroop(m_p=0.005 * 120 * math.pi / 1440)}),
    ({"safety_filter": "yes"}, {"controller": di.SafetyFilter(di.PQDroop())}),
    ({"safety_filter": "no", "safety_filter_kappa": 500.0}, {}),
    (
        {"safety_filter_margin": 0.1, "virtual_impedance_k": 0.02},
        {"controller": di.SafetyFilter(di.VirtualImpedance(di.PQDroop(), k=0.02), margin=0.1)},
    ),
    ({"R": None, "L": None} | LCL, {"inverter": di.LCLInverter(**LCL, E=120.0, i_max=4.0)}),
    ({"R": None, "L": None} | SHEET, {"inverter": di.Inverter.from_datasheet(**SHEET)}),
    ({"plant_R": 1.0}, {"plant": di.Inverter(1.0, 1.5e-3, 120.0, 4.0)}),
    ({"project_setpoint": "false"}, {"step": di.Step("PQ", *ENDS, project=False)}),
    ({"p_weight": 1.0, "q_weight": 9.0}, {"step": di.Step("PQ", *ENDS, weights=(1.0, 9.0))}),
    (
        {"step_at": 0.01, "step_at_2": 0.03, "p_after_2": 100.0, "q_after_2": 50.0},
        {"step": di.Schedule("PQ", [*ENDS, (100.0, 50.0)], [0.01, 0.03])},
    ),
    (
        SAG | {"reproject": "TRUE"},
        {"step": di.Step("PQ", *ENDS, reproject=True), "grid": di.Grid.sag(0.9, 0.01, 0.02)},
    ),
    (
        SAG
        | {"sag_voltage_2": 1.05, "sag_at_2": 0.04, "phase_jump_degrees": -2.0}
        | {"phase_jump_at": 0.02, "frequency_ramp_hz_per_second": 3.0, "frequency_ramp_at": 0.0}
        | {"impedance_change_L": 1e-3, "impedance_change_at": 0.02},
        {
            "grid": di.Grid.sag(0.9, 0.01, 0.02)
            + di.Grid.sag(1.05, 0.04)
            + di.Grid.phase_jump(-2.0, 0.02)
            + di.Grid.frequency_ramp(3.0, 0.0)
            + di.Grid.impedance_change(L=1e-3, at=0.02)
        },
    ),
    ({"L": 1e-5, "rtol": 1e-7}, {"inverter": di.Inverter(0.8, 1e-5, 120.0, 4.0), "rtol": 1e-7}),
    ({"t_end": 0.01}, {"t_end": 0.01}),
]


def test_one_table_reaches_every_controller_plant_and_event():
    rows = di.evaluate(frame_of(*(cells for cells, _ in REACHED)), t_end=T_END).to_dicts()
    plain = {
        "inverter": RL,
        "controller": di.PQDroop(),
        "step": di.Step("PQ", *ENDS),
        "t_end": T_END,
    }
    for row, (cells, arguments) in zip(rows, REACHED, strict=True):
        run = di.simulate(**plain | arguments, save_every=None)
        assert row["status"] == "ok", cells
        for name in ("peak_current", "final_current", "tracking_error"):
            assert row[name] == pytest.approx(getattr(run, name).item(), rel=1e-9), cells


BAD = [
    ({"R": -1.0}, "column R: must be zero or positive, in ohms; got -1"),
    ({"L": 0.0}, "column L: must be positive"),
    ({"L": 1e-7}, "column L: the circuit needs dt ≤ 1.9e-07 s"),
    ({"E": math.inf}, "column E: must be finite"),
    ({"m_p": math.nan}, "column m_p: must be a number"),
    ({"i_max": None}, "column i_max: is empty"),
    ({"controller": "pq_drop"}, "Did you mean 'pq_droop'?"),
    ({"mode": "QV2"}, "column mode: must be PQ for the controller pq_droop"),
    ({"controller": "vsm", "mode": None}, "column mode: is empty"),
    ({"L_i": 1e-3}, "not both"),
    ({"m_p": 1e-3, "frequency_droop": 1.0}, "column frequency_droop: give it or m_p"),
    (SAG | {"sag_voltage": 60.0}, "column sag_voltage: is per unit of E"),
    ({"sag_voltage": 0.5}, "column sag_at: is empty"),
    ({"impedance_change_R": -2.0, "impedance_change_at": 0.0}, "column impedance_change_R"),
    ({"step_at": 0.02, "step_at_2": 0.01}, "column step_at_2: must not be earlier"),
    ({"safety_filter_margin": 5.0}, "column safety_filter_margin: margin must be"),
    ({"t_end": 1e9}, "column t_end: t_end/dt must be at most"),
    ({"replay_recording": "yes"}, "column replay_recording: needs"),
]


def test_a_bad_row_names_its_place_and_spoils_no_other():
    good = {"safety_filter_margin": 0.1}
    alone = di.evaluate(frame_of(good), t_end=T_END)["tracking_error"][0]
    rows = di.evaluate(frame_of(*(row for bad, _ in BAD for row in (bad, good))), t_end=T_END)
    assert rows["tracking_error"][1::2].to_list() == [alone] * len(BAD)
    assert rows["peak_current"][::2].is_null().all()
    for i, (status, (_, cause)) in enumerate(zip(rows["status"][::2], BAD, strict=True)):
        assert status.startswith(f"row {2 * i + 1}, column ")
        assert cause in status


def test_a_row_that_fails_in_simulation_is_unsafe():
    unstable = {"m_q": 5.0}
    unreachable = {"project_setpoint": "no", "p_before": -1e6}
    rows = di.evaluate(frame_of(unstable, unreachable, {}), t_end=0.2)
    assert rows["status"].to_list() == ["diverged", "no steady state", "ok"]
    assert rows["safe"][:2].to_list() == [False, False]
    assert rows["p_setpoint"].null_count() == 0


@pytest.mark.parametrize("column", ["R", "L", "E", "i_max", "frequency", "p_after", "m_p"])
def test_an_absurd_value_never_passes_as_a_result(column):
    rows = di.evaluate(frame_of({column: 1e308}, {column: 1e-308}, {}), t_end=T_END)
    ok = rows.filter(pl.col("status") == "ok")
    assert rows["status"][2] == "ok"
    assert np.isfinite(ok.select("peak_current", "p_setpoint", "headroom").to_numpy()).all()


def test_results_do_not_depend_on_the_chunk_size(tmp_path):
    outputs = [tmp_path / f"{size}.csv" for size in (37, 599, 4096)]
    for output in outputs:
        flags = ["-o", str(output), "--chunk-size", output.stem, "--t-end", "0.02"]
        assert main(["evaluate", str(CONFIGS / "sweep.toml"), *flags]) == 0
    assert len({output.read_bytes() for output in outputs}) == 1
    assert len({Path(f"{output}.json").read_bytes() for output in outputs}) == 1


def test_pandas_keeps_its_index_and_its_own_columns():
    given = pd.read_csv(CONFIGS / "scenarios.csv").set_axis([5, 5, 3, 2, 1])
    given[0] = [object()] * 5
    given.loc[3, "R"] = -1
    rows, before = di.evaluate(given, t_end=T_END), given.copy()
    pd.testing.assert_frame_equal(rows[given.columns], before, check_column_type=False)
    assert rows["status"].iloc[2].startswith("row 3, column R")
    assert rows["feasible"].tolist() == [True, False, pd.NA, False, True]
    expected = di.evaluate(pl.read_csv(CONFIGS / "scenarios.csv"), t_end=T_END)["peak_current"]
    assert rows["peak_current"].iloc[1] == expected[1]
    assert len(di.evaluate(given[:0])) == 0


def test_a_cell_outranks_an_argument_which_outranks_the_config(tmp_path):
    config = tmp_path / "defaults.toml"
    config.write_text("version = 1\n[inverter]\nR = 2.0\n[simulation]\nt_end = 9.0\n")
    rows = di.evaluate(frame_of({"R": None}, {"t_end": 0.01}), config, t_end=T_END)
    same = di.evaluate(frame_of({"R": 2.0, "t_end": T_END}, {"t_end": 0.01}))
    assert rows["tracking_error"].to_list() == same["tracking_error"].to_list()


def test_a_given_controller_replaces_the_rows_own():
    rows = di.evaluate(frame_of({"k_v": 1.0}), controller=di.VoltageFeedback(70.0), t_end=T_END)
    same = di.evaluate(frame_of({"controller": "voltage_feedback", "k_v": 70.0}), t_end=T_END)
    assert rows["tracking_error"][0] == same["tracking_error"][0]


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_text_stays_text_in_the_csv_the_report_and_the_terminal(tmp_path, capsys):
    names = ["=1+1", "+a", "-2+3", "@SUM(A1)", "<script>x</script>", "[/red]\x1b[2J$^$", "-5"]
    frame = frame_of(
        *({"name": name, "q_after": -100.0, "=own": "x"} for name in names), {"mode": "<u>"}
    )
    frame.write_csv(table := tmp_path / "<i>.csv")
    flags = ["-o", str(tmp_path / "r.csv"), "--report", str(tmp_path / "r.html"), "--t-end", "0.02"]
    assert main(["evaluate", str(table), *flags]) == 1
    with (tmp_path / "r.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["name"] for row in rows[:7]] == ["'" + name for name in names[:4]] + names[4:]
    assert (rows[0]["q_after"], rows[0]["'=own"]) == ("-100.0", "x")
    page = Page((tmp_path / "r.html").read_text("utf-8"))
    assert not page.tags & {"script", "u", "i", "link"}
    assert all(text in page.text for text in ("<script>x</script>", "'<u>'", "<i>.csv"))
    assert [source[:22] for source in page.sources] == ["data:image/png;base64,"] * 3
    printed = capsys.readouterr().out
    assert "[/red]" in printed
    assert "\x1b" not in printed


def test_the_summary_and_the_record(tmp_path, capsys):
    output = tmp_path / "r.parquet"
    flags = ["-o", str(output), "--json", "--chunk-size", "100", "--t-end", "0.05", "--seed", "3"]
    main(["evaluate", str(CONFIGS / "sweep.toml"), *flags, "--plot", str(tmp_path / "p.svg")])
    summary, rows = json.loads(capsys.readouterr().out)["summary"], pl.read_parquet(output)
    assert summary["share_unsafe"] == (rows["peak_current"] > 1.001).mean() > 0
    worst = rows.sort("peak_current", descending=True)["scenario"][:10].to_list()
    assert [row["scenario"] for row in summary["worst_rows"]] == worst
    record = json.loads(Path(f"{output}.json").read_text())
    assert (record["version"], record["seed"], record["values"]["t_end"]) == (1, 3, 0.05)
    assert record["versions"]["diffinv"] == di.__version__
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "p.svg",
        "r.parquet",
        "r.parquet.json",
    ]


@pytest.mark.parametrize("link", [None, os.link, os.symlink])
@pytest.mark.parametrize("flag", ["-o", "--report"])
def test_an_output_never_overwrites_the_input(tmp_path, capsys, link, flag):
    frame_of({}).write_csv(table := tmp_path / "t.csv")
    before, alias = table.read_bytes(), tmp_path / "alias.csv" if link else table
    if link:
        link(table, alias)
    assert main(["evaluate", str(table), "-o", str(tmp_path / "r.csv"), flag, str(alias)]) == 2
    assert "is also an input" in capsys.readouterr().err
    assert table.read_bytes() == before
