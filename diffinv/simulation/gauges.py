"""What a verdict needs to know of the whole run, as integrals beside the state.

They are there only if `simulate` is given requirements, and only those that these need. Each
reads a table of the timeline's, whose presence turns it on.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from diffinv.model.phasor import Phasor, safe_divide
from diffinv.simulation.requirements import SAG_BELOW, SUPPORT_DELAY, Requirements
from diffinv.simulation.scores import SETTLING_BAND
from diffinv.simulation.settings import Settings

if TYPE_CHECKING:
    from diffinv.controllers.signals import Signals
    from diffinv.simulation.segment import Segment

SAG = ("sag.time", "sag.voltage.d", "sag.voltage.q", "sag.current.d", "sag.current.q")
OVERLOAD, SMOOTH_OVERLOAD, SWING, LATE = "overload", "smooth overload", "swing", "late"
SIZES = {OVERLOAD: 10.0}  # seconds, for error control: adaptive steps must find where it begins
_NEVER = 1e30  # seconds
_SHARP, _SMOOTH = 2e-4, 0.04  # per unit of i_max, over which a current comes to count as overload
_FLOOR = 0.1  # keeps a sixteenth power within float32


def tables(
    asked: Requirements, fields: Mapping[str, Tensor], settings: Settings, smooth: bool
) -> dict[str, Tensor]:
    """More fields of a `Segment`, given the others."""
    start = fields["start"].detach()
    found = {}
    if asked.reactive_support is not None and "magnitude" in fields:
        found["until_support"] = until_support(start, fields["magnitude"].detach())
    if asked.overload_time is not None:
        found["overload"] = start.new_full((len(start), 1), asked.overload_current)
    if smooth and (asked.synchronism or asked.recovery_time or asked.overload_time):
        found["smooth"] = start.new_ones((len(start), 1))
        if asked.recovery_time is not None and asked.recovery_time <= settings.span:
            found["until_due"] = last_change(start, settings.t_end) + asked.recovery_time - start
    return found


def last_change(start: Tensor, t_end: float) -> Tensor:
    """When the setpoint or the grid last changed, from the (K, ·) starts of the segments."""
    return torch.where(start < t_end * (1 - 1e-7), start, start[:1]).amax(0)


def until_support(start: Tensor, magnitude: Tensor) -> Tensor:
    """Seconds from each segment's start until its reactive current counts, if it ever does."""
    start, sagged = torch.broadcast_tensors(start, magnitude < SAG_BELOW)
    begins = sagged & ~torch.cat([sagged[:1] & False, sagged[:-1]])
    began = torch.where(begins, start, 0.0).cummax(0).values
    return torch.where(sagged, began + SUPPORT_DELAY - start, _NEVER)


def integrands(
    signals: Signals, outgoing: Phasor, phase: Phasor | None, segment: Segment, elapsed: Tensor
) -> dict[str, Tensor]:
    """`outgoing` is the terminal's current, and `phase` the controller's against the grid's."""
    terms: dict[str, Tensor] = {}
    if segment.until_support is not None:
        counts = (elapsed >= segment.until_support).to(elapsed.dtype)
        terms |= in_sag(counts, signals.sensors.terminal_voltage, outgoing, signals.world.direction)
    if segment.overload is not None:
        over = signals.current.abs() / signals.inverter.i_max - segment.overload
        terms[OVERLOAD] = (over / _SHARP + 0.5).clamp(0, 1)
        if segment.smooth is not None:
            terms[SMOOTH_OVERLOAD] = (over / _SMOOTH + 0.5).clamp(0, 1)
    if phase is not None:
        terms |= _crest(SWING, (1 - safe_divide(phase.d, phase.abs())) / 2)
    if segment.until_due is not None:
        miss = sum(x * x for x in signals.error)
        share = torch.where(elapsed >= segment.until_due, miss / (miss + SETTLING_BAND**2), 0.0)
        terms |= _crest(LATE, share)
    return {name: term.expand_as(signals.current.d) for name, term in terms.items()}


def in_sag(
    weight: Tensor, voltage: Phasor, current: Phasor, direction: Phasor | None
) -> dict[str, Tensor]:
    """Means in the source's frame are the positive sequence, because the negative one turns."""
    back: Phasor | Tensor = weight if direction is None else direction.conj() * weight
    return dict(zip(SAG, (weight, *(voltage * back), *(current * back)), strict=True))


def _crest(name: str, share: Tensor) -> dict[str, Tensor]:
    """∫x¹⁷/∫x¹⁶ is a little under the largest x, and smooth where a maximum is not."""
    x = power = _FLOOR + (1 - _FLOOR) * share
    for _ in range(4):
        power = power * power
    return {f"{name}.weight": power, name: power * x}


def _largest(name: str, sums: Mapping[str, Tensor]) -> Tensor:
    crest = safe_divide(sums[name], sums[f"{name}.weight"])
    return ((crest - _FLOOR) / (1 - _FLOOR)).clamp(1e-6, 1 - 1e-6)


def read(sums: Mapping[str, Tensor], E: Tensor, rated_current: Tensor) -> dict[str, Tensor]:
    """Fields of `Measures`, from the integrals."""
    found = {}
    if SAG[0] in sums:
        time, *parts = (sums[name] for name in SAG)
        means = [safe_divide(x, time) for x in parts]
        voltage, current = Phasor(*means[:2]), Phasor(*means[2:])
        lagging = safe_divide((voltage * current.conj()).q, voltage.abs())
        found["sag_time"], found["sag_voltage"] = time.detach(), voltage.abs() / E
        found["reactive_current"] = lagging / rated_current
    if OVERLOAD in sums:
        time = sums[OVERLOAD].clamp(min=0)
        if (smooth := sums.get(SMOOTH_OVERLOAD)) is not None:  # too few steps land on a sharp edge
            time = time.detach() + (smooth - smooth.detach())
        found["overload_time"] = time
    if SWING in sums:
        found["swing"] = math.pi - 2 * _largest(SWING, sums).sqrt().acos()
    if LATE in sums:
        share = _largest(LATE, sums)
        found["late_error"] = SETTLING_BAND * (share / (1 - share)).sqrt()
    return found
