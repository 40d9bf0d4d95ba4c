"""Tuning on a network, whose units act on each other and so are tuned together."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from diffinv.controllers.base import Controller, gains
from diffinv.network.network import Network
from diffinv.network.trajectory import NetworkTrajectory
from diffinv.network.units import Units
from diffinv.tuning.groups import Groups
from diffinv.tuning.objective import Objective, Scenarios, Scores
from diffinv.tuning.result import Tuned
from diffinv.tuning.unknowns import Bounds, Unknowns
from diffinv.values import Batch, choose

_OPTIONS = ("t_end", "dt", "save_every", "engine")
_NEAR = 0.05  # a limit with a wider margin does not earn a backward pass


def kinds_of(network: Any, units: Any) -> list[Units]:
    """The kinds of unit to tune, or none if the first argument is no network."""
    if not isinstance(network, Network):
        return []
    if not (kinds := Units.each("With a network, the second argument", units, "diffinv.Units")):
        raise ValueError("A network needs Units to tune; got none.")
    return kinds


class _Several(Controller):
    """The controllers of several kinds of unit, as its children "0", "1" and so on."""

    def __init__(self, kinds: list[Units]) -> None:
        super().__init__()
        for i, kind in enumerate(kinds):
            self.add_module(str(i), kind.controller)


@dataclass(eq=False)
class NetworkObjective(Objective):
    """A scenario's loss is the mean over its units, and its excess that of the worst unit."""

    kinds: list[Units] = dataclasses.field(default_factory=list)

    @classmethod
    def of(cls, objective: Objective, kinds: list[Units]) -> NetworkObjective:
        if objective.stability_margin is not None:
            raise ValueError(
                "stability_margin is for one inverter. On a network, require a recovery_time."
            )
        for name in objective.options:
            choose("With a network, each option of tune", name, _OPTIONS)
        return cls(**vars(objective), kinds=kinds)

    def unknowns(self, controller: Controller, bounds: Bounds | None) -> Unknowns:
        unknowns = self._of_several(bounds) if self.kinds[1:] else Unknowns.of(controller, bounds)
        for name, gain in unknowns.gains.items():
            if gain.start.dim() > 1:
                raise ValueError(
                    f"To be tuned on a network, {name} and its bounds must be one number, or one "
                    f"for each unit; got shape {tuple(gain.start.shape)}."
                )
        return unknowns

    def _of_several(self, bounds: Bounds | None) -> Unknowns:
        """A name in the bounds applies to every kind that has such a gain; "1.m_p" to kind 1."""
        several = _Several(self.kinds)
        if not isinstance(bounds, Mapping):
            return Unknowns.of(several, bounds)
        by_path: dict[str, Any] = {}
        for name in sorted(bounds, key=lambda name: str(name)[:1].isdigit()):
            kind, _, rest = str(name).partition(".")
            head, tail = (f"{kind}.", rest) if kind.isdigit() else ("", name)
            paths = [p for p in gains(several) if p.startswith(head) and p.endswith(f".{tail}")]
            by_path |= dict.fromkeys(paths or [name], bounds[name])
        return Unknowns.of(several, by_path)

    def units(self, controller: Controller) -> tuple[Units, ...]:
        own: Any = controller.children() if isinstance(controller, _Several) else [controller]
        pairs = zip(self.kinds, own, strict=True)
        return tuple(dataclasses.replace(kind, controller=one) for kind, one in pairs)

    def finished(self, tuned: Tuned) -> Tuned:
        units = self.units(tuned.controller)
        return dataclasses.replace(
            tuned, controller=units[0].controller, units=units if units[1:] else units[0]
        )

    def scenarios(self, name: str, value: Any) -> Scenarios:
        if isinstance(value, tuple | list) and len(value) > 1 and isinstance(value[0], Network):
            if any(extra is not None for extra in value[2:]):
                raise ValueError("A network takes no grid or plant; its events disturb it.")
            if value[1] is None or value[1] in ((), []):
                raise ValueError("Tuning a network needs events, such as a batch of Faults.")
            return Scenarios(*value)
        raise ValueError(f"{name} must be diffinv.Scenarios(network, events); got {value!r:.60}.")

    def run(self, controller: Controller, cases: Scenarios) -> NetworkTrajectory:
        network, events = cases[:2]
        assert isinstance(network, Network)
        return network.simulate(
            self.units(controller), events=events, requirements=self.requirements, **self.options
        )

    def losses(self, run: Any) -> Any:
        loss = super().losses(run)
        return loss.mean(-1) if isinstance(loss, Tensor) and loss.shape == run.ok.shape else loss

    def worst(self, values: Tensor) -> Tensor:
        return values.amax(-1)


class Together(Groups):
    """One group, with the gains of every unit. Its limits are each scenario's tightest."""

    def __init__(
        self,
        objective: Objective,
        unknowns: Unknowns,
        cases: Scenarios,
        batch: Batch,
        distributed: bool,
    ) -> None:
        self.sizes = [gain.start.numel() for gain in unknowns.gains.values()]
        super().__init__(objective, unknowns, cases, batch, distributed)

    def _coordinates(self, values: list[Tensor]) -> Tensor:
        return torch.cat([value.reshape(1, -1) for value in values], 1)

    def _members(self) -> Tensor:
        return torch.tensor(0)

    def values(self, x: Tensor) -> dict[str, Tensor]:
        pairs = zip(self.unknowns.gains.items(), x[0].split(self.sizes), strict=True)
        return {name: gain.value(part) for (name, gain), part in pairs}

    def _copy(self, value: Tensor) -> Tensor:
        return value.reshape(-1).expand(*self.batch.shape, -1)

    def _limits(self, scores: Scores) -> list[tuple[Tensor, bool]]:
        tightest = scores.excess.amax(0)
        return [(tightest, bool((tightest > -_NEAR).any()))]
