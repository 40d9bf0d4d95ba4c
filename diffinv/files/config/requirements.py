"""A config's [requirements], which --require also sets."""

from __future__ import annotations

import dataclasses
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from diffinv.simulation.requirements import Requirements
from diffinv.values import choose

KEYS = tuple(field.name for field in dataclasses.fields(Requirements))
_ALWAYS_SET = ("synchronism", "overload_current", "reactive_ceiling")


def changes_of(table: Mapping[str, Any]) -> dict[str, Any]:
    """Checked fields of `Requirements`. TOML has no None, so false drops a requirement."""
    changes: dict[str, Any] = {
        k: None if v is False and k not in _ALWAYS_SET else v for k, v in table.items()
    }
    checked = Requirements(**changes)
    return {key: getattr(checked, key) for key in changes}


def changes_of_flags(settings: Iterable[str]) -> dict[str, Any]:
    """From words such as "recovery_time=1" and "voltage_band_pu=0.9,1.1"."""
    table = {}
    for setting in settings:
        key, _, text = setting.partition("=")
        key = choose("The key of --require", key.strip().replace("-", "_"), KEYS)
        try:
            values = tomllib.loads(f"values = [{text.strip().lower().strip('[]')}]")["values"]
        except (tomllib.TOMLDecodeError, RecursionError):
            values = []
        if not values:
            raise ValueError(
                f"--require takes KEY=VALUE, with a number, LOW,HIGH or false; got {setting!r:.60}."
            )
        table[key] = values if len(values) > 1 else values[0]
    return changes_of(table)
