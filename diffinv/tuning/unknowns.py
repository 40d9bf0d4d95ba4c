"""Which of a controller's tensors are tuned, and the coordinates in which they move."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from diffinv.controllers.base import Controller, attributes, gains
from diffinv.values import as_value, common_shape, first_offender, suggestion

Bounds = Mapping[str, tuple[Any, Any]]


@dataclass(frozen=True)
class Gain:
    """A gain moves as its logarithm, so it stays positive and has no preferred unit."""

    start: Tensor
    low: Tensor
    high: Tensor

    def value(self, logarithm: Tensor) -> Tensor:
        exact = logarithm.reshape(self.start.shape).exp()
        return exact + (exact.clamp(self.low, self.high) - exact).detach()  # round-off only


@dataclass(frozen=True)
class Unknowns:
    controller: Controller
    gains: dict[str, Gain]
    weights: dict[str, Tensor]

    @classmethod
    def of(cls, controller: Controller, bounds: Bounds | None) -> Unknowns:
        known = gains(controller)
        weights = {
            path: _on_host(x)
            for path, _, _, x in attributes(controller)
            if path not in known and isinstance(x, nn.Parameter) and x.requires_grad
        }
        if bounds is None:
            bounds = {} if weights else _default_bounds(controller)
        if not isinstance(bounds, Mapping):
            raise ValueError(f'bounds must be a dict, such as {{"k_v": (1, 100)}}; got {bounds!r}.')
        paths = {name: _resolve(name, known) for name in bounds}
        tuned = {path: _gain(name, known[path], bounds[name]) for name, path in paths.items()}
        if not tuned and not weights:
            raise ValueError(
                f"There is nothing to tune; name some of {', '.join(known)} in bounds."
            )
        return cls(controller, tuned, weights)

    def applied(self, values: Mapping[str, Tensor]) -> Controller:
        """A light copy with those tensors, and no gradient to any other."""

        def replacement(path: str, old: Tensor) -> Tensor:
            if path in values:
                return values[path]
            own = isinstance(old, nn.Parameter)
            return nn.Parameter(old.detach(), requires_grad=False) if own else old.detach()

        return self.controller.map_tensors(replacement)

    def finished(self, values: Mapping[str, Tensor]) -> Controller:
        """An independent controller, whose tensors are of the kinds that the original's were."""

        def replacement(path: str, old: Tensor) -> Tensor:
            dtype = old.dtype if old.is_floating_point() or path not in values else torch.float64
            new = values.get(path, old).detach().to(dtype=dtype, device=old.device)
            return nn.Parameter(new, old.requires_grad) if isinstance(old, nn.Parameter) else new

        return copy.deepcopy(self.controller.map_tensors(replacement))


def _on_host(value: Any) -> Tensor:
    return torch.as_tensor(value, dtype=torch.float64).detach().cpu()


def _default_bounds(controller: Controller) -> Bounds:
    return {
        path: (_on_host(x) / 10, _on_host(x) * 10)
        for path, owner, name, x in attributes(controller)
        if isinstance(owner, Controller)
        and name not in owner.not_tuned
        and (name in owner._units or isinstance(x, nn.Parameter))
        and bool((x > 0).all())
    }


def _resolve(name: str, known: Mapping[str, Tensor]) -> str:
    matches = [name] if name in known else [path for path in known if path.endswith(f".{name}")]
    if len(matches) != 1:
        raise ValueError(
            f"bounds must name gains of the controller ({', '.join(known)}); got {name!r}."
            + suggestion(name, known)
        )
    return matches[0]


def _gain(name: str, start: Tensor, bounds: Any) -> Gain:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds[{name!r}] must be a pair (low, high); got {bounds!r}.")
    values = {
        f"the {side} bound of {name}": _on_host(
            as_value(f"The {side} bound of {name}", bound, "the gain's own unit", "positive")
        )
        for side, bound in zip(("lower", "upper"), bounds, strict=True)
    }
    shape = common_shape({name: start, **values})
    low, high = (bound.expand(shape) for bound in values.values())
    if (low > high).any():
        got, place = first_offender(low, low > high)
        raise ValueError(f"The lower bound of {name}, {got:g}{place}, is above its upper bound.")
    return Gain(_on_host(start).expand(shape).clamp(low, high), low, high)
