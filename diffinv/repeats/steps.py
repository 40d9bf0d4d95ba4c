"""What a recording is made of."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor


class UnrepeatableError(Exception):
    """A call cannot be recorded, or a recording does not hold for it."""


@dataclass(eq=False)
class Step:
    """`function(*arguments)`. Without a function it is an input, or else a constant."""

    value: Any  # in the call that was recorded
    function: Callable[..., Any] | None = None
    arguments: tuple[Step, ...] = ()
    constant: bool = False
    reads: tuple[Step, ...] = ()  # the tensors and inputs whose values it depends on directly
    urgent: bool = False  # it must run even if nobody reads its result
    within: tuple[Step, int] | None = None  # for a view: whose memory, and how many bytes in
    requires_grad: bool = False

    @property
    def place(self) -> tuple[Step, int]:
        return self.within or (self, 0)

    @property
    def memory(self) -> int:
        return memory_of(self.value)


def memory_of(value: object) -> int:
    """The same for all views of a tensor."""
    return value.untyped_storage()._cdata if isinstance(value, Tensor) else id(value)
