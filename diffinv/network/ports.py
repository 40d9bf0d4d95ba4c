"""A source behind a filter, as a bus sees it. The filter's equations are its `Plant`'s own."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from diffinv.kernels.passes.plan import Table
from diffinv.model.circuit import GridState
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant
from diffinv.network.component import Component, bound, breaker, breaker_fields, weight
from diffinv.network.study import AXES, Fields, Study, parts

# From the fields, and the first state's mean and new value, to further new values.
Sequel = Callable[[Fields, Phasor, Phasor], Fields]


class Port(NamedTuple):
    """At rest. The states are "x0" on, and the last flows into the bus."""

    states: list[Tensor]  # complex, as is the source
    source: Tensor
    fields: dict[str, Tensor]


def _state_space(plant: Plant) -> Tensor:
    """(..., n, n + 2): on either stationary axis, the rates by each state, the source and the bus.

    A plant is linear, and the frame's turning acts across the axes, so real probes read it off.
    """
    size, zero = len(plant.scales()), torch.zeros_like(plant.E)
    columns = []
    for column in range(size + 2):
        *state, source, bus = (Phasor(zero + (i == column), zero) for i in range(size + 2))
        columns += [rate.d for rate in plant.rates(tuple(state), source, GridState(bus.d))]
    return torch.stack(torch.broadcast_tensors(*columns), -1).unflatten(-1, (-1, size)).mT


def port(
    study: Study, plant: Plant, bus: Tensor, power: Tensor, to_pu: Tensor, off: Tensor
) -> Port:
    """Delivering that power at that bus voltage. `to_pu` scales the plant's currents."""
    system = _state_space(plant)
    size = system.shape[-2]
    own, inputs = system[..., :size], system[..., size:]
    identity = torch.eye(size, dtype=own.dtype, device=own.device)
    driving = torch.cat([study.rate * identity.expand_as(own), inputs], -1)
    mean = torch.linalg.solve(study.rate * identity - own, driving)
    rest = torch.linalg.solve(1j * study.omega * identity - own, inputs + 0j)

    current = (power / bus).conj().resolve_conj() / to_pu
    source = (current - rest[..., -1, 1] * bus) / rest[..., -1, 0]
    states = [rest[..., i, 0] * source + rest[..., i, 1] * bus for i in range(size - 1)] + [current]
    fields = {f"m{i}{j}": mean[..., i, j] for i in range(size) for j in range(size + 2)}
    for i, state in enumerate(states):
        fields |= parts(f"x{i}", state)
    fields |= parts("source", source * study.to_mean) | {"to_pu": to_pu}
    return Port(states, source, fields | breaker_fields(torch.zeros_like(off[:, :1]), off))


def _mean(size: int, x: Fields, i: int, a: str, grounded: bool = False) -> Tensor:
    """A state's mean over the step; `grounded`, as if the bus had no voltage."""
    mean = x[f"m{i}{size}"] * x[f"source.{a}"]
    for j in range(size):
        mean = mean + x[f"m{i}{j}"] * x[f"x{j}.{a}"]
    return mean if grounded else mean + x[f"m{i}{size + 1}"] * x[f"bus:v.{a}"]


def _if_closed(x: Fields, a: str, value: Tensor) -> Tensor:
    return torch.where(x[f"closed.{a}"] > 0, value, 0.0)


def _stamp(size: int, x: Fields) -> Fields:
    g = -x["to_pu"] * x[f"m{size - 1}{size + 1}"]
    return {f"+bus diagonal:y.{a}": _if_closed(x, a, g) for a in AXES}


def _inject(size: int, x: Fields) -> Fields:
    means = {a: _mean(size, x, size - 1, a, grounded=True) for a in AXES}
    return {f"+bus:injected.{a}": _if_closed(x, a, x["to_pu"] * m) for a, m in means.items()}


def _watch(size: int, x: Fields) -> Fields:
    return breaker(x, [_mean(size, x, size - 1, a) for a in AXES])


def _advance(size: int, sequel: Sequel | None, x: Fields) -> Fields:
    share, new, means = weight(x, first_half=sequel is None), {}, {}
    for i in range(size):
        for a in AXES:
            old, means[i, a] = x[f"x{i}.{a}"], _mean(size, x, i, a)
            new[f"x{i}.{a}"] = _if_closed(x, a, old + share * (means[i, a] - old))
    if sequel is None:
        return new
    mean = Phasor(*(_if_closed(x, a, means[0, a]) for a in AXES))
    return new | dict(sequel(x, mean, Phasor(new["x0.d"], new["x0.q"])))


def component(table: Table, size: int, sequel: Sequel) -> Component:
    return Component(
        [table],
        stamp=bound(table, _stamp, size),
        inject=bound(table, _inject, size),
        watch=bound(table, _watch, size),
        half_step=bound(table, _advance, size, None),
        step=bound(table, _advance, size, sequel),
    )
