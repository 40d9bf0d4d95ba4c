"""Run plain PyTorch on symbolic tensors, and keep what one scenario computed."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from diffinv.kernels.arrays.rolling import elements
from diffinv.kernels.aten import MOVES, OPERATORS, QUICK, Array, UntraceableError, as_node
from diffinv.kernels.aten.dtypes import converted, result_dtypes
from diffinv.kernels.aten.nodes import array, mapped
from diffinv.kernels.graph import Function, Node, leaf
from diffinv.repeats.marks import abandon_recording

# Two scenarios are traced, so that anything which mixes scenarios shows.
_SCENARIOS = 2
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_CONVERSIONS = {"_to_copy", "copy", "fill", "full_like", "new_full", "masked_fill", "index_put"}
_PLACES = {"argmax", "argmin", "max", "min", "searchsorted", "bucketize"}  # they give integers
_OF_BOOLEANS = {"add": "logical_or", "mul": "logical_and"}
_GO_BETWEENS = {"torch._tensor", "torch._ops", "torch._compile", "torch._dynamo.eval_frame"}
_READS_VALUE = "it reads a tensor's value in Python (if, item or float); use torch.where"
_READS_GRAPH = "it hooks into, or asks about, the backward pass"

# PyTorch keeps a process-wide flag for its dispatch modes, so threads take turns.
_turn = threading.RLock()
_active: list[_Tracer] = []
if hasattr(os, "register_at_fork"):
    _reset = _turn._at_fork_reinit  # type: ignore[attr-defined]
    os.register_at_fork(before=_turn.acquire, after_in_parent=_turn.release, after_in_child=_reset)


def _decline(reason: str) -> NoReturn:
    """The reason is kept, because the traced code may catch the error and go another way."""
    if not _active:
        raise RuntimeError(
            "This tensor was kept from a controller while it was being compiled, and has no "
            'values. To record values from inside a controller, use engine="torchdiffeq".'
        )
    _active[-1].declined.append(reason)
    raise UntraceableError(reason)


def _declining(reason: str) -> Callable[..., Any]:
    return lambda *_, **__: _decline(reason)


class _Symbolic(torch.Tensor):
    """A tensor with no storage, whose elements are nodes."""

    nodes: Array
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    # These go round the dispatcher, so a trace would miss what they do.
    tolist = numpy = _declining(_READS_VALUE)
    register_hook = retain_grad = requires_grad_ = _declining(_READS_GRAPH)
    requires_grad = grad_fn = property(register_hook, register_hook)  # type: ignore[assignment]
    data = property(torch.Tensor.detach, _declining("it assigns to a tensor's .data"))  # type: ignore[assignment]

    def __new__(cls, nodes: Array, dtype: torch.dtype) -> _Symbolic:
        # With eager's strides, reshape and contiguous copy just where they would there.
        strides = None if nodes.flags.c_contiguous else [n // nodes.itemsize for n in nodes.strides]
        cpu = torch.device("cpu")
        tensor = cls._make_wrapper_subclass(cls, nodes.shape, strides, dtype=dtype, device=cpu)
        tensor.nodes = nodes
        return tensor

    def __init__(self, nodes: Array, dtype: torch.dtype) -> None:
        pass

    def __repr__(self) -> str:  # type: ignore[override]
        return f"<symbolic tensor of shape {tuple(self.shape)}>"

    @classmethod
    def __torch_dispatch__(cls, *_: Any, **__: Any) -> Any:  # type: ignore[override]
        _decline("it computes out of the tracer's sight")


class _Operator(NamedTuple):
    name: str
    in_place: bool
    random: bool
    views: bool


@functools.cache
def _described(func: Any) -> _Operator:
    name, schema = func.overloadpacket.__name__, func._schema
    in_place = name.endswith("_") and torch.Tag.inplace_view not in func.tags
    return _Operator(
        name.removesuffix("_") if in_place else name,
        in_place,
        torch.Tag.nondeterministic_seeded in func.tags,
        any(result.alias_info for result in schema.returns) and name != "lift_fresh",
    )


class _Watcher(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.draws: list[str] = []

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # skipping it means importing it, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (operator := _described(func)).random:
            self.draws.append(operator.name)
        return func(*args, **kwargs or {})


@contextlib.contextmanager
def random_draws() -> Iterator[list[str]]:
    """The random operators that this thread calls meanwhile. A generator's state tells of all."""
    with _turn, _Watcher() as watcher:
        yield watcher.draws


