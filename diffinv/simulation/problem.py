"""Check a simulation's inputs, and flatten them into what an engine takes."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from diffinv.controllers.base import Controller, attributes, check_controller, is_gain
from diffinv.controllers.firmware import is_firmware
from diffinv.controllers.prepared import prepared
from diffinv.model.circuit import GridState
from diffinv.model.grid import Grid
from diffinv.model.plant import Plant, plant_values
from diffinv.model.setpoints import Commands, Setpoints
from diffinv.projection.band import warn_of
from diffinv.simulation import gauges
from diffinv.simulation.cost import Cost, RunningCost
from diffinv.simulation.loop import GRID_CURRENT, TERMINAL_VOLTAGE, Loop
from diffinv.simulation.requirements import DEFAULT, Requirements, as_requirements
from diffinv.simulation.segment import Segment
from diffinv.simulation.settings import FIXED_REACH, MOST_STEPS, Settings
from diffinv.simulation.state import check_names, start_values
from diffinv.simulation.ticks import Ticks, ticks_of
from diffinv.simulation.timeline import build_timeline
from diffinv.simulation.times import Array
from diffinv.simulation.weights import mark_weights
from diffinv.values import Batch, Value, anywhere, as_number, check, first_offender

_T = TypeVar("_T")


@dataclass(frozen=True, eq=False)
class Problem:
    """Every tensor that a run reads is in `tensors`, with the scenarios along its last dimension.

    "inverter.*", "plant.*", "controller.*" and "state.*" have shape (B,) or (). "segment.*" and
    "fraction" are the timeline's tables. The names in `weights` are a network's, and keep their
    own shapes.
    """

    loop: Loop
    tensors: dict[str, Tensor]
    weights: frozenset[str]
    whole: Array
    last_command: Tensor
    batch: Batch
    settings: Settings
    requirements: Requirements = DEFAULT
    doubts: tuple[Tensor, ...] = ()  # whether a setpoint is on the fold, and off its voltage

    @property
    def ticks(self) -> Ticks | None:
        period, settings = self.loop.controller.period, self.settings
        return None if period is None else ticks_of(float(period), settings.dt, settings.t_start)

    def warn(self, setpoints: Setpoints) -> None:
        if self.doubts:
            on_fold, off_voltage = self.doubts
            warn_of(on_fold, off_voltage, setpoints.voltage_band_pu is not None)

    def group(self, prefix: str) -> dict[str, Tensor]:
        return group(self.tensors, prefix)

    def with_tensors(self, tensors: Mapping[str, Tensor]) -> Problem:
        return dataclasses.replace(self, tensors=self.tensors | dict(tensors))

    def equations(self) -> Loop:
        """The loop on this problem's tensors, each gain with one value for each scenario."""
        size = self.batch.size
        return self.loop.bound(
            {
                name: x if name in self.weights or x.dim() else x.expand(size)
                for name, x in self.tensors.items()
                if not name.startswith(("segment", "state", "fraction"))
            }
        )

    def segment(self, index: int | Tensor) -> Segment:
        """The inputs in one segment, or in one for each scenario."""
        size, tables = self.batch.size, self.group("segment")
        if isinstance(index, int):
            return Segment(**{name: table[index].expand(size) for name, table in tables.items()})
        return Segment(
            **{k: t.expand(-1, size).gather(0, index[None])[0] for k, t in tables.items()}
        )

    def subset(self, chosen: Tensor) -> Problem:
        """The scenarios with these indices."""

        def part(x: Any, index: Any) -> Any:
            return x[..., index] if x.shape[-1:] == (self.batch.size,) else x

        return dataclasses.replace(
            self,
            tensors={
                k: x if k in self.weights else part(x, chosen) for k, x in self.tensors.items()
            },
            whole=part(self.whole, chosen.cpu().numpy()),
            last_command=part(self.last_command, chosen),
            batch=dataclasses.replace(self.batch, shape=(len(chosen),)),
        )


def group(tensors: Mapping[str, _T], prefix: str) -> dict[str, _T]:
    prefix += "."
    return {k.removeprefix(prefix): x for k, x in tensors.items() if k.startswith(prefix)}


