"""All that describes a scenario: the source of a table's columns and of a config's keys."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

import diffinv
from diffinv.files import registry
from diffinv.files.registry import NO_YES, WORDS
from diffinv.files.units import key_of
from diffinv.model.circuit import MODES
from diffinv.model.datasheet import FIGURES
from diffinv.model.grid import SAG_KINDS
from diffinv.model.setpoints import METHODS
from diffinv.values import Rule

_VOLTS = "volts RMS, line to neutral"


class Field(NamedTuple):
    column: str
    section: str
    key: str
    unit: str = ""
    rule: Rule = "finite"
    options: tuple[str, ...] = ()  # for a word rather than a number
    repeats: bool = False  # as column_2, column_3, ...

    @property
    def is_number(self) -> bool:
        return not self.options


OUTPUTS: dict[str, tuple[str, Rule]] = {
    "p": ("W", "finite"),
    "q": ("var", "finite"),
    "v": (_VOLTS, "zero or positive"),
}
PERCENTAGES: dict[str, tuple[str, Rule]] = {
    "frequency_droop": ("percent", "positive"),
    "voltage_droop": ("percent", "zero or positive"),
}
BAND = ("voltage_low_pu", "voltage_high_pu")
_TIME: tuple[str, Rule] = ("seconds", "zero or positive")
# The arguments of each of Grid's class methods.
EVENTS: dict[str, dict[str, tuple[str, Rule]]] = {
    "sag": {"voltage": ("per unit of E", "zero or positive"), "at": _TIME, "duration": _TIME},
    "phase_jump": {"degrees": ("degrees", "finite"), "at": _TIME},
    "frequency_ramp": {
        "hz_per_second": ("hertz per second", "finite"),
        "at": _TIME,
        "duration": _TIME,
    },
    "impedance_change": {
        "R": ("ohms", "finite"),
        "L": ("henries", "finite"),
        "at": _TIME,
        "duration": _TIME,
    },
}


def _all() -> Iterator[Field]:
    circuit = diffinv.Inverter.FIELDS | diffinv.LCLInverter.FIELDS | diffinv.LCLInverter.OPTIONAL
    for key, about in (circuit | FIGURES).items():
        yield Field(key, "inverter", key, *about)
        if key in (*circuit, "scr", "x_over_r") and key not in ("frequency", "i_max", "rating"):
            yield Field(f"plant_{key}", "plant", key, *about)

    yield Field("controller", "controller", "type", options=tuple(registry.CONTROLLERS))
    for key, about in PERCENTAGES.items():
        yield Field(key, "controller", key, *about)
    for name in registry.CONTROLLERS:
        for key, argument in registry.arguments(name).items():
            yield Field(key, "controller", key, argument.unit, argument.rule, argument.options)
    yield Field("base", "controller", "base", options=WORDS["base"])
    for name in registry.WRAPPERS:
        yield Field(name, name, "enabled", options=NO_YES)
        for key, argument in registry.arguments(name).items():
            yield Field(f"{name}_{key}", name, key, argument.unit, argument.rule, argument.options)

    yield Field("mode", "step", "mode", options=tuple(MODES))
    for name, about in OUTPUTS.items():
        per_unit = f"per unit of {'E' if name == 'v' else 'the rating'}"
        for ending, unit in (("", about[0]), ("_pu", per_unit)):
            for moment in ("before", "after"):
                key = f"{name}_{moment}{ending}"
                yield Field(key, "step", key, unit, about[1], repeats=moment == "after")
        unit = "1/V⁴" if name == "v" else f"1/{about[0]}²"
        yield Field(f"{name}_weight", "step", f"{name}_weight", unit, "positive")
    yield Field("step_at", "step", "at", *_TIME, repeats=True)
    # A column named "project" or "method" is far more likely to be the user's own.
    yield Field("project_setpoint", "step", "project", options=NO_YES)
    yield Field("projection_method", "step", "method", options=METHODS)
    yield Field("reproject", "step", "reproject", options=NO_YES)
    for key in BAND:
        yield Field(key, "step", key, "per unit of E", "zero or positive")

    for name, arguments in EVENTS.items():
        for key, about in arguments.items():
            yield Field(f"{name}_{key}", f"grid.{name}", key, *about, repeats=True)
    yield Field("sag_kind", "grid.sag", "kind", options=tuple(SAG_KINDS), repeats=True)
    yield Field("replay_recording", "grid.recording", "enabled", options=NO_YES)
    yield Field("recording_at", "grid.recording", "at", *_TIME)

    for key, unit in (("t_end", "seconds"), ("dt", "seconds"), ("rtol", "parts of one")):
        yield Field(key, "simulation", key, unit, "positive")


@functools.cache
def fields() -> dict[str, Field]:
    """By column. Controllers with a gain of one name share its column, in the first's unit."""
    found: dict[str, Field] = {}
    for field in _all():
        if (other := found.setdefault(field.column, field)) != field:
            found[field.column] = other._replace(rule="finite")
    return found


@functools.cache
def _by_key() -> dict[str, Field]:
    return {key_of(column): field for column, field in fields().items()}


def numbered(column: str, number: int) -> str:
    return column if number == 1 else f"{column}_{number}"


@functools.lru_cache(2**16)
def find(name: str) -> Field | None:
    """The field of a column, whatever the letter case and spacing of its name."""
    key = key_of(name)
    if key in _by_key():
        return _by_key()[key]
    found = re.fullmatch(r"(.*?)([1-9][0-9]{0,3})", key)
    if found and (field := _by_key().get(found[1])) and field.repeats:
        return field._replace(column=numbered(field.column, int(found[2])))
    return None


def twin(column: str) -> str | None:
    """The column that gives a setpoint in the other way: per unit, or in SI units."""
    found = re.fullmatch(r"([pqv]_(?:before|after))(_pu)?(_\d+)?", column)
    return found and f"{found[1]}{'' if found[2] else '_pu'}{found[3] or ''}"


def section(name: str) -> dict[str, Field]:
    return {field.key: field for field in fields().values() if field.section == name}


_SYNONYMS = {
    **dict.fromkeys(("yes", "y", "on", "1"), "true"),
    **dict.fromkeys(("no", "n", "off", "0"), "false"),
    **{key_of(title): name for name, title in registry.CONTROLLERS.items()},
}


def option_index(field: Field, word: str) -> int | None:
    """Which of a field's options a word is, whatever its letter case and spacing."""
    key = key_of(word.removesuffix(".0"))
    key = key_of(_SYNONYMS.get(key, key))
    keys = [key_of(option) for option in field.options]
    return keys.index(key) if key in keys else None
