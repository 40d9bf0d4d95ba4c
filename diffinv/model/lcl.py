"""An inverter behind an LCL filter."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from diffinv.model.circuit import NOMINAL, Branch, GridState
from diffinv.model.phasor import Phasor
from diffinv.model.plant import RATINGS, Plant
from diffinv.values import Rule


@dataclass(frozen=True, eq=False)
class LCLInverter(Plant):
    """An inverter, or a batch, with a capacitor between two inductors. Use it as an `Inverter`.

    The limit and the outputs are those at the inverter's own terminals. At rest it is an RL
    branch by Thevenin's theorem, so it has the same kind of region. Its resonance is fast: expect
    to shorten `dt`, or to pass `rtol`.

    Attributes:
        R_i: Resistance on the inverter's side, in ohms.
        L_i: Inductance on the inverter's side, in henries.
        C: Capacitance for each phase, in star, in farads.
        R_g: Resistance on the grid's side, the grid's own included, in ohms.
        L_g: Inductance on the grid's side, in henries.
        E: Grid voltage, in volts RMS, line to neutral.
        i_max: Current limit, in amperes RMS.
        frequency: Grid frequency, in hertz.
    """

    R_i: Any
    L_i: Any
    C: Any
    R_g: Any
    L_g: Any
    E: Any
    i_max: Any
    frequency: Any = 60.0

    FIELDS: ClassVar[dict[str, tuple[str, Rule]]] = {
        "R_i": ("ohms", "zero or positive"),
        "L_i": ("henries", "positive"),
        "C": ("farads", "positive"),
        "R_g": ("ohms", "zero or positive"),
        "L_g": ("henries", "positive"),
        **RATINGS,
    }

    def _behind_capacitor(self, grid: GridState) -> tuple[Phasor, Phasor]:
        """The Thevenin source and impedance that the inverter's inductor sees."""
        R, L = grid.in_series(self.R_g, self.L_g)
        line = Phasor(R, self.omega * L)
        divider = Phasor(1 - self.omega * self.C * line.q, self.omega * self.C * line.d)
        return grid.voltage(self.E) / divider, line / divider

    def branch(self, grid: GridState = NOMINAL) -> Branch:
        source, impedance = self._behind_capacitor(grid)
        total = impedance + Phasor(self.R_i, self.omega * self.L_i)
        return Branch(*total, *source, self.E, self.i_max)

    def grid_side(self) -> tuple[Tensor, Tensor]:
        return self.R_g, self.L_g

    def at_rest(self, current: Phasor) -> tuple[Phasor, ...]:
        source, impedance = self._behind_capacitor(NOMINAL)
        capacitor = source + impedance * current
        return current, capacitor, current - capacitor.times_j() * (self.omega * self.C)

    def terminal(self, state: tuple[Phasor, ...], grid: GridState) -> tuple[Phasor, Tensor, Tensor]:
        return state[1], self.R_i, self.L_i

    def rates(
        self, state: tuple[Phasor, ...], voltage: Phasor, grid: GridState
    ) -> tuple[Phasor, ...]:
        current, capacitor, outgoing = state
        R, L = grid.in_series(self.R_g, self.L_g)
        return (
            (voltage - self.holding_voltage(current, capacitor, self.R_i, self.L_i)) / self.L_i,
            (current - outgoing) / self.C - capacitor.times_j() * self.omega,
            (capacitor - self.holding_voltage(outgoing, grid.voltage(self.E), R, L)) / L,
        )

    def scales(self) -> tuple[Tensor, ...]:
        return self.i_max, self.i_max * torch.sqrt(self.L_i / self.C), self.i_max

    def fastest_rate(self, grid: GridState = NOMINAL) -> Tensor:
        R, L = grid.in_series(self.R_g, self.L_g)
        resonance = torch.sqrt((1 / self.L_i + 1 / L) / self.C)
        return torch.hypot(torch.maximum(self.R_i / self.L_i, R / L), resonance + self.omega)
