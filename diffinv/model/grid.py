"""Disturbances of the grid: what changes, by how much, and when."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffinv.values import Value, as_value, check_below, common_shape

# An event is smooth in pieces. Given its sizes, the piece in force and the time since that
# began, a profile returns what the event changes: `magnitude` (per unit) and its `slope`;
# `angle` (rad), its `speed` and `acceleration`; added `R` and `L`.
Profile = Callable[[Mapping[str, Tensor], Tensor, Tensor], dict[str, Tensor]]


@dataclass(frozen=True, eq=False)
class Event:
    name: str
    profile: Profile
    sizes: dict[str, Value]
    timing: dict[str, Value]  # `at` and perhaps `duration`, for each scenario
    samples: np.ndarray[Any, Any] | None = None  # a recording's own times, after `at`


@dataclass(frozen=True, eq=False)
class Grid:
    """Events on the grid. Make one with a class method, and combine them with `+`.

    Voltages multiply; angles, frequencies and impedances add. Every size and time may differ
    for each scenario, and takes a gradient. `Grid()` is the undisturbed grid.
    """

    events: tuple[Event, ...] = ()

    def __post_init__(self) -> None:
        if sum(event.samples is not None for event in self.events) > 1:
            raise ValueError("A grid can replay one recording at a time; got two.")
        common_shape(self.sizes() | self.timing())

    def __add__(self, other: Grid) -> Grid:
        return Grid(self.events + other.events) if isinstance(other, Grid) else NotImplemented

    @classmethod
    def sag(cls, voltage: Value, at: Value, duration: Value | None = None) -> Grid:
        """The voltage steps to `voltage` per unit of E, and back. Above 1 it is a swell.

        Times are in seconds. Without a duration, the change lasts.
        """
        size = as_value("voltage", voltage, "per unit of E", "zero or positive")
        _refuse_volts(size)
        return cls((Event("sag", _sag, {"voltage": size}, _timing(at, duration)),))

    @classmethod
    def phase_jump(cls, degrees: Value, at: Value) -> Grid:
        """The grid's angle jumps ahead by `degrees`, at `at` seconds."""
        sizes = {"degrees": as_value("degrees", degrees, "degrees")}
        return cls((Event("phase_jump", _phase_jump, sizes, _timing(at, None)),))

    @classmethod
    def frequency_ramp(cls, hz_per_second: Value, at: Value, duration: Value | None = None) -> Grid:
        """The frequency changes at a steady rate for `duration` seconds, then stays there."""
        timing = _timing(at, duration)
        sizes = {
            "hz_per_second": as_value("hz_per_second", hz_per_second, "hertz per second"),
            "length": timing.get("duration", 0.0),
        }
        return cls((Event("frequency_ramp", _ramp, sizes, timing),))

    @classmethod
    def impedance_change(
        cls, *, R: Value = 0.0, L: Value = 0.0, at: Value, duration: Value | None = None
    ) -> Grid:
        """`R` ohms and `L` henries are added to the grid's side of the branch, as by a trip.

        They may be negative, so long as the totals stay physical. The current is continuous.
        """
        sizes = {"R": as_value("R", R, "ohms"), "L": as_value("L", L, "henries")}
        return cls((Event("impedance_change", _impedance, sizes, _timing(at, duration)),))

    @classmethod
    def recorded(cls, t: Value, voltage: Value, frequency_offset: Value, at: Value = 0.0) -> Grid:
        """Replay samples, joined by straight lines; after the last one its values hold.

        Args:
            t: Increasing times in seconds, shape (N,). The first is replayed at `at`.
            voltage: Per unit of E, shape (N,).
            frequency_offset: The departure from the inverter's `frequency`, in hertz, shape (N,).
            at: When the replay starts, in seconds.
        """
        columns = (
            as_value("t", t, "seconds"),
            as_value("voltage", voltage, "per unit of E", "zero or positive"),
            as_value("frequency_offset", frequency_offset, "hertz"),
        )
        times, size, offset = (torch.as_tensor(c, dtype=torch.float64).cpu() for c in columns)
        if times.dim() != 1 or len(times) < 2 or not times.shape == size.shape == offset.shape:
            shapes = ", ".join(str(tuple(c.shape)) for c in (times, size, offset))
            raise ValueError(
                f"A recording needs three columns of one shape (N ≥ 2,); got {shapes}."
            )
        _refuse_volts(size)
        times = times.detach() - times[0].detach()
        if (stalls := times.diff() <= 0).any():
            raise ValueError(f"t must increase; sample {int(stalls.nonzero()[0]) + 1} does not.")
        replay = _Replay(times, size, offset)
        return cls((Event("recorded", replay, {}, _timing(at, None), times.numpy()),))

    def sizes(self) -> dict[str, Value]:
        return {
            f"grid[{i}].{name}": value
            for i, event in enumerate(self.events)
            for name, value in event.sizes.items()
        }

    def timing(self) -> dict[str, Value]:
        return {
            f"grid[{i}].{name}": value
            for i, event in enumerate(self.events)
            for name, value in event.timing.items()
        }


