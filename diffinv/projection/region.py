"""The set of outputs that an inverter can hold without passing its current limit."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from diffinv.model.circuit import LABELS, UNITS, Branch, outputs_of
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant, plant_values
from diffinv.model.setpoints import as_outputs, named
from diffinv.projection import exact
from diffinv.projection.extent import chord, signed_distance
from diffinv.projection.project import quietly
from diffinv.projection.quadratic import PerUnit
from diffinv.values import (
    Batch,
    Pair,
    Value,
    anywhere,
    as_count,
    as_pair,
    as_value,
    first_offender,
    outside_compiled_graphs,
)


@dataclass(frozen=True, eq=False)
class Region:
    """The feasible region of an inverter, or of each of a batch: a convex set in a mode's plane.

    Points have shape (..., 2), in W, var and V² (volts squared), and broadcast with the
    inverter. Gradients reach them and every field of the inverter.

    Attributes:
        inverter: An `Inverter` or an `LCLInverter`.
        mode: Which two outputs a point holds: "PQ", "PV2" or "QV2".
    """

    inverter: Plant
    mode: str = "PQ"

    def __post_init__(self) -> None:
        plant_values(self.inverter)
        outputs_of(self.mode)

    def boundary(self, points: int = 256) -> Tensor:
        """Points along the edge, anticlockwise, shape (..., points, 2). The last is the first.

        The edge is the ellipse of currents on the limit and, on a weak grid, the fold, where the
        output can go no further although the current is below the limit.
        """
        count = as_count("points", points, least=4)
        branch, _ = self._tensors({})
        units = PerUnit.of(self.mode, Branch(*(x[..., None] for x in branch)))
        turn = torch.arange(count, dtype=branch.E.dtype, device=branch.E.device) % (count - 1)
        return units.to_si(
            units.map(units.map.outline(turn * (2 * math.pi / (count - 1))))
        ).stacked()

    def contains(self, point: Pair) -> Tensor:
        """Whether each point is feasible, to within round-off. Shape (...,)."""
        as_outputs("point", point, self.mode)
        with torch.no_grad():
            return quietly(self.inverter, point, self.mode).feasible

    @outside_compiled_graphs
    def headroom(self, point: Pair) -> Tensor:
        """The distance to the edge, per unit: positive inside, negative outside. Shape (...,)."""
        branch, values = self._tensors(named("point", as_outputs("point", point, self.mode)))
        return headroom(self.mode, branch, Phasor(*values))

    def farthest(self, direction: Pair) -> Tensor:
        """The feasible point y with the largest direction·y, shape (..., 2).

        Args:
            direction: Shape (..., 2), a worth for each W, var or V². (1, 0) asks for the most of
                the first output.
        """
        outputs = outputs_of(self.mode)
        pair = as_pair(
            "direction", direction, [LABELS[o] for o in outputs], [f"1/{UNITS[o]}" for o in outputs]
        )
        branch, (first, second) = self._tensors(named("direction", pair))
        if anywhere(nowhere := (first == 0) & (second == 0)):
            _, place = first_offender(first, nowhere)
            raise ValueError(f"direction must point somewhere, as (1, 0) does; got (0, 0){place}.")
        units = PerUnit.of(self.mode, branch)
        normal = Phasor(first * units.unit.d, second * units.unit.q)
        normal = normal / torch.maximum(normal.d.abs(), normal.q.abs()).detach()
        return units.to_si(units.map(units.map.farthest(normal))).stacked()

    def range(
        self, *, p: Value | None = None, q: Value | None = None, v2: Value | None = None
    ) -> Tensor:
        """The least and the most of one output, given the other: `range(p=800)` is the Q left.

        Args:
            p: Active power, in W. Give exactly one of the mode's two outputs.
            q: Reactive power, in var.
            v2: The voltage squared, in V².

        Returns:
            Shape (..., 2), in SI units; NaN where the given output is itself out of reach.
        """
        outputs = outputs_of(self.mode)
        given: dict[str, Any] = {
            k: v for k, v in {"p": p, "q": q, "v2": v2}.items() if v is not None
        }
        if len(given) != 1 or not given.keys() <= set(outputs):
            raise ValueError(
                f"In mode {self.mode}, range takes either {outputs[0]}= or {outputs[1]}=; got "
                f"{' and '.join(given) or 'neither'}."
            )
        ((name, value),) = given.items()
        branch, (level,) = self._tensors({name: as_value(name, value, UNITS[name])})
        units = PerUnit.of(self.mode, branch)
        if name == outputs[1]:
            units = units.swapped()
        level = (level - units.origin.d) / units.unit.d
        *ends, exists = chord(units.map, level, exact.round_off(level.dtype))
        ends_si = units.origin.q[..., None] + units.unit.q[..., None] * torch.stack(ends, -1)
        return torch.where(exists[..., None], ends_si, math.nan)

    def _tensors(self, values: dict[str, Value]) -> tuple[Branch, list[Tensor]]:
        batch = Batch.of(plant_values(self.inverter) | values)
        return self.inverter.as_tensors(batch).branch(), [*map(batch.tensor, values.values())]


def headroom(mode: str, branch: Branch, point: Phasor) -> Tensor:
    """`Region.headroom`, on checked tensors."""
    return exact.fused(_headroom, 8, mode)(*branch, *point)[0]


def _headroom(mode: str, *values: Tensor) -> tuple[Tensor, ...]:
    units = PerUnit.of(mode, Branch(*values[:6]))
    return (signed_distance(units.map, units.from_si(Phasor(*values[6:]))),)
