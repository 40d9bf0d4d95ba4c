"""What every plot shares."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

Array = np.ndarray[Any, Any]
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")  # Okabe and Ito's
_DASHES = ("-", "--", "-.", (0, (4, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (1, 1)))
_MOST = 2000  # curves on one axis


def numbers(value: Any) -> Array:
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().double().numpy()
    return np.asarray(value, dtype=float)


def check_count(count: int, remedy: str) -> None:
    if count > _MOST:
        raise ValueError(f"A plot can show {_MOST:,} curves; got {count:,}. {remedy}")


def axis(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(layout="constrained")
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.grid(True, color="0.92")
    return ax


def current_axis(ax: Axes | None) -> Axes:
    ax = axis(ax, "time (s)", "$|I|\\,/\\,i_{max}$ (per unit)")
    if not has(ax, "limit"):
        ax.axhline(1, color="black", ls=":", lw=1.2, label="limit", gid="limit", zorder=3)
    return ax


def has(ax: Axes, kind: str) -> int:
    return sum((child.get_gid() or "").startswith(kind) for child in ax.get_children())


def style_of(index: int) -> dict[str, Any]:
    turn = index % len(COLOURS)
    return {"color": COLOURS[turn], "ls": _DASHES[turn], "lw": 1.8, "gid": f"series{index}"}


def next_style(ax: Axes) -> dict[str, Any]:
    return style_of(has(ax, "series"))


def plain(label: str | None) -> str | None:
    """Matplotlib would read text between dollar signs as a formula."""
    return label and label.replace("$", r"\$")


def joined(rows: Array) -> Array:
    """Many curves as one line with gaps, which draws fast and has one entry in the legend."""
    return np.pad(rows, ((0, 0), (0, 1)), constant_values=math.nan).reshape(-1)[:-1]


def curves(ax: Axes, x: Array, y: Array, label: str | None) -> str:
    style = next_style(ax)
    if len(x) > 3:
        style["lw"] = 0.7
    ax.plot(joined(x), joined(y), label=plain(label), **style)
    return str(style["color"])


def finish(ax: Axes) -> Axes:
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if entries:
        ax.legend(entries.values(), entries.keys(), fontsize="small", loc="best")
    return ax
