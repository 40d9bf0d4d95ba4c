"""What the experiments share: settings, random draws, tables and figures."""

from __future__ import annotations

import argparse
import math
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import diffinv as di

CONFIGS = Path(__file__).parents[1] / "configs" / "experiments"
VERSION = 1


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--configs", type=Path, default=CONFIGS, help="folder of settings")
    arguments.add_argument("--out", type=Path, default=Path("out"), help="folder for results")
    return arguments


def settings(name: str, folder: Path = CONFIGS) -> dict[str, Any]:
    path = folder / f"{name}.toml"
    if not path.is_file():
        raise SystemExit(f"error: there is no {path}; copy it from {CONFIGS}.")
    config = tomllib.loads(path.read_text(encoding="utf-8"))
    if config.get("version") != VERSION:
        raise SystemExit(f"error: {path} must say version = {VERSION}.")
    return config


def uniform(span: Sequence[float], *shape: int) -> Tensor:
    return torch.empty(shape, dtype=torch.float64).uniform_(*span)


def log_uniform(span: Sequence[float], *shape: int) -> Tensor:
    return uniform([math.log(end) for end in span], *shape).exp()


def random_inverters(
    count: int,
    rating: Sequence[float] = (100, 5e6),
    line_voltage: Sequence[float] = (200, 800),
    z_pu: Sequence[float] = (0.005, 2),
    x_over_r: Sequence[float] = (0.05, 50),
) -> di.Inverter:
    """Each figure is log-uniform in its range."""
    z, ratio = log_uniform(z_pu, count), log_uniform(x_over_r, count)
    r = z / torch.sqrt(1 + ratio**2)
    return di.Inverter.from_datasheet(
        rating=log_uniform(rating, count),
        line_voltage=log_uniform(line_voltage, count),
        r_pu=r,
        x_pu=r * ratio,
    )


def random_currents(inverter: di.Inverter, reach: float = 1.0) -> Tensor:
    """Complex, and uniform over a disc of `reach` times the limit."""
    count = len(inverter.i_max)
    size = reach * inverter.i_max * uniform((0, 1), count).sqrt()
    return torch.polar(size, uniform((0, 2 * math.pi), count))


def outputs(inverter: di.Inverter, current: Tensor, mode: str) -> Tensor:
    """What a complex current delivers at rest, from the circuit alone, to check the library."""
    voltage = inverter.E + (inverter.R + 2j * math.pi * inverter.frequency * inverter.L) * current
    power, v2 = 3 * voltage * current.conj(), voltage.abs() ** 2
    pairs = {"PQ": (power.real, power.imag), "PV2": (power.real, v2), "QV2": (power.imag, v2)}
    return torch.stack(pairs[mode], -1)


def random_targets(inverter: di.Inverter, mode: str) -> Tensor:
    """Inside the region, just outside it, and far away on every side."""
    near = outputs(inverter, random_currents(inverter, 1.2), mode)
    scatter = torch.randn_like(near) * log_uniform((1e-3, 5), len(near), 1)
    return near + scatter * inverter.bases(mode) * (uniform((0, 1), len(near), 1) < 0.6)


class Report:
    """Markdown tables, printed as they come and saved, with the checks that failed."""

    def __init__(self, out: Path, name: str) -> None:
        out.mkdir(parents=True, exist_ok=True)
        self.out, self.path = out, out / f"{name}.md"
        self.failures: list[str] = []
        self.path.write_text("", encoding="utf-8")

    def say(self, text: str) -> None:
        print(text, end="\n\n", flush=True)
        with self.path.open("a", encoding="utf-8") as file:
            file.write(f"{text}\n\n")

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        cells = [[str(cell) for cell in row] for row in (header, *rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = (" | ".join(map(str.ljust, row, widths)) for row in cells)
        self.say(f"## {title}\n\n" + "\n".join(f"| {line} |" for line in lines))

    def check(self, what: str, got: Any, expected: Any, tolerance: float) -> None:
        got, expected = (torch.as_tensor(x, dtype=torch.float64) for x in (got, expected))
        if not ((got - expected).abs() <= tolerance).all():
            self.failures.append(
                f"{what}: got {got.tolist()}, expected {expected.tolist()} ± {tolerance:g}"
            )

    def save(self, figure: Any, name: str) -> None:
        figure.savefig(self.out / f"{name}.png", dpi=130)


def figure(columns: int, rows: int = 1, size: tuple[float, float] = (4.6, 3.8)) -> tuple[Any, Any]:
    """A figure that needs no display, and its axes in a flat array."""
    from matplotlib.figure import Figure

    made = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return made, made.subplots(rows, columns, squeeze=False).ravel()
