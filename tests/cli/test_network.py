from pathlib import Path

import polars as pl
import pytest

from diffinv.cli import network
from tests.network import cases

BRIEF = "case.m --units 120 12 --dt 1e-4 --chunk-size 8 --t-end 0.6"


@pytest.fixture(autouse=True)
def _case(run):
    Path("case.m").write_text(cases.text())


def test_every_bus_and_line_is_screened_and_reported(run):
    found = run(f"network {BRIEF} -o r.csv --report r.html --plot r.png --json")
    rows = pl.read_csv("r.csv")
    assert sorted(rows["bus"].drop_nulls()) == [7, 12, 31, 53, 64, 120]
    assert sorted(rows["line"].drop_nulls()) == [0, 1, 2, 3, 4, 6, 7]
    assert rows["buses_cut_off"].count() == 2
    assert rows["peak_current"].max() < 1.3
    assert found["summary"]["verdict"] in Path("r.html").read_text("utf-8")
    strict = run(f"network {BRIEF} -o strict.csv --require peak_current=0.7", 1)
    assert "failed: peak current" in strict


def test_it_resumes_to_the_same_bytes(run, monkeypatch):
    run(f"network {BRIEF} -o whole.csv")
    results_of, sizes = network.results_of, []

    def interrupted(job, part):
        sizes.append(len(part))
        if len(sizes) == 2:
            raise KeyboardInterrupt
        return results_of(job, part)

    monkeypatch.setattr(network, "results_of", interrupted)
    run(f"network {BRIEF} -o broken.csv", 130)
    run(f"network {BRIEF} -o broken.csv")
    assert sizes == [8, 5, 5]
    assert Path("broken.csv").read_bytes() == Path("whole.csv").read_bytes()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("ieee15", "ieee14"),
        ("case.m --units 53", "bus 53 has none"),
        ("case.m --fault-duration 100", "not cycles or milliseconds"),
        ("case.m --t-end 0.05", "outlast the faults"),
    ],
)
def test_bad_input(run, line, words):
    assert words in run(f"network {line}", 2)
