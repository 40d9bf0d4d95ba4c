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
from diffinv.files.config import fields
from diffinv.files.config.fields import numbered
from diffinv.model.grid import MOST_VOLTAGE, Event, Grid
from diffinv.model.plant import Plant
from diffinv.model.setpoints import Schedule, Step
from diffinv.screening.cells import Array, Cells, Rows, Split
from diffinv.screening.circuits import check_circuit, inverter_of, plant_of
from diffinv.screening.controls import controller_of, mode_of, setpoints_of
from diffinv.simulation.requirements import as_requirements
from diffinv.simulation.settings import MOST_STEPS

_T = TypeVar("_T")
NEVER = 1e6  # seconds; the time of an event that only stands in for one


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
        is_whole = index is None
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
        if is_whole:
            self.cells.remark_on_unread_keys()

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
        mode = mode_of(rows, kind)
        inverter = inverter_of(rows)
        plant = plant_of(rows, inverter)
        controller, names = controller_of(rows, kind, inverter)
        step = setpoints_of(rows, mode, inverter)
        grid = _grid(rows, self.recording)
        options = _stepping(rows, grid)
        check_circuit(rows, plant or inverter, grid, options)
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
        rows.remark_on_unread(label)
        return Case(index, inverter.map(placed), controller, step, options, label)


def _grid(rows: Rows, recording: Grid | None) -> Grid:
    events: list[Event] = []
    replays = rows.flag("replay_recording", False)
    for name, arguments in fields.EVENTS.items():
        sizes = [f"{name}_{key}" for key in arguments if key not in ("at", "duration")]
        for number in rows.numbers_in_use(sizes):
            values = {}
            for key in arguments:
                column = numbered(f"{name}_{key}", number)
                if key == "duration":
                    values[key] = rows.optional(column)
                elif key == "at":
                    values[key] = rows.time(column)
                else:
                    values[key] = rows.number(column, 0.0 if key in ("R", "L") else None)
                if key == "voltage":
                    rows.refuse(
                        values[key] >= MOST_VOLTAGE, column, "is per unit of E, not in volts"
                    )
                    # Not every kind can lie on top of a recording.
                    read = rows.word if replays else rows.words
                    values["kind"] = read(numbered("sag_kind", number), "A")
            events += getattr(Grid, name)(**values).events
    if replays:
        if recording is None:
            rows.refuse_all("replay_recording", "needs a [grid.recording] in the config")
        timing = {"at": rows.time("recording_at", 0.0)}
        events.append(dataclasses.replace(recording.events[0], timing=timing))
    return Grid(tuple(events))


def _stepping(rows: Rows, grid: Grid) -> dict[str, Any]:
    replayed = (e.timing["at"] + e.samples[-1] for e in grid.events if e.samples is not None)
    until: Any = next(replayed, 0.0)
    # In whole seconds, rows with times of their own can still be simulated together.
    whole = np.ceil(until) if "recording_at" in rows.cells.own else until
    t_end = float(rows.same(rows.number("t_end", np.maximum(1.0, whole))))
    dt = rows.same(rows.number("dt", 1e-4))
    if t_end / dt > MOST_STEPS:
        rows.refuse_all("t_end", too_many_steps(t_end, dt))
    rtol = rows.same(rows.number("rtol")) if rows.has("rtol") else None
    rows.remark(t_end < 0.999 * until, "t_end", "ends the run before the end of the recording")
    for column, times in rows.times.items():
        late = (times >= t_end) & (times != NEVER)
        rows.remark(late, column, f"has no effect, since t_end ends the run at {t_end:g} s")
    return {"t_end": t_end, "dt": dt, "rtol": rtol}


def too_many_steps(t_end: float, dt: float) -> str:
    return (
        f"t_end/dt must be at most {MOST_STEPS:,} steps; got {t_end / dt:.3g}. "
        "Raise dt, and set rtol for error control"
    )
