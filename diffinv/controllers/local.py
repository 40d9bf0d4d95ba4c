"""The signals that firmware works out from its sensors, with no word from the far grid."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from diffinv.controllers.signals import Processor, Reference, Signals
from diffinv.model.circuit import MODES, PHASES, Branch, GridState, Sensors
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant

Setpoint = tuple[Tensor, Tensor, Tensor]  # P, Q and V²
_LOCK_RATE = 30.0  # rad/s: well below the ripple of an unbalanced fault
WIDEST_SPEED = 0.1  # of the nominal frequency: no loop that follows a grid strays further


def _direction(x: Phasor, least: Tensor) -> Phasor:
    """Of unit length, and along the d axis for a phasor too short to have a direction."""
    short = x.abs2() < least * least
    x = Phasor(torch.where(short, least, x.d), torch.where(short, 0.0, x.q))
    return x * torch.rsqrt(x.abs2())


class Lock(NamedTuple):
    """A phase-locked loop. Its angle is a unit phasor, which never outgrows its precision."""

    direction: Phasor
    speed: Tensor  # rad/s, less the nominal

    @classmethod
    def on(cls, voltage: Phasor, inverter: Plant) -> Lock:
        return cls(_direction(voltage, 1e-3 * inverter.E), torch.zeros_like(voltage.d))

    def advanced(self, voltage: Phasor, inverter: Plant, period: float) -> Lock:
        lead = self.direction.cross(voltage) / inverter.E
        turn = period * self.speed + (period * math.sqrt(2) * _LOCK_RATE) * lead
        turned = self.direction + self.direction.times_j() * turn
        widest = WIDEST_SPEED * inverter.omega
        return Lock(
            turned * (1.5 - turned.abs2() / 2),  # a Newton step back to unit length
            torch.clamp(self.speed + (period * _LOCK_RATE**2) * lead, -widest, widest),
        )


class _LocalReference(Reference):
    """P, Q and V² settle the operating point but for its angle, which the lock supplies."""

    def __init__(self, mode: str, setpoint: Setpoint, inverter: Plant, lock: Lock) -> None:
        self._inverter, self._lock = inverter, lock
        self.__dict__.update(zip(("p", "q", "v2"), setpoint, strict=True))
        self.setpoint = Phasor(*(getattr(self, name) for name in MODES[mode]))

    @cached_property
    def _own_frame(self) -> tuple[Phasor, Phasor]:
        size = torch.sqrt(self.v2.clamp(min=1e-12))
        return Phasor(size, torch.zeros_like(size)), Phasor(self.p, -self.q) / (PHASES * size)

    @property
    def resting(self) -> tuple[Phasor, Phasor]:
        voltage, current = self._own_frame
        known, zero = current.d == current.d, torch.zeros_like(current.d)
        known = known & (current.q == current.q)
        idle = Phasor(self._inverter.E + zero, zero)
        return voltage.where(known, idle), current.where(known, Phasor(zero, zero))

    @cached_property
    def _rotation(self) -> Phasor:
        (voltage, current), inverter = self._own_frame, self._inverter
        far_end = inverter.holding_voltage(-current, voltage, *inverter.inductor())
        return self._lock.direction * _direction(far_end, 1e-3 * inverter.E).conj()

    @cached_property
    def voltage(self) -> Phasor:  # type: ignore[override]
        return self._own_frame[0] * self._rotation

    @cached_property
    def current(self) -> Phasor:  # type: ignore[override]
        return self._own_frame[1] * self._rotation


class LocalSignals(Signals):
    """`inverter` is the filter alone. Nothing that is passed in leads to the world."""

    def __init__(
        self,
        inverter: Plant,
        mode: str,
        sensors: Sensors,
        setpoint: Setpoint,
        lock: Lock,
        processor: Processor,
        t: Tensor | None,
    ) -> None:
        self.inverter, self.mode, self.processor = inverter, mode, processor
        self.current, self._sensors, self._lock, self._t = sensors.current, sensors, lock, t
        self.reference = _LocalReference(mode, setpoint, inverter, lock)

    @property
    def t(self) -> Tensor:
        if self._t is None:
            raise ValueError("This processor has no signals.t; count the time in a state instead.")
        return self._t

    @property
    def sensors(self) -> Sensors:
        return self._sensors

    @property
    def world(self) -> GridState:
        raise ValueError(
            "A controller under Firmware cannot read the true grid (signals.world or grid_state). "
            "Use signals.sensors, or the estimates grid_voltage and grid_speed."
        )

    @property
    def grid_speed(self) -> Tensor:
        return self._lock.speed

    @property
    def branch(self) -> Branch:
        E = self.inverter.E
        source = self._lock.direction * torch.maximum(self.grid_voltage.abs(), 1e-3 * E)
        return Branch(*self.impedance, *source, E, self.inverter.i_max)

    @property
    def _far_end(self) -> tuple[Phasor, Tensor, Tensor]:
        return self._sensors.filter_voltage, *self.inverter.inductor()
