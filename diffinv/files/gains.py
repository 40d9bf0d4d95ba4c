"""Controllers as JSON: exact, readable and free of pickles."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

from diffinv.controllers.base import Controller, check_controller
from diffinv.files import registry
from diffinv.files.storage import (
    PathLike,
    check_size,
    check_version,
    to_json,
    versions,
    write_whole,
)
from diffinv.values import choose

FORMAT, VERSION = "diffinv.gains", 1
LARGEST_GAINS = 10**9  # bytes
MOST_WRAPPERS = 100


def save_gains(
    controller: Controller, path: PathLike, record: dict[str, Any] | None = None
) -> None:
    """Write a controller, with any wrappers, to a JSON file that is whole or absent.

    Args:
        controller: One of the package's classical controllers. Its gains may have any shape.
        path: The file to write.
        record: Notes to keep with the gains, such as how they were tuned.
    """
    write_whole(Path(path), encoded(controller, record))


def encoded(controller: Controller, record: dict[str, Any] | None) -> bytes:
    check_controller(controller)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "versions": versions(),
        "controller": describe(controller),
    }
    return to_json(document | ({"record": record} if record else {})).encode()


def load_gains(path: PathLike) -> Controller:
    """The controller that `save_gains` or `diffinv tune` wrote, its gains as float64 Parameters."""
    check_size(path := Path(path), LARGEST_GAINS)
    try:
        document = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not the JSON that save_gains writes: {error}.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'{path} is not a file of gains: it lacks "format": "{FORMAT}".')
    check_version(path, document.get("version"), VERSION)
    try:
        return _build(document.get("controller"))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def describe(controller: Controller) -> dict[str, Any]:
    name = registry.name_of(controller)
    if name is None:
        raise ValueError(
            f"save_gains knows the classical controllers; got {type(controller).__name__}. "
            "Save its state_dict() with torch.save instead."
        )
    gains = {}
    for key, argument in registry.arguments(name).items():
        if (value := getattr(controller, key)) is not None and not argument.is_gain:
            gains[key] = value
        elif value is not None:
            tensor = torch.as_tensor(value, dtype=torch.float64).detach().cpu()
            if not tensor.isfinite().all() or not math.prod(tensor.shape):
                raise ValueError(f"{key} must hold finite numbers to be saved; got {value}.")
            gains[key] = tensor.tolist()
    inner = {"inner": describe(controller.inner)} if name in registry.WRAPPERS else {}  # type: ignore[arg-type]
    return {"type": name, "gains": gains, **inner}


def _build(entry: Any, depth: int = 0) -> Controller:
    if depth > MOST_WRAPPERS:
        raise ValueError(f"a controller must have at most {MOST_WRAPPERS} wrappers.")
    if not isinstance(entry, dict) or not isinstance(entry.get("gains"), dict):
        raise ValueError(f'a controller must have a "type" and "gains"; got {entry!r:.60}.')
    name = choose("type", entry.get("type"), registry.CONTROLLERS | registry.WRAPPERS)
    gains, known = {}, registry.arguments(name)
    for key, value in entry["gains"].items():
        argument = known[choose(f"a gain of {name}", key, known)]
        gains[key] = np.array(value) if isinstance(value, list) else argument.taken(value)
    inner = [_build(entry.get("inner"), depth + 1)] if name in registry.WRAPPERS else []
    return registry.class_of(name)(*inner, **gains)  # type: ignore[no-any-return]
