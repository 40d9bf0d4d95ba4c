"""The names that files use for controllers, and the arguments of each."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import diffinv
from diffinv.controllers.droop import BASES
from diffinv.values import Rule

CONTROLLERS = {
    "voltage_feedback": "VoltageFeedback",
    "pq_droop": "PQDroop",
    "pv2_droop": "PV2Droop",
    "vsm": "VirtualSynchronousMachine",
    "dvoc": "DVOC",
    "grid_following": "GridFollowing",
    "online_gradient": "OnlineGradient",
    "regfm_a1": "REGFM_A1",
}
# From the inside out: a limit must have the last word on the voltage, and a processor runs it all.
WRAPPERS = {
    "virtual_impedance": "VirtualImpedance",
    "safety_filter": "SafetyFilter",
    "current_limiter": "CurrentLimiter",
    "firmware": "Firmware",
}
NO_YES = ("false", "true")
WORDS = {"base": BASES}
_SETTINGS: dict[str, tuple[str, Rule]] = {
    "period": ("seconds", "positive"),
    "delay": ("periods", "zero or positive"),
}
_SAMPLES = {"noise": 0.01, "gain_error": 0.01}  # for optional gains that cannot be 1


class Argument(NamedTuple):
    default: Any
    unit: str = ""
    rule: Rule = "finite"
    is_gain: bool = False  # otherwise it is one value for a whole batch
    options: tuple[str, ...] = ()  # for a word or a switch

    def taken(self, setting: Any) -> Any:
        """A file's word or number, as the constructor wants it."""
        if isinstance(self.default, bool) and setting in NO_YES:
            return setting == "true"
        whole = type(self.default) is int and isinstance(setting, float) and setting.is_integer()
        return int(setting) if whole else setting


def class_of(name: str) -> Any:
    return getattr(diffinv, (CONTROLLERS | WRAPPERS)[name])


def name_of(controller: Any) -> str | None:
    if not type(controller).__module__.startswith("diffinv."):
        return None
    by_class = {title: name for name, title in (CONTROLLERS | WRAPPERS).items()}
    return by_class.get(type(controller).__name__)


@functools.cache
def arguments(name: str) -> dict[str, Argument]:
    """A controller's arguments, as its constructor declares and checks them."""
    make: Callable[..., Any] = class_of(name)
    if name in WRAPPERS:
        make = functools.partial(make, diffinv.VoltageFeedback())
    defaults = {key: p.default for key, p in inspect.signature(make).parameters.items()}
    made = make(**{key: _SAMPLES.get(key, 1.0) for key, x in defaults.items() if x is None})
    found = {}
    for key, default in defaults.items():
        if key in made._units:
            found[key] = Argument(default, made._units[key], made._rules[key], is_gain=True)
        elif isinstance(default, bool | str):
            found[key] = Argument(default, options=WORDS.get(key, NO_YES))
        else:
            found[key] = Argument(default, *_SETTINGS[key])
    return found
