"""Disturbances of the grid: what changes, by how much, and when."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffinv.model.replay import Replay
from diffinv.values import Value, as_value, check_below, common_shape

# An event is smooth in pieces. Given its sizes, the piece in force and the time since that
# began, a profile returns what the event changes: `magnitude` (per unit) and its `slope`;
# `angle` (rad), its `speed` and `acceleration`; added `R` and `L`; and the negative sequence's
# phasor, per unit, as `negative_d`, `negative_q` and their `negative_slope_d` and `_q`.
Profile = Callable[[Mapping[str, Tensor], Tensor, Tensor], dict[str, Tensor]]

MOST_VOLTAGE = 10  # per unit; a larger one was given in volts
# Bollen's classes of sag. Of the voltage lost, the share that the positive sequence loses, and
# the share that appears as a negative one. With three wires, the zero sequence drives no current.
SAG_KINDS = {
    "A": (1, 0),
    "B": (1 / 3, -1 / 3),
    "C": (1 / 2, 1 / 2),
    "D": (1 / 2, -1 / 2),
    "E": (2 / 3, 1 / 3),
    "F": (2 / 3, -1 / 3),
    "G": (2 / 3, 1 / 3),
}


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
        profiles = [event.profile for event in self.events]
        if _unbalanced_sag in profiles and any(
            isinstance(profile, Replay) and profile.negative is not None for profile in profiles
        ):
            raise ValueError(
                'A recording with a negative sequence can take only sags of kind "A" on top of it.'
            )
        common_shape(self.sizes() | self.timing())

    def __add__(self, other: Grid) -> Grid:
        return Grid(self.events + other.events) if isinstance(other, Grid) else NotImplemented

    @classmethod
    def sag(
        cls,
        voltage: Value,
        at: Value,
        duration: Value | None = None,
        kind: str | Sequence[str] | np.ndarray[Any, Any] = "A",
    ) -> Grid:
        """The voltage steps to `voltage` per unit of E, and back. Above 1 it is a swell.

        Args:
            voltage: What is left in the faulted phases; for kind C, between them.
            at: In seconds. Phase a peaks at t = 0, so this also sets the point on the wave.
            duration: In seconds. Without one, the change lasts.
            kind: One of Bollen's classes, or one for each scenario. "A" is three-phase; "B" is
                phase a to ground; "C" is b to c; "E" is b and c to ground. "D" and "F" are C
                and E through a Dy transformer, and "G" is E through two.
        """
        size = as_value("voltage", voltage, "per unit of E", "zero or positive")
        _refuse_volts(size)
        if isinstance(kind, str) and kind == "A":
            return cls((Event("sag", _sag, {"voltage": size}, _timing(at, duration)),))
        sizes = {"voltage": size} | _shares(kind)
        return cls((Event("sag", _unbalanced_sag, sizes, _timing(at, duration)),))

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
    def recorded(
        cls,
        t: Value,
        voltage: Value,
        frequency_offset: Value,
        at: Value = 0.0,
        *,
        negative: Value | None = None,
        angle: Value | None = None,
    ) -> Grid:
        """Replay samples, joined by straight lines; after the last one its values hold.

        Args:
            t: Increasing times in seconds, shape (N,). The first is replayed at `at`.
            voltage: The positive sequence's size, per unit of E, shape (N,).
            frequency_offset: The departure from the inverter's `frequency`, in hertz, shape (N,).
            at: When the replay starts, in seconds.
            negative: The negative sequence's phasor for phase a, per unit of E and against the
                positive sequence's own angle, shape (N, 2).
            angle: The positive sequence's angle against the nominal frame, in radians and
                unwrapped, shape (N,). It is replayed from its first value on, in place of the
                integral of `frequency_offset`, which then serves only after the last sample.
        """
        size = as_value("voltage", voltage, "per unit of E", "zero or positive")
        _refuse_volts(size)
        replay = Replay.checked(t, size, frequency_offset, negative, angle)
        return cls((Event("recorded", replay, {}, _timing(at, None), replay.t.numpy()),))

    def recorded_until(self) -> float:
        """When the last sample of a recording is replayed, in seconds; 0 with no recording."""
        ends = [
            float(torch.as_tensor(event.timing["at"], dtype=torch.float64).detach().max())
            + float(event.samples[-1])
            for event in self.events
            if event.samples is not None
        ]
        return max(ends, default=0.0)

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


def combine(profiles: Iterable[dict[str, Tensor]]) -> dict[str, Tensor]:
    """The joint effect of several events. Only a recording has slopes, and it comes first."""
    joint: dict[str, Tensor] = {}
    for profile in profiles:
        if "magnitude" in joint and "magnitude" in profile:
            joint |= _sagged(joint, profile["magnitude"], profile.get("negative_d"))
        else:
            joint |= {k: joint[k] + x if k in joint else x for k, x in profile.items()}
    return joint


def _sagged(wave: dict[str, Tensor], kept: Tensor, swapped: Tensor | None) -> dict[str, Tensor]:
    """A sag scales each sequence, and an unbalanced one also turns some of each into the other."""
    scaled = ("magnitude", "slope", "negative")
    after = {name: x * kept for name, x in wave.items() if name.startswith(scaled)}
    if swapped is not None:
        for pair in (("magnitude", "negative_d"), ("slope", "negative_slope_d")):
            for source, target in (pair, pair[::-1]):
                if source in wave:
                    after[target] = wave[source] * swapped + after.get(target, 0.0)
    return after


def _timing(at: Value, duration: Value | None) -> dict[str, Value]:
    given = {"at": at} if duration is None else {"at": at, "duration": duration}
    return {name: as_value(name, v, "seconds", "zero or positive") for name, v in given.items()}


def _refuse_volts(voltage: Any) -> None:
    check_below("voltage", voltage, MOST_VOLTAGE, "It is per unit of E, not in volts.")


def _sag(sizes: Mapping[str, Tensor], piece: Tensor, since: Tensor) -> dict[str, Tensor]:
    return {"magnitude": torch.where(piece == 1, sizes["voltage"], 1.0)}


def _shares(kind: Any) -> dict[str, Value]:
    letters = np.asarray(kind, dtype=object)
    shares = np.empty((*letters.shape, 2))
    known = np.zeros(letters.shape, dtype=bool)
    for letter, pair in SAG_KINDS.items():
        chosen = np.asarray(letters == letter)
        shares[chosen], known = pair, known | chosen
    if not known.all():
        index = tuple(int(i) for i in np.argwhere(~known)[0])
        place = f" at batch index {index[0] if len(index) == 1 else index}" if index else ""
        raise ValueError(
            f"kind must be one of {', '.join(SAG_KINDS)}, as a capital letter; got "
            f"{letters[index]!r:.40}{place}."
        )
    return {"kind": shares[..., 0], "kind (negative)": shares[..., 1]}


def _unbalanced_sag(sizes: Mapping[str, Tensor], piece: Tensor, since: Tensor) -> dict[str, Tensor]:
    lost = torch.where(piece == 1, 1 - sizes["voltage"], 0.0)
    return {"magnitude": 1 - sizes["kind"] * lost, "negative_d": sizes["kind (negative)"] * lost}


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
