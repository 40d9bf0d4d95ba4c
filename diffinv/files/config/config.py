"""TOML configs. A config is one scenario, of which any value may be a range."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from diffinv.analysis.ride_through import ENVELOPES
from diffinv.controllers.base import Controller
from diffinv.files import registry
from diffinv.files.config import fields, ranges, requirements
from diffinv.files.config.fields import Field
from diffinv.files.config.ranges import Range
from diffinv.files.config.syntax import check_repeats, read_toml
from diffinv.files.gains import describe
from diffinv.files.recordings import files_of, read_recording
from diffinv.files.storage import PathLike, check_version, digest_of
from diffinv.files.tables import Reading
from diffinv.model.circuit import MODES
from diffinv.model.grid import Grid
from diffinv.values import as_count, as_number, choose, suggestion

VERSION = 1
CONTROLLER_SECTIONS = ("controller", *registry.WRAPPERS)
_SECTIONS = ("inverter", "plant", *CONTROLLER_SECTIONS, "step", "grid", "simulation")
_TOP = ("version", "seed", "samples", *_SECTIONS, "requirements", "tune", "ride_through")
_RECORDING = (
    "start",
    "stop",
    "nominal_voltage",
    "nominal_frequency",
    "voltage_columns",
    "frequency_column",
    *Reading._fields,
)
_TUNE = ("bounds", "peak_limit", "per_inverter", "risk", "stability_margin", "max_iterations")


@dataclass(frozen=True)
class Config:
    """`values` are by column: a float, a word or a `Range`."""

    path: Path | None = None
    values: dict[str, Any] = field(default_factory=dict)
    seed: int = 0
    samples: int = 1
    recording: dict[str, Any] = field(default_factory=dict)  # the arguments of read_recording
    tune: dict[str, Any] = field(default_factory=dict)
    ride_through: dict[str, Any] = field(default_factory=dict)
    requirements: dict[str, Any] = field(default_factory=dict)  # where they are not the usual
    written: frozenset[str] = frozenset()  # the columns that the file itself gives

    def __post_init__(self) -> None:
        if (total := ranges.count(self.ranges, self.samples)) > ranges.MOST_SCENARIOS:
            raise ValueError(
                f"sweeps and samples must give at most {ranges.MOST_SCENARIOS:,} scenarios; got "
                f"{total:,}. Take fewer points, or draw with uniform instead."
            )

    @functools.cached_property
    def ranges(self) -> dict[str, Range]:
        return {column: v for column, v in self.values.items() if isinstance(v, Range)}

    @property
    def files(self) -> list[Path]:
        """The config itself, and what it refers to."""
        recorded = files_of(self.recording["path"]) if self.recording else []
        return [*filter(None, [self.path]), *recorded]

    def with_values(self, **values: Any) -> Config:
        """With those of the values that are not None in place of its own."""
        given = {
            column: _constant(column, fields.fields()[column], value)
            for column, value in values.items()
            if value is not None
        }
        kept = {column: x for column, x in self.values.items() if fields.twin(column) not in given}
        return dataclasses.replace(self, values=kept | given)

    def requiring(self, changes: dict[str, Any]) -> Config:
        return dataclasses.replace(self, requirements=self.requirements | changes)

    def with_controller(self, controller: Controller) -> Config:
        values = {c: v for c, v in self.values.items() if not describes_controller(c)}
        # A sweep of the old gains still multiplies the scenarios that the new ones were made for.
        if any(v.points > 1 for c, v in self.ranges.items() if c not in values):
            raise ValueError(f"{self.path} sweeps the controller, so --gains cannot replace it.")
        for column, value in columns_of(controller).items():
            values[column] = Range("each", tuple(np.ravel(value))) if np.ndim(value) else value
        return dataclasses.replace(self, values=values)

    def read_recording(self) -> Grid | None:
        return read_recording(**self.recording) if self.recording else None

    def record(self) -> dict[str, Any]:
        """All that decides the scenarios, as JSON can hold it."""
        values = {
            c: {v.kind: v.values} if isinstance(v, Range) else v for c, v in self.values.items()
        }
        record = {"values": values, "seed": self.seed, "samples": self.samples}
        record["requirements"] = self.requirements
        if self.recording:
            digests = [digest_of(path) for path in self.files[1:]]
            options = {key: str(value) for key, value in self.recording.items() if key != "path"}
            record["recording"] = options | {"sha256": digests}
        return record


def describes_controller(column: str) -> bool:
    found = fields.find(column)
    return found is not None and found.section in CONTROLLER_SECTIONS


def columns_of(controller: Controller) -> dict[str, Any]:
    """The cells that describe a controller."""
    columns: dict[str, Any] = {}
    entry, wrappers = describe(controller), []
    while "inner" in entry:
        wrappers.append(name := entry["type"])
        columns |= {name: "true"} | {f"{name}_{key}": v for key, v in entry["gains"].items()}
        entry = entry["inner"]
    if wrappers[::-1] != [name for name in registry.WRAPPERS if name in wrappers]:
        raise ValueError(f"Files nest wrappers as {list(registry.WRAPPERS)}, from the inside out.")
    columns |= {"controller": entry["type"], **entry["gains"]}
    return {c: registry.NO_YES[x] if isinstance(x, bool) else x for c, x in columns.items()}


def read_config(path: PathLike) -> Config:
    path = Path(path)
    document = read_toml(path)
    check_version(path, _whole(document.get("version")), VERSION)
    try:
        return _parsed(path, document)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _check_keys(place: str, table: Any, known: Iterable[str]) -> dict[str, Any]:
    known = list(known)
    if not isinstance(table, dict):
        raise ValueError(f"{place} must be a table, as in [{place}]; got {table!r:.60}.")
    for key in table:
        if key not in known:
            homes = [f.section for f in fields.fields().values() if f.key == key]
            homes += ["tune"] * (key in _TUNE) + ["requirements"] * (key in requirements.KEYS)
            moved = f" It belongs in [{homes[0]}]." if homes and homes[0] != place else ""
            moved = " It belongs above the first section." if key in _TOP[:3] else moved
            hint = moved or suggestion(key, known) or f" The keys are {', '.join(known)}."
            raise ValueError(f"unknown key {key!r}{f' in [{place}]' if place else ''}.{hint}")
    return table


def _parsed(path: Path, document: dict[str, Any]) -> Config:
    _check_keys("", document, _TOP)
    values: dict[str, Any] = {}

    def take(place: str, table: Any, known: dict[str, Field], number: int = 1, *extra: str) -> None:
        for key, value in _check_keys(place, table, [*known, *extra]).items():
            if key in known:
                column = fields.numbered(known[key].column, number)
                values[column] = _value(f"{place}.{key}", known[key], value)

    _part_band(document.get("step"))
    for name in _SECTIONS:
        if name in document and name != "grid":
            take(name, document[name], fields.section(name), 1, *["then"] * (name == "step"))
            if name in registry.WRAPPERS:
                values.setdefault(name, "true")
    steps = fields.section("step")
    later = {key.replace("_after", ""): about for key, about in steps.items() if about.repeats}
    for number, table in enumerate(_listed(document.get("step", {}).get("then", [])), 2):
        take("step.then", table, later, number)
    grid = _check_keys("grid", document.get("grid", {}), [*fields.EVENTS, "recording"])
    for name in fields.EVENTS:
        for number, table in enumerate(_listed(grid.get(name, [])), 1):
            take(f"grid.{name}", table, fields.section(f"grid.{name}"), number)
    recording = {}
    if "recording" in grid:
        place, table = "grid.recording", grid["recording"]
        take(place, table, fields.section(place), 1, "path", *_RECORDING)
        if not isinstance(table.get("path"), str):
            raise ValueError(f'[{place}] needs the file, as in path = "event.csv".')
        recording = {key: table[key] for key in _RECORDING if key in table}
        recording["path"] = path.parent / table["path"]
        values.setdefault("replay_recording", "true")
    _check_unused(values)
    return Config(
        path,
        values,
        as_count("seed", _whole(document.get("seed", 0)), 0),
        as_count("samples", _whole(document.get("samples", 1))),
        recording,
        _tune(_check_keys("tune", document.get("tune", {}), _TUNE)),
        _ride_through(document.get("ride_through", {})),
        requirements.changes_of(
            _check_keys("requirements", document.get("requirements", {}), requirements.KEYS)
        ),
        frozenset(values),
    )


def _part_band(step: Any) -> None:
    """A column holds one number, so the pair voltage_band_pu stands for two keys."""
    if isinstance(step, dict) and (band := step.pop("voltage_band_pu", None)) is not None:
        if not isinstance(band, list) or len(band) != 2 or step.keys() & fields.BAND:
            raise ValueError(
                f"step.voltage_band_pu must be [low, high], in place of {' and '.join(fields.BAND)}"
                f"; got {band!r:.60}."
            )
        step.update(zip(fields.BAND, band, strict=True))


def _listed(tables: Any) -> list[Any]:
    listed = tables if isinstance(tables, list) else [tables]
    check_repeats(len(listed))
    return listed


def _constant(place: str, about: Field, value: Any) -> Any:
    if about.is_number:
        if isinstance(value, bool) or not isinstance(value, int | float):
            hint = " For several values, write { sweep = [...] }." * isinstance(value, list)
            hint += " Remove the quotation marks and any unit." * isinstance(value, str)
            raise ValueError(f"{place} must be a number, in {about.unit}; got {value!r:.60}.{hint}")
        return as_number(
            place,
            min(max(value, -1e308), 1e308) if type(value) is int else value,
            about.unit,
            about.rule,
        )
    index = fields.option_index(about, str(value))
    return choose(place, value, about.options) if index is None else about.options[index]


def _value(place: str, about: Field, value: Any) -> Any:
    if not isinstance(value, dict):
        return _constant(place, about, value)
    kinds = ranges.DRAWS + ranges.SWEEPS if about.is_number else ("sweep",)
    if len(_check_keys(place, value, kinds)) != 1:
        raise ValueError(f"{place} must be one range, as in {{ uniform = [1, 2] }}; got {value}.")
    ((kind, given),) = value.items()
    place = f"{place}.{kind}"
    form = {"sweep": "[first, second, ...]", "normal": "[mean, standard deviation]"}.get(
        kind, "[low, high]" if kind in ranges.DRAWS else "[first, last, count]"
    )
    fits = isinstance(given, list) and (
        given if kind == "sweep" else len(given) == form.count(",") + 1
    )
    if not fits:
        raise ValueError(f"{place} must be {form}; got {given!r:.60}.")
    if kind == "sweep":
        return Range(kind, tuple(_constant(place, about, item) for item in given))
    about = about._replace(rule="positive") if kind.startswith("log") else about
    second = about._replace(rule="zero or positive") if kind == "normal" else about
    ends = _constant(place, about, given[0]), _constant(place, second, given[1])
    if kind in ("uniform", "log_uniform") and ends[0] > ends[1]:
        raise ValueError(f"{place} must be {form}; got {given}.")
    return Range(kind, (*ends, *(as_count(f"The count of {place}", _whole(n)) for n in given[2:])))


def _check_unused(values: dict[str, Any]) -> None:
    """A gain or an output that the config's own controller or mode lacks is a mistake."""
    kind, mode = values.get("controller"), values.get("mode")
    for column in values:
        about = fields.find(column)
        assert about is not None
        if about.section == "controller" and about.is_number and isinstance(kind, str):
            own = [*registry.arguments(kind), *percentages(kind)]
            if column not in own:
                raise ValueError(f"{kind} has no {column}; its keys are {', '.join(own)}.")
        if about.section == "step" and about.key[1] == "_" and isinstance(mode, str):
            own = [name[0] for name in MODES[mode]]
            if column[0] not in own:
                raise ValueError(f"mode {mode} sets {' and '.join(own)}; remove step.{about.key}.")


