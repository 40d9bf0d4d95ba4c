"""Where a run ended, for another to start from."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor

from diffinv.values import Value, as_number, as_value, suggestion


class State(Mapping[str, Tensor]):
    """Every state of a batch of closed loops at one time, by name and in SI units.

    Pass it to `simulate` as `start`. Each value has the batch's shape.

    Args:
        values: The states by name, such as "current.d" and "delta".
        t: The time, in seconds.
    """

    def __init__(self, values: Mapping[str, Tensor], t: float = 0.0) -> None:
        self._values, self.t = dict(values), as_number("t", t, "seconds", "zero or positive")

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._values:
            raise KeyError(f"{name!r} is not among {', '.join(self)}.{suggestion(name, self)}")
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"State(t={self.t:g}, names={list(self)})"

    def detach(self) -> State:
        """The same state without its gradient, which truncates backpropagation there."""
        return State({name: x.detach() for name, x in self.items()}, self.t)


def start_values(start: Any) -> dict[str, Value]:
    """A failed scenario's NaN is let through, so that it fails again and spoils no other."""
    if not isinstance(start, Mapping):
        hint = "Pass run.state." if hasattr(start, "state") else "A dict of states by name will do."
        raise ValueError(f"start must be a diffinv.State; got {type(start).__name__}. {hint}")
    return {
        name: x
        if isinstance(x, Tensor) and x.is_floating_point()
        else as_value(f"start[{name!r}]", x, "the state's own unit")
        for name, x in start.items()
    }


def check_names(start: Mapping[str, Any], names: list[str]) -> None:
    """A `State` must be this loop's whole state. A plain mapping may leave some at rest."""
    for name in start:
        if name not in names:
            raise ValueError(
                f"start has {name!r}, which is not among this loop's states: {', '.join(names)}."
                f"{suggestion(name, names)}"
            )
    if isinstance(start, State) and (missing := [name for name in names if name not in start]):
        raise ValueError(
            f"start lacks {', '.join(missing)}. It must come from a run with the same kinds of "
            "plant and controller."
        )
