"""An inverter behind an LCL filter."""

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
class LCLInverter(Plant):
    """An inverter, or a batch, with a capacitor between two inductors. Use it as an `Inverter`.

    The limit and the outputs are those at the inverter's bridge. At rest it is an RL branch by
    Thevenin's theorem, so it has the same kind of region. A small capacitor resonates fast, and
    then needs a shorter `dt`, or `rtol`.

    Attributes:
        R_i: Resistance on the inverter's side, in ohms.
        L_i: Inductance on the inverter's side, in henries.
        C: Capacitance for each phase, in star, in farads.
        R_g: Resistance on the grid's side, the grid's own included, in ohms.
        L_g: Inductance on the grid's side, in henries.
        E: Grid voltage, in volts RMS, line to neutral.
        i_max: Current limit, in amperes RMS.
        frequency: Grid frequency, in hertz.
        R_grid: The part of R_g that lies behind the terminal, where the inverter cannot measure.
        L_grid: The same part of L_g. With neither, the terminal is at the source.
        rating: In volt-amperes, where it differs from 3·E·i_max.
        R_d: Damping in series with the capacitor, in ohms.
    """

    R_i: Any
    L_i: Any
    C: Any
    R_g: Any
    L_g: Any
    E: Any
    i_max: Any
    frequency: Any = 60.0
    R_grid: Any = None
    L_grid: Any = None
    rating: Any = None
    R_d: Any = None

    LINE: ClassVar[tuple[str, str]] = ("R_g", "L_g")
    OPTIONAL: ClassVar[dict[str, tuple[str, Rule]]] = {
        **CONNECTION,
        "R_d": ("ohms", "zero or positive"),
    }
    FIELDS: ClassVar[dict[str, tuple[str, Rule]]] = {
        "R_i": ("ohms", "zero or positive"),
        "L_i": ("henries", "positive"),
        "C": ("farads", "positive"),
        "R_g": ("ohms", "zero or positive"),
        "L_g": ("henries", "positive"),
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
        c_pu: Value,
        r_out_pu: Value,
        x_out_pu: Value,
        damping_pu: Value = 0.0,
        frequency: Value = 60.0,
        current_limit_pu: Value = 1.0,
        scr: Value | None = None,
        x_over_r: Value | None = None,
    ) -> LCLInverter:
        """An inverter from the figures on its data sheet.

        Args:
            rating: Three-phase apparent power, in volt-amperes.
            line_voltage: In volts RMS, line to line.
            r_pu: Resistance on the inverter's side, per unit of line_voltage²/rating.
            x_pu: Reactance on the inverter's side, at `frequency`.
            c_pu: The capacitor's susceptance ωC: the share of the rating that it supplies.
            r_out_pu: The filter's resistance on the grid's side. Without `scr`, with the grid's.
            x_out_pu: The reactance there, likewise.
            damping_pu: Resistance in series with the capacitor.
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
            c_pu=c_pu,
            r_out_pu=r_out_pu,
            x_out_pu=x_out_pu,
            damping_pu=damping_pu,
            frequency=frequency,
            current_limit_pu=current_limit_pu,
            scr=scr,
            x_over_r=x_over_r,
        )
        R_g, L_g, fields = sheet.connected("r_out_pu", "x_out_pu")
        inner = sheet.resistance("r_pu"), sheet.inductance("x_pu"), sheet.capacitance("c_pu")
        return cls(*inner, R_g, L_g, **fields, R_d=sheet.resistance("damping_pu"))

    def _damped(self, voltage: Phasor) -> Phasor:
        """At rest, the capacitor's own share of a voltage across it and its damping."""
        if self.R_d is None:
            return voltage
        lag = self.omega * self.C * self.R_d
        return (voltage - voltage.times_j() * lag) / (1 + lag * lag)

    def _behind_capacitor(self, grid: GridState) -> tuple[Phasor, Phasor]:
        """The Thevenin source and impedance that the inverter's inductor sees."""
        R, L = grid.in_series(self.R_g, self.L_g)
        line = Phasor(R, self.omega * L)
        shunted = self._damped(line)
        divider = Phasor(1 - self.omega * self.C * shunted.q, self.omega * self.C * shunted.d)
        return grid.voltage(self.E) / divider, line / divider

    def branch(self, grid: GridState = NOMINAL) -> Branch:
        source, impedance = self._behind_capacitor(grid)
        total = impedance + Phasor(self.R_i, self.omega * self.L_i)
        return Branch(*total, *source, self.E, self.i_max)

    def inductor(self) -> tuple[Tensor, Tensor]:
        return self.R_i, self.L_i

    def at_rest(self, current: Phasor) -> tuple[Phasor, ...]:
        source, impedance = self._behind_capacitor(NOMINAL)
        capacitor = self._damped(source + impedance * current)
        return current, capacitor, current - capacitor.times_j() * (self.omega * self.C)

    def outgoing(self, current: Phasor, filter_voltage: Phasor) -> Phasor:
        return current - self._damped(filter_voltage).times_j() * (self.omega * self.C)

    def through_filter(self, voltage: Phasor, current: Phasor) -> tuple[Phasor, Phasor]:
        node = super().through_filter(voltage, current)[0]
        outgoing = self.outgoing(current, node)
        return self.holding_voltage(-outgoing, node, *self.local().grid_side()), outgoing

    def terminal(self, state: tuple[Phasor, ...], grid: GridState) -> tuple[Phasor, Tensor, Tensor]:
        current, capacitor, outgoing = state
        node = capacitor if self.R_d is None else capacitor + (current - outgoing) * self.R_d
        return node, self.R_i, self.L_i

    def rates(
        self, state: tuple[Phasor, ...], voltage: Phasor, grid: GridState
    ) -> tuple[Phasor, ...]:
        current, capacitor, outgoing = state
        node, (R, L) = self.terminal(state, grid)[0], grid.in_series(self.R_g, self.L_g)
        return (
            (voltage - self.holding_voltage(current, node, self.R_i, self.L_i)) / self.L_i,
            (current - outgoing) / self.C - capacitor.times_j() * self.omega,
            (node - self.holding_voltage(outgoing, grid.voltage(self.E), R, L)) / L,
        )

    def scales(self) -> tuple[Tensor, ...]:
        return self.i_max, self.i_max * torch.sqrt(self.L_i / self.C), self.i_max

    def fastest_rate(self, grid: GridState = NOMINAL) -> Tensor:
        R, L = grid.in_series(self.R_g, self.L_g)
        resonance = torch.sqrt((1 / self.L_i + 1 / L) / self.C)
        decay = torch.maximum(self.R_i / self.L_i, R / L)
        if self.R_d is not None:
            decay = decay + self.R_d * (1 / self.L_i + 1 / L)
        return torch.hypot(decay, resonance + self.omega)
