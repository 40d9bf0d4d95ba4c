"""A study's elements, joined into one plan of time steps."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from diffinv.kernels.passes.plan import Field, Operation, Plan, When
from diffinv.network import angles, passives
from diffinv.network.clock import clock
from diffinv.network.events import SetpointStep, Trip
from diffinv.network.fleet import Fleet, Kind
from diffinv.network.machines import Machines
from diffinv.network.nodal import Nodal
from diffinv.network.study import Study, check_places, joined
from diffinv.simulation.requirements import Requirements
from diffinv.simulation.scores import LARGEST_STATE, Status


class Assembly:
    def __init__(self, study: Study, kinds: list[Kind], asked: Requirements) -> None:
        network, self.study = study.network, study
        self.buses = np.concatenate([np.zeros(0, int), *(kind.units.buses for kind in kinds)])
        places = network.index(self.buses, "Units")
        kept = np.flatnonzero(~np.isin(network.generators.buses, self.buses))
        for trip in study.of_kind(Trip):
            check_places("Trip.line", trip.line, network.in_service, "a line in service")
            check_places("Trip.unit", trip.unit, self.buses, "a bus with a unit")
            remaining = network.generators.buses[kept]
            check_places("Trip.generator", trip.generator, remaining, "a bus with a generator left")
        for step in study.of_kind(SetpointStep):
            check_places("SetpointStep.bus", step.bus, self.buses, "a bus with a unit")

        sizes = [len(kind.units) for kind in kinds]
        ratings = [study.rows(k.units.inverters.rated_power, len(k.units)) for k in kinds]
        rating = joined([study.rows(0.0, 0), *ratings]) / network.base_power
        generation = study.by_bus(network.index(network.generators.buses), study.generation)
        delivered = generation[places] * rating / study.by_bus(places, rating)[places]
        self.fleets = [
            Fleet(study, f"units {i}", kind, power, asked)
            for i, (kind, power) in enumerate(zip(kinds, delivered.split(sizes), strict=False))
        ]
        self.machines = Machines(study, kept)
        self.plan = self._plan()

    def _plan(self) -> Plan:
        study, nodal = self.study, Nodal(self.study)
        sources: list[Machines | Fleet] = [self.machines, *self.fleets]
        parts = [passives.lines(study, nodal), passives.shunts(study)]
        parts += [source.component for source in sources]
        timers = {fleet.name: fleet.period for fleet in self.fleets if fleet.period}
        timers[angles.TIMER] = math.ceil(angles.INTERVAL / study.dt)
        tables, ending = clock(study, timers)
        tables += [*nodal.tables, *(table for part in parts for table in part.tables)]
        solve = [*(part.inject for part in parts), *nodal.solve]
        record = [nodal.record, *(one for part in parts for one in part.record)]
        step: list[Operation] = [
            When("stale", [*(part.stamp for part in parts), *nodal.factor]),
            *(operation for part in parts for operation in part.control),
            When("switched", [*solve, *(part.half_step for part in parts)]),
            *solve,
            When("watching", [part.watch for part in parts]),
            *(part.step for part in parts),
            *ending,
            angles.watch(tables[0], self.machines.table, [x.unwrap for x in self.fleets]),
            When("record", record),
        ]
        return Plan(
            {table.name: table for table in tables},
            {name: x for fleet in self.fleets for name, x in fleet.weights.items()},
            record,
            step,
            study.settings.steps,
            study.settings.samples,
            study.batch.size,
            [("buses", "v.d"), ("buses", "v.q"), *(x for s in sources for x in s.results)],
            lambda final: self.status(final) == Status.OK.value,
        )

    def status(self, final: Mapping[Field, Tensor]) -> Tensor:
        bounded, rests = (
            (torch.cat([*final.values()]).abs() < LARGEST_STATE).all(0),
            self.study.rests,
        )
        too_stiff = torch.zeros_like(bounded)
        for fleet in self.fleets:
            bounded = bounded & (final[fleet.name, "peak"] < fleet.runaway).all(0)
            too_stiff = too_stiff | (final[fleet.name, "too stiff"] > 0).any(0)
            rests = rests & fleet.exists
        status = torch.where(bounded, Status.OK.value, Status.DIVERGED.value)
        status = torch.where(too_stiff, Status.OUT_OF_STEPS.value, status)
        return torch.where(rests, status, Status.NO_STEADY_STATE.value).int()
