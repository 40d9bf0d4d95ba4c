"""The inputs during one segment of time, and the signals that an ideal controller gets of them."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from diffinv.controllers.signals import Reference, Signals
from diffinv.model.circuit import MODES, Branch, GridState, Sensors
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant
from diffinv.model.replay import turned


class Segment(NamedTuple):
    """Values as the segment begins, one for each scenario. None is a field that no event uses."""

    start: Tensor  # s
    first: Tensor  # the setpoint
    second: Tensor
    current_d: Tensor  # the operating point that delivers it
    current_q: Tensor
    voltage_d: Tensor
    voltage_q: Tensor
    exists: Tensor | None = None  # 0 for a raw setpoint that has no such point
    follows_grid: Tensor | None = None  # present if that point turns with the grid
    fastest: Tensor | None = None  # the loop's rate, in 1/s, if an earlier run found it too fast
    magnitude: Tensor | None = None  # the rest is the grid's: see `model.grid.Profile`
    slope: Tensor | None = None
    angle: Tensor | None = None
    speed: Tensor | None = None
    acceleration: Tensor | None = None
    R: Tensor | None = None
    L: Tensor | None = None
    negative_d: Tensor | None = None
    negative_q: Tensor | None = None
    negative_slope_d: Tensor | None = None
    negative_slope_q: Tensor | None = None
    spin: Tensor | None = None  # 2ω·start, less whole turns
    until_support: Tensor | None = None  # the rest is the verdict's: see `gauges.tables`
    overload: Tensor | None = None
    smooth: Tensor | None = None
    until_due: Tensor | None = None

    def turned(self, elapsed: Tensor) -> Tensor | None:
        if self.speed is None or self.acceleration is None:
            return None
        return turned(self.speed, self.acceleration, elapsed)

    def world(self, elapsed: Tensor, omega: Tensor) -> GridState:
        def moved(value: Tensor | None, slope: Tensor | None) -> Tensor | None:
            return value if value is None or slope is None else value + slope * elapsed

        angle, negative = self.angle, None
        if angle is not None and (turn := self.turned(elapsed)) is not None:
            angle = angle + turn
        direction = None if angle is None else Phasor.polar(1.0, angle)
        if (along := moved(self.negative_d, self.negative_slope_d)) is not None:
            # conj(E⁻)·e^(−2jωt), turning backwards by as much as the grid's angle has advanced.
            behind = self.spin + 2 * omega * elapsed  # type: ignore[operator]
            wave = Phasor.polar(1.0, behind if angle is None else behind + angle)
            across = moved(self.negative_q, self.negative_slope_q)
            negative = (wave * along if across is None else wave * Phasor(along, across)).conj()
        magnitude, speed = moved(self.magnitude, self.slope), moved(self.speed, self.acceleration)
        return GridState(magnitude, direction, self.R, self.L, negative, speed)


class _Projected(Reference):
    def __init__(self, mode: str, segment: Segment, elapsed: Tensor) -> None:
        self._segment, self._elapsed = segment, elapsed
        self.setpoint = Phasor(segment.first, segment.second)
        self.__dict__.update(zip(MODES[mode], self.setpoint, strict=True))

    @property
    def resting(self) -> tuple[Phasor, Phasor]:
        at = self._segment
        return Phasor(at.voltage_d, at.voltage_q), Phasor(at.current_d, at.current_q)

    def _now(self, phasor: Phasor) -> Phasor:
        segment = self._segment
        if segment.exists is not None:
            phasor = Phasor(*(torch.where(segment.exists > 0, part, math.nan) for part in phasor))
        turn = None if segment.follows_grid is None else segment.turned(self._elapsed)
        return phasor if turn is None else phasor * Phasor.polar(1.0, turn)

    @cached_property
    def voltage(self) -> Phasor:  # type: ignore[override]
        return self._now(self.resting[0])

    @cached_property
    def current(self) -> Phasor:  # type: ignore[override]
        return self._now(self.resting[1])


class IdealSignals(Signals):
    """The sensors and the world, with no delay."""

    def __init__(
        self,
        inverter: Plant,
        plant: Plant,
        mode: str,
        circuit: tuple[Phasor, ...],
        segment: Segment,
        elapsed: Tensor,
    ) -> None:
        self.inverter, self.mode, self.current = inverter, mode, circuit[0]
        self._plant, self._circuit, self._segment, self._elapsed = plant, circuit, segment, elapsed
        self.reference = _Projected(mode, segment, elapsed)

    @property
    def t(self) -> Tensor:
        return self._segment.start + self._elapsed

    @cached_property
    def sensors(self) -> Sensors:  # type: ignore[override]
        return self._plant.sense(self._circuit, lambda: self.voltage, self.world)

    @cached_property
    def world(self) -> GridState:  # type: ignore[override]
        return self._segment.world(self._elapsed, self._plant.omega)

    @property
    def grid_speed(self) -> Tensor:
        speed = self.world.speed
        return torch.zeros_like(self.current.d) if speed is None else speed

    @property
    def branch(self) -> Branch:
        return self.inverter.branch(self.world.alive())

    @cached_property
    def _far_end(self) -> tuple[Phasor, Tensor, Tensor]:  # type: ignore[override]
        return self.inverter.terminal(self._circuit, self.world)
