"""The events of a screening, numbered, and any few of them as one batch."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from diffinv.network.events import NOWHERE, Event, Fault, Trip
from diffinv.network.network import Network
from diffinv.network.trajectory import NetworkTrajectory
from diffinv.network.units import Units
from diffinv.simulation.requirements import Requirements

AT = 0.02  # seconds: when each event strikes
LAST = 0.2  # seconds at the end of a run, in which all must be steady
FREQUENCY_BAND = 0.02  # of nominal, either way


class Contingency(NamedTuple):
    name: str
    bus: int = NOWHERE
    phases: str = "abc"
    line: int = NOWHERE


@dataclass(frozen=True, eq=False)
class Contingencies:
    """A fault of each kind at every bus, and then the loss of every line."""

    network: Network
    units: Units
    requirements: Requirements
    phases: Sequence[str]
    duration: float
    r_pu: float
    bus_voltage_pu: tuple[float, float]
    t_end: float
    dt: float
    device: str = "cpu"

    @functools.cached_property
    def all(self) -> list[Contingency]:
        network, lines = self.network, self.network.lines
        return [
            Contingency(f"{phases} fault at bus {bus}", bus, phases)
            for phases in self.phases
            for bus in network.buses[network.live].tolist()
        ] + [Contingency(f"loss of {lines.name(i)}", line=i) for i in network.in_service.tolist()]

    def cut_off(self, event: Contingency) -> Any:
        """For each bus, whether the event parts it from the greater part of the network."""
        live = self.network.live
        if event.line == NOWHERE:
            return np.zeros_like(live)
        apart = self.network.cut_off(event.line) & live
        return apart if 2 * apart.sum() <= live.sum() else ~apart & live

    def simulate(self, chosen: Sequence[Contingency], spacing: float) -> NetworkTrajectory:
        """With a sample about every `spacing` seconds."""
        _, buses, phases, lines = zip(*chosen, strict=True)
        r_pu = torch.tensor(self.r_pu, dtype=torch.float64, device=self.device)
        events = [Fault(buses, AT, self.duration, r_pu, phases), Trip(line=lines, at=AT)]
        with torch.no_grad():
            return self.network.simulate(
                self.units,
                self.t_end,
                self.dt,
                max(1, round(spacing / self.dt)),
                events + self._islands_tripped(chosen),
                requirements=self.requirements,
            )

    def _islands_tripped(self, chosen: Sequence[Contingency]) -> list[Event]:
        """Sources that are cut off trip with their line, as protection against islands has them."""
        network, trips = self.network, list[Event]()
        apart = [network.buses[self.cut_off(event)] for event in chosen]
        machines = np.setdiff1d(network.generators.buses, self.units.buses)
        for kind, buses in (("unit", self.units.buses), ("generator", machines)):
            lost = [np.intersect1d(buses, island) for island in apart]
            for i in range(max(map(len, lost))):
                places = [each[i] if i < len(each) else NOWHERE for each in lost]
                trips.append(Trip(**{kind: places}, at=AT))
        return trips

    def described(self) -> dict[str, str]:
        """Each requirement on the units and the network, by its name in a verdict, in words."""
        words, hertz = self.requirements.described(), FREQUENCY_BAND * self.network.frequency
        if "recovery" in words:
            words["recovery"] += "; after the loss of a line, steady by then"
        return words | {
            "bus voltage": "ends within {:g} to {:g} pu".format(*self.bus_voltage_pu),
            "frequency": f"ends within {hertz:g} Hz of nominal",
        }
