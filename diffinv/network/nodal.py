"""The nodal equations Y·v = injected, of each axis, by a sparse LDLᵀ factorisation."""

from __future__ import annotations

import functools
import heapq
import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from diffinv.kernels.passes.plan import Link, Pass, Table
from diffinv.network.elements import Integers
from diffinv.network.study import AXES, Fields, Study, parts, read

_LEAK = 1e-10  # per unit, from each bus to ground: a trip may leave one joined to nothing


class Sparsity(NamedTuple):
    """The matrix's first entries are its diagonal; the rest are those of the factor, in order."""

    entries: dict[tuple[int, int], int]  # by either order of its buses
    factor: Integers  # (2, ·): the bus that is eliminated, and a later one that it is joined to
    factor_levels: list[int]
    updates: Integers  # (4, ·): entry −= first·second/pivot
    update_levels: list[int]


@functools.lru_cache(maxsize=16)
def sparsity(size: int, edges: tuple[tuple[int, int], ...]) -> Sparsity:
    """Eliminate the bus with the fewest neighbours first, which keeps the factor sparse."""
    around: list[set[int]] = [set() for _ in range(size)]
    for a, b in edges:
        around[a].add(b)
        around[b].add(a)
    level, done = [0] * size, set[int]()
    queue = sorted((len(others), 0, bus) for bus, others in enumerate(around))
    while queue:
        *rank, bus = heapq.heappop(queue)
        if bus not in done and rank == [len(around[bus]), level[bus]]:
            done.add(bus)
            for other in around[bus]:
                around[other] = (around[other] | around[bus]) - {bus, other}
                level[other] = max(level[other], level[bus] + 1)
                heapq.heappush(queue, (len(around[other]), level[other], other))
    order = sorted(range(size), key=level.__getitem__)
    factor = [(bus, other) for bus in order for other in sorted(around[bus])]
    entries = {(bus, bus): bus for bus in range(size)}
    for number, pair in enumerate(factor, size):
        entries[pair] = entries[pair[::-1]] = number
    updates = [
        (entries[a, b], entries[bus, a], entries[bus, b], bus)
        for bus in order
        for a, b in itertools.combinations_with_replacement(sorted(around[bus]), 2)
    ]

    def bounds(pivots: list[int]) -> list[int]:
        return [0, *np.bincount([level[bus] for bus in pivots] or [0]).cumsum().tolist()]

    return Sparsity(
        entries,
        np.array(factor, int).reshape(-1, 2).T,
        bounds([bus for bus, _ in factor]),
        np.array(updates, int).reshape(-1, 4).T,
        bounds([bus for *_, bus in updates]),
    )


def _update(x: Fields) -> Fields:
    return {
        f"+entry:y.{a}": -x[f"first:y.{a}"] * x[f"second:y.{a}"] / x[f"pivot:y.{a}"] for a in AXES
    }


def _multiplier(x: Fields) -> Fields:
    return {f"l.{a}": x[f"entry:y.{a}"] / x[f"diagonal:y.{a}"] for a in AXES}


def _inverse(x: Fields) -> Fields:
    return {f"inverse.{a}": 1 / x[f"diagonal:y.{a}"] for a in AXES}


def _emptied(x: Fields) -> Fields:
    return {f"y.{a}": x["leak"] for a in AXES}


def _forwards(x: Fields) -> Fields:
    return {f"+later:injected.{a}": -(x[f"l.{a}"] * x[f"bus:injected.{a}"]) for a in AXES}


def _scaled(x: Fields) -> Fields:
    voltage = {f"v.{a}": x[f"injected.{a}"] * x[f"inverse.{a}"] for a in AXES}
    return voltage | {f"injected.{a}": torch.zeros_like(x["injected.d"]) for a in AXES}


def _backwards(x: Fields) -> Fields:
    return {f"+bus:v.{a}": -(x[f"l.{a}"] * x[f"later:v.{a}"]) for a in AXES}


def _sampled(x: Fields) -> dict[str, Tensor]:
    return parts("v", read(x, "v") * read(x, "clock:unturn"))


class Nodal:
    """Elements add to the matrix's `y` before `factor`, and to a bus's `injected` before `solve`.

    That leaves `v`, the mean of the bus's voltage over the step, in the stationary frame.
    """

    def __init__(self, study: Study) -> None:
        size, ends = len(study.network.buses), study.network.ends
        pattern = sparsity(size, tuple(map(tuple, ends.T.tolist())))
        self.entries, count = pattern.entries, pattern.factor.shape[1]
        leak = study.rows(np.r_[np.full(size, _LEAK), np.zeros(count)], size + count)
        matrix = Table("matrix", size + count, {"leak": leak, "y.d": leak, "y.q": leak})
        fields = parts("v", study.voltage * study.to_mean.conjugate())
        fields |= parts("injected", study.rows(0j, size)) | parts("inverse", study.rows(0j, size))
        buses = Table("buses", size, fields, {"diagonal": Link("matrix", np.arange(size))})
        names = ("entry", "first", "second", "pivot")
        links = {name: Link("matrix", x) for name, x in zip(names, pattern.updates, strict=True)}
        updates = Table("updates", pattern.updates.shape[1], {}, links, pattern.update_levels)
        bus, later = pattern.factor
        links = {"bus": Link("buses", bus), "later": Link("buses", later)}
        links |= {"entry": Link("matrix", size + np.arange(count)), "diagonal": Link("matrix", bus)}
        factor = Table(
            "factor", count, parts("l", study.rows(0j, count)), links, pattern.factor_levels
        )

        self.tables = [buses, matrix, updates, factor]
        self.factor = [Pass(updates, _update), Pass(factor, _multiplier), Pass(buses, _inverse)]
        self.factor.append(Pass(matrix, _emptied))
        self.solve = [Pass(factor, _forwards), Pass(buses, _scaled)]
        self.solve.append(Pass(factor, _backwards, backwards=True))
        self.record = Pass(buses, _sampled, series="buses")
