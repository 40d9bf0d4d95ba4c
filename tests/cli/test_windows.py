"""What Windows does differently, acted out on any platform."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

from diffinv.cli.main import EXAMPLES, main
from diffinv.files import storage
from diffinv.files.work import Work

ROOT = Path(__file__).parents[2]


def locked(times, function):
    """The function, but that its first calls find a file in use."""
    calls = []

    def attempt(*args, **kwargs):
        calls.append(args)
        if len(calls) <= times:
            raise PermissionError(errno.EACCES, "Access is denied")
        return function(*args, **kwargs)

    return attempt


@pytest.fixture
def output(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "_PAUSES", (0, 0, 0))
    (path := tmp_path / "r.csv").write_bytes(b"old")
    return path


def test_no_example_is_a_link():
    assert not [path for path in EXAMPLES.iterdir() if path.is_symlink()]


def test_a_brief_lock_is_waited_out(output, monkeypatch):
    monkeypatch.setattr(os, "replace", locked(3, os.replace))
    storage.write_whole(output, b"new")
    assert output.read_bytes() == b"new"


def test_a_lasting_lock_loses_nothing(output, monkeypatch):
    monkeypatch.setattr(os, "replace", locked(99, os.replace))
    with pytest.raises(PermissionError, match=r"close it and repeat.*r\.csv"):
        storage.write_whole(output, b"new")
    assert [path.read_bytes() for path in output.parent.iterdir()] == [b"old"]


def test_an_output_that_is_open_is_refused_before_the_work(output, monkeypatch, capsys):
    real = Path.open
    monkeypatch.setattr(storage, "_OPEN_FILES_ARE_LOCKED", True)
    monkeypatch.setattr(
        Path, "open", lambda path, *a, **k: locked(path == output, real)(path, *a, **k)
    )
    assert main(["evaluate", str(EXAMPLES / "scenarios.csv"), "-o", str(output)]) == 2
    assert "r.csv is locked" in capsys.readouterr().err
    assert list(output.parent.iterdir()) == [output]


def test_a_locked_piece_does_not_fail_a_finished_job(output, monkeypatch):
    work = Work(output, {})
    work.open()
    work.put("piece", b"")
    monkeypatch.setattr(os, "unlink", locked(99, os.unlink))
    work.close()
    assert work.get("piece") == b""


@pytest.mark.parametrize(("code_page", "name"), [(None, "сеть"), ("cp1252", "????")])
def test_names_survive_a_narrow_code_page(code_page, name, tmp_path):
    narrow = "import sys; sys.stdout.reconfigure(encoding='cp1252'); import diffinv.cli.main as m"
    program = f"{narrow}; sys.exit(m.main(['example', '-o', {'сеть.toml'!a}]))"
    env = {key: value for key, value in os.environ.items() if key != "PYTHONIOENCODING"}
    env |= {"PYTHONPATH": str(ROOT)} | ({"PYTHONIOENCODING": code_page} if code_page else {})
    said = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=env)
    assert said.decode().strip() == f"Wrote {name}.toml."
