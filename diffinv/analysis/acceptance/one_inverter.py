"""The grid-forming tests that need one inverter and an ideal source.

They are second-hand: from a third party's text of MISO's BPM-015, Appendix H (revision 33), which
credits NERC and AEMO.
"""

from __future__ import annotations

import itertools
import math

import torch

from diffinv.analysis.acceptance.bench import FIRST_EVENT, HOLD, Bench, Record
from diffinv.analysis.acceptance.measures import (
    POWER_TOLERANCE,
    STEADY,
    beyond,
    damping_ratio,
    during,
    levels,
    settles,
)
from diffinv.analysis.acceptance.result import AcceptanceTest, Check
from diffinv.model.grid import Grid

_BETWEEN_FAULTS = 10.0  # with the damping ratio, this is the figure of MISO's next appendix
_DAMPING = 0.3
_WEAKEST_DROOP = 10.0  # percent


def frequency_ramps(bench: Bench) -> AcceptanceTest:
    scr, share, rate, offsets = 10, 0.5, 4.0, (0, 1, 0, -1, 0)
    grid, holds, events = Grid(), [], {}
    for i, (before, after) in enumerate(itertools.pairwise(offsets)):
        at = FIRST_EVENT + i * (1 / rate + HOLD)
        grid += Grid.frequency_ramp(rate * (after - before), at, 1 / rate)
        holds.append((at + 1 / rate, at + 1 / rate + HOLD))
        events[at] = f"to {after:+d} Hz" if after else "to nominal"
    record = bench.run(scr, share, grid, holds)
    t, p = record.t, record.traces["P"]

    droop = bench.frequency_droop
    per_hertz = (100 / (droop * bench.inverter.frequency))[..., None]
    asked = record.initial_power[..., None] - per_hertz * t.new_tensor(offsets[1:])
    # Where the droop asks for more than the plant has, P need only reach the end of its range.
    miss = beyond(levels(t, p, holds), asked, asked.clamp(0, bench.max_power_pu))
    # The mean over a cycle leaves out the circuit's own ringing, whose damping is just its R/X.
    smooth = record.run.terminal.positive.p / bench.rating[..., None]
    damping = torch.stack([damping_ratio(during(t, smooth, *hold)) for hold in holds]).amin(0)
    checks = [
        Check("damping ratio of P", damping, "≥", _DAMPING, ""),
        settles("P", t, p, holds),
        settles("V", t, record.traces["V"], holds),
        Check("frequency droop", droop.expand_as(damping), "≤", _WEAKEST_DROOP, "%"),
        Check("P follows the droop: its miss", miss.amax(-1), "≤", POWER_TOLERANCE, "pu"),
    ]
    return record.judged("frequency ramps", checks, events)


def phase_jumps(bench: Bench) -> AcceptanceTest:
    scr, share, jumps = 3, 0.5, (-10, 10, -25, 25)
    times = [FIRST_EVENT + i * HOLD for i in range(len(jumps))]
    holds = [(at, at + HOLD) for at in times]
    grid = sum(map(Grid.phase_jump, jumps, times), Grid())
    record = bench.run(scr, share, grid, holds, spacing=5e-4)
    t, p = record.t, record.traces["P"]
    checks = [
        *_opposes(record, jumps[0], times[0]),
        *_opposes(record, jumps[1], times[1]),
        Check("P returns: its miss", _drift(record).abs().amax(-1), "≤", STEADY, "pu"),
        settles("P", t, p, holds),
    ]
    events = {at: f"{degrees:+d}°" for at, degrees in zip(times, jumps, strict=True)}
    return record.judged("phase jumps", checks, events, (times[0], times[0] + 0.06))


def _opposes(record: Record, degrees: int, at: float) -> list[Check]:
    t, p, least = record.t, record.traces["P"], 0.2
    before = during(t, p, at - 0.1, at).mean(-1, keepdim=True)
    change = (during(t, p, at, at + 0.1) - before) * -math.copysign(1, degrees)
    since = 1e3 * (during(t, t, at, at + 0.1) - at)
    delay = torch.where(change >= 0.9 * least, since, math.inf).amin(-1)
    return [
        Check(f"change of P against {degrees:+d}°", change.amax(-1), "≥", least, "pu", ours=False),
        Check(f"time to 0.18 pu against {degrees:+d}°", delay, "≤", 15, "ms", ours=False),
    ]


def _drift(record: Record) -> torch.Tensor:
    return levels(record.t, record.traces["P"], record.holds) - record.initial_power[..., None]


def weakening_grid(bench: Bench) -> AcceptanceTest:
    ratios, share = (20, 10, 3, 2, 1.5, 1.25), 1.0
    times = [FIRST_EVENT + i * _BETWEEN_FAULTS for i in range(len(ratios) - 1)]
    grid, length = Grid(), 6 / bench.inverter.frequency
    for at, (before, after) in zip(times, itertools.pairwise(ratios), strict=True):
        R, L = bench.inverter.grid_impedance(1 / (1 / after - 1 / before), bench.X_OVER_R)
        grid += Grid.sag(0.5, at, length, kind="E")
        grid += Grid.impedance_change(R=R, L=L, at=at + length)
    holds = [(at, at + _BETWEEN_FAULTS) for at in times]
    record = bench.run(ratios[0], share, grid, holds)
    t, traces = record.t, record.traces
    lost = (share * bench.max_power_pu - levels(t, traces["P"], holds)).unbind(-1)
    checks = [
        *(
            Check(f"lasting loss of P at SCR {scr:g}", loss, "≤", POWER_TOLERANCE, "pu")
            for scr, loss in zip(ratios[1:], lost, strict=True)
        ),
        settles("P", t, traces["P"], holds),
        settles("Q", t, traces["Q"], holds),
    ]
    events = {at: f"to SCR {scr:g}" for at, scr in zip(times, ratios[1:], strict=True)}
    return record.judged("a weakening grid", checks, events)
