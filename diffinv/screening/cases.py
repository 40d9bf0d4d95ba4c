"""From rows of a table to the arguments of `simulate`."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch

import diffinv
from diffinv.controllers.base import Controller
from diffinv.files import registry
from diffinv.files.config import fields, percentages
from diffinv.files.config.fields import numbered
from diffinv.model.circuit import MODES, GridState
from diffinv.model.grid import Grid
from diffinv.model.inverter import Inverter
from diffinv.model.lcl import LCLInverter
from diffinv.model.plant import Plant
from diffinv.model.setpoints import Schedule, Step
from diffinv.screening.cells import Array, Cells, Rows, Split
from diffinv.screening.header import FORMS
from diffinv.simulation.requirements import as_requirements
from diffinv.simulation.settings import FIXED_REACH, MOST_STEPS
from diffinv.values import Batch

_T = TypeVar("_T")


@dataclass(frozen=True, eq=False)
class Case:
    """Rows that one call can simulate. The batch shape is that of `index`."""

    index: Array
    inverter: Plant
    controller: Controller
    step: Step | Schedule
    options: dict[str, Any]  # t_end, dt, rtol, grid, plant and requirements
    label: str

    @property
    def target(self) -> Any:
        """What is asked for in the end."""
        return self.step.after if isinstance(self.step, Step) else self.step.setpoints[-1]

    @property
    def stride_to_plot(self) -> int:
        return max(1, round(self.options["t_end"] / self.options["dt"] / 2000))

    def simulate(self, save_every: int | None = None) -> diffinv.Trajectory:
        with torch.no_grad():
            return diffinv.simulate(
                self.inverter, self.controller, self.step, save_every=save_every, **self.options
            )


@dataclass(frozen=True)
class Builder:
    cells: Cells
    recording: Grid | None
    device: torch.device
    requirements: dict[str, Any]  # where they are not the usual ones
    most_segments: float = 2**21  # pieces of the inputs, in all the rows simulated at once

    def each(self, work: Callable[[Case], _T], index: Array | None = None) -> Iterator[_T]:
        """Do `work` on all sound rows. Those that it refuses end up in the cells' faults."""
        pending = Split([self.cells.sound() if index is None else index]).parts
        while pending:
            index = pending.pop()
            try:
                with np.errstate(all="ignore"):
                    case = self.case(index)
                yield work(case)
            except Split as split:
                pending += reversed(split.parts)
            except ValueError as error:
                # A check that only the library knows: halve until the row at fault is alone.
                if len(index) > 1:
                    pending += reversed(np.array_split(index, 2))
                else:
                    self._blame(int(index[0]), str(error))

    def _blame(self, row: int, message: str) -> None:
        message = re.sub(r" at batch index \d+", "", message).removesuffix(".")
        subject = re.split(r"[\s.]", message, maxsplit=1)[0]
        given = [column for column, cells in self.cells.own.items() if cells.given[row]]
        named = sorted((c for c in given if f"_{c}".endswith(f"_{subject}")), key=len)
        if named:
            self.cells.blame(row, named[0], message)
        else:
            self.cells.faults[row] = f"{self.cells.where(row)}: {message}"

    def case(self, index: Array) -> Case:
        rows = Rows(self.cells, index)
        kind = rows.word("controller")
        mode = _mode(rows, kind)
        inverter = _inverter(rows)
        plant = _plant(rows, inverter)
        controller, names = _controller(rows, kind, inverter)
        step = _setpoints(rows, mode)
        grid = _grid(rows, self.recording)
        options = _stepping(rows)
        _check_circuit(rows, plant or inverter, grid, options)
        pieces = sum(len(e.timing if e.samples is None else e.samples) for e in grid.events)
        if len(index) > 1 and pieces * len(index) > self.most_segments:
            raise Split(np.array_split(index, 2))

        def placed(name: str, value: Any) -> Any:
            if name != "E":
                return value
            return torch.tensor(np.broadcast_to(value, index.shape), device=self.device)

        asked = dataclasses.replace(as_requirements(None, controller), **self.requirements)
        options |= {"grid": grid, "plant": plant, "requirements": asked}
        label = f"{' in '.join(names)}, {mode}"
        return Case(index, inverter.map(placed), controller, step, options, label)