@contextlib.contextmanager
def leaving_generators(device: torch.device) -> Iterator[None]:
    """Take back this thread's draws, so that a trial on a first call changes no seeded run."""
    generators = [torch.default_generator]
    generators += [torch.cuda.default_generators[device.index]] if device.type == "cuda" else []
    states = [generator.get_state() for generator in generators]
    with random_draws() as draws:
        try:
            yield
        finally:
            for generator, state in zip(generators, states, strict=True) if draws else ():
                generator.set_state(state)


class _Tracer(_Watcher):
    """Sees every operator that this thread calls, on symbolic tensors or on ordinary ones."""

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self.dtype = dtype
        self.declined: list[str] = []
        self._frozen: dict[int, tuple[Array, str]] = {}  # memory that may not be written, and why
        self._made: list[torch.Tensor] = []  # ordinary tensors that die with the call

    def given(self, nodes: Array) -> torch.Tensor:
        self._freeze(nodes, "it changes a state, gain or weight in place")
        return _Symbolic(nodes, self.dtype)

    def _freeze(self, nodes: Array, reason: str) -> None:
        memory = _memory(nodes)
        self._frozen.setdefault(id(memory), (memory, reason))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operator, kwargs = _described(func), kwargs or {}
        if operator.random:
            _decline("it draws random numbers, which a kernel would freeze")
        if _Symbolic not in types:
            return self._ordinary(func, operator, args, kwargs)
        try:
            return self._symbolic(func, operator, args, kwargs)
        except Exception as error:
            _decline(_reason(error))

    def _ordinary(self, func: Any, operator: _Operator, args: Any, kwargs: Any) -> Any:
        written = args[0] if operator.in_place else kwargs.get("out")
        if isinstance(written, torch.Tensor):
            memory = written.untyped_storage().data_ptr()
            if all(x.untyped_storage().data_ptr() != memory for x in self._made):
                _decline("it changes a tensor that outlives the call")
        result = func(*args, **kwargs)
        if isinstance(result, torch.Tensor) and not operator.views:
            self._made.append(result)
        return result

    def _symbolic(self, func: Any, operator: _Operator, args: Any, kwargs: Any) -> Any:
        name = operator.name
        if name in ("_local_scalar_dense", "is_nonzero", "equal", "allclose"):
            raise UntraceableError(_READS_VALUE)
        if name not in OPERATORS or "out" in kwargs:
            raise UntraceableError(f"torch.{func.overloadpacket.__name__} has no kernel rule")
        if not torch.is_grad_enabled():
            raise UntraceableError("it uses torch.no_grad or a custom autograd.Function")
        seen: set[torch.dtype] = set()
        values = [_unwrap(arg, seen) for arg in args]
        options = {key: _unwrap(value, seen) for key, value in kwargs.items()}
        rule = QUICK[name] if name in QUICK and _called_by_this_library() else OPERATORS[name]
        if seen == {self.dtype} and not (kwargs.get("dtype") or name in _PLACES):
            result = self._usual(rule(*values, **options), name)
        else:
            dtypes = result_dtypes(func, args, kwargs)
            result = self._typed(rule, name, args, values, options, dtypes)
        if name == "detach":
            for nodes in (values[0], result.nodes):
                self._freeze(nodes, "it edits a tensor through .data or .detach()")
        return self._written(args[0], result.nodes) if operator.in_place else result

    def _usual(self, result: Any, name: str) -> Any:
        """All inputs have the kernel's dtype, so a result has it too, unless it is a truth."""
        if isinstance(result, list | tuple):
            return type(result)(self._usual(part, name) for part in result)
        nodes = array(result)
        if name in _CONVERSIONS:
            nodes = converted(nodes, self.dtype, self.dtype, exact=True)
        logical = nodes.size and nodes.flat[0].kind == "bool"
        return _Symbolic(nodes, torch.bool if logical else self.dtype)

    def _typed(
        self,
        rule: Callable[..., Any],
        name: str,
        args: Any,
        values: list[Any],
        options: dict[str, Any],
        dtypes: tuple[torch.dtype, ...],
    ) -> Any:
        working = dtypes[0]
        if name in _COMPARISONS:  # their operands are promoted as a product's are
            (working,) = result_dtypes(torch.ops.aten.mul.Tensor, args, {})
        if name not in MOVES and working == torch.float64 != self.dtype:
            raise UntraceableError("it computes in float64, in a run of float32")
        if name in _COMPARISONS and working.is_floating_point:
            values = [converted(mapped(as_node, x), working, self.dtype, False) for x in values]
        if working == torch.bool and name in _OF_BOOLEANS and not options:
            rule = OPERATORS[_OF_BOOLEANS[name]]
        if name in ("div", "remainder") and not working.is_floating_point:
            rule = OPERATORS[name]
        exact = name in _PLACES or (name in MOVES and name not in _CONVERSIONS)
        result = rule(*values, **options)
        several = isinstance(result, list | tuple)
        tensors = [
            _Symbolic(converted(array(part), dtype, self.dtype, exact), dtype)
            for part, dtype in zip(result if several else [result], dtypes, strict=True)
        ]
        return type(result)(tensors) if several else tensors[0]

    def _written(self, target: torch.Tensor, nodes: Array) -> torch.Tensor:
        if not isinstance(target, _Symbolic):
            raise UntraceableError("it writes into a new tensor in place; use torch.stack")
        if frozen := self._frozen.get(id(_memory(target.nodes))):
            raise UntraceableError(frozen[1])
        target.nodes[...] = converted(nodes, target.dtype, self.dtype, exact=True)
        return target


