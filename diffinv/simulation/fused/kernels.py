"""Find the kernels of a loop, and compile each when it is first used."""

from __future__ import annotations

import copy
import functools
from collections.abc import Hashable

import torch
from torch import Tensor

from diffinv.kernels.aten import UntraceableError
from diffinv.kernels.backend import Kernel, compile_kernel
from diffinv.kernels.constants import PREFIX, outline
from diffinv.simulation.fused.backward import backward_program, taped_counts, taped_reals
from diffinv.simulation.fused.equations import Equations, structure, trace_loop
from diffinv.simulation.fused.forward import forward_program
from diffinv.simulation.fused.rules import RULES
from diffinv.simulation.fused.stepper import Stepper
from diffinv.simulation.loop import Loop
from diffinv.simulation.problem import Problem

_LARGEST_TRACE = 20_000  # operations; beyond this, compiling takes minutes
_MOST_STRUCTURES = 1024
_by_structure: dict[Hashable, Kernels] = {}
_by_outline: dict[Hashable, Kernels] = {}


class Kernels:
    """The kernels of one loop, rule, dtype and device.

    Loops that differ only in Python numbers share their machine code. A launch passes it
    `constants`, which holds the numbers that have been seen to vary.
    """

    key: Hashable  # the outline of the traced equations

    def __init__(
        self, traced: Equations, numbers: list[float], varying: set[int], problem: Problem
    ) -> None:
        self.equations, self.rule = traced.for_kernels(varying), RULES[problem.settings.solver]
        self.dtype, self.device = problem.batch.dtype, problem.batch.device
        self.numbers, self.varying, self.constants = numbers, varying, dict[str, Tensor]()
        self.faults: dict[frozenset[str] | None, str | None] = {}  # found by `first_use`
        self.compiled = functools.cache(self._compile)
        stepper = self.stepper()
        self.checkpoint_rows = stepper.checkpoint_rows()
        self.taped = {"tape": len(taped_reals(stepper)), "tape_counts": len(taped_counts(stepper))}

    def stepper(self) -> Stepper:
        return Stepper(self.equations, self.rule, self.dtype)

    @property
    def forward(self) -> Kernel:
        return self.compiled(None)

    def backward(self, wanted: frozenset[str]) -> Kernel:
        return self.compiled(wanted)

    def _compile(self, wanted: frozenset[str] | None) -> Kernel:
        stepper = self.stepper()
        program = forward_program(stepper) if wanted is None else backward_program(stepper, wanted)
        return compile_kernel(program, self.dtype, self.device.type)

    def with_numbers(self, numbers: list[float]) -> Kernels:
        other = copy.copy(self)
        other.numbers = numbers
        if self.varying:
            rows = [[numbers[site]] for site in sorted(self.varying)]
            other.constants = {PREFIX: torch.tensor(rows, dtype=self.dtype, device=self.device)}
        return other

    def fit(self, problem: Problem) -> bool:
        """Whether the problem's controller still computes what it did when these were found."""
        try:
            key, numbers = _outlined(trace_loop(problem), problem)
        except UntraceableError:
            return False
        return key == self.key and not _differences(numbers, self.numbers)


def kernels_for(problem: Problem) -> Kernels:
    settled = structure(problem)
    key = (settled, problem.settings.solver, problem.batch.dtype, problem.batch.device)
    kernels = _by_structure.get(key)
    if kernels is None:
        kernels = _by_tracing(problem, ours=settled is not None)
        if settled is not None:
            if len(_by_structure) >= _MOST_STRUCTURES:
                _by_structure.clear()
            _by_structure[key] = kernels
    return kernels


def _by_tracing(problem: Problem, ours: bool) -> Kernels:
    traced = trace_loop(problem)
    if traced.at.size > _LARGEST_TRACE:
        raise UntraceableError(f"it has more than {_LARGEST_TRACE:,} operations")
    key, numbers = _outlined(traced, problem)
    known = _by_outline.get(key)
    changed = set() if known is None else _differences(numbers, known.numbers)
    if known is not None and not changed:
        return known
    if known is None:
        settings = set() if ours else _settings(problem.loop)
        changed = {site for site, number in enumerate(numbers) if number in settings}
    if known is None or not changed <= known.varying:
        known = Kernels(traced, numbers, changed | (known.varying if known else set()), problem)
        known.key = key
    kernels = known.with_numbers(numbers)
    if not (ours or kernels.fit(problem)):
        raise UntraceableError(
            "it computes something else at each call, as with random numbers or a counter"
        )
    _by_outline[key] = kernels
    return kernels


def _outlined(traced: Equations, problem: Problem) -> tuple[Hashable, list[float]]:
    lines, numbers = outline(traced.functions)
    variant = problem.settings.solver, problem.batch.dtype, problem.batch.device
    return (lines, traced.ceilings, *traced.weights.items(), *variant), numbers


def _differences(new: list[float], old: list[float]) -> set[int]:
    pairs = enumerate(zip(new, old, strict=True))
    return {site for site, (a, b) in pairs if a is not b and a.hex() != b.hex()}


def _settings(loop: Loop) -> set[float]:
    """Numbers that are likely to change: the floats that a user's modules hold."""
    modules = [*loop.controller.modules(), *(loop.cost.modules() if loop.cost else ())]
    floats = [
        value
        for module in modules
        if not type(module).__module__.startswith(("diffinv.", "torch."))
        for name, value in vars(module).items()
        if isinstance(value, float) and name != "period" and abs(value) not in (0, 1)
    ]
    return {x for value in floats for x in (value, -value, 1 / value, -1 / value)}
