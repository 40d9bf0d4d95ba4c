"""The generators that no unit replaces: sources behind their impedances, which may swing."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from diffinv.kernels.passes.plan import Pass, Table
from diffinv.model.inverter import Inverter
from diffinv.model.phasor import Phasor
from diffinv.network import angles, ports
from diffinv.network.component import at_buses
from diffinv.network.elements import Integers
from diffinv.network.study import Fields, Study, parts, read

_LEAST_REACTANCE = 1e-9  # per unit: an infinite bus
_STIFF = 1e9  # by how much a stiff source outweighs one that swings


def _swing(x: Fields, mean: Phasor, _: Phasor) -> Fields:
    """The speed, per unit, belongs to the ends of steps and the angle to their middles."""
    source = read(x, "source")
    speed = (x["speed"] + x["kick"] * (x["drive"] - source.dot(mean))) * x["retained"]
    turn = speed * x["clock:angle"]
    small = Phasor(1 - turn * turn / 2, turn * (1 - turn * turn / 6))
    source = source * read(x, "clock:turn") * small
    return {"speed": speed, "turned": x["turned"] + turn} | parts("source", source)


def _sampled(x: Fields) -> Fields:
    return {"speed": x["speed"]}


class Machines:
    def __init__(self, study: Study, chosen: Integers) -> None:
        network, count = study.network, len(chosen)
        generators, device = network.generators, study.batch.device
        self.buses = generators.buses[chosen]

        def column(name: str) -> Tensor:
            value = 0.0 if getattr(generators, name) is None else generators.column(name, device)
            return study.rows(value, len(generators))[chosen]

        rating = study.rows(network.ratings_pu(device), len(generators))[chosen]
        one, places = study.rows(1.0, count), network.index(self.buses)
        reactance = (column("x_pu") / rating).clamp(min=_LEAST_REACTANCE)
        plant = Inverter(
            column("r_pu") / rating, reactance / study.omega, one, one, network.frequency
        )
        bus, off = study.voltage[places], study.tripped("generator", self.buses)
        port = ports.port(study, plant, bus, study.generation[chosen], one, off)

        inertia = column("inertia")
        shrink = math.cos(study.half_angle) ** 2  # of a product of means
        kick = (inertia > 0) * study.dt / (2 * torch.where(inertia > 0, inertia, 1.0))
        weight = rating * torch.where(inertia > 0, 1.0, _STIFF)
        fields = port.fields | angles.fields(study, (port.source / bus).angle(), weight)
        fields |= {
            "speed": study.rows(0, count),
            "drive": (port.source * port.states[0].conj()).real * shrink,
            "kick": kick / (rating * shrink),
            "retained": 1 / (1 + kick * column("damping")),
        }
        self.table = Table("machines", count, fields, at_buses(places))
        self.component = ports.component(self.table, 1, _swing)
        self.component.record = [Pass(self.table, _sampled, series="machines")]
        self.results = [("machines", "turned")]
