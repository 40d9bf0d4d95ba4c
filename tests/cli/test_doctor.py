"""The doctor passes a sound installation, and fails a faulty one."""

import json

import pytest
import torch

from diffinv.cli import checkups
from diffinv.cli.main import main


def test_a_sound_installation(monkeypatch, capsys):
    monkeypatch.setattr(checkups, "_T_END", 1e-3)
    monkeypatch.setattr(checkups, "_LONG_ENOUGH", 0)
    assert main(["doctor", "--json", "--device", "cpu"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert torch.__version__.startswith(report["versions"]["torch"])
    assert report["cache"]["writable"]
    assert {"fused", "torchdiffeq", "exact projection"} <= {c["name"] for c in report["checks"]}
    assert all(c["per_second"] > 0 < c["per_second_with_gradient"] for c in report["checks"])


@pytest.mark.parametrize(
    ("job", "said"),
    [
        (lambda x: 1.001 * x, "differs from the reference"),
        (lambda x: 2 * x - x.detach(), "differs from the reference"),
        (lambda x: x * torch.nan, "differs from the reference"),
        (lambda x: x.view(-1, 7), "RuntimeError: shape"),
    ],
    ids=["value", "gradient", "NaN", "crash"],
)
def test_a_faulty_engine_and_cache(job, said, monkeypatch, capsys, tmp_path):
    checks = [checkups.Check("engine", each, torch.clone, 1e-6, 4, "cpu") for each in (job, abs)]
    monkeypatch.setattr(checkups, "of_device", lambda _: checks)
    (tmp_path / "file").touch()
    monkeypatch.setenv("DIFFINV_CACHE_DIR", str(tmp_path / "file"))
    assert main(["doctor", "--device", "cpu"]) == 1
    out = capsys.readouterr().out
    assert said in out
    assert "1 of 2 checks failed" in out
    assert "cannot be written" in out
