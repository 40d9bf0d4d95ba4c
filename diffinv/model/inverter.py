"""An inverter behind a series resistance and inductance."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from diffinv.model.circuit import NOMINAL, PHASES, Branch, GridState
from diffinv.model.phasor import Phasor
from diffinv.model.plant import RATINGS, Plant
from diffinv.values import Rule, Value, alike, as_value


@dataclass(frozen=True, eq=False)
class Inverter(Plant):
    """An inverter, or a batch of them, on a stiff grid: L·dI/dt = V − E − (R + jωL)·I.

    Each field is a number, a NumPy array or a tensor, and they broadcast.

    Attributes:
        R: Resistance of filter and grid together, in ohms for each phase.
        L: Their inductance, in henries for each phase.
        E: Grid voltage, in volts RMS, line to neutral.
        i_max: Current limit, in amperes RMS.
        frequency: Grid frequency, in hertz.
    """

    R: Any
    L: Any
    E: Any
    i_max: Any
    frequency: Any = 60.0

    FIELDS: ClassVar[dict[str, tuple[str, Rule]]] = {
        "R": ("ohms", "zero or positive"),
        "L": ("henries", "positive"),
        **RATINGS,
    }

    @classmethod
    def from_datasheet(
        cls,
        *,
        rating: Value,
        line_voltage: Value,
        r_pu: Value,
        x_pu: Value,
        frequency: Value = 60.0,
        current_limit_pu: Value = 1.0,
    ) -> Inverter:
        """An inverter from the figures on its data sheet.

        Args:
            rating: Three-phase apparent power, in volt-amperes.
            line_voltage: In volts RMS, line to line.
            r_pu: Resistance of filter and grid, per unit of line_voltage²/rating.
            x_pu: Their reactance at `frequency`, on the same base.
            frequency: In hertz.
            current_limit_pu: i_max, per unit of the rated current.
        """
        S, U, r, x, f, limit = alike(
            rating=as_value("rating", rating, "volt-amperes", "positive"),
            line_voltage=as_value("line_voltage", line_voltage, "volts RMS", "positive"),
            r_pu=as_value("r_pu", r_pu, "per unit", "zero or positive"),
            x_pu=as_value("x_pu", x_pu, "per unit", "positive"),
            frequency=as_value("frequency", frequency, "hertz", "positive"),
            current_limit_pu=as_value("current_limit_pu", current_limit_pu, "per unit", "positive"),
        )
        E, z_base = U / math.sqrt(PHASES), U * U / S
        return cls(r * z_base, x * z_base / (2 * math.pi * f), E, limit * S / (PHASES * E), f)

    def branch(self, grid: GridState = NOMINAL) -> Branch:
        R, L = grid.in_series(self.R, self.L)
        return Branch(R, self.omega * L, *grid.voltage(self.E), self.E, self.i_max)

    def grid_side(self) -> tuple[Tensor, Tensor]:
        return self.R, self.L

    def at_rest(self, current: Phasor) -> tuple[Phasor, ...]:
        return (current,)

    def terminal(self, state: tuple[Phasor, ...], grid: GridState) -> tuple[Phasor, Tensor, Tensor]:
        return grid.voltage(self.E), *grid.in_series(self.R, self.L)

    def rates(
        self, state: tuple[Phasor, ...], voltage: Phasor, grid: GridState
    ) -> tuple[Phasor, ...]:
        source, R, L = self.terminal(state, grid)
        return ((voltage - self.holding_voltage(state[0], source, R, L)) / L,)

    def scales(self) -> tuple[Tensor, ...]:
        return (self.i_max,)

    def fastest_rate(self, grid: GridState = NOMINAL) -> Tensor:
        R, L = grid.in_series(self.R, self.L)
        return torch.hypot(R / L, self.omega)
