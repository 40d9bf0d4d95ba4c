"""Screen a controller against the ride-through envelopes of IEEE 1547-2018.

The figures are those that EPRI's OpenDER model implements; the standard itself was not consulted.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffinv.controllers.base import Controller
from diffinv.model.grid import Grid
from diffinv.model.plant import Plant
from diffinv.model.setpoints import Step
from diffinv.simulation.requirements import Requirements, as_requirements
from diffinv.simulation.simulate import simulate
from diffinv.simulation.trajectory import Trajectory
from diffinv.simulation.verdict import Verdict
from diffinv.values import Pair, as_number, choose

# (per-unit voltage, seconds): the edges of the continuous range, held for 5 s, and then the
# hardest corner of each region beyond it.
_CONTINUOUS = ((0.88, 5.0), (1.10, 5.0))
ENVELOPES = {
    "II": (
        *_CONTINUOUS,
        (0.65, 3.0),
        (0.45, 0.32),
        (0.30, 0.16),
        (1.15, 1.0),
        (1.175, 0.5),
        (1.20, 0.2),
    ),
    "III": (*_CONTINUOUS, (0.70, 20.0), (0.50, 10.0), (0.0, 1.0), (1.20, 12.0)),
}
_JUMPS = (20.0, -20.0)
_AT = 0.1


@dataclass(frozen=True, eq=False)
class RideThrough:
    """A screening, not a certification. Each tensor has shape (events, ...).

    Attributes:
        events: Their names.
        peak_current: The largest |I|/i_max.
        in_step: Whether no pole slipped.
        recovery_time: Seconds from the event's end until the outputs stay within 0.02 per unit
            of the setpoint; infinite if they never do.
        passed: Whether every requirement is met.
        run: The trajectories, with the events as their first batch dimension.
    """

    events: tuple[str, ...]
    peak_current: Tensor
    in_step: Tensor
    recovery_time: Tensor
    passed: Tensor
    run: Trajectory

    @property
    def verdict(self) -> Verdict:
        """Which requirements each event broke."""
        return self.run.verdict


def ride_through(
    inverter: Plant,
    controller: Controller,
    setpoint: Pair,
    mode: str = "PQ",
    category: str = "II",
    *,
    requirements: Requirements | None = None,
    recovery_limit: float | None = None,
    voltage_band_pu: Pair | None = None,
    **options: Any,
) -> RideThrough:
    """Run a controller through balanced sags, swells and ±20° phase jumps, each from 0.1 s.

    Args:
        inverter: The inverter, or a batch of them.
        controller: Any `Controller`.
        setpoint: Held throughout, after projection; shape (..., 2), in W, var and V².
        mode: Which two outputs the setpoint holds.
        category: The envelope of IEEE 1547: "II" or "III".
        requirements: What passes. By default, the usual ones.
        recovery_limit: The longest recovery that passes, in seconds, in place of theirs.
        voltage_band_pu: For the projection of the setpoint, as in `project`.
        **options: For `simulate`. By default a sample is kept every 5 ms.
    """
    envelope = ENVELOPES[choose("category", category, ENVELOPES)]
    requirements = as_requirements(requirements, controller)
    if recovery_limit is not None:
        limit = as_number("recovery_limit", recovery_limit, "seconds")
        requirements = replace(requirements, recovery_time=limit)
    if fixed := {"t_end", "grid"} & set(options):
        raise ValueError(f"ride_through sets {' and '.join(sorted(fixed))} itself; leave it out.")
    names = [f"{'sag' if v < 1 else 'swell'} to {v:g} pu for {t:g} s" for v, t in envelope]
    names += [f"phase jump of {degrees:+g}°" for degrees in _JUMPS]
    table = np.array([(v, t, 0.0) for v, t in envelope] + [(1.0, 0.0, jump) for jump in _JUMPS])
    step = Step(mode, setpoint, setpoint, voltage_band_pu=voltage_band_pu)
    dt = as_number("dt", options.get("dt", 1e-4), "seconds")
    options.setdefault("save_every", max(1, round(5e-3 / dt)))
    with torch.no_grad():
        rank = simulate(inverter, controller, step, t_end=dt, **options).ok.dim()
    voltage, duration, degrees = table.T.reshape(3, -1, *[1] * rank)
    run = simulate(
        inverter,
        controller,
        step,
        t_end=_AT + float(duration.max()) + (requirements.recovery_time or 2.0) + 0.5,
        grid=Grid.sag(voltage, _AT, duration) + Grid.phase_jump(degrees, _AT),
        requirements=requirements,
        **options,
    )
    recovery = (run.settling_time - run.t.new_tensor(_AT + duration)).relu()
    in_step = run.ok & (run.pole_slips == 0)
    return RideThrough(tuple(names), run.peak_current, in_step, recovery, run.verdict.passed, run)