def set_up(
    inverter: Plant,
    controller: Controller,
    setpoints: Setpoints,
    grid: Grid | None,
    plant: Plant | None,
    settings: Settings,
    *,
    start: Mapping[str, Value] | None = None,
    cost: Cost | None = None,
    save_states: bool = False,
    requirements: Requirements | None = None,
    smooth_margins: bool = False,
    commands: Commands | None = None,
) -> Problem:
    check_parts(controller, setpoints, grid)
    grid = grid or Grid()
    commands = commands or setpoints.commands()
    circuits = plant_values(inverter) | ({} if plant is None else plant_values(plant, "plant"))
    controller = prepared(controller.for_inverter(inverter))
    running = None if cost is None else cost if isinstance(cost, RunningCost) else RunningCost(cost)
    running = running and prepared(running, "cost")
    mark_weights(Loop(controller, inverter, inverter, setpoints.mode, running))
    supplied, own, weights = _module_tensors({"controller": controller, "cost": running})
    given = {} if start is None else start_values(start)
    batch = Batch.of(
        circuits
        | commands.values()
        | grid.sizes()
        | supplied
        | {f"start[{name!r}]": value for name, value in given.items()}
        | _tensors(commands.times | grid.timing()),
        silent=own | commands.times | grid.timing(),
    )
    settings.check_precision(batch.dtype)
    tensors = {name: batch.flat(value) for name, value in (circuits | supplied | own).items()}
    tensors |= {name: batch.tensor(value) for name, value in weights.items()}
    believed = inverter.map(lambda name, _: tensors[f"inverter.{name}"])
    actual = believed if plant is None else plant.map(lambda name, _: tensors[f"plant.{name}"])
    if plant is not None:
        _check_plant(believed, actual, batch)

    _check_period(controller.period, settings)
    timeline = build_timeline(believed, setpoints, commands, grid, settings, batch)
    if "R" in timeline.fields:
        _check_impedance(actual, timeline.fields, batch)
    asked, tables = as_requirements(requirements, controller), timeline.fields
    if requirements is not None or smooth_margins:
        tables = tables | gauges.tables(asked, tables, settings, smooth_margins)
    tensors |= {f"segment.{name}": table for name, table in tables.items()}
    tensors["fraction"] = timeline.fraction
    loop = Loop(controller, believed, actual, setpoints.mode, running)
    problem = Problem(
        loop,
        tensors,
        frozenset(weights),
        timeline.whole,
        timeline.last_command,
        batch,
        settings,
        asked,
        timeline.doubts,
    )
    started, state = problem.equations().started(problem.segment(0))
    if "exists" in timeline.fields:  # with nowhere to rest, the scenario fails at once
        state[0] = torch.where(timeline.fields["exists"][0] > 0, state[0], torch.nan)
    if start is not None:
        check_names(start, names := started.names)
        for name, value in given.items():
            state[names.index(name)] = batch.flat(value).expand(batch.size)
    tensors |= {f"state.{i}": x for i, x in enumerate(state)}
    moves = actual.L_grid is not None or not timeline.fields.keys().isdisjoint(
        ["magnitude", "angle"]
    )
    kept = started.names if save_states else GRID_CURRENT * (started.plant_size > 2)
    loop = dataclasses.replace(
        loop,
        plant_size=started.plant_size,
        form=started.form,
        costs=started.costs,
        gauges=started.gauges,
        extras=(*TERMINAL_VOLTAGE * moves, *kept),
    )
    return dataclasses.replace(problem, loop=loop)


def _check_period(period: Any, settings: Settings) -> None:
    if period is not None and settings.span / as_number("period", period, "seconds") > MOST_STEPS:
        raise ValueError(
            f"A run can have at most {MOST_STEPS:.0e} periods; got {settings.span / period:.3g}. "
            "The period is in seconds."
        )


def _tensors(values: Mapping[str, Value]) -> dict[str, Value]:
    return {name: value for name, value in values.items() if isinstance(value, Tensor)}


