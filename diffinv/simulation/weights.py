"""Tell a controller's own vector of weights from a gain with one value for each scenario.

What `add_gain` stored is a gain. Any other tensor is one if the controller treats it as one, which
shows on made-up scenarios: taking some of them away must change none of the rest.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffinv.controllers.base import Controller, attributes
from diffinv.kernels.trace import leaving_generators
from diffinv.kernels.verify import generic
from diffinv.model.plant import plant_values
from diffinv.simulation.loop import Loop
from diffinv.simulation.segment import Segment

_MOST_TRIALS = 64
_found: dict[Hashable, Collection[str]] = {}


def mark_weights(loop: Loop) -> None:
    """Note on each of the loop's controllers which of its tensors all scenarios share."""
    entries = {
        f"{prefix}.{path}": (owner, name, x)
        for prefix, module in (("controller", loop.controller), ("cost", loop.cost))
        if module is not None
        for path, owner, name, x in attributes(module)
    }
    doubtful = {
        path: (owner, name, x)
        for path, (owner, name, x) in entries.items()
        if x.dim() and isinstance(owner, Controller) and name not in owner._units
    }
    if not doubtful:
        return
    key: Any = tuple((path, type(owner), x.shape) for path, (owner, _, x) in doubtful.items())
    if key not in _found:
        tensors = {path: x.detach() for path, (_, _, x) in entries.items()}
        layers = [
            path for path, (owner, *_) in entries.items() if not isinstance(owner, Controller)
        ]
        _found[key] = _weights(loop, tensors, layers, list(doubtful))
    for path, (owner, name, _) in doubtful.items():
        others = owner._weights - {name}
        owner._weights = others | {name} if path in _found[key] else others


def _weights(
    loop: Loop, tensors: Mapping[str, Tensor], layers: list[str], doubtful: list[str]
) -> Collection[str]:
    """The fewest that keep the scenarios apart. Many tensors are tried a shape at a time."""
    groups = [[path] for path in doubtful]
    if 2 ** len(groups) > _MOST_TRIALS:
        shapes = dict.fromkeys(tensors[path].shape for path in doubtful)
        groups = [[path for path in doubtful if tensors[path].shape == shape] for shape in shapes]
    choices = (c for n in range(len(groups)) for c in itertools.combinations(groups, n))
    for choice in (*itertools.islice(choices, _MOST_TRIALS), groups):
        chosen = list(itertools.chain(*choice))
        if _keeps_apart(loop, tensors, {*layers, *chosen}):
            return chosen
    return ()


def _keeps_apart(loop: Loop, tensors: Mapping[str, Tensor], shared: set[str]) -> bool:
    lengths = {n for x in tensors.values() for n in x.shape}
    size = next(n for n in itertools.count(7) if not {n, n - 3} & lengths)
    device = next((x.device for x in tensors.values() if not x.is_cpu), torch.device("cpu"))
    draw, like = np.random.default_rng(0), torch.empty(0, dtype=torch.float64, device=device)
    own = {
        name: generic(draw, [size], like)
        for name in (*plant_values(loop.inverter), *plant_values(loop.plant, "plant"))
    }
    fixed = {}
    for path, x in tensors.items():
        if path in shared:
            fixed[path] = x.to(like) if x.is_floating_point() else x
        else:
            own[path] = generic(draw, [size], like)
    numbers = generic(draw, [64, size], like)

    def results(chosen: Tensor) -> Tensor:
        rows = itertools.cycle(numbers[:, chosen])
        segment = Segment(
            *itertools.islice(rows, len(Segment._fields) - len(Segment._field_defaults))
        )
        started, first = loop.bound(fixed | {k: x[chosen] for k, x in own.items()}).started(segment)
        instant = started.at([next(rows) for _ in first], segment, next(rows))
        return torch.stack([*first, *instant.rates(), *instant.updated()])

    everyone = torch.arange(size, device=device)
    some = everyone[1:-2].flip(0)
    try:
        with torch.no_grad(), leaving_generators(device):
            whole, part, again = results(everyone), results(some), results(some)
    except Exception:  # the shapes do not fit
        return False
    is_random = not torch.allclose(part, again, equal_nan=True)
    return is_random or torch.allclose(whole[:, some], part, equal_nan=True)
