"""The outputs of an inverter, their per-unit bases, and its circuit at rest."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from diffinv.model.phasor import Phasor
from diffinv.values import choose

PHASES = 3
MODES = {"PQ": ("p", "q"), "PV2": ("p", "v2"), "QV2": ("q", "v2")}
LABELS = {"p": "P", "q": "Q", "v2": "V²"}
UNITS = {"p": "W", "q": "var", "v2": "V²"}

# A setpoint on the limit is approached from either side, so "above it" needs a little room.
LIMIT_TOLERANCE = 1.001


def outputs_of(mode: str) -> tuple[str, str]:
    return MODES[choose("mode", mode, MODES)]


def power(voltage: Phasor, current: Phasor) -> tuple[Tensor, Tensor]:
    """Three-phase P and Q, positive out of the inverter."""
    return PHASES * current.dot(voltage), PHASES * current.cross(voltage)


def base(output: str, E: Tensor, i_max: Tensor) -> Tensor:
    return E * E if output == "v2" else PHASES * E * i_max


class Branch(NamedTuple):
    """A plant at rest, seen from the inverter: V = source + (R + jX)·I. `E` sets the bases."""

    R: Tensor
    X: Tensor
    source_d: Tensor
    source_q: Tensor
    E: Tensor
    i_max: Tensor

    @property
    def source(self) -> Phasor:
        return Phasor(self.source_d, self.source_q)

    @property
    def impedance(self) -> Phasor:
        return Phasor(self.R, self.X)

    def voltage(self, current: Phasor) -> Phasor:
        return self.source + self.impedance * current

    def current(self, voltage: Phasor) -> Phasor:
        return (voltage - self.source) / self.impedance

    def bases(self, mode: str) -> Phasor:
        return Phasor(*(base(name, self.E, self.i_max) for name in MODES[mode]))


class GridState(NamedTuple):
    """The world beyond the terminal at one instant, which no inverter can measure.

    None stands for no change from nominal, and costs nothing.
    """

    magnitude: Tensor | None = None  # per unit of E
    direction: Phasor | None = None  # of unit length
    R: Tensor | None = None  # added, Ω
    L: Tensor | None = None  # added, H
    negative: Phasor | None = None  # what the negative sequence adds just now, per unit of E
    speed: Tensor | None = None  # the angular frequency less the nominal one, rad/s

    def voltage(self, E: Tensor) -> Phasor:
        size = E if self.magnitude is None else E * self.magnitude
        along = (
            Phasor(size, size.new_zeros(())) if self.direction is None else self.direction * size
        )
        return along if self.negative is None else along + self.negative * E

    def alive(self) -> GridState:
        """The positive sequence, with a trace left because with none the region has no interior."""
        if self.magnitude is None:
            return self
        return self._replace(magnitude=self.magnitude.clamp(min=1e-3), negative=None)

    def in_series(self, R: Tensor, L: Tensor) -> tuple[Tensor, Tensor]:
        return R if self.R is None else R + self.R, L if self.L is None else L + self.L


NOMINAL = GridState()


class Sensors(NamedTuple):
    """All that a real inverter measures, as RMS phasors in the nominal frame.

    Attributes:
        current: The inverter's own, in A.
        terminal_voltage: Where the filter meets the grid, in V.
        filter_voltage: At the far end of the inverter's own inductor, in V: across an LCL's
            capacitor and its damping, and otherwise the terminal's.
    """

    current: Phasor
    terminal_voltage: Phasor
    filter_voltage: Phasor
