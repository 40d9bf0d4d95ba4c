"""Learn what the Python source calls its values, so that the C can call them the same."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any, NamedTuple

from torch import Tensor
from torch.overrides import TorchFunctionMode

from diffinv.controllers.signals import Outputs

# The variables of these say nothing about the quantity that passes through them.
_PLUMBING = ("torch", "functools", "diffinv.model.phasor", "diffinv.controllers.state", __name__)


class Label(NamedTuple):
    tensor: Tensor
    name: str
    function: str


class Labels(TorchFunctionMode):
    """Notes the calls within which each tensor is made. Kept frames keep their variables."""

    def __init__(self) -> None:
        super().__init__()
        self._made: dict[int, tuple[Tensor, list[FrameType]]] = {}
        self._outermost = sys._getframe(1)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for tensor in result if isinstance(result, tuple) else [result]:
            if isinstance(tensor, Tensor):
                self._made.setdefault(id(tensor), (tensor, list(self._callers())))
        return result

    def _callers(self) -> Iterator[FrameType]:
        frame: FrameType | None = sys._getframe(1)
        while frame is not None and frame is not self._outermost:
            if not frame.f_globals.get("__name__", "").startswith(_PLUMBING):
                yield frame
            frame = frame.f_back

    def found(self) -> Iterator[Label]:
        """In the order of making, each by the innermost function that has a variable for it."""
        known: dict[FrameType, dict[int, str]] = {}
        for key, (tensor, frames) in self._made.items():
            for frame in frames:
                if frame not in known:
                    known[frame] = _variables(frame)
                if name := known[frame].get(key):
                    yield Label(tensor, name, _method(frames[frames.index(frame) :]))
                    break


def _method(frames: list[FrameType]) -> str:
    """The innermost method; a plain function is a detail of its caller."""
    for frame in frames:
        owner = frame.f_locals.get("self")
        if owner is not None and not isinstance(owner, Outputs) and "<" not in frame.f_code.co_name:
            return f"{type(owner).__name__}.{frame.f_code.co_name}"
    return ""


def _variables(frame: FrameType) -> dict[int, str]:
    """The most direct name of each tensor, by its id."""
    level = list(frame.f_locals.items())
    if isinstance(signals := frame.f_locals.get("self"), Outputs):
        level += vars(signals).items()
    names: dict[int, str] = {}
    for _ in range(3):
        for name, value in level:
            if isinstance(value, Tensor):
                names.setdefault(id(value), name)
        level = [
            (f"{name}_{field}", part)
            for name, value in level
            if isinstance(value, tuple | list)
            for field, part in zip(getattr(value, "_fields", range(8)), value, strict=False)
            if isinstance(field, str) or isinstance(part, tuple)
        ]
    return names
