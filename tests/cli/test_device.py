"""Choosing a device, with the CPU playing the GPU."""

import dataclasses
import json
import shutil
import types
from pathlib import Path

import pytest
import torch

from diffinv.cli import device
from diffinv.cli.main import main

GPU = "cpu:0"  # a name that PyTorch takes, and that is not "cpu"
SWEEP = ["evaluate", "tune.toml", "--t-end", "0.002", "-o", "r.csv", "--samples"]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parents[2] / "configs", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)


@pytest.fixture
def gpu(monkeypatch, tmp_path):
    """A GPU whose engine and cost the test sets. A run on the CPU costs one second."""
    gpu = types.SimpleNamespace(engine="fused", seconds=0.25, clock=0.0)
    builder, briefly, cached = device.Source.builder, device._briefly, device.cached

    def placed(self, chunk, name="cpu"):
        gpu.in_use = name == GPU
        return builder(self, chunk, name)

    def timed(case, steps):
        label, engine = briefly(case, steps)
        gpu.clock += gpu.seconds if gpu.in_use else 1.0
        if gpu.in_use and isinstance(gpu.engine, Exception):
            raise gpu.engine
        return label, gpu.engine if gpu.in_use else engine

    def kept(recipe, build):
        with monkeypatch.context() as patch:
            patch.setenv("DIFFINV_CACHE_DIR", str(tmp_path / "cache"))
            return cached(recipe, build)

    monkeypatch.setattr(device, "gpus", lambda: [GPU])
    monkeypatch.setattr(device, "time", types.SimpleNamespace(perf_counter=lambda: gpu.clock))
    monkeypatch.setattr(device, "_briefly", timed)
    monkeypatch.setattr(device, "cached", kept)
    monkeypatch.setattr(device.Source, "builder", placed)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "Mock")
    return gpu


def test_auto_says_why_there_is_no_gpu(capsys):
    assert main([*SWEEP, "4"]) == 0
    assert f"Running on the CPU: {device.no_gpu()}." in capsys.readouterr().out


@pytest.mark.parametrize(
    ("rows", "engine", "seconds", "said"),
    [
        (300, "fused", 0.25, "cpu:0 (Mock): on the first rows it was 4.0 times as fast as the CPU"),
        (300, "fused", 2.0, "the CPU: on the first rows it was 2.0 times as fast as the GPU"),
        (300, "torchdiffeq", 0.25, "the CPU: the fused engine does not run on the GPU"),
        (300, RuntimeError("out of memory"), 0.25, "the CPU: the GPU failed (out of memory)"),
        (255, "fused", 0.25, "the CPU: a GPU needs at least 256 scenarios"),
    ],
)
def test_auto_takes_the_faster(gpu, capsys, rows, engine, seconds, said):
    gpu.engine, gpu.seconds = engine, seconds
    assert main([*SWEEP, str(rows)]) == 0
    assert f"Running on {said}" in capsys.readouterr().out
    assert gpu.in_use == said.startswith(GPU)


def test_a_repeated_command_keeps_its_device_unless_told(gpu, capsys):
    for gpu.seconds, flags, used in (
        (0.9, [], GPU),
        (1.1, [], GPU),
        (0.1, ["--device=cpu"], "cpu"),
    ):
        assert main([*SWEEP, "300", "--json", *flags]) == 0
        assert json.loads(capsys.readouterr().out)["device"] == used


def test_one_rank_without_a_gpu_puts_all_on_the_cpu(monkeypatch):
    class Two(device.Ranks):
        def gather(self, value):
            return [value, ["cpu", "it has none"]]

    said = []
    monkeypatch.setattr(device, "_faster", lambda *_: device.Choice("cuda:0", "it is faster"))
    source = types.SimpleNamespace(table=types.SimpleNamespace(length=1000))
    ranks = device.place("auto", source, 1000, types.SimpleNamespace(say=said.append), Two(0, 2))
    assert dataclasses.astuple(ranks) == (0, 2, "cpu")
    assert said == ["Running on the CPU: it has none."]


def test_ranks_take_the_gpus_in_turn(monkeypatch):
    monkeypatch.setattr(device, "gpus", lambda: ["cuda:0", "cuda:1"])
    monkeypatch.setenv("LOCAL_RANK", "3")
    assert (device.named("cuda"), device.named("cuda:0")) == ("cuda:1", "cuda:0")
    with pytest.raises(ValueError, match=r"\(cuda:0, cuda:1\); got cuda:2"):
        device.named("cuda:2")


@pytest.mark.parametrize("command", ["evaluate -o r.csv", "tune", "simulate"])
@pytest.mark.parametrize(("name", "error"), [("cuda", "needs a GPU"), ("gpu", "got 'gpu'")])
def test_a_device_that_is_not_there(command, name, error, capsys):
    assert main([*command.split(), "tune.toml", "--device", name]) == 2
    assert error in capsys.readouterr().err
