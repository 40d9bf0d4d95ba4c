"""An inverter that applies an action at once, stepped exactly."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from diffinv.model.circuit import MODES, NOMINAL, Branch, power
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant
from diffinv.projection.result import Projection

_REACH = 2.0  # an action of length 1 drives this many i_max at rest
_LOOKS = 10  # at the current in each period


class Path(NamedTuple):
    """Some instants of one period, down the first dimension."""

    load: Tensor  # |I|/i_max
    error: Tensor  # the two outputs less their setpoints, per unit


def reach_of(branch: Branch) -> Tensor:
    """Volts for an action of length 1."""
    return _REACH * branch.impedance.abs() * branch.i_max


def outputs(mode: str, voltage: Phasor, current: Phasor) -> Tensor:
    values = dict(zip("pq", power(voltage, current), strict=True)) | {"v2": voltage.abs2()}
    return Phasor(*(values[name] for name in MODES[mode])).stacked()


class Ideal:
    def __init__(self, plant: Plant, mode: str, period: float) -> None:
        self._plant, self._mode = plant, mode
        self._branch, self._bases = plant.branch(), plant.bases(mode)
        self._transition = _transition(plant, period / _LOOKS)

    def begin(self, current: Phasor, best: Projection, random: np.random.Generator) -> None:
        phasors = [*self._plant.at_rest(current), self._branch.voltage(current)]
        parts = [*(x.stacked() for x in phasors), torch.ones_like(current.d)[:, None]]
        self._state, self._best = torch.cat(parts, -1), best

    def hold(self, action: Phasor) -> Path:
        voltage = self._branch.source + action * reach_of(self._branch)
        self._state[:, -3:-1] = voltage.stacked()
        path = []
        for _ in range(_LOOKS):
            self._state = (self._transition @ self._state[..., None])[..., 0]
            path.append(self._state[:, :2])
        current = Phasor(*torch.stack(path).unbind(-1))
        return Path(current.abs() / self._branch.i_max, self._error(voltage, current))

    def observation(self) -> Tensor:
        current, voltage = self._state[:, :2], self._state[:, -3:-1]
        impedance, i_max = self._branch.impedance, self._branch.i_max[:, None]
        error = self._error(Phasor(*voltage.unbind(-1)), Phasor(*current.unbind(-1)))
        direction = (impedance / impedance.abs()).stacked()
        return torch.cat([current / i_max, self._best.current / i_max, error, direction], -1)

    def _error(self, voltage: Phasor, current: Phasor) -> Tensor:
        return (outputs(self._mode, voltage, current) - self._best.setpoint) / self._bases


def _transition(plant: Plant, seconds: float) -> Tensor:
    """What that time does to (state, held voltage, 1). The plant is affine, so this is exact."""
    size = 2 * len(plant.scales()) + 2
    probes = torch.eye(size + 1, size, dtype=torch.float64)[..., None]  # each axis, then the origin
    *state, voltage = (Phasor(probes[:, i], probes[:, i + 1]) for i in range(0, size, 2))
    rates = torch.cat([x.stacked() for x in plant.rates(tuple(state), voltage, NOMINAL)], -1)
    slopes = torch.cat([rates[:-1] - rates[-1], rates[-1:]]).permute(1, 2, 0)
    return torch.matrix_exp(torch.nn.functional.pad(slopes, (0, 0, 0, 3)) * seconds)