def check_parts(controller: Any, setpoints: Any, grid: Any) -> None:
    check_controller(controller)
    if not isinstance(setpoints, Setpoints):
        raise ValueError(f"step must be a diffinv.Step or Schedule; got {setpoints!r:.60}.")
    if not isinstance(grid, Grid | None):
        raise ValueError(f"grid must be a diffinv.Grid; got {grid!r:.60}. Combine events with +.")
    if setpoints.mode not in controller.modes:
        raise ValueError(
            f"{type(controller).__name__} tracks mode {' or '.join(controller.modes)}; got a "
            f"step in mode {setpoints.mode}. Change the mode, or use VoltageFeedback, which "
            "tracks any."
        )
    if setpoints.reproject and is_firmware(controller):
        raise ValueError(
            "reproject=True reads the true grid, which Firmware cannot know. Leave it out, and "
            "let a CurrentLimiter hold the current."
        )


def _module_tensors(modules: Mapping[str, Controller | None]) -> tuple[dict[str, Value], ...]:
    """Gains that were given as tensors, gains that were made from numbers, and shared weights."""
    supplied: dict[str, Value] = {}
    own: dict[str, Value] = {}
    weights: dict[str, Value] = {}
    for prefix, module in modules.items():
        for path, owner, name, tensor in () if module is None else attributes(module):
            if is_gain(owner, name):
                check(path, tensor, owner._units.get(name, "its own unit"))
                scalar_parameter = isinstance(tensor, torch.nn.Parameter) and tensor.dim() == 0
                silent = scalar_parameter or name in owner._from_numbers
                (own if silent else supplied)[f"{prefix}.{path}"] = tensor
            elif tensor.is_floating_point():
                weights[f"{prefix}.{path}"] = tensor
    return supplied, own, weights


def _refuse(values: Tensor, bad: Tensor, batch: Batch, message: str) -> None:
    """Raise `message`, with the first offender and its place filled in, if there is one."""
    if anywhere(bad):
        shape = batch.shape if bad.numel() > 1 else ()
        got, place = first_offender(values.expand_as(bad).reshape(shape), bad.reshape(shape))
        raise ValueError(message.format(got=got, place=place))


def _check_plant(believed: Plant, actual: Plant, batch: Batch) -> None:
    if len(believed.scales()) > len(actual.scales()):
        raise ValueError(
            f"A controller that believes in an {type(believed).__name__} measures states that the "
            f"plant, an {type(actual).__name__}, lacks. Give both the same type."
        )
    message = "plant.frequency must equal inverter.frequency; got {got:g} Hz{place}. "
    differs = (actual.frequency - believed.frequency).abs() > 1e-6 * believed.frequency
    _refuse(actual.frequency, differs, batch, message + "Use Grid.frequency_ramp to move it.")


def _check_impedance(plant: Plant, fields: Mapping[str, Tensor], batch: Batch) -> None:
    R, L = (
        total.amin(0)
        for total in GridState(R=fields["R"], L=fields["L"]).in_series(*plant.grid_side())
    )
    message = "A change of impedance leaves {0} = {{got:g}} {1}{{place}}; take less away."
    _refuse(R, R < 0, batch, message.format("R", "ohms"))
    _refuse(L, L <= 0, batch, message.format("L", "henries"))
    if plant.L_grid is not None:
        for name, unit, whole in (("R", "ohms", R), ("L", "henries", L)):
            behind = (getattr(plant, f"{name}_grid") + fields[name]).amin(0)
            _refuse(behind, behind < -1e-6 * whole, batch, message.format(f"{name}_grid", unit))


def check_step_length(problem: Problem) -> None:
    """A fixed step must resolve the plant."""
    tensors, dt = problem.tensors, problem.settings.dt
    rate = problem.loop.plant.fastest_rate(
        GridState(R=tensors.get("segment.R"), L=tensors.get("segment.L"))
    )
    longest = FIXED_REACH / (rate.amax(0) if rate.dim() == 2 else rate).detach()
    message = (
        f"dt = {dt:g} s is too long for the plant{{place}}, whose fastest mode needs dt ≤ "
        "{got:.2g} s. Shorten dt, pass rtol= for error control, or check that L is in henries."
    )
    _refuse(longest, longest < min(dt, problem.settings.span), problem.batch, message)
