"""Ranks on loopback give one process's results, even when a worker or a whole node is lost."""

import contextlib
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
EVALUATE = ["evaluate", "t.csv", "--t-end", "0.05", "--json", "--chunk-size", "3", "-o", "r.csv"]
# The command line, but for what befalls each rank as it first saves a third piece.
FATED = """
import os, signal, sys, time
from pathlib import Path
from diffinv.cli.main import main
from diffinv.files.work import Work

put, saved, rank = Work.put, [], int(os.environ["RANK"])
fate = sys.argv[1].split(",")[rank]
print("restarts:", os.environ["TORCHELASTIC_RESTART_COUNT"], file=sys.stderr)

def fated(self, name, content):
    saved.append(name)
    if len(saved) == 3:
        Path(f"struck-{rank}").touch()
        if fate == "busy":
            time.sleep(300)
        if fate == "node":
            os.kill(os.getppid(), signal.SIGKILL)
        if fate in ("node", "worker"):
            os.kill(os.getpid(), signal.SIGKILL)
    put(self, name, content)

if not list(Path().glob("struck-*")):
    Work.put = fated
sys.exit(main(sys.argv[2:]))
"""
pytestmark = pytest.mark.skipif(os.name == "nt", reason="kills processes with POSIX signals")


def torchrun(nodes, ranks, restarts, fates, command):
    """The exit code, output and errors of each node's agent."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    Path("fated.py").write_text(FATED)
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    own = {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    with contextlib.ExitStack() as stack:
        agents = []
        for node in range(nodes):
            flags = (
                f"--nnodes={nodes} --nproc-per-node={ranks} --max-restarts={restarts} "
                f"--rdzv-backend=c10d --rdzv-endpoint=127.0.0.1:{port} --local-addr=127.0.0.1 "
                f"--rdzv-id=test --rdzv-conf=is_host={node == 0} fated.py {fates}"
            )
            agent = subprocess.Popen(
                [sys.executable, "-m", "torch.distributed.run", *flags.split(), *command],
                env=os.environ | own,
                stdout=stack.enter_context(open(f"{node}.out", "w")),
                stderr=stack.enter_context(open(f"{node}.err", "w")),
            )
            stack.callback(agent.terminate)
            agents.append(agent)
        codes = [agent.wait(240) for agent in agents]
    out, err = ("".join(Path(f"{n}.{e}").read_text() for n in range(nodes)) for e in ("out", "err"))
    return codes, out, err


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def unbroken(capsys):
    """What one process prints and writes."""
    header, *rows = (ROOT / "configs" / "scenarios.csv").read_text("utf-8").splitlines(True)
    Path("t.csv").write_text(header + "".join(rows * 8), "utf-8")
    assert main(EVALUATE) == 0
    written = Path("r.csv").read_bytes()
    os.remove("r.csv")
    return capsys.readouterr().out, written


def test_two_nodes_go_on_after_one_loses_its_worker(unbroken):
    codes, out, err = torchrun(2, 1, 1, "busy,worker", EVALUATE)
    assert codes == [0, 0], err
    # The busy node was restarted without counting it.
    assert (err.count("restarts: 0"), err.count("restarts: 1")) == (3, 1)
    assert "Resumed" in err
    assert (out, Path("r.csv").read_bytes()) == unbroken
    assert not Path("r.csv.partial").exists()


def test_a_lost_node_ends_the_job_and_the_command_resumes(unbroken, capsys):
    codes, _, err = torchrun(2, 1, 0, "spared,node", EVALUATE)
    assert all(codes)
    assert "diffinv: error: Another rank has stopped; repeat the command to resume." in err
    assert not Path("r.csv").exists()
    assert main(EVALUATE) == 0
    out, err = capsys.readouterr()
    assert "Resumed" in err
    assert (out, Path("r.csv").read_bytes()) == unbroken


@pytest.mark.parametrize(("flags", "fate"), [([], "worker"), (["--per-inverter"], "spared")])
def test_tune(flags, fate):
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
    codes, _, err = torchrun(1, 2, 1, f"{fate},spared", [*command, "-o", "two.json"])
    assert codes == [0], err
    assert ("Resumed" in err) == (fate == "worker")
    one, two = (di.load_gains(f"{name}.json").state_dict() for name in ("one", "two"))
    torch.testing.assert_close(two, one, rtol=1e-9, atol=0)
