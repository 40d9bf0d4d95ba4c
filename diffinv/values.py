"""Numbers, arrays and tensors as users give them: conversion, broadcasting and checks."""

from __future__ import annotations

import difflib
import functools
import math
import numbers
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, ParamSpec, TypeAlias, TypeVar

import numpy as np
import torch

from diffinv.repeats.marks import effect, guard

Value: TypeAlias = "float | np.ndarray[Any, Any] | torch.Tensor"
Pair: TypeAlias = "Sequence[Any] | np.ndarray[Any, Any] | torch.Tensor"
Rule: TypeAlias = Literal["finite", "positive", "zero or positive"]

_P = ParamSpec("_P")
_T = TypeVar("_T")
_PLAIN = (torch.Tensor, torch.nn.Parameter)
_RULES: dict[str, Callable[[Any], Any]] = {
    "finite": lambda x: abs(x) < math.inf,
    "positive": lambda x: (x > 0) & (x < math.inf),
    "zero or positive": lambda x: (x >= 0) & (x < math.inf),
}
_NUMPY = {torch.float32: np.float32, torch.float64: np.float64}
_FAKE = torch._C._TorchDispatchModeKey.FAKE
_functorch = torch._C._functorch


def is_plain(tensor: torch.Tensor) -> bool:
    """Whether a tensor is an ordinary one, with memory of its own."""
    real = type(tensor) in _PLAIN and not tensor.is_meta and torch._C._has_storage(tensor)
    return real and torch._C._get_dispatch_mode(_FAKE) is None


def readable(tensor: torch.Tensor) -> torch.Tensor | None:
    """The numbers behind a tensor, even under `vmap`; None for a meta or fake one."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor if is_plain(tensor) else None


def under_vmap() -> bool:
    stack = _functorch.get_interpreter_stack() or []
    return any(level.key() == _functorch.TransformType.Vmap for level in stack)


def users_level() -> int:
    """The `stacklevel` at which a warning points to the line that called this library."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("diffinv."):
        level, frame = level + 1, frame.f_back
    return level


