"""Decorators that tell a recorder what a function is. With no recorder they change nothing."""

from __future__ import annotations

import array
import functools
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

from torch import Tensor

_P = ParamSpec("_P")
_T = TypeVar("_T")
recorders: dict[int, Any] = {}  # by thread


def _marked(role: str, function: Callable[_P, _T]) -> Callable[_P, _T]:
    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if recorders and (recorder := recorders.get(threading.get_ident())):
            return recorder.call(role, function, args, kwargs)  # type: ignore[no-any-return]
        return function(*args, **kwargs)

    return wrapper


def one_step(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """It is repeated whole, so it may read its arguments' values. It returns tensors."""
    return _marked("whole", function)


def effect(function: Callable[_P, None]) -> Callable[_P, None]:
    """It is repeated whole, for what it raises or writes."""
    return _marked("effect", function)


def guard(function: Callable[_P, bool]) -> Callable[_P, bool]:
    """A recording holds only for calls in which this is False."""
    return _marked("guard", function)


def abandon_recording() -> None:
    """Call it before work that no recorder should watch. This call is then not repeated."""
    if recorder := recorders.get(threading.get_ident()):
        recorder.steps.clear()


class Words(NamedTuple):
    """A kernel's arguments as 64-bit integers, and what keeps the addresses among them valid."""

    packed: array.array[int]
    owners: object


@functools.partial(_marked, "words")
def words(arguments: Sequence[int | Tensor], written: Iterable[Tensor]) -> Words:
    """`written` is for the recorder, which must never let two runs write the same memory."""
    packed = array.array("q", [x if isinstance(x, int) else x.data_ptr() for x in arguments])
    return Words(packed, arguments)
