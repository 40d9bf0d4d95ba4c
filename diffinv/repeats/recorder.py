"""Watch one call, and note the tensor operations that depend on its inputs.

All else is computed once and kept. A call that does anything whose repetition could differ from
the real thing (reading a value in Python, writing in place, drawing at random) gives no recording.
"""

from __future__ import annotations

import functools
import operator
import re
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from diffinv.repeats.marks import Words, recorders
from diffinv.repeats.steps import Step, UnrepeatableError, memory_of

_MOST_BYTES = 2**25  # a larger call has little to gain, and its recording would hold much memory
_SMALL_BYTES = 2**14  # allocations up to this size share one
_LINE_BYTES = 64
_LAYOUT = {"shape", "dim", "ndim", "size", "stride", "numel", "__len__", "is_contiguous", "dtype"}
_LAYOUT |= {"is_floating_point", "is_complex", "device", "is_cpu", "is_cuda", "is_meta"}
_LAYOUT |= {"requires_grad", "element_size"}
_EMPTY = re.compile(r"(new_)?empty(_like|_strided)?")
_FILLED = re.compile(r"new_(zeros|ones)|(zeros|ones)_like")
_IN_PLACE = re.compile(r".*[^_]_|__set(item)?__|__i(add|sub|mul|truediv|pow|and|or|xor|mod)__")
_SHAPED_BY_VALUES = re.compile(r"nonzero|argwhere|masked_select|unique.*|repeat_interleave")