def combine(profiles: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    """The joint effect of several events. Only a recording has a slope, and there is one."""
    joint: dict[str, Tensor] = {}
    for profile in sorted(profiles, key=lambda profile: "slope" not in profile):
        for name, value in profile.items():
            if name not in joint:
                joint[name] = value
            elif name == "magnitude":
                joint |= {key: joint[key] * value for key in ("magnitude", "slope") if key in joint}
            else:
                joint[name] = joint[name] + value
    return joint


def _timing(at: Value, duration: Value | None) -> dict[str, Value]:
    given = {"at": at} if duration is None else {"at": at, "duration": duration}
    return {name: as_value(name, v, "seconds", "zero or positive") for name, v in given.items()}


def _refuse_volts(voltage: Any) -> None:
    check_below("voltage", voltage, 10, "It is per unit of E, not in volts.")


def _sag(sizes: Mapping[str, Tensor], piece: Tensor, since: Tensor) -> dict[str, Tensor]:
    return {"magnitude": torch.where(piece == 1, sizes["voltage"], 1.0)}


def _phase_jump(sizes: Mapping[str, Tensor], piece: Tensor, since: Tensor) -> dict[str, Tensor]:
    return {"angle": torch.where(piece == 1, torch.deg2rad(sizes["degrees"]), 0.0)}


def _impedance(sizes: Mapping[str, Tensor], piece: Tensor, since: Tensor) -> dict[str, Tensor]:
    return {name: torch.where(piece == 1, sizes[name], 0.0) for name in ("R", "L")}


def _ramp(sizes: Mapping[str, Tensor], piece: Tensor, since: Tensor) -> dict[str, Tensor]:
    acceleration = 2 * math.pi * sizes["hz_per_second"]
    ramping = torch.where(piece == 1, since, torch.where(piece == 2, sizes["length"], 0.0))
    holding = torch.where(piece == 2, since, 0.0)
    return {
        "angle": acceleration * ramping * (ramping / 2 + holding),
        "speed": acceleration * ramping,
        "acceleration": torch.where(piece == 1, acceleration, 0.0),
    }


@dataclass(frozen=True, eq=False)
class _Replay:
    t: Tensor
    voltage: Tensor
    frequency_offset: Tensor

    def __call__(self, _: Mapping[str, Tensor], piece: Tensor, since: Tensor) -> dict[str, Tensor]:
        def at_piece(values: Tensor, before: float, held: bool = False) -> Tensor:
            padded = torch.nn.functional.pad(values, (1, int(held)))
            table = torch.cat([padded[:1] + before, padded[1:]])
            return table.to(dtype=since.dtype, device=since.device)[piece]

        speeds, gaps = 2 * math.pi * self.frequency_offset, self.t.diff()
        angles = torch.cat([speeds.new_zeros(1), torch.cumulative_trapezoid(speeds, self.t)])
        slope = at_piece(self.voltage.diff() / gaps, 0.0, held=True)
        acceleration = at_piece(speeds.diff() / gaps, 0.0, held=True)
        speed = at_piece(speeds, 0.0)
        return {
            "magnitude": at_piece(self.voltage, 1.0) + slope * since,
            "slope": slope,
            "angle": at_piece(angles, 0.0) + (speed + acceleration * since / 2) * since,
            "speed": speed + acceleration * since,
            "acceleration": acceleration,
        }
