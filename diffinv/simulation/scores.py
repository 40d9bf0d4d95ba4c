"""Diagnostics that add up step by step, so that nobody stores a trajectory to get them."""

from __future__ import annotations

import enum
from typing import NamedTuple

import torch
from torch import Tensor

from diffinv.model.circuit import LIMIT_TOLERANCE

SETTLING_BAND = 0.02  # per unit, from the setpoint
TRACKING_SIZE = 1e-4  # seconds: the least that the tracking error's own error is measured against
LARGEST_STATE = 1e15  # a controller whose state ends beyond this has diverged, even if V has not


class Status(enum.IntEnum):
    """How a scenario ended.

    Attributes:
        OK: It ran to the end.
        DIVERGED: A value became infinite or NaN, or the current passed any physical bound.
        NO_STEADY_STATE: No current delivers a raw setpoint that the run needed one for.
        OUT_OF_STEPS: The loop was too stiff for `max_steps`, or for the refinement of `dt`.
    """

    OK = 0
    DIVERGED = 1
    NO_STEADY_STATE = 2
    OUT_OF_STEPS = 3


class Reading(NamedTuple):
    load: Tensor  # |I|²/i_max²
    error: Tensor  # squared per-unit distance from the setpoint
    along: Tensor  # the controller's phasor, in the frame of the grid's
    across: Tensor
    starved: Tensor  # 1 or 0


class Tally(NamedTuple):
    """Starts at zero, and changes only when a reading crosses a threshold."""

    time_above: Tensor  # while the current is above the limit, less the present time
    unsettled_until: Tensor  # infinite while the outputs are outside the band
    turns: Tensor
    ever_starved: Tensor
    above: Tensor  # 1 or 0
    behind: Tensor  # 1 or 0: the controller's angle lags the grid's

    def crossings(self, new: Reading) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return (
            (new.load > LIMIT_TOLERANCE**2) ^ (self.above > 0),
            (new.error > SETTLING_BAND**2) ^ (self.unsettled_until == torch.inf),
            (new.across < 0) ^ (self.behind > 0),
            (new.starved > 0) & (self.ever_starved == 0),
        )

    def after(self, old: Reading, new: Reading, t: Tensor, h: Tensor) -> Tally:
        """The tally after a step of length h that ended at t."""

        def when(before: Tensor, now: Tensor, threshold: float) -> Tensor:
            share = (now - threshold) / (now - before)
            return t - h * torch.where((share >= 0) & (share <= 1), share, 1.0)  # 1: at a jump

        limit, band, axis, starves = self.crossings(new)
        rising, lagging = 1 - 2 * self.above, 1 - 2 * self.behind
        settled = when(old.error, new.error, SETTLING_BAND**2)
        settled = torch.where(self.unsettled_until == torch.inf, settled, torch.inf)
        passed = when(old.load, new.load, LIMIT_TOLERANCE**2)
        return Tally(
            torch.where(limit, self.time_above - rising * passed, self.time_above),
            torch.where(band, settled, self.unsettled_until),
            # The angle passes ±180° where its sine changes sign while its cosine is negative.
            torch.where(axis & (new.along < 0), self.turns + lagging, self.turns),
            torch.where(starves, 1.0, self.ever_starved),
            torch.where(limit, 1 - self.above, self.above),
            torch.where(axis, 1 - self.behind, self.behind),
        )


class Outcome(NamedTuple):
    """What an engine returns, for a flat batch."""

    current: Tensor
    voltage: Tensor
    p: Tensor
    q: Tensor
    v2: Tensor
    extras: Tensor  # (B, T, ·): the samples that `Loop.extras` names
    final: Tensor  # (B, ·): the last state, with the costs
    peak_load: Tensor
    tracking: Tensor
    status: Tensor
    fastest: Tensor  # the highest rate, in 1/s, for which steps were too long; or zero
    time_above: Tensor
    unsettled_until: Tensor
    turns: Tensor
    ever_starved: Tensor
    above: Tensor
    behind: Tensor
