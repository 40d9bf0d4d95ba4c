"""`export_c`: check what is to be exported, and write it."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from diffinv.controllers.base import Controller, attributes, check_controller, is_gain
from diffinv.controllers.firmware import Firmware
from diffinv.controllers.prepared import prepared
from diffinv.export.graphs import Design, rehearse, traced
from diffinv.export.source import Source
from diffinv.files.storage import PathLike, check_outputs, write_whole
from diffinv.kernels.aten import UntraceableError
from diffinv.model.plant import Plant, plant_values
from diffinv.simulation.loop import Loop
from diffinv.simulation.weights import mark_weights
from diffinv.values import check, choose

LARGEST_STATE = 8000  # bytes


@dataclass(frozen=True)
class Exported:
    """What `export_c` wrote.

    Attributes:
        path: The C file.
        state_bytes: The size of its state.
        operations: The most that one step does of each kind: "add", "multiply", "divide",
            "compare", and each function of <math.h>. Those on constants alone are left out.
    """

    path: Path
    state_bytes: int
    operations: dict[str, int]


def export_c(
    firmware: Controller,
    inverter: Plant,
    path: PathLike,
    *,
    mode: str | None = None,
    dtype: torch.dtype = torch.float64,
    name: str = "diffinv",
) -> Exported:
    """Write a `Firmware` as one C99 file, with `diffinv_start` and `diffinv_step`.

    The file is made from the equations that `simulate` runs. It uses no heap, no global variable
    and no unbounded loop. `Firmware`'s `noise` and `gain_error` model sensors, and are left out.

    Args:
        firmware: A `Firmware` around any controller that the fused engine takes, with one value
            for each gain.
        inverter: The one inverter that it is for.
        path: The file to write. It is whole or absent.
        mode: "PQ", "PV2" or "QV2". The default is the first that the controller tracks.
        dtype: With `torch.float32`, the arguments and all arithmetic are `float`.
        name: What the C names start with, so that one program can hold several controllers.
    """
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64; got {dtype!r:.60}.")
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,23}", name):
        raise ValueError(
            "name must be a letter and then at most 23 letters, digits or underscores, all ASCII; "
            f"got {name!r:.60}."
        )
    try:
        path = Path(path)
    except TypeError:
        raise ValueError(f"path must name the C file to write; got {path!r:.60}.") from None
    check_outputs([path], [])
    design = _design(firmware, inverter, mode, dtype)
    try:
        with torch.no_grad():
            form = rehearse(design)
        source = Source(design, form, *traced(design, form), dtype == torch.float64, name)
    except UntraceableError as error:
        raise ValueError(f"This controller cannot be written as C, because {error}.") from error
    if source.state_bytes >= LARGEST_STATE:
        raise ValueError(
            f"The state must take under {LARGEST_STATE:,} bytes; got {source.state_bytes:,}. "
            "Keep fewer states, or export with dtype=torch.float32."
        )
    if source.timed and dtype == torch.float32:
        warnings.warn(
            "This controller reads signals.t, the time since the start, which float32 resolves to "
            "0.1 ms for a quarter of an hour. Export it as float64, or count in a bounded state.",
            stacklevel=2,
        )
    write_whole(path, source.text.encode("ascii"))
    return Exported(path, source.state_bytes, dict(source.operations.most_common()))


def _design(controller: Controller, inverter: Plant, mode: Any, dtype: torch.dtype) -> Design:
    check_controller(controller)
    constants = {name: _one(name, x, dtype) for name, x in plant_values(inverter).items()}
    firmware = prepared(controller.for_inverter(inverter))
    if not isinstance(firmware, Firmware):
        raise ValueError(
            "export_c needs a Firmware, as the outermost wrapper, for the period and the delay; "
            f"got {type(controller).__name__}. Pass Firmware(controller)."
        )
    mode = choose("mode", firmware.modes[0] if mode is None else mode, firmware.modes)
    mark_weights(Loop(firmware, inverter, inverter, mode))
    firmware = firmware.map_tensors(lambda _, tensor: tensor.detach().cpu())
    firmware.noise = firmware.gain_error = firmware.seed = None
    weights = {}
    for path, owner, name, tensor in attributes(firmware):
        if is_gain(owner, name):
            constants[f"controller.{path}"] = _one(path, tensor, dtype)
        elif tensor.is_floating_point():
            weights[f"controller.{path}"] = _held(path, tensor, dtype)
    frequency = constants.pop("inverter.frequency").item()
    return Design(firmware, inverter, mode, frequency, constants, weights)


def _held(name: str, value: Any, dtype: torch.dtype) -> Tensor:
    tensor = torch.as_tensor(value, dtype=torch.float64).detach().cpu()
    check(name, tensor.to(dtype), str(dtype).removeprefix("torch."))
    return tensor


def _one(name: str, value: Any, dtype: torch.dtype) -> Tensor:
    values = _held(name, value, dtype).unique()
    if len(values) != 1:
        raise ValueError(
            f"A C file is for one inverter, so {name} must be one number; got shape "
            f"{tuple(torch.as_tensor(value).shape)}. Pick one scenario from the batch."
        )
    return values[0]
