"""An inverter behind a series resistance and inductance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from diffinv.model.circuit import NOMINAL, Branch, GridState
from diffinv.model.datasheet import Datasheet
from diffinv.model.phasor import Phasor
from diffinv.model.plant import CONNECTION, RATINGS, Plant
from diffinv.values import Rule, Value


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
        R_grid: The part of R that lies behind the terminal, where the inverter cannot measure.
        L_grid: The same part of L. With neither, the terminal is at the source.
        rating: In volt-amperes, where it differs from 3·E·i_max.
    """

    R: Any
    L: Any
    E: Any
    i_max: Any
    frequency: Any = 60.0
    R_grid: Any = None
    L_grid: Any = None
    rating: Any = None

    LINE: ClassVar[tuple[str, str]] = ("R", "L")
    OPTIONAL: ClassVar[dict[str, tuple[str, Rule]]] = CONNECTION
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
        scr: Value | None = None,
        x_over_r: Value | None = None,
    ) -> Inverter:
        """An inverter from the figures on its data sheet.

        Args:
            rating: Three-phase apparent power, in volt-amperes.
            line_voltage: In volts RMS, line to line.
            r_pu: The filter's resistance, per unit of line_voltage²/rating. Without `scr`, that
                of filter and grid together.
            x_pu: The reactance at `frequency`, likewise.
            frequency: In hertz.
            current_limit_pu: i_max, per unit of the rated current.
            scr: The grid's short-circuit ratio: 1/scr per unit is added behind the terminal.
            x_over_r: The X/R of that impedance; 10 if not given.
        """
        sheet = Datasheet(
            rating=rating,
            line_voltage=line_voltage,
            r_pu=r_pu,
            x_pu=x_pu,
            frequency=frequency,
            current_limit_pu=current_limit_pu,
            scr=scr,
            x_over_r=x_over_r,
        )
        R, L, fields = sheet.connected("r_pu", "x_pu")
        return cls(R, L, **fields)

    def branch(self, grid: GridState = NOMINAL) -> Branch:
        R, L = grid.in_series(self.R, self.L)
        return Branch(R, self.omega * L, *grid.voltage(self.E), self.E, self.i_max)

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
