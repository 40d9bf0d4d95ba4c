"""Check a simulation's inputs, and flatten them into what an engine takes."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from diffinv.controllers.base import Controller, attributes, check_controller
from diffinv.model.circuit import GridState
from diffinv.model.grid import Grid
from diffinv.model.plant import Plant, plant_values
from diffinv.model.setpoints import Setpoints
from diffinv.simulation.loop import Loop
from diffinv.simulation.settings import FIXED_REACH, Settings
from diffinv.simulation.timeline import build_timeline
from diffinv.simulation.times import Array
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

    def segment(self, index: int | Tensor) -> dict[str, Tensor]:
        """The inputs in one segment, or in one for each scenario."""
        size, tables = self.batch.size, self.group("segment")
        if isinstance(index, int):
            return {name: table[index].expand(size) for name, table in tables.items()}
        return {name: t.expand(-1, size).gather(0, index[None])[0] for name, t in tables.items()}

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
) -> Problem:
    check_parts(controller, setpoints, grid)
    grid = grid or Grid()
    commands = setpoints.commands()
    circuits = plant_values(inverter) | ({} if plant is None else plant_values(plant, "plant"))
    controller = controller.for_inverter(inverter)
    supplied, own, weights = _controller_tensors(controller)
    batch = Batch.of(
        circuits
        | commands.values()
        | grid.sizes()
        | supplied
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

    period = (
        None if controller.period is None else as_number("period", controller.period, "seconds")
    )
    timeline = build_timeline(believed, setpoints, commands, grid, period, settings, batch)
    if "R" in timeline.fields:
        _check_impedance(actual, timeline.fields, batch)
    tensors |= {f"segment.{name}": table for name, table in timeline.fields.items()}
    tensors["fraction"] = timeline.fraction
    loop = Loop(controller, believed, actual, setpoints.mode)
    problem = Problem(
        loop, tensors, frozenset(weights), timeline.whole, timeline.last_command, batch, settings
    )
    started, state = problem.equations().started(problem.segment(0))
    if "exists" in timeline.fields:  # with nowhere to rest, the scenario fails at once
        state[0] = torch.where(timeline.fields["exists"][0] > 0, state[0], torch.nan)
    tensors |= {f"state.{i}": x for i, x in enumerate(state)}
    loop = dataclasses.replace(loop, plant_size=started.plant_size, form=started.form)
    return dataclasses.replace(problem, loop=loop)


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


def _controller_tensors(controller: Controller) -> tuple[dict[str, Value], ...]:
    """Gains that were given as tensors, gains that were made from numbers, and shared weights."""
    supplied: dict[str, Value] = {}
    own: dict[str, Value] = {}
    weights: dict[str, Value] = {}
    for path, owner, name, tensor in attributes(controller):
        if isinstance(owner, Controller):
            check(path, tensor, owner._units.get(name, "its own unit"))
            scalar_parameter = isinstance(tensor, torch.nn.Parameter) and tensor.dim() == 0
            silent = scalar_parameter or name in owner._from_numbers
            (own if silent else supplied)[f"controller.{path}"] = tensor
        elif tensor.is_floating_point():
            weights[f"controller.{path}"] = tensor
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
    _refuse(longest, longest < min(dt, problem.settings.t_end), problem.batch, message)
