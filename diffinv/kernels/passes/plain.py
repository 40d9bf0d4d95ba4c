"""Run a plan in plain PyTorch, on any device, with all the items of a level at once."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from diffinv.kernels.passes.plan import CLOCK, Field, Operation, Outcome, Pass, Plan, When
from diffinv.recompute import recomputed


class _Fetched(dict[str, Tensor]):
    def __init__(self, fetch: Callable[[str], Tensor]) -> None:
        self._fetch = fetch

    def __missing__(self, label: str) -> Tensor:
        value = self[label] = self._fetch(label)
        return value


class _Memory:
    def __init__(self, plan: Plan, fields: list[Field], tensors: Sequence[Tensor]) -> None:
        self.width, self.device = plan.scenarios, tensors[0].device
        self.values = dict(zip(fields, tensors, strict=False))
        self.weights = dict(zip(plan.weights, tensors[len(fields) :], strict=True))
        self.series: dict[str, list[Tensor]] = {}
        self.linked = functools.cache(self._linked)

    def _linked(self, one: Pass, link: str, low: int, high: int) -> Tensor:
        if link == CLOCK:
            return torch.zeros(high - low, dtype=torch.int64, device=self.device)
        return torch.tensor(one.table.links[link].items[low:high], device=self.device)

    def run(self, operations: Sequence[Operation]) -> None:
        for operation in operations:
            if isinstance(operation, When):
                if (self.values[CLOCK, operation.flag] > 0).any():
                    self.run(operation.body)
            elif operation.items or operation.series:
                levels = list(itertools.pairwise(operation.table.levels or (0, operation.items)))
                for low, high in levels[:: -1 if operation.backwards else 1]:
                    self.apply(operation, low, high)

    def apply(self, one: Pass, low: int, high: int) -> None:
        table, shape = one.table, (high - low, self.width)

        def linked(label: str) -> Tensor:
            return self.linked(one, label.removeprefix("+").partition(":")[0], low, high)

        def fetch(label: str) -> Tensor:
            if label in self.weights:
                return self.weights[label]
            whole = self.values[table.target(label)]
            part = whole.index_select(0, linked(label)) if ":" in label else whole[low:high]
            return part.reshape(-1)

        results = {
            label: (x.view(shape) if x.dim() and x.is_contiguous() else _spread(x, shape))
            for label, x in one.rule(_Fetched(fetch)).items()
        }
        if one.series:
            self.series.setdefault(one.series, []).append(torch.stack([*results.values()], -1))
            return
        for label, x in results.items():
            old = self.values[target := table.target(label)]
            if label[0] == "+":
                x = old.index_add(0, linked(label), x)
            elif len(x) < len(old):
                x = torch.cat([old[:low], x, old[high:]])
            self.values[target] = x


def _spread(x: Tensor, shape: tuple[int, int]) -> Tensor:
    return x.expand(math.prod(shape)).reshape(shape)


def run(plan: Plan) -> Outcome:
    inputs = {name: x.expand(-1, plan.scenarios) for name, x in plan.inputs().items()}
    outcome = _run(plan, inputs)
    if not any(x.requires_grad for x in outcome.final.values()):
        return outcome
    sound = plan.sound(outcome.final)
    if sound.all():
        return outcome
    # A NaN in the graph would reach shared gains, so run again with a sound scenario in its place.
    donors = torch.where(sound, torch.arange(len(sound), device=sound.device), sound.int().argmax())
    again = _run(plan, {name: x[:, donors] for name, x in inputs.items()}) if sound.any() else None

    def merged(part: int, name: object, chosen: Tensor) -> Tensor:
        first = outcome[part][name].detach()  # type: ignore[index]
        return first if again is None else torch.where(chosen, again[part][name], first)  # type: ignore[index]

    return Outcome(
        {name: merged(0, name, sound) for name in outcome.final},
        {name: merged(1, name, sound[:, None, None, None]) for name in outcome.series},
    )


def _run(plan: Plan, inputs: dict[Field, Tensor]) -> Outcome:
    """In windows of √steps, each of which keeps its inputs alone for the gradient."""
    fields, tensors = list(inputs), [x.contiguous() for x in inputs.values()]
    weights = list(plan.weights.values())
    memory = _Memory(plan, fields, [*tensors, *weights])
    memory.run(plan.start)
    series = {name: [first[None]] for name, (first,) in memory.series.items()}

    def window(steps: int, *known: Tensor) -> list[Tensor]:
        memory = _Memory(plan, fields, known)
        for _ in range(steps):
            memory.run(plan.step)
        return [*memory.values.values(), *map(torch.stack, memory.series.values())]

    length = math.isqrt(plan.steps)
    for done in range(0, plan.steps, length):
        steps = min(length, plan.steps - done)
        results = recomputed(functools.partial(window, steps), *tensors, *weights)
        tensors = list(results[: len(fields)])
        for parts, part in zip(series.values(), results[len(fields) :], strict=False):
            parts.append(part)
    final = dict(zip(fields, tensors, strict=True))
    return Outcome(
        {name: final[name] for name in plan.results},
        {name: torch.cat(parts).permute(2, 0, 1, 3) for name, parts in series.items()},
    )
