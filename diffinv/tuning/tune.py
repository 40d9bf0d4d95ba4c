"""The entry point for tuning."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from types import EllipsisType
from typing import Any

import torch
from torch import Tensor

from diffinv.controllers.base import Controller, check_controller
from diffinv.model.plant import Plant
from diffinv.model.setpoints import Setpoints
from diffinv.network.events import Event
from diffinv.network.network import Network
from diffinv.network.units import Units
from diffinv.simulation.requirements import Requirements, as_requirements
from diffinv.tuning.conclusion import conclusion
from diffinv.tuning.descent import Descent
from diffinv.tuning.groups import Groups
from diffinv.tuning.network import NetworkObjective, Together, kinds_of
from diffinv.tuning.objective import Objective, Scenarios
from diffinv.tuning.result import Progress, Tuned
from diffinv.tuning.trust_region import TrustRegion
from diffinv.tuning.unknowns import Bounds, Unknowns
from diffinv.values import Batch, as_count, as_number, outside_compiled_graphs

STATE_VERSION = 2
_PEAK_LIMIT_1 = 1.01  # the default when states were of version 1, and the peak the only requirement


@outside_compiled_graphs
def tune(
    inverter: Plant | Network,
    controller: Controller | Units | Sequence[Units],
    step: Setpoints | Event | Sequence[Event],
    t_end: float = 1.0,
    peak_limit: float | EllipsisType | None = ...,
    bounds: Bounds | None = None,
    *,
    requirements: Requirements | None = None,
    loss: Callable[[Any], Tensor] | None = None,
    risk: str | float = "mean",
    stability_margin: float | None = None,
    max_iterations: int | None = None,
    batches: Iterable[Scenarios] | Callable[[], Scenarios] | None = None,
    validation: Scenarios | None = None,
    callback: Callable[[Progress], object] | None = None,
    resume: Mapping[str, Any] | None = None,
    distributed: bool = False,
    **options: Any,
) -> Tuned:
    """Find the gains with the least loss with which every scenario meets the requirements.

    It backpropagates through the trajectories, and needs no learning rate. The search is local.

    `tune(network, units, events)` tunes a `Network`'s units together, and returns them as
    `Tuned.units`. A scenario's loss is then the mean over its units.

    Args:
        inverter: The inverter, or a batch of them.
        controller: The start, which is left as it is. A gain that is one number is shared by the
            batch; one with a value for each inverter is tuned for each. Neural weights are
            tuned if they require a gradient.
        step: A `Step` or `Schedule`.
        t_end: The horizon, in seconds.
        peak_limit: The largest |I|/i_max allowed, in place of the requirements'; None for any.
        bounds: (low, high) for each gain to tune, both positive. By default neural weights
            are tuned or, without any, the control gains within a factor of ten.
        requirements: Each is a constraint on every scenario. By default, the usual ones.
        loss: Maps a `Trajectory` to a value for each scenario. The default is `tracking_error`.
        risk: How losses combine: "mean", "worst", "cvar" (the mean of the worst tenth), or a
            number, for the mean of that worst share.
        stability_margin: The least `small_signal` margin allowed in any scenario, in 1/s.
        max_iterations: By default 60, or 200 for neural weights and minibatches.
        batches: Minibatches to train on instead: a function that draws `Scenarios`, or an iterable
            of them such as a `DataLoader`, which is repeated as needed.
        validation: Scenarios that are scored but not trained on. For neural weights and
            minibatches they choose the iterate that is returned.
        callback: Called with a `Progress` at the start and after each iteration.
        resume: A `Progress.state` from an interrupted call with the same arguments.
        distributed: Each rank of `torch.distributed` passes its own shard of the scenarios, and
            all get the same shared gains. `Tuned.run` holds the rank's own shard.
        **options: For `simulate`: `dt`, `rtol`, `grid`, `plant`, `save_every` and the rest.
    """
    kinds = kinds_of(inverter, controller)
    first: Any = kinds[0].controller if kinds else controller
    check_controller(first)
    cases = Scenarios(inverter, step, options.pop("grid", None), options.pop("plant", None))
    version = 1 if resume is not None and resume.get("version") == 1 else STATE_VERSION
    required, searched = _limits(requirements, peak_limit, version, first)
    objective = Objective.checked(
        searched, stability_margin, loss, risk, options | {"t_end": t_end}
    )
    if kinds:
        objective = NetworkObjective.of(objective, kinds)
        cases = objective.scenarios("What is tuned on", cases)
    validation = None if validation is None else objective.scenarios("validation", validation)
    with torch.inference_mode(False), torch.enable_grad():
        unknowns = objective.unknowns(first, bounds)
        batch, separable = _survey(objective, unknowns, cases)
        shapes = {gain.start.shape for gain in unknowns.gains.values()}
        shared = bool(kinds) or all(shape.numel() == 1 for shape in shapes)
        small = (
            not unknowns.weights
            and batches is None
            and (shared or (len(shapes) == 1 and separable))
        )
        if distributed and not (
            small and shared and separable and torch.distributed.is_initialized()
        ):
            raise ValueError(
                "distributed=True needs an initialised process group, shared gains and a loss for "
                "each scenario. For neural weights, wrap your loop in DistributedDataParallel."
            )
        if not batch.size and not distributed:
            ending = "There were no scenarios"
            return conclusion(objective, required, unknowns.finished({}), cases, {}, ending, False)
        iterations = (60 if small else 200) if max_iterations is None else max_iterations
        iterations = as_count("max_iterations", iterations, 0)
        search: TrustRegion | Descent
        if small:
            grouping = Together if kinds else Groups
            search = TrustRegion(grouping(objective, unknowns, cases, batch, distributed))
        else:
            judge = validation or (None if batches is None else cases)
            source = itertools.repeat(cases) if batches is None else _endless(objective, batches)
            search = Descent(objective, unknowns, source, judge, batch, iterations)
        log = _Log(search, objective, unknowns, validation, iterations, callback, version)
        log.begin(resume)
        while (stopped := log.iteration >= iterations) is False and search.iterate():
            log.record()
        ending = f"{'Stopped' if stopped else 'Converged'} after {log.iteration} iterations"
        tuned = unknowns.finished(search.answer())
        return conclusion(objective, required, tuned, cases, log.history, ending, distributed)


def _limits(
    given: Any, peak_limit: Any, version: int, controller: Controller
) -> tuple[Requirements, Requirements]:
    """Those that the result is judged by, and those that the search holds.

    A search from a state of version 1 carries on as it began, with the peak alone.
    """
    required = as_requirements(given, controller)
    if peak_limit is ... and version == 1 and given is None:
        peak_limit = _PEAK_LIMIT_1
    if peak_limit is not ...:
        unlimited = peak_limit is None or peak_limit == math.inf
        peak = None if unlimited else as_number("peak_limit", peak_limit, "per unit of i_max")
        required = dataclasses.replace(required, peak_current=peak)
    peak_alone = Requirements.only(peak_current=required.peak_current)
    return required, peak_alone if version == 1 else required


def _survey(objective: Objective, unknowns: Unknowns, cases: Scenarios) -> tuple[Batch, bool]:
    """From a run of one step: the batch, and whether the loss has a value for each scenario."""
    brief = dataclasses.replace(objective, stability_margin=None)
    if objective.loss is None:
        brief.options = objective.options | {"t_end": objective.options.get("dt", 1e-4)}
    start = unknowns.finished({name: gain.start for name, gain in unknowns.gains.items()})
    with torch.no_grad():
        scores = brief.score(start, cases)
    like = scores.peak
    return Batch(tuple(like.shape), like.dtype, like.device), scores.loss.dim() == 1


def _endless(objective: Objective, batches: Any) -> Iterator[Scenarios]:
    while True:
        drawn = 0
        for item in [batches()] if callable(batches) else batches:
            drawn += 1
            yield objective.scenarios("Each minibatch", item)
        if not drawn:
            raise ValueError("batches ran out; pass a function, or something that can be repeated.")


@dataclasses.dataclass
class _Log:
    search: TrustRegion | Descent
    objective: Objective
    unknowns: Unknowns
    validation: Scenarios | None
    iterations: int
    callback: Callable[[Progress], object] | None
    version: int
    history: dict[str, list[float]] = dataclasses.field(default_factory=dict)

    @property
    def iteration(self) -> int:
        return len(self.history["loss"]) - 1

    def identity(self) -> dict[str, Any]:
        tensors = {name: gain.start for name, gain in self.unknowns.gains.items()}
        shapes = [[name, *x.shape] for name, x in (tensors | self.unknowns.weights).items()]
        identity = {"version": self.version, "method": type(self.search).__name__, "tuned": shapes}
        limits = list(self.objective.requirements.described().values())
        return identity | ({"list of requirements": limits} if self.version > 1 else {})

    def begin(self, resume: Mapping[str, Any] | None) -> None:
        if resume is None:
            self.search.begin()
            self.record()
            return
        for key, expected in self.identity().items():
            if resume.get(key) != expected:
                raise ValueError(
                    f"resume is from a different tuning: its {key} is {resume.get(key)!r:.60}, and "
                    f"this one's is {expected!r:.60}. Leave it out to start afresh."
                )
        self.search.restore({name: _tensor(value) for name, value in resume["search"].items()})
        self.history = {name: list(values) for name, values in resume["history"].items()}
        self.objective.simulations = int(self.history["simulations"][-1])

    def record(self) -> None:
        loss, peak = self.search.metrics()
        values = self.search.values()
        entry = {"loss": loss, "peak": peak}
        if self.validation is not None:
            with torch.no_grad():
                scores = self.objective.score(self.unknowns.finished(values), self.validation)
            entry["validation_loss"], entry["validation_peak"] = self.objective.summary(scores)
        entry["simulations"] = self.objective.simulations
        entry |= {
            name: float(values[name]) for name in self.unknowns.gains if not values[name].dim()
        }
        for name, value in entry.items():
            self.history.setdefault(name, []).append(value)
        if self.callback is not None:
            state = functools.partial(self._state, self.search.snapshot(), self.iteration + 1)
            self.callback(Progress(self.iteration, self.iterations, loss, peak, entry, state))

    def _state(self, search: dict[str, Tensor], entries: int) -> dict[str, Any]:
        return self.identity() | {
            "search": {name: x.tolist() for name, x in search.items()},
            "history": {name: values[:entries] for name, values in self.history.items()},
        }


def _tensor(value: Any) -> Tensor:
    tensor = torch.tensor(value)
    return tensor if tensor.dtype == torch.bool else torch.tensor(value, dtype=torch.float64)
