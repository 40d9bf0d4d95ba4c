"""`Firmware` between three-phase samples and three-phase commands, in plain PyTorch."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffinv.controllers.firmware import Firmware
from diffinv.controllers.local import Setpoint
from diffinv.model.circuit import PHASES, Sensors, power
from diffinv.model.lcl import LCLInverter
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant

_STIFF = 10.0  # a short-circuit ratio


class Samples(NamedTuple):
    """The arguments of the two C functions."""

    i_abc: Sequence[Tensor]
    u_abc: Sequence[Tensor]
    setpoint: Setpoint


def stationary(phases: Sequence[Tensor]) -> Phasor:
    """Clarke's transform, scaled to RMS. What the phases have in common drops out."""
    a, b, c = phases
    return Phasor((2 * a - b - c) * (math.sqrt(2) / 6), (b - c) * (math.sqrt(6) / 6))


def phases_of(x: Phasor) -> tuple[Tensor, Tensor, Tensor]:
    along, across = x.d * math.sqrt(0.5), x.q * math.sqrt(1.5)
    return 2 * along, across - along, -across - along


@dataclass(frozen=True, eq=False)
class Processor:
    """`angle` is that of the nominal frame, and `t` the time since the start."""

    firmware: Firmware
    inverter: Plant
    mode: str

    def start(self, samples: Samples, angle: Tensor, t: Tensor) -> Any:
        """The state at rest on the operating point that the samples show."""
        sensors = self.sensors(samples, Phasor.polar(1.0, angle))
        bridge = self.bridge_at_rest(sensors, samples.setpoint)
        if not isinstance(inverter := self.inverter, LCLInverter):
            mean = inverter.holding_voltage(-sensors.current, bridge, *inverter.inductor())
            sensors = Sensors(sensors.current, mean, mean)
        p, q = power(bridge, sensors.current)
        present = p, q, bridge.abs2()
        return self.firmware.boot(inverter, self.mode, sensors, present, bridge, t)

    def step(
        self, state: Any, samples: Samples, angle: Tensor, t: Tensor
    ) -> tuple[Any, tuple[Tensor, ...]]:
        """The next state, and the phase voltages for the middle of the period that they serve."""
        firmware, frame = self.firmware, Phasor.polar(1.0, angle)
        sensors = self.sensors(samples, frame)
        state, command = firmware.tick(
            state, self.inverter, self.mode, sensors, samples.setpoint, t
        )
        return state, self.modulate(command, frame)

    def modulate(self, command: Phasor, frame: Phasor) -> tuple[Tensor, ...]:
        wait = self.firmware.period * (self.firmware.delay + 0.5)
        ahead = Phasor.polar(1.0, self.inverter.omega * wait)
        output = command * (frame * ahead)
        return phases_of(output)

    def sensors(self, samples: Samples, frame: Phasor) -> Sensors:
        i_stationary, u_stationary = stationary(samples.i_abc), stationary(samples.u_abc)
        current, measured = i_stationary * frame.conj(), u_stationary * frame.conj()
        own = self.inverter.local()
        if not isinstance(own, LCLInverter):
            return Sensors(current, measured, measured)
        outgoing = current - measured.times_j() * (own.omega * own.C)
        terminal = own.holding_voltage(-outgoing, measured, *own.grid_side())
        return Sensors(current, terminal, measured)

    def bridge_at_rest(self, sensors: Sensors, setpoint: Setpoint) -> Phasor:
        """The voltage that keeps the measured current flowing.

        An L filter's terminal takes a share of the bridge's voltage, which at a sample lags its
        mean by half a period. That share is the grid's, and unknown. An inverter that is on its
        setpoint shows it. Otherwise it is guessed, for a stiff grid, where an error costs most.
        """
        inverter, current = self.inverter, sensors.current
        lagging = inverter.holding_voltage(current, sensors.filter_voltage, *inverter.inductor())
        if isinstance(inverter, LCLInverter):
            return lagging
        lag = inverter.omega * (self.firmware.period / 2)
        beyond = inverter.E / (_STIFF * inverter.i_max * inverter.omega)
        beyond = beyond * 0 if inverter.L_grid is None else torch.minimum(beyond, inverter.L_grid)
        share = beyond / (beyond + inverter.inductor()[1])
        expected = lagging / Phasor(1 - share * (1 - torch.cos(lag)), -share * torch.sin(lag))
        squared = torch.maximum(current.abs2(), (1e-3 * inverter.i_max) ** 2)
        asked = current * Phasor(*setpoint[:2]) / (PHASES * squared)
        size = lagging.abs2()
        same_size = (lagging.dot(asked) - size).abs() < 2e-3 * size
        within_lag = (lagging.cross(asked) - size * lag / 2).abs() < 0.6 * size * lag
        return asked.where(same_size & within_lag, expected)
