"""The names that files use for controllers and grid events, and the arguments of each."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import diffinv
from diffinv.values import Rule

CONTROLLERS = {
    "voltage_feedback": "VoltageFeedback",
    "pq_droop": "PQDroop",
    "pv2_droop": "PV2Droop",
    "vsm": "VirtualSynchronousMachine",
    "dvoc": "DVOC",
    "grid_following": "GridFollowing",
    "online_gradient": "OnlineGradient",
}
# From the inside out: the filter must have the last word on the voltage.
WRAPPERS = {"virtual_impedance": "VirtualImpedance", "safety_filter": "SafetyFilter"}


class Argument(NamedTuple):
    default: float | None
    unit: str
    rule: Rule
    is_gain: bool  # otherwise it is one number for a whole batch


def class_of(name: str) -> Any:
    return getattr(diffinv, (CONTROLLERS | WRAPPERS)[name])


def name_of(controller: Any) -> str | None:
    if not type(controller).__module__.startswith("diffinv."):
        return None
    by_class = {title: name for name, title in (CONTROLLERS | WRAPPERS).items()}
    return by_class.get(type(controller).__name__)


@functools.cache
def arguments(name: str) -> dict[str, Argument]:
    """A controller's numeric arguments, as its constructor declares and checks them."""
    make: Callable[..., Any] = class_of(name)
    if name in WRAPPERS:
        make = functools.partial(make, diffinv.VoltageFeedback())

    def accepts(key: str, value: float) -> bool:
        try:
            make(**{key: value})
        except ValueError:
            return False
        return True

    found = {}
    for key, parameter in inspect.signature(make).parameters.items():
        default = parameter.default
        units = make(**{key: 1.0 if default is None else default})._units
        rule: Rule = "zero or positive" if accepts(key, 0.0) else "positive"
        rule = "finite" if accepts(key, -1e-9) else rule
        unit = units.get(key, "seconds" if key == "period" else "")
        found[key] = Argument(default, unit, rule, key in units)
    return found
