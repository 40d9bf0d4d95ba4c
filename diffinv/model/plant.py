"""What projection and simulation need to know of an inverter's filter and grid."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Self

from torch import Tensor

from diffinv.model.circuit import NOMINAL, PHASES, Branch, GridState, Sensors, base, outputs_of
from diffinv.model.datasheet import grid_impedance
from diffinv.model.phasor import Phasor
from diffinv.values import (
    Batch,
    Rule,
    Value,
    alike,
    as_value,
    check,
    check_below,
    common_shape,
    outside_compiled_graphs,
)

RATINGS: dict[str, tuple[str, Rule]] = {
    "E": ("volts RMS, line to neutral", "positive"),
    "i_max": ("amperes RMS", "positive"),
    "frequency": ("hertz", "positive"),
}
CONNECTION: dict[str, tuple[str, Rule]] = {
    "R_grid": ("ohms", "zero or positive"),
    "L_grid": ("henries", "zero or positive"),
    "rating": ("volt-amperes", "positive"),
}


class Plant:
    """The base of `Inverter` and `LCLInverter`, which are frozen dataclasses.

    The state is a tuple of phasors, and its first is the inverter's current. The equations run
    on a copy made by `map`, whose fields are all tensors.
    """

    FIELDS: ClassVar[dict[str, tuple[str, Rule]]]
    OPTIONAL: ClassVar[dict[str, tuple[str, Rule]]] = {}  # None where not given, and then free
    LINE: ClassVar[tuple[str, str]]  # the fields of which R_grid and L_grid are a part
    R_grid: Any = None
    L_grid: Any = None
    rating: Any = None
    if TYPE_CHECKING:
        E: Any
        i_max: Any
        frequency: Any

    @outside_compiled_graphs
    def __post_init__(self) -> None:
        if (self.R_grid is None) != (self.L_grid is None):
            object.__setattr__(self, "R_grid" if self.R_grid is None else "L_grid", 0.0)
        for name, value in self.given().items():
            object.__setattr__(self, name, as_value(name, value, *self.unit_and_rule(name)))
        common_shape(self.given())
        if self.L_grid is not None:
            R, L = self.LINE
            whole_R, whole_L, R_grid, L_grid = alike(
                **{name: getattr(self, name) for name in (R, L, "R_grid", "L_grid")}
            )
            remedy = "{} is the filter's and the grid's together."
            check_below(f"L_grid/{L}", L_grid / whole_L, 1, remedy.format(L))
            # With no loss in the filter the two are equal, but for round-off.
            check_below(f"R_grid/{R}", R_grid / (whole_R + 1e-30), 1.00001, remedy.format(R))

    def given(self) -> dict[str, Any]:
        """Every field that has a value."""
        optional = {name: x for name in self.OPTIONAL if (x := getattr(self, name)) is not None}
        return {name: getattr(self, name) for name in self.FIELDS} | optional

    def values(self) -> dict[str, Any]:
        """The fields that describe the circuit and its limit."""
        return {name: x for name, x in self.given().items() if name != "rating"}

    @classmethod
    def unit_and_rule(cls, field: str) -> tuple[str, Rule]:
        return cls.FIELDS.get(field) or cls.OPTIONAL[field]

    def map(self, function: Callable[[str, Any], Any]) -> Self:
        """A copy, unchecked, with `function(name, value)` for each field."""
        copy = object.__new__(type(self))
        copy.__dict__.update({name: function(name, v) for name, v in self.given().items()})
        return copy

    def as_tensors(self, batch: Batch) -> Self:
        return self.map(lambda _, value: batch.tensor(value))

    @property
    def omega(self) -> Any:
        """The grid's angular frequency, in rad/s."""
        return 2 * math.pi * self.frequency

    @property
    def rated_power(self) -> Any:
        """The `rating` in volt-amperes, or else the power 3·E·i_max at the current limit."""
        if self.rating is not None:
            return self.rating
        return base("p", *alike(E=self.E, i_max=self.i_max))

    def local(self) -> Self:
        """The filter alone, as its maker knows it: with a stiff grid at its terminal."""
        if self.L_grid is None:
            return self
        copy = self.map(lambda _, value: value)
        for whole, part in zip(self.LINE, ("R_grid", "L_grid"), strict=True):
            total, beyond = alike(total=getattr(self, whole), beyond=copy.__dict__.pop(part))
            copy.__dict__[whole] = abs(total - beyond)  # round-off must not make it negative
        return copy

    def grid_impedance(self, scr: float, x_over_r: float) -> tuple[Tensor, Tensor]:
        """The R and L of a grid of that short-circuit ratio on the rating."""
        return grid_impedance(
            PHASES * self.E * self.E / self.rated_power, self.omega, scr, x_over_r
        )

    def on_grid(self, scr: float, x_over_r: float) -> Self:
        """The same filter on another grid."""
        copy, added = self.local().map(lambda _, value: value), self.grid_impedance(scr, x_over_r)
        for whole, part, value in zip(self.LINE, ("R_grid", "L_grid"), added, strict=True):
            copy.__dict__.update({whole: getattr(copy, whole) + value, part: value})
        return copy

    def bases(self, mode: str) -> Tensor:
        """The per-unit bases of a mode's two outputs, shape (..., 2): 3·E·i_max, or E² for V²."""
        own = self.as_tensors(Batch.of(self.given()))
        return Phasor(*(base(name, own.E, own.i_max) for name in outputs_of(mode))).stacked()

    def branch(self, grid: GridState = NOMINAL) -> Branch:
        """The Thevenin equivalent at rest."""
        raise NotImplementedError

    def grid_side(self) -> tuple[Tensor, Tensor]:
        """The R and L to which a change of the grid's impedance adds."""
        R, L = self.LINE
        return getattr(self, R), getattr(self, L)

    def inductor(self) -> tuple[Tensor, Tensor]:
        """The R and L between the bridge and `Sensors.filter_voltage`."""
        return self.local().grid_side()

    def at_rest(self, current: Phasor) -> tuple[Phasor, ...]:
        """The state in which that current flows steadily into the nominal grid."""
        raise NotImplementedError

    def outgoing(self, current: Phasor, filter_voltage: Phasor) -> Phasor:
        """At rest, what is left of the inverter's current at the terminal."""
        return current

    def through_filter(self, voltage: Phasor, current: Phasor) -> tuple[Phasor, Phasor]:
        """At rest, the terminal's voltage and current from the bridge's."""
        return self.holding_voltage(-current, voltage, *self.inductor()), current

    def terminal(self, state: tuple[Phasor, ...], grid: GridState) -> tuple[Phasor, Tensor, Tensor]:
        """The first voltage that the bridge cannot make jump, and the R and L on the way to it."""
        raise NotImplementedError

    def sense(
        self, state: tuple[Phasor, ...], bridge: Callable[[], Phasor], grid: GridState
    ) -> Sensors:
        """What the sensors read. `bridge` gives the inverter's voltage, where that matters."""
        if len(state) > 1:
            node = self.terminal(state, grid)[0]
            return Sensors(state[0], self._tapped(lambda: node, state[-1], grid), node)
        terminal = self._tapped(bridge, state[0], grid)
        return Sensors(state[0], terminal, terminal)

    def _tapped(self, near_end: Callable[[], Phasor], current: Phasor, grid: GridState) -> Phasor:
        """The voltage at the terminal, which divides the last inductor into filter and grid."""
        source = grid.voltage(self.E)
        if self.L_grid is None:
            return Phasor(*(part.expand_as(current.d) for part in source))
        R, L = grid.in_series(*self.grid_side())
        R_grid, L_grid = grid.in_series(self.R_grid, self.L_grid)
        share = L_grid / L
        return source + (near_end() - source) * share + current * (R_grid - share * R)

    def rates(
        self, state: tuple[Phasor, ...], voltage: Phasor, grid: GridState
    ) -> tuple[Phasor, ...]:
        """The state's time derivative under the inverter's voltage."""
        raise NotImplementedError

    def scales(self) -> tuple[Tensor, ...]:
        """The usual size of each phasor of the state."""
        raise NotImplementedError

    def fastest_rate(self, grid: GridState = NOMINAL) -> Tensor:
        """About the largest magnitude among the eigenvalues, in 1/s."""
        raise NotImplementedError

    def holding_voltage(self, current: Phasor, far_end: Phasor, R: Tensor, L: Tensor) -> Phasor:
        """The voltage at the near end of an inductor at which its current stands still."""
        return far_end + current * R + current.times_j() * (self.omega * L)


def plant_values(plant: Any, name: str = "inverter") -> dict[str, Value]:
    """The fields of a plant, checked again because an optimiser may have changed its tensors."""
    if not isinstance(plant, Plant):
        raise ValueError(f"{name} must be a diffinv.Inverter; got {type(plant).__name__}.")
    values = plant.given()
    for field, value in values.items():
        if isinstance(value, Tensor):
            check(field, value, *plant.unit_and_rule(field))
    return {f"{name}.{field}": value for field, value in values.items()}
