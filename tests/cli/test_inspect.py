from pathlib import Path

import numpy as np
import pytest

import diffinv as di
from tests.network import cases
from tests.real import faulted_phases, instantaneous


def taken(found, key, value):
    return {part[key]: part[value] for part in found["parts"]}


def test_a_recording(run):
    t = np.arange(1500) / 5000
    phasors = np.where((abs(t - 0.15) < 0.05)[:, None], *(faulted_phases("C", v) for v in (0.4, 1)))
    rows = np.c_[t, instantaneous(6.35 * phasors, t), 0 * t][(t < 0.25) | (t > 0.26)]
    np.savetxt("f.csv", rows, "%.6f", ",", header="t,UL1 (kV),UL2 (kV),UL3 (kV),UN", comments="")
    found = run("inspect f.csv --json --plot f.png")
    assert found["kind"] == "a recording"
    assert found["1 per unit"].startswith("6350")
    assert found["positive sequence"].startswith("0.700 pu")
    assert found["negative sequence"] == "up to 0.300 pu"
    assert [bool(x) for x in taken(found, "channel", "taken for").values()] == [1, 1, 1, 0]
    assert any("0.2498" in doubt for doubt in found["doubts"])
    assert "to 0.09 s" in run("inspect f.csv --stop 0.09")


def test_a_table_and_its_bad_rows(run):
    Path("t.csv").write_text("id,L (mH),R\n1,1.5,0.8\n2,-1,0.8\n")
    found = run("inspect t.csv --config simulate.toml --json")
    assert taken(found, "column", "unit") == {"id": "", "L (mH)": "mH", "R": "ohms"}
    assert (found["rows checked"], found["bad rows"]) == (2, 1)
    assert found["doubts"][-1].startswith("line 3, column L (mH): must be positive")
    assert "lacks E, i_max" in run("inspect t.csv")
    assert "draws a recording" in run("inspect t.csv --plot t.png", 2)


def test_configs_gains_logs_and_networks(run):
    assert run("inspect fault.toml --json")["scenarios"] == 2
    di.save_gains(di.SafetyFilter(di.PQDroop(m_p=0.25)), "g.json")
    assert taken(run("inspect g.json --json"), "gain", "value")["m_p"] == 0.25
    Path("log.csv").write_text("t,v_d,v_q,i_d,i_q\n" + "".join(f"{k},1,1,1,1\n" for k in range(4)))
    assert run("inspect log.csv --json")["parts"][0]["seconds"] == 3
    Path("case.m").write_text(cases.text())
    assert run("inspect case.m --json")["slack bus"] == 7


@pytest.mark.parametrize("name", ["x.csv", "x.cfg", "x.toml", "x.json", "x.m", "x.xlsx"])
def test_nonsense_is_refused(run, name):
    Path(name).write_text("what, this\nis\n")
    assert "x." in run(f"inspect {name}", 2)
