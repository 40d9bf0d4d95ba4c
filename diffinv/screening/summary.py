"""What a table's results come to, added up chunk by chunk in bounded memory."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import polars as pl

from diffinv.screening.source import RESULTS
from diffinv.simulation.verdict import FAILED, in_words, tallied

PLACE = "\x1fplace"  # a column that no table has
LISTED = 10
PEAK_EDGES = np.concatenate([np.linspace(0, 2, 101) + 0.001, [np.inf]])
_SAMPLED = 4000


class Summary:
    """A row is bad if it could not be simulated, and unsafe if it failed or passed the limit."""

    def __init__(self, length: int, place: str) -> None:
        self.place, self._stride = place, length // _SAMPLED + 1
        self.counts = dict.fromkeys(("rows", "passed", "bad", "failed", "infeasible", "unsafe"), 0)
        self.labels = Counter[str]()
        self.peaks = np.zeros(len(PEAK_EDGES) - 1, int)
        self.worst = self.highest = self.bad = self.sample = pl.DataFrame()

    def add(self, rows: pl.DataFrame) -> None:
        """`rows` has the user's columns, the results and `PLACE`."""
        ran = rows.filter(pl.col("safe").is_not_null())
        for name, count in {
            "rows": len(rows),
            "passed": (~ran["verdict"].str.starts_with(FAILED)).sum(),
            "bad": len(rows) - len(ran),
            "failed": (ran["status"] != "ok").sum(),
            "infeasible": (~ran["feasible"]).sum(),
            "unsafe": (~ran["safe"]).sum(),
        }.items():
            self.counts[name] += int(count)
        self.labels.update(dict(ran["verdict"].value_counts().iter_rows()))
        peaks = ran["peak_current"].drop_nulls().to_numpy()
        bins = (np.searchsorted(PEAK_EDGES, peaks) - 1).clip(0)
        self.peaks += np.bincount(bins, minlength=len(self.peaks))

        def kept(old: pl.DataFrame, new: pl.DataFrame) -> pl.DataFrame:
            # Through bytes, because a view of a few rows would keep its whole chunk in memory.
            new = pl.read_ipc(new.write_ipc(None, compat_level=pl.CompatLevel.oldest()).getvalue())
            return pl.concat([old, new]) if old.width else new

        def top(frame: pl.DataFrame, failed_first: bool) -> pl.DataFrame:
            order = frame["peak_current"].fill_null(np.inf).to_numpy()
            passed = ~frame["verdict"].str.starts_with(FAILED).to_numpy()
            return frame[np.lexsort((-order, passed & failed_first))[:LISTED]]

        self.worst = top(kept(self.worst, top(ran, True)), True)
        self.highest = top(kept(self.highest, top(ran, False)), False)
        if len(self.bad) < LISTED:
            bad = rows.filter(pl.col("safe").is_null()).head(LISTED)
            self.bad = kept(self.bad, bad).head(LISTED)
        # A multiplicative hash, since every so-manyth row would alias with a sweep.
        chosen = ran[PLACE].to_numpy() * 0.6180339887498949 % 1 < 1 / self._stride
        self.sample = kept(self.sample, ran.select("headroom", "peak_current").filter(chosen))

    @property
    def all_passed(self) -> bool:
        return self.counts["passed"] == self.counts["rows"] - self.counts["bad"]

    @property
    def verdict(self) -> str:
        ran = self.counts["rows"] - self.counts["bad"]
        return in_words(ran, ran - self.counts["passed"], *tallied(sorted(self.labels.items())))

    @property
    def share_unsafe(self) -> float:
        simulated = self.counts["rows"] - self.counts["bad"]
        return self.counts["unsafe"] / simulated if simulated else float("nan")

    @property
    def all_ok(self) -> bool:
        return not (self.counts["bad"] or self.counts["failed"])

    def listed(self, rows: pl.DataFrame) -> list[dict[str, Any]]:
        """Each row's place, its name or what a config varies, and its results."""
        names = [header for header in rows.columns if header.strip().lower() in ("name", "id")]
        varied = [h for h in rows.columns if h not in (PLACE, *RESULTS)][1:] * (
            self.place == "scenario"
        )
        return [
            {self.place: row[PLACE]}
            | ({"name": shown(row[names[0]])} if names else {})
            | {name: row[name] for name in (*varied, *RESULTS)}
            for row in rows.iter_rows(named=True)
        ]

    def as_json(self) -> dict[str, Any]:
        broken, undecided = tallied(sorted(self.labels.items()))
        return {
            "verdict": self.verdict,
            "broken": broken,
            "undecided": undecided,
            **self.counts,
            "share_unsafe": self.share_unsafe,
            "failed_rows": [r for r in self.listed(self.worst) if r["verdict"].startswith(FAILED)],
            "worst_rows": self.listed(self.highest),
            "bad_rows": [row["status"] for row in self.listed(self.bad)],
        }


def shown(value: Any) -> str:
    """A value as a person reads it in a table."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value + 0.0:.{6 if abs(value) >= 100 else 5}g}"
    return "" if value is None else str(value)
