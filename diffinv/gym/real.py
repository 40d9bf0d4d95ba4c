"""An inverter whose firmware carries out the actions, on a grid with faults."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from diffinv.controllers.base import Controller
from diffinv.controllers.firmware import Firmware
from diffinv.controllers.noise import LARGEST_SEED
from diffinv.controllers.signals import Signals
from diffinv.gym.ideal import Path, outputs, reach_of
from diffinv.model.circuit import MODES
from diffinv.model.grid import Grid
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant
from diffinv.model.setpoints import Step
from diffinv.projection.band import SetpointWarning
from diffinv.projection.result import Projection
from diffinv.simulation.simulate import simulate
from diffinv.simulation.state import State
from diffinv.simulation.trajectory import Trajectory
from diffinv.values import common_shape

Wrap = Callable[[Controller], Firmware]
Faults = Grid | Callable[[np.random.Generator], Grid]


class AgentState(NamedTuple):
    resting: Phasor  # the voltage to hold until the first action
    observed: tuple[Phasor, ...]


class Agent(Controller):
    """Applies the action in the frame of the firmware's phase-locked loop, and takes notes."""

    acting: Tensor
    drop_d: Tensor
    drop_q: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("acting", "drop_d", "drop_q"):
            self.register_buffer(name, torch.zeros((), dtype=torch.float64))

    def start(self, signals: Signals) -> AgentState:
        return AgentState(signals.voltage, _observed(signals))

    def voltage(self, state: AgentState, signals: Signals) -> Phasor:
        wanted = Phasor(signals.inverter.E + self.drop_d, self.drop_q) * _frame(signals)
        return wanted.where(self.acting > 0, state.resting)

    def rates(self, state: AgentState, signals: Signals) -> tuple[float, ...]:
        return (0.0,) * 10

    def update(self, state: AgentState, signals: Signals) -> AgentState:
        return state._replace(observed=_observed(signals))


def _frame(signals: Signals) -> Phasor:
    source = signals.branch.source
    return source / source.abs()


def _observed(signals: Signals) -> tuple[Phasor, ...]:
    back, E, i_max = _frame(signals).conj(), signals.inverter.E, signals.inverter.i_max
    currents = (x * back / i_max for x in (signals.current, signals.reference.current))
    return *currents, Phasor(*signals.error), signals.grid_voltage * back / E


class Real:
    def __init__(
        self, plant: Plant, mode: str, period: float, wrap: Wrap, faults: Faults | None
    ) -> None:
        self._plant, self._mode, self._period, self._faults = plant, mode, period, faults
        self._agent = Agent()
        made = wrap(self._agent) if callable(wrap) and not isinstance(wrap, Controller) else wrap
        if not isinstance(made, Firmware) or self._agent not in made.modules():
            raise ValueError(
                "firmware must be a function that wraps the agent, such as diffinv.Firmware or "
                f"lambda agent: Firmware(CurrentLimiter(agent)); got {type(made).__name__}."
            )
        ticks = period / made.period
        if ticks < 0.5 or not math.isclose(ticks, round(ticks), rel_tol=1e-9):
            raise ValueError(
                f"period must be a whole multiple of the firmware's, {made.period:g} s; "
                f"got {period:g} s."
            )
        self._firmware, self._branch, self._bases = made, plant.branch(), plant.bases(mode)
        self._dt = made.period / math.ceil(made.period * float(plant.fastest_rate().max()))

    def begin(self, current: Phasor, best: Projection, random: np.random.Generator) -> None:
        """Run one period of the firmware, so that it has something to show."""
        grid, size = (
            self._faults(random) if callable(self._faults) else self._faults,
            len(current.d),
        )
        shape = common_shape(grid.sizes() | grid.timing()) if isinstance(grid, Grid) else ()
        if shape not in ((), (1,), (size,)):
            raise ValueError(f"grid must have batch shape () or ({size},); got {shape}.")
        if self._firmware.seed is not None:
            self._firmware.seed.data = torch.from_numpy(
                random.integers(LARGEST_SEED, size=size) * 1.0
            )
        before = outputs(self._mode, self._branch.voltage(current), current)
        self._step, self._grid = Step(self._mode, before, best.setpoint), grid
        self._agent.acting, self._periods = torch.zeros_like(current.d), 0
        self._run(None)

    def hold(self, action: Phasor) -> Path:
        agent, self._periods = self._agent, self._periods + 1
        agent.acting = torch.ones_like(action.d)
        agent.drop_d, agent.drop_q = action * reach_of(self._branch)
        run = self._run(self._state)
        measured = Phasor(*(getattr(run, name).t()[1:] for name in MODES[self._mode])).stacked()
        load = run.current.norm(dim=-1).t()[1:] / self._branch.i_max
        return Path(load, (measured - run.setpoint) / self._bases)

    def observation(self) -> Tensor:
        return torch.stack([x for name, x in self._state.items() if ".observed." in name], -1)

    @torch.no_grad()
    def _run(self, start: State | None) -> Trajectory:
        t_end = self._firmware.period + self._periods * self._period
        parts = self._plant, self._firmware, self._step
        # Targets are drawn from the whole region, and the user can do nothing about that.
        with warnings.catch_warnings(action="ignore", category=SetpointWarning):
            run = simulate(*parts, t_end, self._dt, grid=self._grid, start=start)
        self._state = run.state
        return run