def percentages(kind: str) -> dict[str, str]:
    """The percentages that can stand for gains of a controller, each with its gain."""
    stands_for = {"frequency_droop": ("m_p", "k_omega"), "voltage_droop": ("m_q", "k_q")}
    if not hasattr(registry.class_of(kind), "from_percent"):
        return {}
    own = registry.arguments(kind)
    return {key: gain for key, gains in stands_for.items() for gain in gains if gain in own}


def _tune(table: dict[str, Any]) -> dict[str, Any]:
    options = {key: _whole(v) if key == "max_iterations" else v for key, v in table.items()}
    if not isinstance(options.get("per_inverter", False), bool):
        raise ValueError(f"tune.per_inverter must be true or false; got {table['per_inverter']!r}.")
    if "bounds" in table:
        gains = [c for c, f in fields.fields().items() if describes_controller(c) and f.is_number]
        gains = [column for column in gains if column not in fields.PERCENTAGES]
        options["bounds"] = {}
        for column, pair in _check_keys("tune.bounds", table["bounds"], gains).items():
            place, about = (
                f"tune.bounds.{column}",
                fields.fields()[column]._replace(rule="positive"),
            )
            if not isinstance(pair, list) or len(pair) != 2:
                raise ValueError(f"{place} must be [low, high]; got {pair!r:.60}.")
            options["bounds"][column] = tuple(_constant(place, about, end) for end in pair)
    return options


def _ride_through(table: Any) -> dict[str, Any]:
    options = dict(_check_keys("ride_through", table, ["category", "recovery_limit"]))
    if "category" in options:
        category = str(options["category"]).upper()
        options["category"] = choose("ride_through.category", category, ENVELOPES)
    if "recovery_limit" in options:
        as_number("ride_through.recovery_limit", options["recovery_limit"], "seconds")
    return options
