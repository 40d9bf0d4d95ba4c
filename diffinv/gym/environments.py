"""The environments: episodes, spaces and rewards."""

from __future__ import annotations

import math
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

from diffinv.gym.ideal import Ideal, outputs
from diffinv.gym.real import Faults, Real, Wrap
from diffinv.model.circuit import outputs_of
from diffinv.model.inverter import Inverter
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant, plant_values
from diffinv.projection.project import quietly
from diffinv.values import Batch, as_count, as_number, common_shape

Array = np.ndarray[Any, Any]
_ASKED = 1.25  # targets need up to this many i_max, so about a third are out of reach
_LARGEST_OBSERVATION = 100.0


class InverterVectorEnv(gymnasium.vector.VectorEnv):  # type: ignore[type-arg]
    """A batch of inverters that start at rest and must reach a random setpoint within the limit.

    The action a, in [−1, 1]², holds V = E + 2·|Z|·i_max·a for one period. The observation is the
    current and the setpoint's current (d and q, per unit of i_max), the mode's two outputs less
    their setpoints (per unit), and Z/|Z|. The reward is minus the period's mean of
    |error|² + penalty·max(|I|/i_max − 1, 0)². Episodes end only by truncation.

    With `firmware` the inverter is a real one. Actions and observations are then in the frame of
    its phase-locked loop, and the measured voltage, per unit, takes the place of Z/|Z|.

    Args:
        num_envs: How many run side by side.
        inverter: One for all, or a batch of shape (num_envs,). The default is the paper's.
        mode: Which two outputs are tracked.
        period: Seconds from one action to the next.
        t_end: The length of an episode, in seconds.
        penalty: The weight of current above the limit.
        render_mode: None, as there is nothing to draw.
        firmware: A function from the agent, as a controller, to the `Firmware` that runs it.
        grid: With `firmware`, the events of every episode, or a function that draws one
            episode's from a NumPy generator.
    """

    metadata = {  # noqa: RUF012
        "autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP,
        "render_modes": [],
    }

    def __init__(
        self,
        num_envs: int = 1,
        inverter: Plant | None = None,
        mode: str = "PQ",
        period: float = 1e-3,
        t_end: float = 0.1,
        penalty: float = 100.0,
        render_mode: str | None = None,
        *,
        firmware: Wrap | None = None,
        grid: Faults | None = None,
    ) -> None:
        if render_mode is not None:
            # A TypeError, because that is what Gymnasium's users catch to try again without.
            raise TypeError(f"render_mode must be None, as nothing is drawn; got {render_mode!r}.")
        self.num_envs, self.mode = as_count("num_envs", num_envs), mode
        outputs_of(mode)
        period = as_number("period", period, "seconds")
        self._length = max(1, round(as_number("t_end", t_end, "seconds") / period))
        self._penalty = as_number("penalty", penalty, "per unit", "zero or positive")
        inverter = Inverter(0.8, 1.5e-3, 120.0, 10 / 3) if inverter is None else inverter
        if (shape := common_shape(plant_values(inverter))) not in ((), (1,), (num_envs,)):
            raise ValueError(f"inverter must have batch shape () or ({num_envs},); got {shape}.")
        batch = Batch((num_envs,), torch.float64, torch.device("cpu"))
        self._plant = inverter.map(lambda _, x: batch.tensor(x).detach().clone().expand(num_envs))
        self._branch, parts = self._plant.branch(), (self._plant, mode, period)
        if firmware is None and grid is not None:
            raise ValueError("grid needs a real inverter; pass firmware=diffinv.Firmware too.")
        self._inverters = Ideal(*parts) if firmware is None else Real(*parts, firmware, grid)
        self._steps: int | None = None

        box, batched = gymnasium.spaces.Box, gymnasium.vector.utils.batch_space
        self.single_action_space = box(-1.0, 1.0, (2,))
        self.single_observation_space = box(-_LARGEST_OBSERVATION, _LARGEST_OBSERVATION, (8,))
        self.action_space = batched(self.single_action_space, num_envs)
        self.observation_space = batched(self.single_observation_space, num_envs)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Draw a safe state of rest and a target, which is projected, for every inverter."""
        super().reset(seed=seed)
        if options and "reset_mask" in options:
            raise ValueError("All episodes of this environment start together; drop reset_mask.")
        branch, before, asked = self._branch, self._drawn(1.0), self._drawn(_ASKED)
        best = quietly(self._plant, outputs(self.mode, branch.voltage(asked), asked), self.mode)
        self._inverters.begin(before, best, self.np_random)
        self._steps = 0
        return self._observation(), self._info(before.abs() / branch.i_max)

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Hold the actions for one period. `info["peak_current"]` is its largest |I|/i_max."""
        if self._steps is None:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        never = np.zeros(self.num_envs, dtype=bool)
        if self._steps == self._length:
            observation, info = self.reset()
            return observation, np.zeros(self.num_envs), never, never.copy(), info
        action = torch.tensor(_on_host(actions))
        if action.shape != (self.num_envs, 2) or action.isnan().any():
            got = "a NaN" if action.isnan().any() else f"shape {tuple(action.shape)}"
            raise ValueError(f"actions must be numbers of shape ({self.num_envs}, 2); got {got}.")

        load, error = self._inverters.hold(Phasor(*action.clamp(-1, 1).unbind(-1)))
        load, error = _bounded(load), _bounded(error)
        cost = error.square().sum(-1) + self._penalty * (load - 1).relu() ** 2
        self._steps += 1
        truncated = never | (self._steps == self._length)
        return (
            self._observation(),
            -cost.mean(0).numpy(),
            never,
            truncated,
            self._info(load.amax(0)),
        )

    def _drawn(self, radius: float) -> Phasor:
        """A current, uniform over a disc of so many i_max."""
        area, turn = torch.from_numpy(self.np_random.random((2, self.num_envs)))
        return Phasor.polar(radius * self._branch.i_max * area.sqrt(), 2 * math.pi * turn)

    def _observation(self) -> Array:
        return _bounded(self._inverters.observation()).float().numpy()

    def _info(self, peak: Tensor) -> dict[str, Any]:
        return {"peak_current": peak.numpy(), "_peak_current": np.ones(self.num_envs, dtype=bool)}


def _on_host(actions: Any) -> Array:
    """A policy's output may be on a GPU, or need a gradient."""
    return np.array(actions.tolist() if isinstance(actions, Tensor) else actions, dtype=float)


def _bounded(x: Tensor) -> Tensor:
    """An inverter whose firmware has diverged reads as the worst, until the next episode."""
    return x.nan_to_num(_LARGEST_OBSERVATION).clamp(-_LARGEST_OBSERVATION, _LARGEST_OBSERVATION)


class InverterEnv(gymnasium.Env):  # type: ignore[type-arg]
    """One inverter of `InverterVectorEnv`, whose other arguments it takes."""

    def __init__(self, inverter: Plant | None = None, **options: Any) -> None:
        self._one, self._running = InverterVectorEnv(1, inverter, **options), False
        self.action_space = self._one.single_action_space
        self.observation_space = self._one.single_observation_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode."""
        super().reset(seed=seed)
        self._one.np_random, self._running = self.np_random, True
        observation, info = self._one.reset()
        return observation[0], {"peak_current": float(info["peak_current"][0])}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Hold the action for one period."""
        if not self._running:
            raise gymnasium.error.ResetNeeded("No episode is running; call reset.")
        observation, reward, _, truncated, info = self._one.step(_on_host(action)[None])
        self._running, peak = not truncated[0], float(info["peak_current"][0])
        return observation[0], float(reward[0]), False, not self._running, {"peak_current": peak}
