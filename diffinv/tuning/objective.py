"""What tuning minimises, and the limits that it must hold."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffinv.analysis.stability import small_signal
from diffinv.controllers.base import Controller
from diffinv.model.grid import Grid
from diffinv.model.plant import Plant
from diffinv.simulation.requirements import Requirements
from diffinv.simulation.simulate import simulate
from diffinv.simulation.trajectory import Trajectory
from diffinv.simulation.verdict import ROUND_OFF
from diffinv.tuning.result import Tuned
from diffinv.tuning.unknowns import Bounds, Unknowns
from diffinv.values import as_number, choose

STABILITY = "stability margin"
_TAILS = {"mean": 1.0, "cvar": 0.1, "worst": 0.0}


class Scenarios(NamedTuple):
    """A batch of cases for `tune`: a minibatch, or a validation set.

    Attributes:
        inverter: As in `simulate`; or a `Network`.
        step: A `Step` or `Schedule`; or a network's events.
        grid: Disturbances of the grid.
        plant: The real circuit, where it differs from `inverter`.
    """

    inverter: Any
    step: Any
    grid: Grid | None = None
    plant: Plant | None = None


class Scores(NamedTuple):
    """Flat, with zeros for the scenarios that failed."""

    run: Any
    peak: Tensor  # in the batch's shape
    ok: Tensor
    loss: Tensor  # (B,), or () if the user's loss is one number
    excess: Tensor  # (limits, B): positive where a limit is broken
    limits: tuple[str, ...]  # their names

    def broken(self) -> Tensor:
        return self.excess > ROUND_OFF


@dataclass(eq=False)
class Objective:
    requirements: Requirements
    stability_margin: float | None
    loss: Callable[[Trajectory], Tensor] | None
    tail: float  # the share of scenarios, the worst, whose mean loss counts
    options: dict[str, Any]
    simulations: int = 0

    @classmethod
    def checked(
        cls,
        requirements: Requirements,
        stability_margin: Any,
        loss: Any,
        risk: Any,
        options: dict[str, Any],
    ) -> Objective:
        if stability_margin is not None:
            stability_margin = as_number("stability_margin", stability_margin, "1/s", "finite")
        if loss is not None and not callable(loss):
            raise ValueError(f"loss must be a function of a Trajectory; got {loss!r:.60}.")
        if isinstance(risk, str):
            tail = _TAILS[choose("risk", risk, _TAILS)]
        elif (tail := as_number("risk", risk, "parts of one")) > 1:
            raise ValueError(f"risk must be a share of the scenarios, at most 1; got {tail:g}.")
        options = {"save_every": None if loss is None else 1} | options
        return cls(requirements, stability_margin, loss, tail, options)

    def scenarios(self, name: str, value: Any) -> Scenarios:
        if isinstance(value, tuple | list) and 2 <= len(value) <= 4 and isinstance(value[0], Plant):
            return Scenarios(*value)
        raise ValueError(
            f"{name} must be diffinv.Scenarios(inverter, step, ...); got {value!r:.60}. With a "
            "DataLoader, make them in its collate_fn."
        )

    def unknowns(self, controller: Controller, bounds: Bounds | None) -> Unknowns:
        return Unknowns.of(controller, bounds)

    def finished(self, tuned: Tuned) -> Tuned:
        return tuned

    def run(self, controller: Controller, cases: Scenarios) -> Any:
        return simulate(
            cases.inverter,
            controller,
            cases.step,
            grid=cases.grid,
            plant=cases.plant,
            requirements=self.requirements,
            smooth_margins=True,
            **self.options,
        )

    def losses(self, run: Any) -> Any:
        return run.tracking_error if self.loss is None else self.loss(run)

    def worst(self, values: Tensor) -> Tensor:
        """One for each scenario, from one of a run's metrics."""
        return values

    def score(self, controller: Controller, cases: Scenarios) -> Scores:
        self.simulations += 1
        run = self.run(controller, cases)
        loss, peak = self.losses(run), self.worst(run.peak_current)
        if not isinstance(loss, Tensor) or loss.shape not in (peak.shape, ()):
            got = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else repr(loss)
            raise ValueError(
                f"loss must return a tensor with one value for each scenario, shape "
                f"{tuple(peak.shape)}, or a single one; got {got:.60}."
            )
        ok = ~self.worst(~run.ok) & loss.isfinite()
        excess = {name: self.worst(-margin) for name, margin in run.verdict.margins.items()}
        excess = excess or {"nothing": torch.full_like(peak, -1)}
        if self.stability_margin is not None:
            linear = small_signal(cases.inverter, controller, cases.step, plant=cases.plant)
            ok = ok & linear.ok
            shortfall = self.stability_margin - torch.where(linear.ok, linear.margin, 0.0)
            excess[STABILITY] = torch.asinh(shortfall / 10).expand(ok.shape)
        per_scenario = loss.shape == ok.shape
        loss = torch.where(ok, loss, 0.0).reshape(-1) if per_scenario else loss
        limits = torch.where(ok, torch.stack([*excess.values()]), 0.0).reshape(
            len(excess), ok.numel()
        )
        return Scores(run, peak, ok.reshape(-1), loss, limits, tuple(excess))

    def weights(self, loss: Tensor, counted: Tensor) -> Tensor:
        """The risk measure as weights that sum to one along the last dimension."""
        count = counted.sum(-1, keepdim=True).double()
        size = (self.tail * count).clamp(min=1.0)
        if self.tail == 1:
            return counted / size
        ranks = torch.where(counted, loss, -math.inf).argsort(dim=-1, descending=True).argsort(-1)
        return counted * (size - ranks).clamp(0, 1) / size

    def summary(self, scores: Scores) -> tuple[float, float]:
        """The loss under the risk measure, and the worst peak."""
        loss = scores.loss.detach().expand(scores.ok.shape)
        value = float((self.weights(loss, scores.ok) * loss).sum())
        return value if scores.ok.all() else math.inf, float(scores.peak.detach().max())


def slack(dtype: torch.dtype) -> float:
    """How far inside its limits a search aims, so that it ends on the right side of them."""
    return 1e-5 if dtype == torch.float64 else 1e-4


def gradients(value: Tensor, inputs: list[Tensor]) -> list[Tensor]:
    if not value.requires_grad:
        return [torch.zeros_like(x) for x in inputs]
    found = torch.autograd.grad(value, inputs, retain_graph=True, materialize_grads=True)
    return [gradient.nan_to_num(0, 0, 0) for gradient in found]
