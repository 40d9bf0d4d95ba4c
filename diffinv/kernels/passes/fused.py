"""Compile, cache and launch a plan's kernels, as one differentiable PyTorch operation."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffinv.kernels.aten import UntraceableError
from diffinv.kernels.backend import Kernel, compile_kernel, obstacle
from diffinv.kernels.passes import plain
from diffinv.kernels.passes.plan import CLOCK, Field, Outcome, Plan
from diffinv.kernels.passes.programs import Backward, forward_program
from diffinv.kernels.passes.traced import Outline, signature, sweeps, traced, weight_fields
from diffinv.kernels.verify import Verified

_LARGEST_TRACE = 20_000  # operations; beyond this, compiling takes minutes
_TRIAL_STEPS, _TRIAL_SCENARIOS = 12, 4
_compiled: dict[Hashable, Kernels] = {}


class Kernels:
    """The kernels of one outline, dtype and kind of device, each compiled when first used."""

    def __init__(self, outline: Outline, dtype: torch.dtype, device: str) -> None:
        self.outline, self.variant = outline, (dtype, device)
        self.backward = functools.cache(self._backward)
        self.verified = Verified("this network")

    @functools.cached_property
    def forward(self) -> Kernel:
        return compile_kernel(forward_program(self.outline), *self.variant)

    def _backward(self, wanted: frozenset[Field]) -> tuple[Backward, Kernel]:
        backward = Backward(self.outline, wanted)
        return backward, compile_kernel(backward.program(), *self.variant)


def prepare(plan: Plan) -> Kernels:
    """The kernels for a plan; an `UntraceableError` says why there can be none."""
    tensors = [*plan.inputs().values(), *plan.weights.values()]
    if reason := obstacle(tensors):
        raise UntraceableError(reason)
    if sum(x.numel() for x in plan.weights.values()) > _LARGEST_TRACE // 4:
        raise UntraceableError(f"it has more than {_LARGEST_TRACE // 4:,} weights")
    traces = {one: traced(plan, one) for one in plan.passes()}
    if any(function.size > _LARGEST_TRACE for function, _ in traces.values()):
        raise UntraceableError(f"it has more than {_LARGEST_TRACE:,} operations")
    variant = tensors[0].dtype, tensors[0].device.type
    key = signature(plan, {one: digest for one, (_, digest) in traces.items()}), variant
    if key not in _compiled:
        outline = Outline(plan, {one: function for one, (function, _) in traces.items()})
        _compiled[key] = Kernels(outline, *variant)
    return _compiled[key]


def run(kernels: Kernels, plan: Plan) -> Outcome:
    launch = _Launch(kernels, plan)
    results, *series = _Run.apply(launch, *plan.inputs().values(), *plan.weights.values())
    return Outcome(launch.final(results), dict(zip(launch.series, series, strict=True)))


def passes_trial(kernels: Kernels, plan: Plan) -> bool:
    """Whether the kernels agree with plain PyTorch on a few steps of a few scenarios."""
    inputs = plan.inputs()

    def brief(engine: Callable[[Plan], Outcome], *tensors: Tensor) -> list[Tensor]:
        given = dict(zip([*inputs, *plan.weights], tensors, strict=True))
        tables = {
            name: dataclasses.replace(table, fields={k: given[name, k] for k in table.fields})
            for name, table in plan.tables.items()
        }
        short = dataclasses.replace(
            plan,
            tables=tables,
            weights={name: given[name] for name in plan.weights},
            steps=min(plan.steps, _TRIAL_STEPS),
            scenarios=min(plan.scenarios, _TRIAL_SCENARIOS),
            sound=lambda final: torch.cat([*final.values()]).isfinite().all(0),
        )
        return [x for x in engine(short).final.values() if x.numel()]

    return kernels.verified.passes(
        [*inputs.values(), *plan.weights.values()],
        lambda: [*(x[:, :_TRIAL_SCENARIOS] for x in inputs.values()), *plan.weights.values()],
        functools.partial(brief, functools.partial(run, kernels)),
        functools.partial(brief, plain.run),
    )


class _Launch:
    """The buffers of one run. An input is a field, or all the weights of one name."""

    def __init__(self, kernels: Kernels, plan: Plan) -> None:
        outline, tables = kernels.outline, plan.tables
        self.kernels, self.plan, self.rows = kernels, plan, 0
        self.counts = [one.items for one in plan.passes()]
        self.integers = {f"count {i}": n for i, n in enumerate(self.counts)} | {"steps": plan.steps}
        self._lists: list[Any] = []
        self._firsts = {}
        for name in dict.fromkeys([CLOCK, *tables]):
            self.integers[f"rows {name}"] = self.rows
            self._firsts[name] = self.rows + outline.widths[name] * np.arange(tables[name].size)
            self.rows += outline.widths[name] * tables[name].size
        for name, table in tables.items():
            if linked := [self._firsts[link.table][link.items] for link in table.links.values()]:
                self._append(f"links {name}", np.stack(linked, -1).reshape(-1))
        self._list("results", plan.results)
        self.inputs = [[field] for field in plan.inputs()]
        for name, x in plan.weights.items():
            self.inputs.append([(CLOCK, label) for label in weight_fields(name, x.numel())])
        self.series = {
            s.series: (plan.samples, self.counts[s.number], len(s.function.outputs))
            for s in outline.start
            if s.series
        }
        work = sum(self.counts[s.number] * s.function.size for s in sweeps(outline.step))
        self.operations = plan.steps * work

    def _append(self, name: str, rows: Any) -> None:
        self.integers |= {name: sum(map(len, self._lists)), f"{name} count": len(rows)}
        self._lists.append(rows)

    def _list(self, name: str, fields: Iterable[Field]) -> None:
        rows = [self._firsts[field[0]] + self.kernels.outline.columns[field] for field in fields]
        self._append(name, np.concatenate([np.zeros(0, int), *rows]))

    def _buffers(self, tensors: Sequence[Tensor]) -> dict[str, Tensor]:
        fields = len(self.inputs) - len(self.plan.weights)
        tensors = [*tensors[:fields], *(x.reshape(-1, 1) for x in tensors[fields:])]
        buffers = {}
        for name, shared in (("common", True), ("own", False)):
            chosen = [i for i, x in enumerate(tensors) if (x.shape[1] == 1) == shared]
            self._list(name, [field for i in chosen for field in self.inputs[i]])
            spare = tensors[0].new_zeros(1, 1 if shared else self.plan.scenarios)
            buffers[name] = torch.cat([*(tensors[i] for i in chosen), spare])
        indices = torch.from_numpy(np.concatenate(self._lists).astype(np.int32))
        return buffers | {"common": buffers["common"][:, 0], "indices": indices.to(spare.device)}

    def final(self, results: Tensor) -> dict[Field, Tensor]:
        sizes = [self.plan.tables[table].size for table, _ in self.plan.results]
        return dict(zip(self.plan.results, results.split(sizes), strict=True))

    def forward(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        like, size = tensors[0], self.plan.scenarios
        results = like.new_empty(self.integers["results count"], size)
        series = {name: like.new_empty(size, *shape) for name, shape in self.series.items()}
        buffers = self._buffers(tensors) | {"results": results}
        buffers |= {f"series {name}": x.flatten(1).t() for name, x in series.items()}
        if size:
            scratch = {"memory": self.rows}
            self.kernels.forward(size, buffers, self.integers, scratch, self.operations)
        return [results, *series.values()]

    def backward(
        self, tensors: Sequence[Tensor], wanted: list[int], seeds: Mapping[str, Tensor]
    ) -> Tensor:
        """(rows of the wanted inputs, scenarios)."""
        plan, fields = self.plan, [field for i in wanted for field in self.inputs[i]]
        program, kernel = self.kernels.backward(frozenset(fields))
        self._list("wanted", fields)
        gradients = tensors[0].new_empty(self.integers["wanted count"], plan.scenarios)
        logged = program.log_rows(self.kernels.outline.step, self.counts)
        window = max(1, min(plan.steps, math.isqrt(plan.steps * self.rows // max(1, logged))))
        windows = -(-plan.steps // window)
        scratch = {"log": window * logged + 1, "checkpoints": windows * self.rows}
        scratch |= {"memory": self.rows, "adjoint": self.rows}
        buffers = self._buffers(tensors) | dict(seeds) | {"d wanted": gradients}
        integers = self.integers | {"rows": self.rows, "window": window, "windows": windows}
        if plan.scenarios:
            kernel(plan.scenarios, buffers, integers, scratch, 4 * self.operations)
        return gradients


class _Run(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, launch: _Launch, *tensors: Tensor) -> tuple[Tensor, ...]:
        outputs = launch.forward(tensors)
        if any(ctx.needs_input_grad):
            ctx.launch, ctx.sound = launch, launch.plan.sound(launch.final(outputs[0]))
            ctx.save_for_backward(*tensors)
            ctx.set_materialize_grads(False)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        launch, tensors = ctx.launch, ctx.saved_tensors
        if torch.is_grad_enabled() or obstacle(
            [tensors[0], *(g for g in cotangents if g is not None)]
        ):
            raise RuntimeError(
                'The fused engine has plain first derivatives only; use engine="torch".'
            )
        zero = tensors[0].new_zeros(1, 1)
        seeds = {"d results": zero if cotangents[0] is None else cotangents[0]}
        for name, g in zip(launch.series, cotangents[1:], strict=True):
            seeds[f"d series {name}"] = zero if g is None else g.flatten(1).t()
        wanted = [i for i, needed in enumerate(ctx.needs_input_grad[1:]) if needed]
        found = torch.where(ctx.sound, launch.backward(tensors, wanted, seeds), 0.0)
        fields = len(tensors) - len(launch.plan.weights)
        sizes = [len(tensors[i]) if i < fields else tensors[i].numel() for i in wanted]
        gradients: list[Tensor | None] = [None] * len(tensors)
        for i, g in zip(wanted, found.split(sizes), strict=True):
            shape = tensors[i].shape
            gradients[i] = g.sum_to_size(shape) if i < fields else g.sum(-1).view(shape)
        return None, *gradients
