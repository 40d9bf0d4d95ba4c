"""Run a recording on new inputs. What only a result needs waits until that result is read."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from diffinv.repeats.recorder import Recorder
from diffinv.repeats.steps import Step, UnrepeatableError

Line = tuple[int, Callable[..., Any], Callable[[list[Any]], Any]]  # slot, function, its arguments
_WAITING = object()
_C = torch._C


def is_ordinary() -> bool:
    """Whether PyTorch runs operations plainly in this thread, with nothing watching them."""
    return not (
        _C._len_torch_function_stack()
        or _C._len_torch_dispatch_stack()
        or _C._are_functorch_transforms_active()
        or _C._is_tracing()
        # A checkpoint saves by hooks, and must see the same operations when it runs again.
        or _C._autograd._top_saved_tensors_default_hooks(True)
        or torch.autograd.forward_ad._current_level >= 0
        or torch.is_autocast_enabled("cpu")
    )


def modes() -> tuple[bool, bool]:
    return torch.is_inference_mode_enabled(), torch.is_grad_enabled()


@dataclass(frozen=True, eq=False)
class Script:
    """A recording, less the values that it saw. Each step has a slot, and the inputs come first."""

    modes: tuple[bool, bool]
    blank: list[Any]
    urgent: list[Line]
    results: dict[str, tuple[int, list[Line]]]

    @classmethod
    def of(cls, recorder: Recorder, results: Mapping[str, Any]) -> tuple[Script, Replay]:
        """With it comes the recorded call, whose results then share nothing with the script."""
        if not recorder.steps:
            raise UnrepeatableError
        # The caller may change an input in place once the call returns, so nothing reads one later.
        given = {step.memory for step in recorder.inputs}
        urgent = _with_arguments(
            step
            for step in recorder.steps
            if step.urgent or any(read.memory in given for read in step.reads)
        )
        shared = {x.memory for step in recorder.steps if step not in urgent for x in step.reads}
        pools = set(recorder.pools.values())

        def own(step: Step) -> Step:
            """So that changing one result in place changes no other, nor a later call's."""
            lent = step.constant or step.place[0] in pools or step.memory in shared
            return recorder.add(Step(None, Tensor.clone, (step,))) if lent else step

        ends = {name: recorder.step_of(value, own) for name, value in results.items()}
        slots = {step: i for i, step in enumerate(recorder.inputs)}
        for step in _with_arguments([*urgent, *ends.values()]):
            slots.setdefault(step, len(slots))

        def lines(chosen: set[Step]) -> list[Line]:
            return [
                (slots[step], step.function, _getter([slots[x] for x in step.arguments]))
                for step in recorder.steps
                if step in chosen and step.function is not None
            ]

        script = cls(
            modes(),
            [x.value if x.constant else _WAITING for x in slots][len(recorder.inputs) :],
            lines(urgent),
            {k: (slots[end], lines(_with_arguments([end]) - urgent)) for k, end in ends.items()},
        )
        recorded = [x.value if x.constant or x.value is not None else _WAITING for x in slots]
        return script, Replay(script, recorded)

    def run(self, inputs: Sequence[Any]) -> Replay:
        slots = [*inputs, *self.blank]
        for slot, function, arguments in self.urgent:
            slots[slot] = function(*arguments(slots))
        return Replay(self, slots)


class Replay:
    """One run of a script. A result is computed as it would have been when the script ran."""

    def __init__(self, script: Script, slots: list[Any]) -> None:
        self._script, self._slots = script, slots

    def __call__(self, name: str) -> Any:
        if not is_ordinary():
            with ThreadPoolExecutor(1) as fresh:  # a new thread is in none of the caller's modes
                return fresh.submit(self._in_its_modes, name).result()
        return self._result(name) if modes() == self._script.modes else self._in_its_modes(name)

    def _in_its_modes(self, name: str) -> Any:
        inference, grad = self._script.modes
        with torch.inference_mode(inference), torch.set_grad_enabled(grad):
            return self._result(name)

    def _result(self, name: str) -> Any:
        slots, (end, lines) = self._slots, self._script.results[name]
        for slot, function, arguments in lines:
            if slots[slot] is _WAITING:
                slots[slot] = function(*arguments(slots))
        return slots[end]


def _with_arguments(steps: Iterable[Step]) -> set[Step]:
    found: set[Step] = set()
    pending = list(steps)
    while pending:
        if (step := pending.pop()) not in found:
            found.add(step)
            pending += step.arguments
    return found


def _getter(slots: list[int]) -> Callable[[list[Any]], Any]:
    if len(slots) > 1:
        return operator.itemgetter(*slots)
    return operator.itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))