def _mode(rows: Rows, kind: str) -> str:
    modes = registry.class_of(kind).modes
    mode = rows.word("mode", modes[0] if len(modes) == 1 else None)
    if mode not in modes:
        rows.refuse_all(
            "mode", f"must be {' or '.join(modes)} for the controller {kind}; got {mode}"
        )
    return mode


def _inverter(rows: Rows) -> Plant:
    for own in (True, False):
        if forms := [
            name for name, (selectors, _) in FORMS.items() if rows.has(*selectors, own=own)
        ]:
            break
    if len(forms) > 1:
        first, second = (FORMS[name][0] for name in forms[:2])
        rows.refuse_all(second[0], f"give {', '.join(first)} or {', '.join(second)}, not both")
    form = forms[0] if forms else "RL"
    values = {column: rows.number(column) for column in FORMS[form][1]}
    values["frequency"] = rows.number("frequency", 60.0)
    if form == "data sheet":
        values["current_limit_pu"] = rows.number("current_limit_pu", 1.0)
    return make_inverter(form, values)


def make_inverter(form: str, values: dict[str, Any]) -> Plant:
    if form == "data sheet":
        return Inverter.from_datasheet(**values)
    return (LCLInverter if form == "LCL" else Inverter)(**values)


def _plant(rows: Rows, inverter: Plant) -> Plant | None:
    columns = {key: field.column for key, field in fields.section("plant").items()}
    if not rows.has(*columns.values()):
        return None
    is_lcl = rows.has(*(columns[key] for key in (*FORMS["LCL"][0], "C")))
    kind: Any = LCLInverter if is_lcl else type(inverter)
    for key in columns.keys() - kind.FIELDS:
        rows.refuse(rows.given(columns[key]), columns[key], f"an {kind.__name__} has no {key}")
    believed = inverter.values()
    return kind(  # type: ignore[no-any-return]
        **{
            key: rows.number(columns[key], believed.get(key)) if key in columns else believed[key]
            for key in kind.FIELDS
        }
    )


def _arguments(rows: Rows, name: str, prefix: str = "") -> dict[str, Any]:
    values = {}
    for key, argument in registry.arguments(name).items():
        if argument.default is not None or rows.has(prefix + key):
            value = rows.number(prefix + key, argument.default, argument.rule)
            values[key] = value if argument.is_gain else argument.taken(rows.same(value))
    return values


def _controller(rows: Rows, kind: str, inverter: Plant) -> tuple[Controller, list[str]]:
    make, gains = registry.class_of(kind), _arguments(rows, kind)
    for percent, gain in percentages(kind).items():
        # Of a gain and its percentage, the row's own outranks the config's.
        own = rows.has(percent) and rows.has(percent, gain, own=True)
        if rows.has(percent, own=own):
            rows.refuse(rows.given(gain, own), percent, f"give it or {gain}, not both")
            made = make.from_percent(inverter, **{percent: rows.number(percent)})
            gains[gain] = getattr(made, gain).detach().numpy()
    controller, names = make(**gains), [kind]
    for name in registry.WRAPPERS:
        columns = [f"{name}_{key}" for key in registry.arguments(name)]
        if rows.flag(name, False) if rows.has(name) else rows.has(*columns):
            controller = registry.class_of(name)(controller, **_arguments(rows, name, f"{name}_"))
            names.append(name)
    return controller, names


def _numbers_in_use(rows: Rows, columns: list[str]) -> list[int]:
    """The numbers, from 1, under which the rows give any of these columns."""
    known = [*rows.cells.columns, *rows.cells.defaults]
    found = {
        int(m[2] or 1)
        for c in known
        if (m := re.fullmatch(rf"({'|'.join(columns)})(?:_(\d+))?", c))
    }
    return [n for n in sorted(found) if rows.has(*(numbered(column, n) for column in columns))]