class Recorder(TorchFunctionMode):
    """A context. Afterwards `steps` is empty if the call cannot be repeated."""

    def __init__(self, inputs: Sequence[object]) -> None:
        super().__init__()
        self.inputs = [Step(x, requires_grad=getattr(x, "requires_grad", False)) for x in inputs]
        self.steps: list[Step] = [Step(None, constant=True)]
        self.pools: dict[torch.dtype, Step] = {}
        self.allocated: set[Step] = set()
        self._known = {id(step.value): step for step in self.inputs}
        self._sizes: dict[int, int] = {}
        self._watching, self._grad = True, torch.is_grad_enabled()

    def __enter__(self) -> Recorder:
        self._generator = torch.get_rng_state()
        recorders[threading.get_ident()] = self
        return super().__enter__()  # type: ignore[no-any-return, no-untyped-call]

    def __exit__(self, *exception: Any) -> None:
        super().__exit__(*exception)  # type: ignore[no-untyped-call]
        del recorders[threading.get_ident()]
        if not torch.equal(self._generator, torch.get_rng_state()):
            self.steps.clear()

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return self.call("operation", function, args, kwargs or {})

    def call(
        self, role: str, function: Any, args: tuple[Any, ...], kwargs: Mapping[str, Any]
    ) -> Any:
        if not (self._watching and self.steps):
            return function(*args, **kwargs)
        self._watching = False
        try:
            result = function(*args, **kwargs)
            try:
                self._note(role, function, args, kwargs, result)
            except UnrepeatableError:
                self.steps.clear()
                self._known.clear()
            return result
        finally:
            self._watching = True

    def step_of(self, value: Any, leaf: Callable[[Step], Step]) -> Step:
        """The step that gives a value, with `leaf` applied to each tensor or input in it."""
        step = self._known.get(id(value))
        if isinstance(value, Tensor):
            # A gradient that no step accounts for was attached by an unmarked autograd.Function.
            _require(value.requires_grad == (step is not None and step.requires_grad))
            self._count(value)
            return leaf(step or Step(value, constant=True))
        if step is not None:
            return leaf(step)
        if isinstance(value, tuple | list | dict):
            items = value.values() if isinstance(value, dict) else value
            parts = tuple(self.step_of(item, leaf) for item in items)
            if not all(part.constant for part in parts):
                return self.add(Step(None, _builder(value), parts))
        return Step(value, constant=True)

    def add(self, step: Step) -> Step:
        self.steps.append(step)
        return step

    def _note(
        self, role: str, function: Any, args: Any, kwargs: Mapping[str, Any], result: Any
    ) -> None:
        if role == "words":
            return self._note_words(args[0], args[1], result)
        name = _name(function) if role == "operation" else ""
        if name in _LAYOUT or _FILLED.fullmatch(name):
            return None
        if _EMPTY.fullmatch(name):
            return self._note_allocation(result)
        _require(not _IN_PLACE.fullmatch(name) and "out" not in kwargs)
        _require(role != "guard" or not result)
        reads: list[Step] = []

        def read(step: Step) -> Step:
            reads.extend(() if step.constant else [step])
            return step

        arguments = tuple(self.step_of(x, read) for x in (*args, *kwargs.values()))
        if not reads:
            return None
        _require(not _SHAPED_BY_VALUES.fullmatch(name))
        _require(name != "__getitem__" or arguments[1].constant)
        _require(name != "where" or len(arguments) > 1)
        function = _positional(function, len(args), tuple(kwargs))
        if torch.is_grad_enabled() != self._grad:
            function = (torch.no_grad if self._grad else torch.enable_grad)()(function)
        if role == "guard":
            function = functools.partial(_must_be_false, function)
        step = self.add(Step(result, function, arguments, reads=tuple(reads)))
        step.urgent = role in ("effect", "guard")
        if not step.urgent:
            self._note_results(step, may_view=role == "operation")
        return None

    def _note_results(self, call: Step, may_view: bool) -> None:
        results = [call]
        if isinstance(call.value, tuple | list):
            items = enumerate(call.value)
            results = [self.add(Step(x, operator.itemgetter(i), (call,))) for i, x in items]
        for step in results:
            _require(isinstance(step.value, Tensor))
            viewed = {read for read in call.reads if read.memory == step.memory}
            if may_view and len(viewed) == 1 and step.value.numel():
                owner, offset = (base := viewed.pop()).place
                step.within = owner, offset + step.value.data_ptr() - base.value.data_ptr()
            step.requires_grad = step.value.requires_grad
            self._known.setdefault(id(step.value), step)
            self._count(step.value)
        if all(step.within for step in results):
            call.reads = ()

    def _note_allocation(self, tensor: Tensor) -> None:
        size, dtype = tensor.untyped_storage().nbytes(), tensor.dtype
        layout = tensor.shape, tensor.stride()
        if size > _SMALL_BYTES:
            step = Step(tensor, functools.partial(torch.empty_strided, *layout, dtype=dtype))
        else:
            pool = self.pools.get(dtype) or self.pools.setdefault(dtype, self.add(Step(0)))
            start = pool.value
            pool.value += -(-size // _LINE_BYTES) * _LINE_BYTES
            pool.function = functools.partial(
                torch.empty, pool.value // dtype.itemsize, dtype=dtype
            )
            part = operator.methodcaller("as_strided", *layout, start // dtype.itemsize)
            step = Step(tensor, part, (pool,), within=(pool, start))
        self._known[id(tensor)] = self.add(step)
        self.allocated.add(step.place[0])
        self._count(tensor)

    def _note_words(self, arguments: list[Any], written: Iterable[Tensor], words: Words) -> None:
        for tensor in written:
            _require(not tensor.numel() or self._step(tensor).place[0] in self.allocated)
        owners: dict[Step, int] = {}
        patches, constants = [], []
        for position, x in enumerate(arguments):
            if isinstance(x, Tensor) and x.numel():
                step = self._step(x)
                if step.constant:
                    constants.append(x)
                else:
                    owner, offset = step.place
                    patches.append((position, owners.setdefault(owner, len(owners)), offset))
        function = functools.partial(_patched, Words(words.packed[:], constants), patches)
        self._known[id(words)] = self.add(Step(words, function, tuple(owners)))

    def _step(self, tensor: Tensor) -> Step:
        return self.step_of(tensor, lambda step: step)

    def _count(self, tensor: Tensor) -> None:
        if memory_of(tensor) not in self._sizes:
            self._sizes[memory_of(tensor)] = tensor.untyped_storage().nbytes()
            _require(sum(self._sizes.values()) <= _MOST_BYTES)


def _require(condition: object) -> None:
    if not condition:
        raise UnrepeatableError


def _name(function: Any) -> str:
    name: str = function.__name__
    return function.__self__.__name__ if name == "__get__" else name


def _builder(container: Any) -> Callable[..., Any]:
    if isinstance(container, dict):
        keys = tuple(container)
        return lambda *items: dict(zip(keys, items, strict=True))
    kind = type(container)
    return kind if hasattr(kind, "_fields") else lambda *items: kind(items)


def _positional(function: Any, count: int, keywords: tuple[str, ...]) -> Any:
    if not keywords:
        return function
    return lambda *x: function(*x[:count], **dict(zip(keywords, x[count:], strict=True)))


def _must_be_false(function: Callable[..., bool], *arguments: Any) -> None:
    _require(not function(*arguments))


def _patched(template: Words, patches: list[tuple[int, int, int]], *owners: Tensor) -> Words:
    packed, addresses = template.packed[:], [owner.data_ptr() for owner in owners]
    for position, owner, offset in patches:
        packed[position] = addresses[owner] + offset
    return Words(packed, (template.owners, owners))
