"""A user's own running cost, integrated beside the state."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from diffinv.controllers.base import Controller
from diffinv.controllers.signals import Signals

Cost = Callable[[Signals], Tensor | Mapping[str, Tensor]]
UNNAMED = ""


class RunningCost(Controller):
    """Holds a cost function as a controller holds its parts, so that a module's weights train."""

    def __init__(self, function: Cost) -> None:
        super().__init__()
        if not callable(function):
            raise ValueError(f"cost must be a function of the signals; got {function!r:.60}.")
        self.function = function

    def terms(self, signals: Signals) -> dict[str, Tensor]:
        """The integrands by name, with one value for each scenario."""
        result: Any = self.function(signals)
        terms, like = (
            result if isinstance(result, Mapping) else {UNNAMED: result},
            signals.current.d,
        )
        for name, term in terms.items():
            if not isinstance(term, Tensor) or term.shape not in (like.shape, (), (1,)):
                got = f"shape {tuple(term.shape)}" if isinstance(term, Tensor) else repr(term)
                raise ValueError(
                    "cost must return a tensor with one value for each scenario, or a dict of "
                    f"them; got {got:.60}{name and f' for {name!r}'}."
                )
        return {name: term.to(like.dtype).expand_as(like) for name, term in terms.items()}
