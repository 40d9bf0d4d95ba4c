"""What a network is made of. Each class holds all the elements of its kind, as columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np
import torch
from torch import Tensor

from diffinv.values import Rule, Value, as_value, common_shape, shape_of

Integers: TypeAlias = "np.ndarray[Any, np.dtype[np.int64]]"


def as_integers(name: str, value: Any, what: str = "bus numbers") -> Integers:
    array = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
    whole = array.dtype.kind == "f" and np.isfinite(array).all() and (array % 1 == 0).all()
    if array.dtype.kind not in "iu" and not whole:
        raise ValueError(f"{name} must hold {what}, which are whole; got {value!r:.60}.")
    return array.astype(np.int64)


def as_list(name: str, value: Any) -> Integers:
    numbers = np.atleast_1d(as_integers(name, value))
    if numbers.ndim != 1:
        raise ValueError(f"{name} must be one list of bus numbers; got shape {numbers.shape}.")
    return numbers


def check_last(name: str, value: Value, count: int, what: str) -> None:
    if shape_of(value)[-1:] not in ((), (1,), (count,)):
        raise ValueError(
            f"The last dimension of {name} counts the {what}, so it must be 1 or {count}; got "
            f"shape {shape_of(value)}. For a value for each scenario, pass x[:, None]."
        )


class Elements:
    """Values broadcast: their last dimension counts the elements, and any others are a batch."""

    PLACES: ClassVar[tuple[str, ...]] = ("buses",)
    FLAGS: ClassVar[tuple[str, ...]] = ()
    VALUES: ClassVar[dict[str, tuple[str, Rule]]]

    def __post_init__(self) -> None:
        kind = type(self).__name__
        for name in self.PLACES:
            object.__setattr__(self, name, as_list(f"{kind}.{name}", getattr(self, name)))
            if len(getattr(self, name)) != len(self):
                raise ValueError(f"{kind} needs as many of {name} as of {self.PLACES[0]}.")
        for name in self.FLAGS:
            flags = np.asarray(getattr(self, name))
            if flags.dtype != bool or flags.shape not in ((), (len(self),)):
                raise ValueError(f"{kind}.{name} must be True or False, once or for each element.")
            object.__setattr__(self, name, np.broadcast_to(flags, len(self)))
        for name, (unit, rule) in self.VALUES.items():
            if getattr(self, name) is not None:
                value = as_value(f"{kind}.{name}", getattr(self, name), unit, rule)
                check_last(f"{kind}.{name}", value, len(self), kind.lower())
                object.__setattr__(self, name, value)
        common_shape(self.values(kind))

    def __len__(self) -> int:
        return len(getattr(self, self.PLACES[0]))

    def values(self, prefix: str) -> dict[str, Value]:
        given = {f"{prefix}.{name}": getattr(self, name) for name in self.VALUES}
        return {name: value for name, value in given.items() if value is not None}

    def column(self, name: str, device: torch.device) -> Tensor:
        """(..., elements), in float64."""
        value = getattr(self, name)
        value = value if isinstance(value, Tensor) else np.array(value)
        column = torch.as_tensor(value, dtype=torch.float64, device=device)
        return column.expand(*column.shape[:-1], len(self))


@dataclass(frozen=True, eq=False)
class Lines(Elements):
    """Lines and transformers, as π sections, per unit of the network's base.

    Attributes:
        start: The bus at one end of each, on a transformer's tapped side.
        end: The bus at the other.
        r_pu: Series resistance.
        x_pu: Series reactance; a negative one is a capacitor.
        b_pu: Charging susceptance, half of which is at each end.
        ratio: The off-nominal turns ratio at `start`.
        in_service: False for a line that is left out. It keeps its index.
    """

    start: Any
    end: Any
    r_pu: Any
    x_pu: Any
    b_pu: Any = 0.0
    ratio: Any = 1.0
    in_service: Any = True

    PLACES = ("start", "end")
    FLAGS = ("in_service",)
    VALUES: ClassVar[dict[str, tuple[str, Rule]]] = {
        **dict.fromkeys(("r_pu", "x_pu", "b_pu"), ("per unit", "finite")),
        "ratio": ("per unit", "positive"),
    }

    def name(self, index: int) -> str:
        return f"line {index} (bus {self.start[index]} to bus {self.end[index]})"


@dataclass(frozen=True, eq=False)
class Loads(Elements):
    """Loads or shunts. Several at one bus add up.

    Attributes:
        buses: Where they are.
        p: The active power drawn, in W.
        q: The reactive power drawn, in var; negative for a capacitor.
    """

    buses: Any
    p: Any
    q: Any = 0.0

    VALUES: ClassVar[dict[str, tuple[str, Rule]]] = {"p": ("W", "finite"), "q": ("var", "finite")}


@dataclass(frozen=True, eq=False)
class Generators(Elements):
    """Generators. In time, each is a source of constant size behind an impedance.

    With an inertia its angle swings: 2H·dω/dt = P₀ − P − D·ω, per unit of its rating.

    Attributes:
        buses: Where they are. Those that share a bus share its reactive power by their ratings.
        p: The active power delivered, in W. At the slack bus the power flow decides it.
        voltage_pu: The bus voltage that it holds in the power flow.
        q: The reactive power delivered, in var, if it does not hold the voltage.
        holds_voltage: False for one that delivers `q` instead.
        rating: In volt-amperes. The default is the network's base.
        r_pu: The source's resistance, per unit of the rating.
        x_pu: Its reactance. With both zero, the bus is infinite.
        inertia: H, in seconds. The default, None, and zero make a stiff source.
        damping: D. A governor with a droop of 5% acts as 20.
    """

    buses: Any
    p: Any = 0.0
    voltage_pu: Any = 1.0
    q: Any = 0.0
    holds_voltage: Any = True
    rating: Any = None
    r_pu: Any = 0.01
    x_pu: Any = 0.25
    inertia: Any = None
    damping: Any = 20.0

    FLAGS = ("holds_voltage",)
    VALUES: ClassVar[dict[str, tuple[str, Rule]]] = {
        **Loads.VALUES,
        "voltage_pu": ("per unit", "positive"),
        "rating": ("volt-amperes", "positive"),
        **dict.fromkeys(("r_pu", "x_pu", "damping"), ("per unit", "zero or positive")),
        "inertia": ("seconds", "zero or positive"),
    }
