"""What each unit adds up as it runs, so that its metrics need no saved samples."""

from __future__ import annotations

import torch
from torch import Tensor

from diffinv.model.circuit import LIMIT_TOLERANCE
from diffinv.model.phasor import Phasor
from diffinv.network.study import Fields, parts, read
from diffinv.simulation.loop import Instant
from diffinv.simulation.scores import SETTLING_BAND

# These start at zero.
TOTALS = (
    *("time above", "overload time", "tracking", "late error", "unsettled", "limited"),
    *("too stiff", "sag voltage.d", "sag voltage.q", "sag current.d", "sag current.q", "sag time"),
)


def loaded(x: Fields, _: Phasor, current: Phasor) -> Fields:
    """After every step. A load is |I|²/i_max², and is taken to change linearly in a step."""
    load = current.abs2() / (x["inverter.i_max"] * x["inverter.i_max"])
    higher, change = torch.maximum(load, x["load"]), (load - x["load"]).abs() + 1e-12

    def above(level: Tensor | float) -> Tensor:
        return x["clock:dt"] * ((higher - level) / change).clamp(0, 1)

    return {
        "load": load,
        "peak": torch.maximum(x["peak"], load),
        "time above": x["time above"] + above(LIMIT_TOLERANCE**2).detach(),
        "overload time": x["overload time"] + above(x["overload"]),
    }


def metered(x: Fields, instant: Instant) -> dict[str, Tensor]:
    """Each time the controller runs, until the unit trips."""
    step, signals, controller = x["clock:step"], instant.signals, instant.loop.controller
    error = torch.where(step < x["off"], instant.error(), 0.0)
    counted = torch.where((step >= x["sag from"]) & (step < x["sag until"]), x["interval"], 0.0)
    new = {
        "tracking": x["tracking"] + x["interval"] * error,
        "late error": torch.maximum(x["late error"], torch.where(step >= x["due"], error, 0.0)),
        "unsettled": torch.where(error > SETTLING_BAND**2, step + 1, x["unsettled"]),
        "sag time": x["sag time"] + counted,
    }
    # Means over whole half cycles leave the positive sequence.
    terminal = {"sag voltage": signals.sensors.terminal_voltage, "sag current": instant.circuit[-1]}
    for name, value in terminal.items():
        new |= parts(name, read(x, name) + value * counted)
    if (starved := controller.starved(instant.own, signals)) is not None:
        new["limited"] = torch.where(starved & (step < x["off"]), 1.0, x["limited"])
    return new
