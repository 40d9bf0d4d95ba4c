"""The experiments run, on small settings, and notice when a value is missed."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import diffinv as di
from experiments import cec_fleet, common, dispatch, overview
from experiments.paper import __main__ as paper

LIST = """Name,Vac,Pso,Paco
Units,V,W,W
[0],inv_snl_ac_voltage,inv_snl_pso,inv_snl_paco
small,208,2,250
"large, with a comma",600,2,3000000
no voltage,0,2,500
a range,422-528,2,500
cut short,240
"""


@pytest.fixture
def arguments(tmp_path):
    """Command-line arguments for a copy of a settings file, with some of its lines replaced."""

    def changed(name, dropped=None, **values):
        text = (common.CONFIGS / f"{name}.toml").read_text(encoding="utf-8")
        for key, value in values.items():
            text, count = re.subn(rf"^{key} = .*$", f"{key} = {value}", text, flags=re.M)
            assert count == 1
        if dropped:
            text = re.sub(rf"^({dropped}) = .*\n", "", text, flags=re.M)
        (tmp_path / f"{name}.toml").write_text(text, encoding="utf-8")
        return ["--configs", str(tmp_path), "--out", str(tmp_path / "out")]

    return changed


def test_the_papers_case_draws_four_figures_and_fails_on_a_wrong_value(arguments, tmp_path, capsys):
    given = arguments("paper", engine='"fused"', per_unit=500.0)
    assert paper.main([*given, "--only", "paper"]) == 1
    (missed,) = [line for line in capsys.readouterr().err.splitlines() if "MISSED" in line]
    assert "largest safe k_v, weights per unit: got 509.5" in missed
    assert len(list((tmp_path / "out").glob("*.png"))) == 4


def test_convexity_and_rank(arguments, capsys):
    assert paper.main([*arguments("geometry", count=40), "--only", "geometry"]) == 0
    assert re.search(r"\| 0 +\| feasible +\| 0 of \d+", capsys.readouterr().out)


def test_every_tuner_keeps_to_its_budget_and_beats_the_slow_start(arguments, capsys):
    sizes = {"inverters": 2, "training_steps": 2, "held_out_steps": 4, "budget": 6, "generous": 2}
    given = arguments("tuning", "PV2Droop", seeds=[0], t_end=0.05, **sizes)
    assert paper.main([*given, "--only", "tuning"]) == 0
    rows = [row.split("|") for row in capsys.readouterr().out.splitlines() if "| shared" in row]
    untuned, *tuned = (float(row[5]) for row in rows)
    assert len(tuned) == 5
    assert max(tuned) < untuned


def test_dispatch_through_the_projection_is_never_over_the_limit(arguments, capsys):
    dispatch.main(arguments("dispatch", seeds=[0], steps=5, held_out=50, penalties=[1]))
    table = capsys.readouterr().out
    assert re.search(r"through the projection +\| 0\.0% +\| 1\.000 +\| \d", table)
    assert re.search(r"penalty 1 +\| [1-9]", table)


def test_the_overview(tmp_path, monkeypatch):
    monkeypatch.setattr(overview, "COUNT", 4)
    overview.main(["--out", str(tmp_path / "overview.png")])
    assert (tmp_path / "overview.png").read_bytes().startswith(b"\x89PNG")


def test_the_fleet_reports_unusable_rows_and_counts_the_rest(tmp_path, capsys):
    (tmp_path / "list.csv").write_text(LIST)
    assert cec_fleet.main([str(tmp_path / "list.csv")]) == 0
    printed = capsys.readouterr().out
    assert "2 usable models, from 250 W to 3,000,000 W" in printed
    for fault in ("Vac is 0:\n  line 6", "Vac is not one number:\n  line 7", "line 8: cut short"):
        assert fault in printed
    assert re.search(r"\| raw +\| +2 \| +2 ", printed)
    assert re.search(r"\| projected +\| +0 ", printed)


def test_the_fleet_runs_as_a_script_and_names_a_wrong_file(tmp_path):
    (tmp_path / "other.csv").write_text("Name,Paco\na,1\n")
    command = [sys.executable, Path(cec_fleet.__file__), tmp_path / "other.csv"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.endswith("has no column Vac.\n")


def test_every_model_of_the_real_fleet_is_asked_for_too_much(public_data):
    models, unusable = cec_fleet.read(public_data("cec-inverters.csv"))
    assert len(unusable["Vac is 0"]) == 288
    assert len(models) + sum(map(len, unusable.values())) == 3264
    inverter, target = cec_fleet.fleet(models)
    best = di.project(inverter, target)
    assert not best.feasible.any()
    torch.testing.assert_close(best.current.norm(dim=-1), inverter.i_max)
