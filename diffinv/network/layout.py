"""A network's elements, checked against each other and numbered."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from diffinv.network.elements import Generators, Integers, Lines, Loads, as_integers, as_list
from diffinv.values import Batch, Value, as_number, shape_of

_KINDS = {"lines": Lines, "generators": Generators, "loads": Loads, "shunts": Loads}


def listed(numbers: Any, most: int = 8) -> str:
    more = f" and {len(numbers) - most} more" if len(numbers) > most else ""
    return ", ".join(map(str, numbers[:most])) + more


def _no_loads() -> Loads:
    return Loads([], 0.0)


@dataclass(frozen=True, eq=False, repr=False)
class Layout:
    """The data of a `Network`, whose docstring describes them."""

    buses: Any
    lines: Lines
    generators: Generators
    loads: Loads = field(default_factory=_no_loads)
    shunts: Loads = field(default_factory=_no_loads)
    slack: Any = None
    base_power: float = 100e6
    frequency: float = 60.0
    slack_angle: float = 0.0
    out_of_service: Any = ()

    def __post_init__(self) -> None:
        for name, kind in _KINDS.items():
            if not isinstance(given := getattr(self, name), kind):
                raise ValueError(f"{name} must be diffinv.{kind.__name__}; got {given!r:.60}.")
        if not len(self.generators):
            raise ValueError("A network needs a generator in service, for its slack bus.")
        slack = self.generators.buses[0] if self.slack is None else self.slack
        self.__dict__.update(
            buses=as_list("buses", self.buses),
            out_of_service=as_list("out_of_service", self.out_of_service),
            slack=int(as_number("slack", slack, "the numbers of buses", "finite")),
            base_power=as_number("base_power", self.base_power, "volt-amperes"),
            frequency=as_number("frequency", self.frequency, "hertz"),
            slack_angle=as_number("slack_angle", self.slack_angle, "radians", "finite"),
        )
        numbers, counts = np.unique(self.buses, return_counts=True)
        if (counts > 1).any():
            raise ValueError(f"Each bus needs its own number; {listed(numbers[counts > 1])} recur.")
        for name in ("generators", "loads", "shunts"):
            self.index(getattr(self, name).buses, f"One of the {name}")
        if self.slack not in self.generators.buses[self.generators.holds_voltage]:
            raise ValueError(
                f"The slack bus, {self.slack}, needs a generator in service that holds its voltage."
            )
        self._check_lines()
        self.batch()

    def _check_lines(self) -> None:
        lines, cpu = self.lines, torch.device("cpu")
        shorted = (lines.column("r_pu", cpu) == 0) & (lines.column("x_pu", cpu) == 0)
        faults = {
            "has no impedance; give it some, or merge its buses": shorted.numpy(),
            "joins a bus to itself; remove it": lines.start == lines.end,
        }
        for fault, found in faults.items():
            if len(places := np.argwhere(found & lines.in_service)):
                raise ValueError(f"{lines.name(places[0, -1]).capitalize()} {fault}.")
        apart = self.buses[self.cut_off() & self.live]
        if len(apart):
            raise ValueError(
                f"No line in service joins bus {listed(apart)} to the slack bus, {self.slack}. "
                "Connect the island, or take its buses out of service."
            )

    def cut_off(self, without: int | None = None) -> Any:
        """For each bus, whether no line but `without` joins it to the slack bus."""
        ends, size = self.ends[:, self.in_service != without], len(self.buses)
        graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(size, size))
        labels = connected_components(graph, directed=False)[1]
        return labels != labels[self.index(self.slack)]

    @functools.cached_property
    def live(self) -> Any:
        """For each bus, whether it is in service."""
        return ~np.isin(self.buses, self.out_of_service)

    @functools.cached_property
    def in_service(self) -> Integers:
        """The indices of the lines in service."""
        return np.flatnonzero(self.lines.in_service)

    @functools.cached_property
    def ends(self) -> Integers:
        """(2, lines in service): the indices of their buses."""
        ends = np.stack([self.lines.start, self.lines.end])[:, self.in_service]
        return self.index(ends, "One of the lines")

    def index(self, buses: Any, subject: str = "The call") -> Integers:
        """Where buses, given by their numbers, are in results."""
        wanted, order = as_integers("bus", buses), np.argsort(self.buses)
        found = order[np.searchsorted(self.buses[order], wanted).clip(max=len(order) - 1)]
        if len(missing := wanted[self.buses[found] != wanted]):
            raise ValueError(
                f"{subject} names bus {missing[0]}, which the network lacks; its buses are "
                f"{listed(self.buses)}."
            )
        if len(dead := wanted[~self.live[found]]):
            raise ValueError(f"{subject} names bus {dead[0]}, which is out of service.")
        return found

    def values(self) -> dict[str, Value]:
        return {k: x for name in _KINDS for k, x in getattr(self, name).values(name).items()}

    def batch(self) -> Batch:
        return Batch.of(without_last(self.values()))

    def by_bus(self, buses: Integers, values: Tensor) -> Tensor:
        """(..., buses): the sums of (..., elements) values."""
        places = torch.as_tensor(self.index(buses), device=values.device)
        return values.new_zeros(*values.shape[:-1], len(self.buses)).index_add(-1, places, values)

    def power_pu(self, elements: Loads | Generators, device: torch.device) -> Tensor:
        """(..., elements), complex."""
        return (elements.column("p", device) + 1j * elements.column("q", device)) / self.base_power

    def ratings_pu(self, device: torch.device) -> Tensor:
        if self.generators.rating is None:
            return torch.ones(len(self.generators), dtype=torch.float64, device=device)
        return self.generators.column("rating", device) / self.base_power


def without_last(values: dict[str, Value]) -> dict[str, Value]:
    """Stand-ins with the batch's shape, for values whose last dimension counts elements."""
    return {
        name: x.sum(-1) if shape_of(x) else x  # type: ignore[union-attr]
        for name, x in values.items()
    }
