"""Numbers read from sampled traces, as from an oscilloscope. A trace has shape (..., T)."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from scipy.signal import find_peaks
from torch import Tensor

from diffinv.analysis.acceptance.result import Check
from diffinv.simulation.requirements import Requirements

STEADY = 0.02  # per unit: the swing, or the miss, that counts as none
POWER_TOLERANCE = 0.05  # per unit
_LAST = 1.0  # seconds at the end of a hold in which the loop must be steady
_LEAST_SWING = 0.01  # per unit; smaller wiggles are not oscillations

Hold = tuple[float, float]  # from the end of one disturbance to the start of the next, in seconds


def during(t: Tensor, x: Tensor, start: float, end: float) -> Tensor:
    """The samples after `start`, up to `end`."""
    room = 1e-3 * float(t[1] - t[0])
    return x[..., (t > start + room) & (t <= end + room)]


def tails(t: Tensor, x: Tensor, holds: Iterable[Hold]) -> list[Tensor]:
    return [during(t, x, end - _LAST, end) for _, end in holds]


def levels(t: Tensor, x: Tensor, holds: Iterable[Hold]) -> Tensor:
    """(..., holds): the mean as each ends."""
    return torch.stack([tail.mean(-1) for tail in tails(t, x, holds)], -1)


def settles(name: str, t: Tensor, x: Tensor, holds: Iterable[Hold]) -> Check:
    swings = torch.stack([tail.amax(-1) - tail.amin(-1) for tail in tails(t, x, holds)])
    return Check(
        f"{name} settles: its swing in a hold's last second", swings.amax(0), "≤", STEADY, "pu"
    )


def beyond(got: Tensor, asked: Tensor, due: Tensor) -> Tensor:
    """The miss, where a droop may ask for more than is due, and anything between will do."""
    return (got - got.clamp(torch.minimum(asked, due), torch.maximum(asked, due))).abs()


def damping_ratio(x: Tensor) -> Tensor:
    """From the decay of the swings between extremes; 1 with too few to be an oscillation."""

    def of(row: np.ndarray[Any, Any]) -> float:
        if not np.isfinite(row).all():
            return math.nan
        turns = [find_peaks(sign * row, prominence=_LEAST_SWING)[0] for sign in (1, -1)]
        swings = np.abs(np.diff(row[np.sort(np.concatenate(turns))]))
        if len(swings) < 3:
            return 1.0
        decrement = math.log(swings[0] / swings[-1]) / (len(swings) - 1)
        return decrement / math.hypot(math.pi, decrement)

    rows = x.reshape(-1, x.shape[-1]).double().cpu().numpy()
    return x.new_tensor([of(row) for row in rows]).reshape(x.shape[:-1])


def limits_kept(
    requirements: Requirements, peak: Tensor, lasting: Tensor, pole_slips: Tensor
) -> list[Check]:
    """The tests take for granted that the hardware survives them, and stays in step."""
    checks, ran = [], peak.isfinite()
    peak, slips = (torch.where(ran, x.to(peak.dtype), math.nan) for x in (peak, pole_slips))
    if requirements.peak_current is not None:
        checks.append(Check("peak current", peak, "≤", requirements.peak_current, "i_max"))
    if requirements.peak_current is not None or requirements.overload_time is not None:
        timed = requirements.overload_time is not None
        limit = requirements.overload_current if timed else requirements.peak_current
        checks.append(Check("current at the end of a hold", lasting, "≤", limit or 0.0, "i_max"))
    if requirements.synchronism:
        checks.append(Check("pole slips", slips, "≤", 0, ""))
    return checks
