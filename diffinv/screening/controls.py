"""The controller of some rows, and their setpoints."""

from __future__ import annotations

from typing import Any

import numpy as np

from diffinv.controllers.base import Controller
from diffinv.controllers.droop import BASES, stable_cutoff
from diffinv.files import registry
from diffinv.files.config import fields, percentages
from diffinv.files.config.fields import numbered
from diffinv.model.circuit import MODES
from diffinv.model.plant import Plant
from diffinv.model.setpoints import Schedule, Step
from diffinv.screening.cells import Rows

_LARGEST_PER_UNIT = 100


def mode_of(rows: Rows, kind: str) -> str:
    modes = registry.class_of(kind).modes
    mode = rows.word("mode", modes[0] if len(modes) == 1 else None)
    if mode not in modes:
        rows.refuse_all(
            "mode", f"must be {' or '.join(modes)} for the controller {kind}; got {mode}"
        )
    return mode


def controller_of(rows: Rows, kind: str, inverter: Plant) -> tuple[Controller, list[str]]:
    """With the names of its layers, from the inside out."""
    make, gains = registry.class_of(kind), _arguments(rows, kind)
    if given := {p: g for p, g in percentages(kind).items() if rows.either(p, g) == p}:
        percents = {percent: rows.number(percent) for percent in given}
        base = rows.word("base", BASES[0])
        made = make.from_percent(inverter, **percents, base=base, omega_c=gains["omega_c"])
        gains |= {gain: getattr(made, gain).detach().numpy() for gain in given.values()}
        if "m_p" in gains and not rows.has("omega_c"):
            gains["omega_c"] = stable_cutoff(inverter, gains["m_p"], gains.get("m_q", 0.0))
    controller, names = make(**gains), [kind]
    for name in registry.WRAPPERS:
        columns = [f"{name}_{key}" for key in registry.arguments(name)]
        if rows.flag(name, False) if rows.has(name) else rows.has(*columns):
            controller = registry.class_of(name)(controller, **_arguments(rows, name, f"{name}_"))
            names.append(name)
    return controller, names


def _arguments(rows: Rows, name: str, prefix: str = "") -> dict[str, Any]:
    values = {}
    for key, argument in registry.arguments(name).items():
        if argument.options:
            values[key] = argument.taken(rows.word(prefix + key, str(argument.default).lower()))
        elif argument.default is not None or rows.has(prefix + key):
            value = rows.number(prefix + key, argument.default, argument.rule, argument.unit)
            values[key] = value if argument.is_gain else argument.taken(rows.same(value))
    return values


def setpoints_of(rows: Rows, mode: str, inverter: Plant) -> Step | Schedule:
    names = [output[0] for output in MODES[mode]]

    def output(name: str, moment: str, number: int) -> Any:
        si, per_unit = (numbered(f"{name}_{moment}{ending}", number) for ending in ("", "_pu"))
        value = rows.number(column := rows.either(per_unit, si))
        if column == per_unit:
            rows.refuse(abs(value) > _LARGEST_PER_UNIT, column, "is per unit, not in SI units")
            value = value * (inverter.E if name == "v" else inverter.rated_power)
        value = np.square(value)[()] if name == "v" else value
        rows.refuse(np.isinf(value), column, "is too large")
        return value

    def setpoint(moment: str, number: int = 1) -> tuple[Any, ...]:
        return tuple(output(name, moment, number) for name in names)

    options = _projection(rows, names)
    setpoints, times = [setpoint("before"), setpoint("after")], [rows.time("step_at", 0.0)]
    later = [f"{name}_after{ending}" for name in names for ending in ("", "_pu")]
    for number in rows.numbers_in_use(["step_at", *later]):
        if number > 1:
            times.append(rows.time(column := numbered("step_at", number)))
            rows.refuse(times[-1] < times[-2], column, "must not be earlier than the step before")
            setpoints.append(setpoint("after", number))
    if len(times) > 1:
        return Schedule(mode, setpoints, times, **options)
    return Step(mode, setpoints[0], setpoints[1], times[0], **options)


def _projection(rows: Rows, names: list[str]) -> dict[str, Any]:
    options: dict[str, Any] = {
        "project": rows.flag("project_setpoint", True),
        "method": rows.word("projection_method", "exact"),
        "reproject": rows.flag("reproject", False),
    }
    if options["reproject"] and not options["project"]:
        rows.refuse_all("reproject", "needs a setpoint that is projected")
    if rows.has(*fields.BAND):
        if not options["project"]:
            rows.refuse_all(fields.BAND[0], "needs a setpoint that is projected")
        low, high = options["voltage_band_pu"] = tuple(map(rows.number, fields.BAND))
        rows.refuse(low >= 3, fields.BAND[0], "is per unit of E, not in volts")
        rows.refuse(low > high, fields.BAND[0], f"must not be above {fields.BAND[1]}")
    if rows.has(*(weights := [f"{name}_weight" for name in names])):
        options["weights"] = tuple(rows.number(column) for column in weights)
    return options
