"""What the inverter is asked to deliver, and when."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import Tensor

from diffinv.model.circuit import LABELS, UNITS, outputs_of
from diffinv.values import (
    Pair,
    Value,
    alike,
    as_band,
    as_pair,
    as_value,
    choose,
    common_shape,
    first_offender,
    is_plain,
    outside_compiled_graphs,
    readable,
    shape_of,
)

METHODS = ("exact", "sdp")


def as_outputs(name: str, pair: Pair, mode: str) -> tuple[Value, Value]:
    outputs = outputs_of(mode)
    if type(pair) is tuple and len(pair) == 2:  # the usual case, without wording any error
        first, second = map(_if_finite, pair)
        if first is not None and second is not None:
            return first, second
    return as_pair(name, pair, [LABELS[o] for o in outputs], [UNITS[o] for o in outputs])


def _if_finite(value: Any) -> Value | None:
    if type(value) is Tensor and value.is_floating_point() and is_plain(value):
        return value if math.isfinite(value.sum().item()) else None
    return float(value) if type(value) in (float, int) and abs(value) < 1e300 else None


def as_weights(weights: Pair | None, mode: str) -> dict[str, Value]:
    if weights is None:
        return {}
    outputs = outputs_of(mode)
    labels, units = [LABELS[o] for o in outputs], [f"1/({UNITS[o]})²" for o in outputs]
    return named("weights", as_pair("weights", weights, labels, units, "positive"))


def named(name: str, pair: tuple[Value, Value]) -> dict[str, Value]:
    return {f"{name}[..., {i}]": value for i, value in enumerate(pair)}


class Commands(NamedTuple):
    """Checked setpoints: `targets[i + 1]` takes over at `times[i]`."""

    targets: dict[str, tuple[Value, Value]]
    times: dict[str, Value]
    weights: dict[str, Value]
    band: dict[str, Value]

    def values(self) -> dict[str, Value]:
        """All but the times, which have no say in the dtype."""
        values = self.weights | self.band
        for name, pair in self.targets.items():
            values |= named(name, pair)
        return values


class Setpoints:
    """The base of `Step` and `Schedule`."""

    if TYPE_CHECKING:
        mode: Any
        project: Any
        weights: Any
        method: Any
        reproject: Any
        voltage_band_pu: Any

    @outside_compiled_graphs
    def __post_init__(self) -> None:
        choose("method", self.method, METHODS)
        for name in ("project", "reproject"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False; got {getattr(self, name)!r}.")
        if self.reproject and not self.project:
            raise ValueError("reproject=True needs project=True.")
        if self.voltage_band_pu is not None and not self.project:
            raise ValueError("voltage_band_pu needs project=True.")
        commands = self.commands()
        common_shape(commands.values() | commands.times)

    def commands(self) -> Commands:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Step(Setpoints):
    """The inverter rests on one setpoint, which then steps to another.

    A setpoint has shape (..., 2), or is a tuple of its two components. Units are W, var and V².

    Attributes:
        mode: Which two outputs a setpoint holds: "PQ", "PV2" or "QV2".
        before: The setpoint at which the simulation starts, at rest.
        after: The setpoint from `at` on.
        at: The time of the step in seconds, on the time grid or off it, for each scenario.
        project: Whether each setpoint is first moved to the nearest feasible one.
        weights: The projection's weights, as in `project`.
        method: The projection: "exact" or "sdp".
        reproject: Whether to project again whenever the grid's voltage or impedance changes.
        voltage_band_pu: (low, high) for the projection to hold |V|/E within, as in `project`.
    """

    mode: str
    before: Pair
    after: Pair
    at: Value = 0.0
    project: bool = True
    weights: Pair | None = None
    method: str = "exact"
    reproject: bool = False
    voltage_band_pu: Pair | None = None

    def commands(self) -> Commands:
        return Commands(
            {
                name: as_outputs(name, getattr(self, name), self.mode)
                for name in ("before", "after")
            },
            {"at": as_value("at", self.at, "seconds", "zero or positive")},
            as_weights(self.weights, self.mode),
            as_band(self.voltage_band_pu),
        )


@dataclass(frozen=True, eq=False)
class Schedule(Setpoints):
    """A sequence of setpoints. It goes wherever a `Step` does, and has the same options.

    Attributes:
        mode: Which two outputs a setpoint holds: "PQ", "PV2" or "QV2".
        setpoints: Shape (..., S, 2), or a list of S setpoints. The run starts at rest on the first.
        times: When each later one takes over, in seconds: shape (..., S − 1), or a list.
    """

    mode: str
    setpoints: Any
    times: Any
    project: bool = True
    weights: Pair | None = None
    method: str = "exact"
    reproject: bool = False
    voltage_band_pu: Pair | None = None

    def commands(self) -> Commands:
        targets = {
            name: as_outputs(name, pair, self.mode)
            for name, pair in _entries("setpoints", self.setpoints, -2).items()
        }
        times = {
            name: as_value(name, time, "seconds", "zero or positive")
            for name, time in _entries("times", self.times, -1).items()
        }
        if len(times) != len(targets) - 1:
            raise ValueError(
                f"A schedule needs one time for each setpoint after the first; got {len(targets)} "
                f"setpoints and {len(times)} times."
            )
        for (_, earlier), (name, later) in itertools.pairwise(times.items()):
            first, second = alike(earlier=earlier, later=later)
            backwards = second < first
            if isinstance(backwards, Tensor) and readable(backwards) is None:
                continue
            if backwards.any() if shape_of(backwards) else backwards:
                got, place = first_offender(second, backwards)
                raise ValueError(f"times must not decrease; {name} is {got:g} s{place}. Sort them.")
        return Commands(
            targets, times, as_weights(self.weights, self.mode), as_band(self.voltage_band_pu)
        )


def _entries(name: str, sequence: Any, axis: int) -> dict[str, Any]:
    if isinstance(sequence, list | tuple):
        entries = list(sequence)
    elif len(shape_of(sequence)) >= -axis:
        rest = (slice(None),) * (-1 - axis)
        entries = [sequence[(..., i, *rest)] for i in range(sequence.shape[axis])]
    else:
        wanted = "(..., S, 2)" if axis == -2 else "(..., S − 1)"
        raise ValueError(f"{name} must be a list, or have shape {wanted}; got {sequence!r:.60}.")
    return {f"{name}[{i}]": entry for i, entry in enumerate(entries)}
