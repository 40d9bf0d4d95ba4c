"""A controller's state is nested tuples of tensors; the engines see it flat."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from diffinv.model.phasor import Phasor


def leaves(state: Any) -> list[Any]:
    return [x for part in state for x in leaves(part)] if isinstance(state, tuple) else [state]


def form_of(state: Any) -> Any:
    """The nesting of a state without its values, hashable."""
    return (type(state), *map(form_of, state)) if isinstance(state, tuple) else None


def filled(form: Any, values: Iterator[Tensor]) -> Any:
    if form is None:
        return next(values)
    parts = [filled(part, values) for part in form[1:]]
    return tuple(parts) if form[0] is tuple else form[0](*parts)


def names_in(form: Any, path: str = "") -> list[str]:
    if form is None:
        return [path or "state"]
    fields = getattr(form[0], "_fields", range(len(form) - 1))
    return [
        name
        for field, part in zip(fields, form[1:], strict=True)
        for name in names_in(part, f"{path}.{field}" if path else str(field))
    ]


def conformed(values: Any, form: Any, like: Tensor, owner: object, method: str) -> list[Tensor]:
    """What a method returned in the form of a state, flat, with one value for each scenario."""
    flat, expected = leaves(values), len(names_in(form))
    source = f"{type(owner).__name__}.{method}"
    if len(flat) != expected:
        raise ValueError(
            f"{source} must return {expected} values, in the form that start returns; "
            f"got {len(flat)}."
        )

    def each(value: Any) -> Tensor:
        if isinstance(value, int | float):
            return torch.full_like(like, value)
        if isinstance(value, Tensor) and value.shape in (like.shape, (), (1,)):
            return value if value.shape == like.shape else value.expand_as(like)
        got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
        raise ValueError(
            f"{source} must return a tuple of tensors with one value for each scenario; "
            f"got {got:.60}. Give each component its own field."
        )

    return [each(value) for value in flat]


def as_voltage(value: Any, owner: object) -> Phasor:
    if not isinstance(value, Phasor):
        name, got = type(owner).__name__, type(value).__name__
        raise ValueError(f"{name}.voltage must return a Phasor; got {got}.")
    return value
