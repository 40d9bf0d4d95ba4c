"""What tuning reports, as it goes and at the end."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from diffinv.controllers.base import Controller
from diffinv.simulation.trajectory import Trajectory
from diffinv.simulation.verdict import Verdict


@dataclass(frozen=True, eq=False)
class Tuned:
    """The outcome of `tune`.

    Attributes:
        controller: A new controller, with the tuned gains.
        history: Lists with one entry for the start and one for each iteration: "loss", "peak"
            (the worst), "simulations" (runs of the batch so far), each shared gain by its name,
            and with a validation set "validation_loss" and "validation_peak".
        feasible: Whether every scenario meets the requirements. If not, these are the closest.
        message: How it ended, in a sentence.
        run: The scenarios under the tuned controller, with the metrics only.
        units: On a network, its `Units` with the tuned gains. Of several kinds it is a tuple, and
            `controller` is the first kind's.
    """

    controller: Controller
    history: dict[str, list[float]] = field(repr=False)
    feasible: bool
    message: str
    run: Trajectory  # on a network, a NetworkTrajectory
    units: Any = field(default=None, repr=False)

    @property
    def verdict(self) -> Verdict:
        """Which requirements each scenario meets under the tuned controller."""
        return self.run.verdict


@dataclass(frozen=True, eq=False)
class Progress:
    """What `tune` hands its callback after each iteration.

    Attributes:
        iteration: How many are done; 0 is the start.
        max_iterations: The most that there will be.
        loss: The loss now.
        peak: The worst peak current now, per unit.
        metrics: This iteration's entries of `Tuned.history`, ready for a logger.
    """

    iteration: int
    max_iterations: int
    loss: float
    peak: float
    metrics: dict[str, float]
    _snapshot: Callable[[], dict[str, Any]] = field(repr=False)

    @property
    def state(self) -> dict[str, Any]:
        """Plain numbers and lists from which `tune(..., resume=state)` carries on exactly."""
        return self._snapshot()
