"""Values in a config that differ from one scenario to the next."""

from __future__ import annotations

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
import torch

from diffinv.files.tables import Table, sliced

MOST_SCENARIOS = 10**10
DRAWS = ("uniform", "log_uniform", "normal")
SWEEPS = ("sweep", "linspace", "logspace")


@dataclass(frozen=True)
class Range:
    """One of `DRAWS` or `SWEEPS`; or "each", which has a value for each scenario in turn."""

    kind: str
    values: tuple[Any, ...]

    @property
    def points(self) -> int:
        """How many times over it multiplies the number of scenarios."""
        if self.kind not in SWEEPS:
            return 1
        return len(self.values) if self.kind == "sweep" else int(self.values[2])

    def at(self, share: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
        """The values that lie these shares of the way along."""
        first, second = self.values[:2]
        if self.kind == "normal":
            quantiles = torch.special.ndtri(torch.from_numpy(share.clip(2.0**-53))).numpy()
            return first + second * quantiles  # type: ignore[no-any-return]
        if self.kind.startswith("log"):
            values = first * np.exp(share * math.log(second / first))
        else:
            values = first + share * (second - first)
        return np.where(share == 1, second, values)  # type: ignore[no-any-return]


def count(ranges: Mapping[str, Range], samples: int) -> int:
    return samples * math.prod(spread.points for spread in ranges.values())


def generate(name: str, ranges: Mapping[str, Range], samples: int, seed: int) -> Table:
    """Every combination of the sweeps, `samples` times each, with fresh draws in every row.

    Each column has a random stream of its own, which can be entered at any row.
    """
    total = count(ranges, samples)

    def rows(start: int, stop: int) -> pl.DataFrame:
        index, stride = np.arange(start, stop), total
        columns: dict[str, Any] = {"scenario": index + 1}
        for column, spread in ranges.items():
            stride //= spread.points
            point = index // stride % spread.points
            if spread.kind in DRAWS:
                stream = np.random.PCG64([seed, zlib.crc32(column.encode())]).advance(start)
                columns[column] = spread.at(np.random.Generator(stream).random(len(index)))
            elif spread.kind in ("sweep", "each"):
                columns[column] = pl.Series(spread.values)[
                    index if spread.kind == "each" else point
                ]
            else:
                columns[column] = spread.at(point / max(1, spread.points - 1))
        return pl.DataFrame(columns)

    return sliced(name, total, rows)
