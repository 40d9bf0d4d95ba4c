"""What projection and simulation need to know of an inverter's filter and grid."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Self

from torch import Tensor

from diffinv.model.circuit import NOMINAL, Branch, GridState, base, outputs_of
from diffinv.model.phasor import Phasor
from diffinv.values import (
    Batch,
    Rule,
    Value,
    as_value,
    check,
    common_shape,
    outside_compiled_graphs,
)

RATINGS: dict[str, tuple[str, Rule]] = {
    "E": ("volts RMS, line to neutral", "positive"),
    "i_max": ("amperes RMS", "positive"),
    "frequency": ("hertz", "positive"),
}


class Plant:
    """The base of `Inverter` and `LCLInverter`, which are frozen dataclasses.

    The state is a tuple of phasors, and its first is the inverter's current. The equations run
    on a copy made by `map`, whose fields are all tensors.
    """

    FIELDS: ClassVar[dict[str, tuple[str, Rule]]]
    if TYPE_CHECKING:
        E: Any
        i_max: Any
        frequency: Any

    @outside_compiled_graphs
    def __post_init__(self) -> None:
        for name, (unit, rule) in self.FIELDS.items():
            object.__setattr__(self, name, as_value(name, getattr(self, name), unit, rule))
        common_shape(self.values())

    def values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.FIELDS}

    def map(self, function: Callable[[str, Any], Any]) -> Self:
        """A copy, unchecked, with `function(name, value)` for each field."""
        copy = object.__new__(type(self))
        copy.__dict__.update({name: function(name, v) for name, v in self.values().items()})
        return copy

    def as_tensors(self, batch: Batch) -> Self:
        return self.map(lambda _, value: batch.tensor(value))

    @property
    def omega(self) -> Any:
        """The grid's angular frequency, in rad/s."""
        return 2 * math.pi * self.frequency

    def bases(self, mode: str) -> Tensor:
        """The per-unit bases of a mode's two outputs, shape (..., 2): 3·E·i_max, or E² for V²."""
        own = self.as_tensors(Batch.of(self.values()))
        return Phasor(*(base(name, own.E, own.i_max) for name in outputs_of(mode))).stacked()

    def branch(self, grid: GridState = NOMINAL) -> Branch:
        """The Thevenin equivalent at rest."""
        raise NotImplementedError

    def grid_side(self) -> tuple[Tensor, Tensor]:
        """The R and L to which a change of the grid's impedance adds."""
        raise NotImplementedError

    def at_rest(self, current: Phasor) -> tuple[Phasor, ...]:
        """The state in which that current flows steadily into the nominal grid."""
        raise NotImplementedError

    def terminal(self, state: tuple[Phasor, ...], grid: GridState) -> tuple[Phasor, Tensor, Tensor]:
        """The voltage at the far end of the inverter's own inductor, and its R and L."""
        raise NotImplementedError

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
    values = plant.values()
    for field, value in values.items():
        if isinstance(value, Tensor):
            check(field, value, *plant.FIELDS[field])
    return {f"{name}.{field}": value for field, value in values.items()}
