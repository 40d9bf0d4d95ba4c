"""Setting a small run up costs more than running it. So a call that repeats is replayed.

Two calls are alike if they differ only in the values of their setpoints and tensors. The second is
recorded, and later ones repeat its checks, tensor operations and kernels, with the same results.
"""

from __future__ import annotations

import threading
import types
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from diffinv.controllers.base import Controller, attributes
from diffinv.model.grid import Event, Grid
from diffinv.model.plant import Plant
from diffinv.model.setpoints import Commands
from diffinv.repeats.recorder import Recorder
from diffinv.repeats.script import Script, is_ordinary, modes
from diffinv.repeats.steps import UnrepeatableError
from diffinv.simulation.fingerprint import fingerprint
from diffinv.simulation.requirements import Requirements
from diffinv.simulation.settings import Settings
from diffinv.simulation.trajectory import Trajectory

_MOST_KEPT = 32
_LARGEST_ARRAY = 4096  # numbers, in an array that is part of a key
_AS_THEY_ARE = {type(None), bool, int, float, str, types.FunctionType, Settings, Requirements}
_lock = threading.Lock()
seen: dict[Hashable, Script | int] = {}  # a recording, or else how many calls there were


def repeated(
    simulate: Callable[[Commands], Trajectory],
    commands: Commands,
    controller: Controller,
    plants: tuple[Plant, Plant | None],
    others: tuple[Any, ...],
) -> Trajectory:
    """`simulate(commands)`, which must depend on nothing but the other arguments."""
    try:
        key, inputs = _key(commands, controller, plants, others)
        known = seen.get(key, 0)
        if isinstance(known, Script):
            return Trajectory.deferred(known.run(inputs))
    except UnrepeatableError:
        known = None
    if known is None:
        return simulate(commands)
    entry: Script | int = known + 1
    if known.bit_count() == 1:  # it is tried ever more rarely
        run, script = _recorded(simulate, commands, controller, plants, others)
        entry = script or entry
    else:
        run = simulate(commands)
    if run.engine == "fused":
        with _lock:
            seen[key] = entry
            if len(seen) > _MOST_KEPT:
                del seen[next(iter(seen))]
    return run


def _recorded(
    simulate: Callable[[Commands], Trajectory], commands: Commands, *rest: Any
) -> tuple[Trajectory, Script | None]:
    # Inputs are told apart by identity, so each number becomes an object of its own.
    targets: dict[str, Any] = {
        name: tuple(x * 1.0 if isinstance(x, float) else x for x in pair)
        for name, pair in commands.targets.items()
    }
    commands = commands._replace(targets=targets)
    with Recorder(_key(commands, *rest)[1]) as recorder:
        run = simulate(commands)
    try:
        script, replay = Script.of(recorder, vars(run))
    except UnrepeatableError:
        return run, None
    return Trajectory.deferred(replay), script


def _key(
    commands: Commands,
    controller: Controller,
    plants: tuple[Plant, Plant | None],
    others: tuple[Any, ...],
) -> tuple[Hashable, list[Any]]:
    """What calls that are alike share, and the inputs in which they may differ."""
    equations = is_ordinary() and fingerprint(controller, *plants)
    if not equations:
        raise UnrepeatableError
    tensors: list[Tensor] = []
    numbers: list[Any] = []
    key = [equations, modes(), torch.get_num_threads()]
    for _, owner, name, tensor in attributes(controller):
        key += _layout(tensor, tensors), name in getattr(owner, "_from_numbers", ())
    for pair in commands.targets.values():
        for target in pair:
            if isinstance(target, Tensor):
                key.append(_layout(target, tensors))
            else:
                numbers.append(target)
                key.append(getattr(target, "shape", None))
    for part in (*plants, *commands[1:], others):
        key.append(_described(part, tensors))
    ids = list(map(id, tensors))
    return (*key, *map(ids.index, ids)), tensors + numbers


def _layout(x: Tensor, tensors: list[Tensor]) -> Hashable:
    if type(x) not in (Tensor, nn.Parameter) or not (x.is_cpu and torch._C._has_storage(x)):
        raise UnrepeatableError
    tensors.append(x)
    return type(x), x.dtype, x.shape, x.stride(), x.requires_grad


def _described(x: Any, tensors: list[Tensor]) -> Any:
    if type(x) in _AS_THEY_ARE:
        return x  # type: ignore[no-any-return]
    if isinstance(x, dict):
        return tuple(x), _described(tuple(x.values()), tensors)
    if isinstance(x, tuple):
        if _AS_THEY_ARE.issuperset(map(type, x)):
            return x
        return tuple(_described(part, tensors) for part in x)
    if isinstance(x, Plant | Grid | Event):
        return type(x), _described(vars(x), tensors)
    if isinstance(x, Tensor):
        return _layout(x, tensors)
    if isinstance(x, np.ndarray) and x.size <= _LARGEST_ARRAY:
        return x.dtype, x.shape, x.tobytes()
    raise UnrepeatableError
