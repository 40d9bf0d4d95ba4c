"""Results as they come in, and as Markdown and JSON."""

from __future__ import annotations

import contextlib
import dataclasses
import importlib.metadata
import json
import operator
import os
import platform
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

FORMAT_VERSION = 1
_RELATIONS = {"≥": operator.ge, "≤": operator.le, "<": operator.lt, ">": operator.gt}
_PACKAGES = ("torch", "llvmlite", "scipy", "torchdiffeq", "torchode", "jax", "diffrax", "cvxpy")


def figure(value: float) -> str:
    """Three significant digits, with no exponent for a large number."""
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def duration(seconds: float) -> str:
    units = ((1.0, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"))
    size, unit = next((entry for entry in units if seconds >= entry[0]), units[-1])
    return f"{figure(seconds / size)} {unit}"


def _ticks() -> tuple[int, int]:
    """Processor time so far: used, and taken by the host of a virtual machine."""
    with contextlib.suppress(OSError):
        user, nice, system, *_, stolen = map(int, Path("/proc/stat").read_text().split()[1:9])
        return user + nice + system, stolen
    return 0, 0


_TICKS_AT_START = _ticks()


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def replace_section(page: Path, name: str, text: str) -> None:
    """Put the text between a page's `<!-- NAME -->` and `<!-- /NAME -->`."""
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, opened, rest = page.read_text(encoding="utf-8").partition(opening)
    _, closed, after = rest.partition(closing)
    if not (opened and closed):
        raise ValueError(f"{page} must hold the lines {opening} and {closing}.")
    page.write_text(f"{before}{opening}\n\n{text}\n\n{closing}{after}", encoding="utf-8")


@dataclass(frozen=True)
class Target:
    claim: str
    measured: float
    relation: str
    bound: float
    unit: str
    detail: str

    @property
    def met(self) -> bool:
        return bool(_RELATIONS[self.relation](self.measured, self.bound))

    def row(self) -> list[str]:
        measured, wanted = figure(self.measured), f"{self.relation} {self.bound:,g}"
        verdict = "met" if self.met else "**missed**"
        return [self.claim, measured + self.unit, wanted + self.unit, verdict, self.detail]


@dataclass
class Report:
    device: str
    batches: list[int]
    dtypes: list[str]
    folder: Path
    targets: list[Target] = field(default_factory=list)
    tables: list[str] = field(default_factory=list)
    records: list[dict[str, Any]] = field(default_factory=list)

    def target(
        self, claim: str, measured: float, relation: str, bound: float, unit: str, detail: str = ""
    ) -> None:
        self.targets.append(Target(claim, float(measured), relation, bound, unit, detail))
        print(" | ".join(self.targets[-1].row()), flush=True)

    def ratio(
        self, claim: str, times: tuple[float, float], relation: str, bound: float, note: str = ""
    ) -> None:
        detail = " / ".join(map(duration, times)) + (note and f"; {note}")
        self.target(claim, times[0] / times[1], relation, bound, "×", detail)

    def table(self, title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        self.tables.append(f"### {title}\n\n{markdown_table(header, rows)}")
        print(f"\n{self.tables[-1]}\n", flush=True)

    def markdown(self) -> str:
        header = ("", "measured", "target", "", "from")
        targets = f"### Targets\n\n{markdown_table(header, [t.row() for t in self.targets])}"
        return "\n\n".join([self.machine(), *[targets] * bool(self.targets), *self.tables])

    def machine(self) -> str:
        name = platform.processor() or platform.machine()
        with contextlib.suppress(OSError, IndexError):
            name = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
        gpu = f" and {torch.cuda.get_device_name()}" if self.device == "cuda" else ""
        versions = []
        for package in _PACKAGES:
            with contextlib.suppress(importlib.metadata.PackageNotFoundError):
                versions.append(f"{package} {importlib.metadata.version(package)}")
        return (
            f"Measured on {name} ({torch.backends.cpu.get_cpu_capability()}, "
            f"{torch.get_num_threads()} threads of {os.cpu_count()}){gpu}, with Python "
            f"{platform.python_version()}, {', '.join(versions)}.{self._contention()}"
        )

    def _contention(self) -> str:
        busy, stolen = (now - then for now, then in zip(_ticks(), _TICKS_AT_START, strict=True))
        if stolen <= 0.02 * busy:
            return ""
        return f" The virtual machine's host withheld {stolen / (busy + stolen):.0%} of its time."

    def save(self) -> None:
        results = {
            "version": FORMAT_VERSION,
            "machine": self.machine(),
            "targets": [dataclasses.asdict(t) | {"met": t.met} for t in self.targets],
            "records": self.records,
        }
        (self.folder / "benchmarks.json").write_text(json.dumps(results, indent=1))
        (self.folder / "benchmarks.md").write_text(self.markdown() + "\n", encoding="utf-8")
