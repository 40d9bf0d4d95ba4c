"""The entry point for simulating, and the choice of engine."""

from __future__ import annotations

import contextlib
import functools
import logging
from collections.abc import Mapping
from typing import Any

import torch

from diffinv.controllers.base import Controller
from diffinv.kernels.aten import UntraceableError
from diffinv.model.grid import Grid
from diffinv.model.plant import Plant
from diffinv.model.setpoints import Commands, Setpoints
from diffinv.simulation import reference
from diffinv.simulation.cost import Cost
from diffinv.simulation.equilibrium import settled
from diffinv.simulation.fused import engine as fused
from diffinv.simulation.habits import refuse_memory
from diffinv.simulation.loop import SAMPLED
from diffinv.simulation.memory import check_fits
from diffinv.simulation.pace import refined
from diffinv.simulation.problem import Problem, check_parts, check_step_length, set_up
from diffinv.simulation.repeated import repeated
from diffinv.simulation.requirements import Requirements, as_requirements
from diffinv.simulation.settings import Settings
from diffinv.simulation.state import State
from diffinv.simulation.trajectory import Trajectory, assemble
from diffinv.values import Value, choose, outside_compiled_graphs, under_vmap

ENGINES = ("auto", "fused", "torchdiffeq")
logger = logging.getLogger("diffinv")


@outside_compiled_graphs
def simulate(
    inverter: Plant,
    controller: Controller,
    step: Setpoints,
    t_end: float | None = None,
    dt: float = 1e-4,
    save_every: int | None = 1,
    engine: str = "auto",
    *,
    rtol: float | None = None,
    grid: Grid | None = None,
    plant: Plant | None = None,
    solver: str | None = None,
    max_steps: int = 5_000_000,
    start: State | Mapping[str, Value] | None = None,
    cost: Cost | None = None,
    save_states: bool = False,
    requirements: Requirements | None = None,
    smooth_margins: bool = False,
) -> Trajectory:
    """Simulate a batch of closed loops, from rest on the first setpoint.

    The batch shapes of all arguments broadcast, and gradients reach every tensor among them.

    Args:
        inverter: The inverter, as the projection and the controller believe it to be.
        controller: A `Controller` that tracks the step's mode.
        step: A `Step` or a `Schedule`.
        t_end: When the run ends, in seconds. The default is 1 s after it starts, or the end of
            a recording if that is later.
        dt: The fixed step, in seconds. With `rtol` it only spaces the outputs.
        save_every: Keep every so-manyth step, and the last; None keeps the two ends alone.
            The metrics do not depend on it.
        engine: "fused" compiles a kernel. "torchdiffeq" runs any controller on any device, and
            has second derivatives. "auto" takes the first if it can, and logs why if it cannot.
        rtol: Control the error of each step to this many per unit, instead of fixing the step.
        grid: Disturbances of the grid.
        plant: The circuit that is simulated, where it differs from `inverter`.
        solver: "rk4" or, with `rtol`, "dopri5" by default. The torchdiffeq engine also has
            "euler", "midpoint", "heun3", "dopri8", "bosh3", "fehlberg2" and "adaptive_heun".
        max_steps: With `rtol`, a scenario that needs more steps is flagged.
        start: Another run's `state`, to continue from its time: setpoints and events keep
            their own times. Or a dict of some states by name, which replace those at rest.
        cost: A function of the `Signals`, elementwise as a controller is, that returns a tensor
            or a dict of tensors. The result's `cost` is its integral over time.
        save_states: Keep samples of every state too, as the result's `states`.
        requirements: What the result's `verdict` goes by. Without them it goes by the usual
            ones, and judges reactive support only from samples 5 ms apart or less.
        smooth_margins: Give every margin of the verdict a gradient, as `tune` needs. Otherwise
            those of synchronism, recovery and overload time have none of any use.

    Warns:
        SetpointWarning: As `project` does.
    """
    choose("engine", engine, ENGINES)
    if under_vmap():
        raise ValueError(
            "simulate cannot run under torch.func.vmap or jacfwd, and has no need to: give it "
            "batched inputs instead. torch.func.grad and jacrev work."
        )
    t_start = start.t if isinstance(start, State) else 0.0
    if t_end is None:
        t_end = max(t_start + 1.0, grid.recorded_until() if isinstance(grid, Grid) else 0.0)
    settings = Settings.checked(t_end, dt, save_every, rtol, solver, max_steps, t_start)
    check_parts(controller, step, grid)
    options: dict[str, Any] = {
        "start": start,
        "cost": cost,
        "save_states": save_states,
        "requirements": None if requirements is None else as_requirements(requirements),
        "smooth_margins": smooth_margins,
    }

    def in_full(commands: Commands) -> Trajectory:
        problem = set_up(
            inverter, controller, step, grid, plant, settings, commands=commands, **options
        )
        problem.warn(step)
        refuse_memory(problem)
        if settings.rtol is None:
            check_step_length(problem)
        check_fits(
            f"{settings.samples:,} samples of {problem.batch.size:,} scenarios",
            (len(SAMPLED) + len(problem.loop.extras))
            * settings.samples
            * max(1, problem.batch.size),
            problem.batch,
            "Raise save_every, or pass save_every=None for the metrics alone.",
        )
        if plant is not None and not isinstance(start, State):
            problem = settled(problem, keep=start or ())
        return _run(problem, engine, at_rest=start is None)

    with _without_autocast("cpu"), _without_autocast("cuda"):
        if engine == "torchdiffeq" or step.method != "exact" or (start, cost) != (None, None):
            return in_full(step.commands())
        others = step.mode, step.project, step.reproject, grid, settings, *options.values()
        return repeated(in_full, step.commands(), controller, (inverter, plant), others)


def _without_autocast(device: str) -> contextlib.AbstractContextManager[object]:
    active = torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if active else contextlib.nullcontext()


def _run(problem: Problem, engine: str, at_rest: bool) -> Trajectory:
    if engine != "torchdiffeq":
        try:
            kernels = fused.prepare(problem)
        except UntraceableError as error:
            name = type(problem.loop.controller).__name__
            reason = f"The fused engine cannot run this {name}: {error}."
            if engine == "fused":
                raise ValueError(f'{reason} Use engine="torchdiffeq".') from error
            _log_once(f"{reason} Using the slower torchdiffeq engine.")
        else:
            outcome = refined(problem, fused.run(kernels, problem), fused.prepared_run)
            return assemble(problem, outcome, "fused", at_rest)
    outcome = refined(problem, reference.run(problem), reference.run)
    return assemble(problem, outcome, "torchdiffeq", at_rest)


@functools.cache
def _log_once(message: str) -> None:
    logger.warning(message)