def _setpoints(rows: Rows, mode: str) -> Step | Schedule:
    names = [output[0] for output in MODES[mode]]

    def setpoint(moment: str, number: int = 1) -> tuple[Any, ...]:
        values = []
        for name in names:
            value = rows.number(column := numbered(f"{name}_{moment}", number))
            values.append(np.square(value)[()] if name == "v" else value)
            rows.refuse(np.isinf(values[-1]), column, "is too large to square")
        return tuple(values)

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
    setpoints, times = [setpoint("before"), setpoint("after")], [rows.number("step_at", 0.0)]
    for number in _numbers_in_use(rows, ["step_at", *(f"{name}_after" for name in names)]):
        if number > 1:
            times.append(rows.number(column := numbered("step_at", number)))
            rows.refuse(times[-1] < times[-2], column, "must not be earlier than the step before")
            setpoints.append(setpoint("after", number))
    if len(times) > 1:
        return Schedule(mode, setpoints, times, **options)
    return Step(mode, setpoints[0], setpoints[1], times[0], **options)


def _grid(rows: Rows, recording: Grid | None) -> Grid:
    grid = Grid()
    for name, arguments in fields.EVENTS.items():
        sizes = [f"{name}_{key}" for key in arguments if key not in ("at", "duration")]
        for number in _numbers_in_use(rows, sizes):
            values = {}
            for key in arguments:
                column = numbered(f"{name}_{key}", number)
                if key == "duration":
                    values[key] = rows.optional(column)
                else:
                    values[key] = rows.number(column, 0.0 if key in ("R", "L") else None)
                if key == "voltage":
                    rows.refuse(values[key] > 10, column, "is per unit of E, not in volts")
            grid += getattr(Grid, name)(**values)
    if rows.flag("replay_recording", False):
        if recording is None:
            rows.refuse_all("replay_recording", "needs a [grid.recording] in the config")
        timing = {"at": rows.number("recording_at", 0.0)}
        grid += Grid((dataclasses.replace(recording.events[0], timing=timing),))
    return grid


def _stepping(rows: Rows) -> dict[str, Any]:
    t_end, dt = (rows.same(rows.number(*given)) for given in (("t_end", 1.0), ("dt", 1e-4)))
    if t_end / dt > MOST_STEPS:
        rows.refuse_all("t_end", too_many_steps(t_end, dt))
    rtol = rows.same(rows.number("rtol")) if rows.has("rtol") else None
    return {"t_end": t_end, "dt": dt, "rtol": rtol}


def too_many_steps(t_end: float, dt: float) -> str:
    return (
        f"t_end/dt must be at most {MOST_STEPS:,} steps; got {t_end / dt:.3g}. "
        "Raise dt, and set rtol for error control"
    )


def _check_circuit(rows: Rows, plant: Plant, grid: Grid, options: dict[str, Any]) -> None:
    """What `simulate` would refuse for the whole batch, row by row."""
    batch = Batch(rows.index.shape, torch.float64, torch.device("cpu"))
    plant = plant.as_tensors(batch)
    if len(changes := [e.sizes for e in grid.events if e.name == "impedance_change"]) == 1:
        added = GridState(R=batch.tensor(changes[0]["R"]), L=batch.tensor(changes[0]["L"]))
        R, L = (total.numpy() for total in added.in_series(*plant.grid_side()))
        rows.refuse(R < 0, "impedance_change_R", "takes away more than there is")
        rows.refuse(L <= 0, "impedance_change_L", "takes away all that there is")
    if options["rtol"] is None:
        longest = (FIXED_REACH / plant.fastest_rate()).expand(batch.shape).numpy()
        if not (too_long := ~(longest >= min(options["dt"], options["t_end"]))).any():
            return
        suspects = (c for c in ("plant_L", "plant_C", "L", "x_pu") if rows.has(c))
        rows.refuse(
            too_long,
            next(suspects, "C"),
            lambda i: (
                f"the circuit needs dt ≤ {longest[i]:.2g} s, and dt is {options['dt']:g} s; "
                "check the unit, shorten dt or set rtol"
            ),
        )