def _memory(nodes: Array) -> Array:
    while isinstance(nodes.base, np.ndarray):
        nodes = nodes.base
    return nodes


def _called_by_this_library() -> bool:
    frame: Any = sys._getframe(3)
    while (module := frame.f_globals.get("__name__", "")) in _GO_BETWEENS:
        frame = frame.f_back
    return bool(module.startswith("diffinv."))


def _reason(error: Exception) -> str:
    if isinstance(error, UntraceableError):
        return str(error)
    return f"tracing it raised {type(error).__name__}: {error}"


def _unwrap(value: Any, dtypes: set[torch.dtype]) -> Any:
    """The nodes of any tensors in a value. Their dtypes are added to `dtypes`."""
    if isinstance(value, torch.Tensor):
        dtypes.add(value.dtype)
        if isinstance(value, _Symbolic):
            return value.nodes
        if value.requires_grad:
            raise UntraceableError(
                "it uses a tensor that needs a gradient but is not an attribute of the controller"
            )
        return mapped(as_node, array(value.tolist()))
    return [_unwrap(item, dtypes) for item in value] if isinstance(value, list | tuple) else value


def trace(
    function: Callable[[dict[str, torch.Tensor]], Mapping[str, torch.Tensor | float]],
    names: list[str],
    shared: Mapping[str, tuple[int, ...]] | None = None,
    dtype: torch.dtype = torch.float64,
) -> Function:
    """Trace a function of named tensors, all of that dtype.

    Those in `names` hold one value per scenario. Those in `shared` have the given shapes and are
    the same for all scenarios, as a network's weights are.
    """
    abandon_recording()
    own = [{name: leaf() for name in names} for _ in range(_SCENARIOS)]
    common: dict[str, Node] = {}
    tracer = _Tracer(dtype)
    with (
        _turn,
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast("cpu", enabled=False),
        np.errstate(all="ignore"),
    ):
        tensors = {name: tracer.given(array([leaves[name] for leaves in own])) for name in names}
        for name, shape in (shared or {}).items():
            parts = elements(name, math.prod(shape))
            tensors[name] = tracer.given(parts.reshape(shape))
            common |= {name: parts[0].args[0]} if parts.size else {}
        _active.append(tracer)
        try:
            with tracer:
                outputs = function(tensors)
            results = {
                name: np.broadcast_to(_unwrap(value, set()), (_SCENARIOS,))
                for name, value in outputs.items()
            }
        except Exception as error:  # whatever it is, eager PyTorch has the last word
            raise UntraceableError([*tracer.declined, _reason(error)][0]) from error
        finally:
            _active.pop()
    if tracer.declined:
        raise UntraceableError(tracer.declined[0])

    first, second = (
        Function(leaves | common, {name: as_node(value[i]) for name, value in results.items()})
        for i, leaves in enumerate(own)
    )
    if first.reads_other_leaves or first.signature() != second.signature():
        raise UntraceableError(
            "it mixes scenarios, or uses a batched tensor that is not the controller's attribute"
        )
    return first
