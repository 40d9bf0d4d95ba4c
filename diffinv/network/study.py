"""One call's inputs, in the form that its tables take: (items, scenarios), in float64."""

from __future__ import annotations

import cmath
import functools
import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from diffinv.model.phasor import Phasor
from diffinv.network.elements import Integers
from diffinv.network.events import NOWHERE, Event, Trip
from diffinv.network.layout import Layout, listed
from diffinv.network.power_flow import solve
from diffinv.simulation.settings import Settings
from diffinv.values import Batch

NEVER = 1e15  # a step that no run reaches
AXES = ("d", "q")  # the parts of a phasor; in the stationary frame they are α and β
Fields = Mapping[str, Tensor]
_E = TypeVar("_E", bound=Event)


def read(x: Fields, name: str) -> Phasor:
    return Phasor(x[f"{name}.d"], x[f"{name}.q"])


def parts(name: str, value: Phasor | Tensor) -> dict[str, Tensor]:
    """The two fields of a phasor, or of a complex tensor."""
    pair = (value.real, value.imag) if isinstance(value, Tensor) else value
    return {f"{name}.{axis}": part for axis, part in zip(AXES, pair, strict=True)}


def joined(rows: Sequence[Tensor]) -> Tensor:
    """One after another. They stay shared by the scenarios if all are."""
    width = max((x.shape[1] for x in rows), key=lambda n: n != 1)
    return torch.cat([x.expand(-1, width) for x in rows])


class Study:
    """Where all scenarios agree, a tensor has one column."""

    def __init__(
        self, network: Layout, events: list[Event], settings: Settings, batch: Batch
    ) -> None:
        self.network, self.events, self.settings, self.batch = network, events, settings, batch
        self.dt, self.omega = settings.dt, 2 * math.pi * network.frequency
        self.half_angle = self.omega * self.dt / 2
        # In place of 2/dt, this makes the midpoint rule exact at the nominal frequency,
        self.rate = self.omega / math.tan(self.half_angle)
        # where the mean of a step's two ends is this times the value at its start.
        self.to_mean = cmath.rect(math.cos(self.half_angle), self.half_angle)
        voltage, generation, ok = solve(network)
        self.voltage = self.rows(voltage, len(network.buses))
        self.generation = self.rows(generation, len(network.generators))
        self.rests = self.row(ok)[0] > 0

    def rows(self, value: Any, count: int) -> Tensor:
        """From a value whose last dimension counts the items."""
        x = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
        x = x.to(self.batch.device, torch.complex128 if x.is_complex() else torch.float64)
        x = x.expand(*x.shape[:-1], count)
        if math.prod(x.shape[:-1]) == 1:
            return x.reshape(count, 1)
        return x.expand(*self.batch.shape, count).reshape(self.batch.size, count).t()

    def row(self, value: Any) -> Tensor:
        """From a value for each scenario."""
        return self.rows((value if isinstance(value, Tensor) else np.asarray(value))[..., None], 1)

    def filled(self, count: int, **values: Any) -> dict[str, Tensor]:
        return {name: self.rows(value, count) for name, value in values.items()}

    def step_at(self, seconds: Any) -> Tensor:
        return (self.row(seconds) / self.dt).round()

    def opening(self, seconds: Any) -> Tensor:
        """A breaker needs two steps to see its current."""
        return self.step_at(seconds).clamp(min=2)

    def of_kind(self, kind: type[_E]) -> list[_E]:
        return [event for event in self.events if isinstance(event, kind)]

    def happens(self, event: Event) -> Tensor:
        """The scenarios in which the event has a place, and comes before the end."""
        places = [getattr(event, name) for name in event.PLACES]
        placed = functools.reduce(operator.or_, (x != NOWHERE for x in places if x is not None))
        return (self.row(placed) > 0) & (self.step_at(event.at) < self.settings.steps)

    def ending(self, event: Event) -> Tensor:
        return self.step_at(event.at) + self.step_at(getattr(event, "duration", 0.0))

    @functools.cached_property
    def last_event(self) -> Tensor:
        """The step at which the last event is over."""
        ends = (self.ending(event) * self.happens(event) for event in self.events)
        return functools.reduce(torch.maximum, ends, self.row(0.0))

    def by_bus(self, places: Integers, values: Tensor) -> Tensor:
        totals = values.new_zeros(len(self.network.buses), values.shape[1])
        return totals.index_add(0, torch.tensor(places, device=values.device), values)

    def hits(self, places: Integers, candidates: Integers) -> Tensor:
        """For each candidate, whether it is the scenario's place."""
        return self.rows(candidates, len(candidates)) == self.row(places)

    def struck(self, places: Integers, subject: str) -> tuple[Integers, Tensor]:
        """The indices of the buses that some scenario names, and which scenarios name each."""
        numbers = np.setdiff1d(places, [NOWHERE])
        return self.network.index(numbers, subject), self.hits(places, numbers)

    def tripped(self, kind: str, candidates: Integers) -> Tensor:
        """The step from which the breaker of each candidate tries to open."""
        off = self.rows(NEVER, len(candidates))
        for trip in self.of_kind(Trip):
            if (places := getattr(trip, kind)) is not None:
                step = torch.where(self.hits(places, candidates), self.opening(trip.at), NEVER)
                off = torch.minimum(off, step)
        return off


def check_places(subject: str, places: Integers | None, known: Integers, kind: str) -> None:
    if places is not None and len(missing := np.setdiff1d(places, [NOWHERE, *known])):
        there = f"those are {listed(known)}" if len(known) else "there is none"
        raise ValueError(f"{subject} must name {kind}; got {missing[0]}, and {there}.")
