"""The closed loop as a module, for those who want to call an ODE solver themselves."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from diffinv.controllers.base import Controller, attributes, check_controller
from diffinv.controllers.signals import Signals
from diffinv.model.grid import Grid
from diffinv.model.plant import Plant
from diffinv.model.setpoints import Setpoints
from diffinv.simulation.equilibrium import settled
from diffinv.simulation.loop import Instant
from diffinv.simulation.problem import Problem, set_up
from diffinv.simulation.settings import MOST_STEPS, Settings


class ClosedLoop(nn.Module):
    """d(state)/dt as `forward(t, state)`, ready for `torchdiffeq.odeint`.

    The state has shape (..., S), in SI units; `names` says what it holds. Inputs take their new
    value at the instant of a jump: give an adaptive solver `options={"jump_t": loop.jump_t}`,
    and a fixed one `{"perturb": True}`. `simulate` does all this for you, and is far faster.

    Args:
        inverter: As in `simulate`.
        controller: A continuous-time `Controller`. Its parameters are this module's.
        step: A `Step` or `Schedule`.
        grid: Disturbances of the grid.
        plant: The real circuit, where it differs from `inverter`.

    Attributes:
        names: The names of the S states.
    """

    def __init__(
        self,
        inverter: Plant,
        controller: Controller,
        step: Setpoints,
        grid: Grid | None = None,
        plant: Plant | None = None,
    ) -> None:
        super().__init__()
        check_controller(controller)
        if controller.period is not None:
            raise ValueError(
                f"{type(controller).__name__} is sampled, so it is no ODE; use simulate for it."
            )
        self.inverter, self.controller, self.step = inverter, controller, step
        self.grid, self.plant = grid, plant
        with torch.no_grad():
            problem = self._set_up()
        self.names = tuple(problem.loop.names)
        # Inputs that need a gradient need a fresh graph, so they are read on every call.
        commands, events = step.commands(), grid or Grid()
        inputs = [inverter.given(), (plant or inverter).given(), commands.values()]
        inputs += [commands.times, events.sizes(), events.timing()]
        live = any(getattr(x, "requires_grad", False) for part in inputs for x in part.values())
        self._fixed = None if live or problem.loop.controller is not controller else problem

    def _set_up(self) -> Problem:
        settings = Settings.checked(MOST_STEPS, 1.0, None, None, None, 1)
        return set_up(self.inverter, self.controller, self.step, self.grid, self.plant, settings)

    @property
    def jump_t(self) -> Tensor:
        """The times after 0 at which some scenario's input jumps, sorted."""
        times = (self._fixed or self._set_up()).tensors["segment.start"].detach().unique()
        return times[times > 0]

    def initial_state(self) -> Tensor:
        """(..., S): at rest on the first setpoint."""
        problem = self._set_up() if self.plant is None else settled(self._set_up())
        state = torch.stack(list(problem.group("state").values()), -1)
        return state.reshape(*problem.batch.shape, len(self.names))

    def forward(self, t: Tensor | float, state: Tensor) -> Tensor:
        """The state's derivative at time t, in seconds."""
        return torch.stack(self._at(t, state).rates(), -1).reshape(state.shape)

    def observe(self, t: Tensor | float, state: Tensor) -> dict[str, Tensor]:
        """The "current", "voltage", "p", "q" and "v2" in a state, shaped as in `Trajectory`."""
        signals: Signals = self._at(t, state).signals
        phasors = {"current": signals.current.stacked(), "voltage": signals.voltage.stacked()}
        values = phasors | {"p": signals.p, "q": signals.q, "v2": signals.v2}
        return {name: x.reshape(state.shape[:-1] + x.shape[1:]) for name, x in values.items()}

    def _at(self, t: Tensor | float, state: Tensor) -> Instant:
        problem = self._fixed or self._set_up()
        batch = problem.batch
        if state.shape != (expected := (*batch.shape, len(self.names))):
            raise ValueError(f"state must have shape {expected}; got {tuple(state.shape)}.")
        tensors = dict(problem.tensors)
        for path, _, _, tensor in attributes(problem.loop.controller):
            if (name := f"controller.{path}") in tensors:
                tensors[name] = tensor if name in problem.weights else batch.flat(tensor)
        problem = problem.with_tensors({name: x.to(state) for name, x in tensors.items()})
        index = (problem.tensors["segment.start"][1:] <= t).sum(0).expand(batch.size)
        segment = problem.segment(index)
        columns = state.reshape(batch.size, len(self.names)).unbind(-1)
        return problem.equations().at(columns, segment, t - segment.start)