def outside_compiled_graphs(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Make `torch.compile` call the function as it is, without importing the compiler."""

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return wrapper


@outside_compiled_graphs
def as_value(name: str, value: Any, unit: str, rule: Rule = "finite") -> Value:
    """A checked float, float64 array or tensor."""
    if type(value) in (float, int) and 0 < value < 1e300:  # the usual case, quickly
        return float(value)
    converted = _convert(name, value, unit)
    check(name, converted, unit, rule)
    return converted


def _convert(name: str, value: Any, unit: str) -> Value:
    if isinstance(value, torch.Tensor):
        if not value.is_complex() and value.dtype != torch.bool:
            return value
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value)
    elif isinstance(value, list | tuple) and any(isinstance(v, torch.Tensor) for v in value):
        raise ValueError(f"{name} is a list of tensors; join them into one with torch.stack.")
    else:
        try:
            array = np.asarray(value)
        except ValueError:
            raise ValueError(
                f"{name} has rows of different lengths; make it rectangular."
            ) from None
        if array.dtype.kind in "fiu":
            return array.astype(np.float64)
    raise ValueError(
        f"{name} must be a real number, array or tensor, in {unit}; got {value!r:.60}."
    )


@effect
def check(name: str, value: Value, unit: str, rule: Rule = "finite") -> None:
    allowed = _RULES[rule]
    if isinstance(value, torch.Tensor):
        data = readable(value)
        if data is None or data.numel() == 0:
            return
        extremes = [data.item()] if data.numel() == 1 else map(float, data.detach().aminmax())
        if all(map(allowed, extremes)):
            return
        value = data.detach().double().cpu().numpy()
    if isinstance(value, float) and allowed(value):
        return
    bad = ~np.asarray(allowed(value))
    if bad.any():
        got, place = first_offender(value, bad)
        wanted = rule if math.isfinite(got) or rule == "finite" else f"finite and {rule}"
        raise ValueError(f"{name} must be {wanted}, in {unit}; got {got:g}{place}.")


def first_offender(values: Any, bad: Any) -> tuple[float, str]:
    """The first value where `bad` holds, and words for where it is."""
    values, bad = (
        x.detach().cpu().numpy() if isinstance(x, torch.Tensor) else np.asarray(x)
        for x in (values, bad)
    )
    index = tuple(int(i) for i in np.argwhere(bad)[0])
    place = f" at batch index {index[0] if len(index) == 1 else index}" if index else ""
    return float(np.broadcast_to(values, bad.shape)[index]), place


@guard
def anywhere(condition: torch.Tensor) -> bool:
    """Whether the condition holds for some element; False if its values are unknown."""
    data = readable(condition)
    return data is not None and bool(data if data.numel() == 1 else data.any())


def as_pair(
    name: str, pair: Any, labels: Sequence[str], units: Sequence[str], rule: Rule = "finite"
) -> tuple[Value, Value]:
    """The two components of something of shape (..., 2), or of a tuple of two values."""
    if isinstance(pair, tuple | list) and len(pair) == 2 and not _is_rows(pair):
        if isinstance(pair, list) and all(shape_of(part)[-1:] == (2,) for part in pair):
            raise ValueError(
                f"{name} could be two rows or two columns; stack the rows into one array of shape "
                f"(..., 2), or pass the columns as a tuple ({', '.join(labels)})."
            )
        parts = list(pair)
    else:
        whole: Any = _convert(name, pair, " and ".join(units))
        if shape_of(whole)[-1:] != (2,):
            raise ValueError(
                f"{name} must have shape (..., 2), holding {labels[0]} and {labels[1]}; "
                f"got shape {shape_of(whole)}."
            )
        parts = [whole[..., 0], whole[..., 1]]
    first, second = (
        as_value(f"{name} ({label})", part, unit, rule)
        for part, label, unit in zip(parts, labels, units, strict=True)
    )
    return first, second


def as_band(band: Any) -> dict[str, Value]:
    """The two ends of a `voltage_band_pu` by name, or nothing for None."""
    if band is None:
        return {}
    name = "voltage_band_pu"
    ends = as_pair(name, band, ("low", "high"), ["per unit"] * 2, "zero or positive")
    check_below(name, ends[0], 3.0, "It is per unit of E, not in volts.")
    low, high = alike(low=ends[0], high=ends[1])
    empty = low > high
    if anywhere(empty) if isinstance(empty, torch.Tensor) else np.any(empty):
        got, place = first_offender(low, empty)
        raise ValueError(f"{name} must be (low, high); its low end, {got:g}{place}, is the higher.")
    return {f"{name}[..., {i}]": end for i, end in enumerate(ends)}


def _is_rows(pair: Sequence[Any]) -> bool:
    return all(isinstance(part, list | tuple) for part in pair)


def as_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


def as_number(name: str, value: Any, unit: str, rule: Rule = "positive") -> float:
    """A setting that is one number for the whole batch, and takes no gradient."""
    checked = as_value(name, value, unit, rule)
    if shape_of(checked) or getattr(checked, "requires_grad", False):
        raise ValueError(f"{name} must be one plain number, in {unit}, for the whole batch.")
    return float(checked)


def choose(name: str, value: Any, options: Iterable[str]) -> str:
    options = list(options)
    if isinstance(value, str) and value in options:
        return value
    raise ValueError(
        f"{name} must be one of {', '.join(options)}; got {value!r}.{suggestion(value, options)}"
    )


def suggestion(word: Any, options: Iterable[str]) -> str:
    """' Did you mean …?' for the nearest option, or nothing."""
    by_lowercase = {option.lower(): option for option in options}
    close = difflib.get_close_matches(str(word).lower(), by_lowercase, n=1, cutoff=0.6)
    return f" Did you mean {by_lowercase[close[0]]!r}?" if close else ""


def shape_of(value: Any) -> tuple[int, ...]:
    return tuple(getattr(value, "shape", ()))


def broadcast_shapes(*shapes: Sequence[int]) -> tuple[int, ...]:
    distinct = {tuple(shape) for shape in shapes} - {()}
    return distinct.pop() if len(distinct) == 1 else np.broadcast_shapes(*distinct)


def common_shape(values: Mapping[str, Value]) -> tuple[int, ...]:
    shapes = {name: shape for name, value in values.items() if (shape := shape_of(value))}
    try:
        return broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"Batch shapes must broadcast; got {listed}. Give them equal sizes, or add a "
            "dimension (x[:, None]) to take every combination."
        ) from None


@dataclass(frozen=True)
class Batch:
    """The shape, dtype and device that a call's inputs have in common."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device

    @classmethod
    def of(cls, values: Mapping[str, Value], silent: Mapping[str, Value] | None = None) -> Batch:
        """Values in `silent` have a say in the shape, but not in the dtype or device."""
        tensors = {name: v for name, v in values.items() if isinstance(v, torch.Tensor)}
        dtypes = {x.dtype for x in tensors.values() if x.is_floating_point()}
        # Half precision cannot hold V² in volts squared, so it is raised to float32.
        dtype = torch.float32 if dtypes and torch.float64 not in dtypes else torch.float64
        devices = {x.device: name for name, x in tensors.items() if x.dim() or not x.is_cpu}
        if len(devices) > 1:
            listed = " and ".join(f"{name} on {device}" for device, name in devices.items())
            raise ValueError(f"Tensors must share a device; got {listed}. Move them with .to().")
        shape = common_shape({**values, **(silent or {})})
        return cls(shape, dtype, next(iter(devices), torch.device("cpu")))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def tensor(self, value: Value) -> torch.Tensor:
        if isinstance(value, float):
            return torch.scalar_tensor(value, dtype=self.dtype, device=self.device)
        if isinstance(value, torch.Tensor):
            ready = value.dtype == self.dtype and value.device == self.device
            return value if ready else value.to(dtype=self.dtype, device=self.device)
        if self.device.type == "cpu" and torch._C._get_dispatch_mode(_FAKE) is None:
            return torch.from_numpy(np.array(value, dtype=_NUMPY[self.dtype]))  # far quicker
        return torch.tensor(value, dtype=self.dtype, device=self.device)

    def flat(self, value: Value) -> torch.Tensor:
        """Shape (size,), or () for a value that all scenarios share."""
        tensor = self.tensor(value)
        if tensor.dim() == 0 or tensor.shape == (self.size,) == self.shape:
            return tensor
        return tensor.reshape(()) if tensor.numel() == 1 else tensor.expand(self.shape).reshape(-1)


def alike(**values: Value) -> list[Any]:
    """The values, ready for arithmetic with each other: all tensors if any is one."""
    batch = Batch.of(values)
    if any(isinstance(value, torch.Tensor) for value in values.values()):
        return [batch.tensor(value) for value in values.values()]
    return list(values.values())


@outside_compiled_graphs
@effect
def check_below(name: str, value: Any, ceiling: float, remedy: str) -> None:
    data = readable(value) if isinstance(value, torch.Tensor) else np.asarray(value)
    if data is not None and (data >= ceiling).any():
        got, place = first_offender(data, data >= ceiling)
        raise ValueError(f"{name} must be below {ceiling:g}; got {got:g}{place}. {remedy}")
