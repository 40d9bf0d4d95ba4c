"""Two ranks on loopback give one process's results, even when one is killed and restarted."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import diffinv as di
from diffinv.cli.main import main

ROOT = Path(__file__).parents[2]
# The command line, but for a rank that is killed as it saves its third piece, in the first attempt.
DYING = """
import os, signal, sys
from diffinv.cli.main import main
from diffinv.files.work import Work

put, saved = Work.put, []

def dying(self, name, content):
    saved.append(name)
    if len(saved) == 3 and os.environ["RANK"] == sys.argv[1]:
        os.kill(os.getpid(), signal.SIGKILL)
    put(self, name, content)

if os.environ["TORCHELASTIC_RESTART_COUNT"] == "0":
    Work.put = dying
sys.exit(main(sys.argv[2:]))
"""


def torchrun(folder, command, kill=None):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    (folder / "dying.py").write_text(DYING)
    program = ["-m", "diffinv"] if kill is None else ["--max-restarts=1", "dying.py", str(kill)]
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    done = subprocess.run(
        [
            *(sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"),
            *("--master-addr=127.0.0.1", f"--master-port={port}", *program, *command),
        ],
        cwd=folder,
        env=os.environ
        | {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": loopback, "CUDA_VISIBLE_DEVICES": ""},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    assert ("Resumed" in done.stderr) == (kill is not None)
    return done.stdout


@pytest.fixture(autouse=True)
def _on_the_cpu(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)


def test_evaluate_with_a_rank_killed(tmp_path, capsys):
    header, *rows = (ROOT / "configs" / "scenarios.csv").read_text("utf-8").splitlines(True)
    Path("t.csv").write_text(header + "".join(rows * 8), "utf-8")
    command = ["evaluate", "t.csv", "--t-end", "0.05", "--json", "-o", "r.csv"]
    assert main(command) == 0
    expected = Path("r.csv").read_bytes()
    os.remove("r.csv")
    assert torchrun(tmp_path, [*command, "--chunk-size", "3"], kill=1) == capsys.readouterr().out
    assert Path("r.csv").read_bytes() == expected
    assert not Path("r.csv.partial").exists()


@pytest.mark.parametrize(("flags", "kill"), [([], 0), (["--per-inverter"], None)])
def test_tune(tmp_path, flags, kill):
    command = [
        "tune",
        str(ROOT / "configs" / "tune.toml"),
        "--samples",
        "5",
        "--t-end",
        "0.2",
        *flags,
    ]
    assert main([*command, "-o", "one.json"]) == 0
    torchrun(tmp_path, [*command, "-o", "two.json"], kill)
    one, two = (di.load_gains(f"{name}.json").state_dict() for name in ("one", "two"))
    torch.testing.assert_close(two, one, rtol=1e-9, atol=0)
