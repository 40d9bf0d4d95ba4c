"""A network's one-line diagram. Case files hold no coordinates, so the buses are laid out here."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, Patch

from diffinv.network.layout import Layout

_MOST_RELAXED = 1000  # buses; the better layout takes memory as their square
_STUB = 0.45  # from a bus to its source, in lengths of a line
_PLAIN = "0.45"


class Shade(NamedTuple):
    name: str
    colour: str


def _positions(network: Layout, sources: Sequence[int]) -> dict[Any, Any]:
    """Of each bus by its number, and of each bus's source by (number,). Wider than high."""
    graph = nx.Graph()
    graph.add_nodes_from(network.buses[network.live].tolist())
    graph.add_edges_from(network.buses[network.ends].T.tolist(), length=1.0)
    graph.add_edges_from(((bus, (bus,)) for bus in sources), length=_STUB)
    found = nx.spectral_layout(graph)
    if len(graph) <= _MOST_RELAXED:
        # Buses that the spectrum cannot tell apart would never part.
        nudges = np.random.default_rng(0).normal(0, 0.01, (len(graph), 2))
        start = {node: x + nudge for (node, x), nudge in zip(found.items(), nudges, strict=True)}
        found = nx.kamada_kawai_layout(graph, pos=start, weight="length")
    points = np.array(list(found.values()))
    points -= points.mean(0)
    return dict(zip(found, points @ np.linalg.svd(points, full_matrices=False)[2].T, strict=True))


def one_line(
    ax: Axes,
    network: Layout,
    shades: Sequence[Shade],
    buses: Mapping[int, int],
    lines: Mapping[int, int],
    units: Mapping[int, int],
) -> None:
    """Colour buses and units, by bus number, and lines, by index, with their places in `shades`."""
    sources = sorted({*network.generators.buses.tolist(), *units})
    at, seen = _positions(network, sources), Counter[Any]()

    for index in network.in_service.tolist():
        ends = tuple(sorted((network.lines.start[index], network.lines.end[index])))
        bend = 0.16 * ((seen[ends] + 1) // 2) * (-1) ** seen[ends]  # parallel lines fan out
        seen[ends] += 1
        line = FancyArrowPatch(
            *(tuple(at[bus]) for bus in ends),  # type: ignore[arg-type]
            arrowstyle="-",
            connectionstyle=f"arc3,rad={bend}",
            color=shades[lines[index]].colour,
            lw=1.6 + 0.4 * lines[index],
            shrinkA=0,
            shrinkB=0,
        )
        ax.add_artist(line)
    for bus in sources:
        ax.plot(*np.transpose([at[bus], at[bus,]]), color=_PLAIN, lw=1, zorder=1)
        face = shades[units[bus]].colour if bus in units else "white"
        ax.plot(*at[bus,], **_source(bus in units, face))
    for bus, level in buses.items():
        ax.plot(*at[bus], **_bar(shades[level].colour))
        label = ax.annotate(str(bus), at[bus], (3, 5), textcoords="offset points", size="small")
        label.set_bbox({"boxstyle": "round,pad=0.08", "fc": "white", "ec": "none", "alpha": 0.7})

    used = sorted({*buses.values(), *lines.values(), *units.values()})
    key = [Patch(color=shades[level].colour, label=shades[level].name) for level in used]
    symbols = {"bus": _bar(_PLAIN), "unit": _source(True, "white")}
    if len(units) < len(sources):
        symbols["generator"] = _source(False, "white")
    handles = [*key, *(Line2D([], [], label=name, **style) for name, style in symbols.items())]
    ax.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=5, frameon=False)
    ax.set_axis_off()


def _bar(colour: str) -> dict[str, Any]:
    outline = [(-1, -0.24), (1, -0.24), (1, 0.24), (-1, 0.24), (-1, -0.24)]
    return {"marker": outline, "ms": 24, "mfc": colour, "mec": "0.15", "mew": 0.6, "ls": ""}


def _source(is_unit: bool, colour: str) -> dict[str, Any]:
    return {"marker": "s" if is_unit else "o", "ms": 12, "mfc": colour, "mec": "0.15", "ls": ""}
