"""What can happen to a network. Every value may differ for each scenario, the place included."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from diffinv.network.elements import as_integers
from diffinv.values import Pair, Rule, Value, as_pair, as_value, choose, common_shape

PHASES = ("abc", "bc", "a", "bcg")
NOWHERE = -1  # as a place: the event does not happen in that scenario
_SECONDS: tuple[str, Rule] = ("seconds", "zero or positive")
_PER_UNIT: tuple[str, Rule] = ("per unit", "zero or positive")


class Joinable:
    """Sums of these are tuples of them."""

    def __add__(self, other: Any) -> tuple[Any, ...]:
        return self, *(other if isinstance(other, tuple | list) else [other])

    def __radd__(self, other: Any) -> tuple[Any, ...]:
        return *other, self

    @classmethod
    def each(cls, name: str, given: Any, wanted: str) -> list[Self]:
        found = [] if given is None else list(given) if isinstance(given, tuple | list) else [given]
        for item in found:
            if not isinstance(item, cls):
                raise ValueError(f"{name} must be {wanted}, or a list of them; got {item!r:.60}.")
        return found


class Event(Joinable):
    PLACES: ClassVar[tuple[str, ...]] = ("bus",)
    VALUES: ClassVar[dict[str, tuple[str, Rule]]] = {"at": _SECONDS}
    TIMES: ClassVar[tuple[str, ...]] = ("at", "duration")
    at: Any

    def __post_init__(self) -> None:
        kind = type(self).__name__
        for name in self.PLACES:
            if getattr(self, name) is not None:
                what = "indices of lines" if name == "line" else "bus numbers"
                self.__dict__[name] = as_integers(f"{kind}.{name}", getattr(self, name), what)
        for name, (unit, rule) in self.VALUES.items():
            if name != "q" or getattr(self, name) is not None:
                value = as_value(f"{kind}.{name}", getattr(self, name), unit, rule)
                self.__dict__[name] = value
                if name in self.TIMES and getattr(value, "requires_grad", False):
                    raise ValueError(
                        f"{kind}.{name} cannot have a gradient: switches act between steps, and "
                        "breakers wait for a zero of their current. Detach it."
                    )
        common_shape(self.sizes() | self.labels())

    def sizes(self) -> dict[str, Value]:
        return self._given([name for name in self.VALUES if name not in self.TIMES])

    def labels(self) -> dict[str, Value]:
        """The values that have a say in the batch's shape, but not in its dtype."""
        return self._given([*self.PLACES, *self.TIMES, "phases"])

    def _given(self, names: list[str]) -> dict[str, Value]:
        values = {f"{type(self).__name__}.{name}": getattr(self, name, None) for name in names}
        return {name: value for name, value in values.items() if value is not None}


@dataclass(frozen=True, eq=False)
class Fault(Event):
    """A short circuit at a bus. It clears at the first zeros of its current after `duration`.

    Attributes:
        bus: Its number, or −1 for no fault in that scenario.
        at: When it strikes, in seconds.
        duration: In seconds.
        r_pu: The fault's resistance, per unit of the network's base.
        phases: "abc"; "bc", with `r_pu` between the two; "a", to ground; or "bcg", with `r_pu`
            from the two to ground. Or a sequence of these, one for each scenario.
        r0_pu: The zero-sequence resistance seen from the bus, for faults to ground.
        x0_pu: The zero-sequence reactance. The default is a solidly grounded bus, the worst case.
    """

    bus: Any
    at: Value = 0.1
    duration: Value = 0.1
    r_pu: Value = 0.01
    phases: Any = "abc"
    r0_pu: Value = 0.0
    x0_pu: Value = 0.0

    VALUES: ClassVar[dict[str, tuple[str, Rule]]] = {
        **dict.fromkeys(("at", "duration"), _SECONDS),
        **dict.fromkeys(("r_pu", "r0_pu", "x0_pu"), _PER_UNIT),
    }

    def __post_init__(self) -> None:
        self.__dict__["phases"] = np.asarray(self.phases, dtype=object)
        for phases in self.phases.flat:
            choose("phases", phases, PHASES)
        super().__post_init__()


@dataclass(frozen=True, eq=False, kw_only=True)
class Trip(Event):
    """Breakers open for good, at the first zeros of their current. A place of −1 trips nothing.

    Attributes:
        line: A line's index, counted from 0; `Network.line` finds it from its buses.
        unit: The bus whose units go.
        generator: The bus whose generators go.
        at: In seconds.
    """

    line: Any = None
    unit: Any = None
    generator: Any = None
    at: Value = 0.1

    PLACES = ("line", "unit", "generator")

    def __post_init__(self) -> None:
        if self.line is None and self.unit is None and self.generator is None:
            raise ValueError("A Trip needs a line, a unit or a generator, as in Trip(line=3).")
        super().__post_init__()


@dataclass(frozen=True, eq=False)
class LoadStep(Event):
    """A load is switched in or, if `p` is negative, that much of the bus's load is shed.

    Attributes:
        bus: Its number, or −1 for no step in that scenario.
        p: The change at the power flow's voltage, in W.
        q: In var. The default keeps the power factor of the bus's load.
        at: In seconds.
    """

    bus: Any
    p: Value
    q: Value | None = None
    at: Value = 0.1

    VALUES: ClassVar[dict[str, tuple[str, Rule]]] = {
        "at": _SECONDS,
        "p": ("W", "finite"),
        "q": ("var", "finite"),
    }


@dataclass(frozen=True, eq=False)
class SetpointStep(Event):
    """The units at a bus get a new setpoint.

    Attributes:
        bus: Its number, or −1 for no step in that scenario.
        setpoint: In the unit's mode, as in `Step`: shape (..., 2), or a tuple of two values.
        at: In seconds.
        project: Whether it is first moved to the nearest one that the unit can deliver at the
            power flow's bus voltage.
    """

    bus: Any
    setpoint: Pair
    at: Value = 0.1
    project: bool = True

    def __post_init__(self) -> None:
        units = ("W or var", "var or V²")
        self.__dict__["setpoint"] = as_pair("setpoint", self.setpoint, ("first", "second"), units)
        if not isinstance(self.project, bool | np.bool_):
            raise ValueError(f"project must be True or False; got {self.project!r}.")
        super().__post_init__()

    def sizes(self) -> dict[str, Value]:
        return {f"setpoint[..., {i}]": part for i, part in enumerate(self.setpoint)}
