"""From flags to inverters and scenarios."""

from __future__ import annotations

import argparse
import dataclasses
import logging
from typing import Any

import diffinv
from diffinv.cli.main import INVERTER_FLAGS, flag_of
from diffinv.files import registry
from diffinv.files.config import Config, fields, read_config
from diffinv.files.config.requirements import changes_of_flags
from diffinv.files.tables import Reading
from diffinv.model.circuit import MODES
from diffinv.model.plant import Plant
from diffinv.screening.cases import Builder
from diffinv.screening.circuits import make_inverter
from diffinv.screening.header import FORMS, LCL_SHEET
from diffinv.screening.source import Source
from diffinv.values import as_count, as_number


def inverter_of(arguments: argparse.Namespace) -> Plant:
    names = [name for flags in INVERTER_FLAGS.values() for name in flags]
    given = {name: v for name in names if (v := getattr(arguments, name)) is not None}
    form = max(FORMS, key=lambda name: len(given.keys() & FORMS[name].needs))
    needs, optional = FORMS[form].needs, [*FORMS[form].defaults, *FORMS[form].optional]
    if form == "data sheet":
        is_lcl = bool(given.keys() & LCL_SHEET)
        needs = (*needs, *LCL_SHEET * is_lcl)
        optional += ["x_over_r", *["damping_pu"] * is_lcl]
    extra = [flag_of(name) for name in given if name not in {*needs, *optional}]
    missing = [flag_of(name) for name in needs if name not in given]
    if extra or missing:
        fault = f"leave out {', '.join(extra)}" if extra else f"add {', '.join(missing)}"
        raise ValueError(f"The inverter is given by {', '.join(map(flag_of, needs))}; {fault}.")
    return make_inverter(form, given)


def outputs_given(arguments: argparse.Namespace, inverter: Plant) -> tuple[str, dict[str, float]]:
    """The mode, and the outputs given, with the voltage squared."""
    given = {}
    for name, about in fields.OUTPUTS.items():
        if (value := getattr(arguments, name)) is not None:
            value = as_number(flag_of(name), value, *about)
            given.update({"v2": value * value} if name == "v" else {name: value})
    if arguments.v_line is not None:
        if "v2" in given:
            raise ValueError("Give --v (line to neutral) or --v-line (line to line), not both.")
        given["v2"] = as_number("--v-line", arguments.v_line, "volts RMS, line to line") ** 2 / 3
    elif "v2" in given and 0.8 < arguments.v / (3**0.5 * inverter.E) < 1.2:
        logging.getLogger("diffinv").warning(
            f"--v is line to neutral, where the grid has {inverter.E:.4g} V. If {arguments.v:g} V "
            f"is line to line, write --v-line {arguments.v:g}."
        )
    modes = [arguments.mode] if arguments.mode else list(MODES)
    for mode in modes:
        if given.keys() <= set(MODES[mode]):
            return mode, {name: given[name] for name in MODES[mode] if name in given}
    wanted = "any two" if len(modes) > 1 else " and ".join(f"--{n[0]}" for n in MODES[modes[0]])
    raise ValueError(f"Of --p, --q and --v, the mode takes {wanted}; leave one out.")


def reading_of(arguments: argparse.Namespace) -> Reading:
    return Reading(arguments.encoding, arguments.decimal, arguments.sheet)


def source_of(arguments: argparse.Namespace, setpoints: bool = True) -> Source:
    """Without `setpoints`, the command makes its own, so the file need give none."""
    is_config = arguments.source.suffix.lower() == ".toml"
    if is_config and arguments.config:
        raise ValueError(
            f"--config gives defaults for a table, but {arguments.source} is a config."
        )
    path = arguments.source if is_config else arguments.config
    config = (Config() if path is None else read_config(path)).with_values(
        t_end=getattr(arguments, "t_end", None),
        dt=arguments.dt,
        rtol=arguments.rtol,
        project_setpoint=False if getattr(arguments, "raw", False) else None,
    )
    config = config.requiring(changes_of_flags(arguments.require))
    changes: dict[str, Any] = {}
    for name, least in (("seed", 0), ("samples", 1)):
        if (value := getattr(arguments, name)) is not None:
            if not is_config:
                raise ValueError(f"--{name} is for a config's ranges; a table draws nothing.")
            changes[name] = as_count(f"--{name}", value, least)
    reading = {key: x for key, x in reading_of(arguments)._asdict().items() if x is not None}
    if config.recording and is_config:
        changes["recording"] = config.recording | reading
    config = dataclasses.replace(config, **changes)
    controller = diffinv.load_gains(arguments.gains) if arguments.gains else None
    if not setpoints:
        config = _with_idle_setpoint(config, controller)
    if is_config:
        return Source.of_config(config, controller)
    return Source.of_file(arguments.source, config, reading_of(arguments), controller)


def _with_idle_setpoint(config: Config, controller: diffinv.Controller | None) -> Config:
    idle = {f"{name}_{when}": 1.0 for name in fields.OUTPUTS for when in ("before", "after")}
    kind = config.values.get("controller")
    modes = controller.modes if controller else registry.class_of(kind).modes if kind else ()
    return config.with_values(**idle, mode=modes[0] if modes else None, project_setpoint=True)


def input_files(arguments: argparse.Namespace, source: Source) -> list[Any]:
    return [*source.files, arguments.gains]


def faults_of(source: Source, builder: Builder) -> list[str]:
    """A table's bad rows, in order. A config has none: its first fault is an error."""
    faults = [why for _, why in sorted(builder.cells.faults.items())]
    if faults and source.path is None:
        column = faults[0].partition(", column ")[2].partition(":")[0]
        field = fields.find(column)
        key = f" (in a config, {field.key} in [{field.section}])" if field else ""
        raise ValueError(f"{source.table.name}, {faults[0].replace(', column ', ', ')}{key}.")
    return faults
