"""What to say of each state in the C file: whose it is, and its unit where that can be told."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import torch

from diffinv.controllers.state import leaves, names_in
from diffinv.export.graphs import Design
from diffinv.model.phasor import Phasor

_FIRMWARE = {
    "pending": "a command that has yet to take effect, in volts",
    "held": "the command in effect, in volts",
    "bridge": "that command at the end of its period, in volts",
    "lock.direction": "the phase-locked loop's angle, as a unit phasor",
    "lock.speed": "its speed less the nominal, in rad/s",
    "countdown": "periods until the controller's update",
}
# How much each unit grows on an inverter of twice the voltage and three times the current.
_GIVEN = {"volts": 2, "amperes": 3, "ohms": 2 / 3, "henries": 2 / 3, "farads": 1.5, "volt-": 6}
_SHOWN = {"volts": 2, "amperes": 3, "V²": 4, "W or var": 6}


def state_notes(design: Design, form: Any) -> dict[str, str]:
    notes = {}
    units = iter(_units(design))
    for name, owner in zip(names_in(form), _owners(form, ""), strict=True):
        own = next((text for start, text in _FIRMWARE.items() if name.startswith(start)), None)
        unit = next(units, "")
        notes[f"state.{name}"] = own or owner + f", in {unit}" * bool(unit)
    return notes


def _owners(form: Any, field: str) -> Iterator[str]:
    if form is None:
        yield field
        return
    kind, *parts = form
    for name, part in zip(getattr(kind, "_fields", range(len(parts))), parts, strict=True):
        own = kind not in (tuple, Phasor) and name != "inner"
        yield from _owners(part, f"{kind.__name__}.{name}" if own else field or "the controller's")


def _units(design: Design) -> list[str]:
    """From how the controller's usual sizes grow with the inverter."""

    def sizes(grown: bool) -> list[float]:
        tensors = design.constants | design.weights | {"t": torch.zeros((), dtype=torch.float64)}
        for name in design.inverter.given() if grown else ():
            unit = design.inverter.unit_and_rule(name)[0]
            for growth in (x for word, x in _GIVEN.items() if unit.startswith(word)):
                tensors[f"inverter.{name}"] = tensors[f"inverter.{name}"] * growth
        processor = design.processor(tensors)
        scales = processor.firmware.inner.scales(processor.inverter.local())
        return [] if scales is None else [float(x) for x in leaves(scales)]

    return [
        next((unit for unit, x in _SHOWN.items() if math.isclose(after, x * before)), "")
        for before, after in zip(sizes(False), sizes(True), strict=True)
    ]
