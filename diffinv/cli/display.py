"""Tables, progress bars and plots, as every command shows them."""

from __future__ import annotations

import argparse
import contextlib
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from diffinv.files.storage import check_outputs, replacing, to_json
from diffinv.screening.source import RESULTS
from diffinv.screening.summary import Summary, shown

_PLOT_FORMATS = (".png", ".svg", ".pdf")
_MOST_NAMING = 3  # columns that tell which row it is
_METRICS = {
    "peak_current": "peak\n(pu)",
    "final_current": "final\n(pu)",
    "headroom": "headroom\n(pu)",
    "settling_time": "settles\n(s)",
    "tracking_error": "tracking\nerror (s)",
}


class Display:
    """With --json, the tables and sentences are dropped and one object is printed at the end."""

    def __init__(
        self,
        arguments: argparse.Namespace,
        outputs: Iterable[Path | None] = (),
        inputs: Iterable[Path] = (),
        leads: bool = True,
    ) -> None:
        self.as_json, self.leads = arguments.json, leads
        self.plot: Path | None = getattr(arguments, "plot", None)
        if self.plot and self.plot.suffix.lower() not in _PLOT_FORMATS:
            raise ValueError(f"--plot must end in {', '.join(_PLOT_FORMATS)}; got {self.plot}.")
        check_outputs([*outputs, self.plot], inputs)
        width = None if sys.stdout.isatty() else 200
        self._console = Console(quiet=self.as_json or not leads, width=width, highlight=False)

    def say(self, sentence: str) -> None:
        self._console.print(_text(sentence), soft_wrap=True)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        rows = list(rows)
        table = Table(box=box.SIMPLE_HEAD)
        for i, title in enumerate(header):
            numeric = any(
                isinstance(r[i], int | float) and not isinstance(r[i], bool) for r in rows
            )
            table.add_column(Text(title), justify="right" if numeric else "left", overflow="fold")
        for row in rows:
            table.add_row(*(_text(shown(cell)[:200]) for cell in row))
        self._console.print(table)

    def summary(self, summary: Summary) -> None:
        counts, ran = summary.counts, summary.counts["rows"] - summary.counts["bad"]
        if ran:
            self.say(f"Verdict: {summary.verdict}.")
            self.say(
                f"{counts['unsafe']:,} of {ran:,} unsafe ({summary.share_unsafe:.1%}); "
                f"{counts['infeasible']:,} with an infeasible target; "
                f"{counts['failed']:,} failed to run."
                + f" The worst {len(summary.worst)}:"
                * (ran > len(summary.worst))
            )
            rows = summary.listed(summary.worst)
            keys = [key for key in rows[0] if key not in RESULTS][: _MOST_NAMING + 1]
            keys += (
                ["verdict"] + ["status"] * bool(counts["failed"]) + ["feasible", "safe", *_METRICS]
            )
            self.table(
                [_METRICS.get(key, key) for key in keys], ([r[k] for k in keys] for r in rows)
            )
        if counts["bad"]:
            self.bad_rows(counts["bad"], summary.bad["status"])
        if not counts["rows"]:
            self.say("There are no rows.")

    def bad_rows(self, count: int, first: Iterable[str]) -> None:
        self.say(f"{count:,} bad row{'s were' if count > 1 else ' was'} left out:")
        for status in first:
            self.say(f"  {status}")

    @contextlib.contextmanager
    def progress(self, title: str, total: int | None) -> Iterator[Callable[..., None]]:
        """A bar on a terminal's standard error. Call the function with the amount done."""
        console = Console(stderr=True)
        if not (self.leads and console.is_terminal):
            yield lambda *_: None
            return
        columns = (*Progress.get_default_columns(), TimeElapsedColumn())
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(title, total=total)
            yield lambda done, total=total: bar.update(task, completed=done, total=total)

    def stage(
        self, title: str, total: int | None
    ) -> contextlib.AbstractContextManager[Callable[..., None]]:
        """As `progress`; where no bar can show, as in a log, the title is printed."""
        if not sys.stderr.isatty():
            print(f"diffinv: {title}", file=sys.stderr, flush=True)
        return self.progress(title, total)

    def draw(self, *panels: Callable[[Any], object], size: tuple[float, float] = (5.4, 4)) -> None:
        """If a plot was asked for, save one with an axis for each of these."""
        if self.plot is None or not self.leads:
            return
        from matplotlib.figure import Figure

        across = 2 if len(panels) == 4 else min(3, len(panels))
        down = -(-len(panels) // across)
        figure = Figure((size[0] * across, size[1] * down), layout="constrained")
        for i, panel in enumerate(panels, 1):
            panel(figure.add_subplot(down, across, i))
        with replacing(self.plot) as temporary:
            figure.savefig(temporary, format=self.plot.suffix[1:].lower(), dpi=130)
        self.say(f"Saved the plot as {self.plot}.")

    def finish(self, document: dict[str, Any]) -> None:
        if self.as_json and self.leads:
            sys.stdout.write(to_json({"version": 1} | document))


def _text(text: str) -> Text:
    """A user's text is neither markup nor a command to the terminal."""
    return Text(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text))
