import json
import shlex
import shutil
from pathlib import Path

import pytest

from diffinv.cli.main import main

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a line in a folder that holds the examples; with --json, return what it printed."""
    shutil.copytree(ROOT / "configs", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        returned = main(shlex.split(line))
        out, err = capsys.readouterr()
        assert returned == code, err + out
        if "--plot" in line and code != 2:
            assert Path(line.split("--plot ")[1].split()[0]).stat().st_size > 5000
        return (
            err
            if code == 2
            else json.loads(out, parse_constant=pytest.fail)
            if "--json" in line
            else out
        )

    return run
