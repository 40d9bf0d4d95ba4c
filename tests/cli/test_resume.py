"""Real kills and failing writes lose nothing, and a kernel cache in any state does no harm."""

import io
import json
import multiprocessing
import os
import resource
import shutil
import signal
import sys
from pathlib import Path

import pytest

from diffinv.cli.main import main

CONFIGS = Path(__file__).parents[2] / "configs"
EVALUATE = ["evaluate", "scenarios.csv", "-o", "r.csv", "--chunk-size", "2", "--t-end", "0.05"]
TUNE = ["tune", "tune.toml", "-o", "g.json", "--samples", "5", "--t-end", "0.2"]
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["diffinv.cli.evaluate", "diffinv.cli.tune", "pytest"])


def child(command, die_at=None, largest_file=None, cache=None):
    """Die just before the `die_at`th file is moved into place."""
    replace, moved = os.replace, []

    def dying(old, new):
        moved.extend([new] * (Path.cwd() in Path(new).parents or cache is not None))
        if len(moved) == die_at:
            os.kill(os.getpid(), signal.SIGKILL)
        replace(old, new)

    os.replace = dying
    if cache:
        os.environ["DIFFINV_CACHE_DIR"] = str(cache)
    if largest_file:
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))
    sys.stdout, sys.stderr = io.StringIO(), io.StringIO()
    sys.exit(main(command))


def start(command, **options):
    process = PROCESSES.Process(target=child, args=(command,), kwargs=options)
    process.start()
    return process


def finish(process):
    process.join(300)
    process.kill()
    return process.exitcode


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    for name in ("scenarios.csv", "tune.toml", "sweep.toml"):
        shutil.copy(CONFIGS / name, tmp_path)
    monkeypatch.chdir(tmp_path)


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def unbroken(command):
    """The folder's files after an unbroken run, which is then undone."""
    before = files()
    assert main(command) in (0, 1)
    after = files()
    for name in after.keys() - before.keys():
        os.remove(name)
    return after


@pytest.mark.parametrize(
    ("command", "moment"),
    [(EVALUATE, moment) for moment in (1, 3, 4, 5)]
    + [(TUNE, 3), ([*TUNE, "--per-inverter"], 4), (["tune", "scenarios.csv", "--t-end", "0.1"], 9)],
)
def test_a_killed_command_resumes_to_the_same_bytes(capsys, command, moment):
    expected = unbroken(command)
    assert finish(start(command, die_at=moment)) == -signal.SIGKILL
    assert all(expected[name] == content for name, content in files().items())
    assert files() != expected
    capsys.readouterr()
    assert main(command) in (0, 1)
    assert files() == expected
    assert sorted(os.listdir()) == sorted(expected)
    assert ("Resumed" in capsys.readouterr().err) == (moment > 1)


def test_a_job_killed_in_its_last_iteration_ends_as_an_unbroken_one():
    expected = unbroken(TUNE)
    saves = len(json.loads(expected["g.json"])["record"]["groups"][0]["history"]["loss"])
    assert finish(start(TUNE, die_at=saves + 1)) == -signal.SIGKILL
    assert main(TUNE) == 0
    assert files() == expected


@pytest.mark.parametrize(
    ("command", "name", "old", "new"),
    [
        (EVALUATE, "scenarios.csv", b"1100", b"1101"),
        (TUNE, "tune.toml", b"seed = 0", b"seed = 1"),
        (TUNE, "tune.toml", b"= 1.01", b"= 1.02"),
    ],
)
def test_a_changed_input_is_never_mixed_in(capsys, command, name, old, new):
    original, stamp = Path(name).read_bytes(), os.stat(name)
    Path(name).write_bytes(original.replace(old, new))
    expected = unbroken(command)
    Path(name).write_bytes(original)
    assert finish(start(command, die_at=3)) == -signal.SIGKILL
    Path(name).write_bytes(original.replace(old, new))
    os.utime(name, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert main(command) == 0
    assert "starting over" in capsys.readouterr().err
    assert files() == expected


def test_a_damaged_piece_is_computed_again(capsys):
    expected = unbroken(EVALUATE)
    finish(start(EVALUATE, die_at=4))
    first, second, _ = sorted(Path().glob("*.partial/*/*.piece"))
    first.write_bytes(first.read_bytes()[:-9])
    assert second.read_bytes()[32:38] == b"ARROW1"  # not a pickle
    assert main(EVALUATE) == 0
    assert "2 of 3 chunks" in capsys.readouterr().err
    assert files() == expected


def test_a_folder_of_the_users_own_is_left_alone():
    Path("r.csv.partial/mine").mkdir(parents=True)
    assert main(EVALUATE) == 0
    assert Path("r.csv.partial/mine").exists()


SWEEP = ["evaluate", "sweep.toml", "--chunk-size", "100", "--t-end", "0.01", "-o"]


@pytest.mark.parametrize(
    ("command", "room"),
    [
        ([*SWEEP, "r.csv"], 2_000),
        ([*SWEEP, "r.csv"], 30_000),
        ([*SWEEP, "r.parquet"], 30_000),
        (TUNE, 1_200),
    ],
)
def test_a_write_that_runs_out_of_room_loses_nothing(command, room):
    before, expected = files(), unbroken(command)
    assert finish(start(command, largest_file=room)) == 2
    assert files() == before
    assert main(command) == 0
    assert files().keys() == expected.keys()
    assert all(files()[name] == expected[name] for name in expected)


def test_a_kernel_cache_in_any_state_does_no_harm(tmp_path_factory):
    Path("one.csv").write_text(
        "".join(Path("scenarios.csv").read_text("utf-8").splitlines(True)[:2])
    )
    cache = tmp_path_factory.mktemp("cache")

    def command(name):
        return ["evaluate", "one.csv", "-o", f"{name}.csv", "--t-end", "0.05"]

    assert main(command("expected")) == 0
    assert finish(start(command("killed"), cache=cache, die_at=1)) == -signal.SIGKILL
    racing = [start(command(name), cache=cache) for name in ("first", "second")]
    assert [finish(process) for process in racing] == [0, 0]
    kernels = {path: path.read_bytes() for path in cache.glob("*.kernel")}
    assert kernels
    for i, (path, code) in enumerate(kernels.items()):
        path.write_bytes(code[: len(code) // 2].ljust(len(code) * (i % 2), b"\0"))
    damaged = {path: path.read_bytes() for path in kernels}
    assert finish(start(command("damaged"), cache=cache)) == 0
    assert all(path.read_bytes() != damaged[path] for path in kernels)
    # Permissions do not bind root, but nobody can make a folder inside a file.
    assert finish(start(command("unwritable"), cache=Path("one.csv", "cache").resolve())) == 0
    for name in ("first", "second", "damaged", "unwritable"):
        assert Path(f"{name}.csv").read_bytes() == Path("expected.csv").read_bytes()
