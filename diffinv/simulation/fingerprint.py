"""A key that settles a loop's equations, where the loop is made of this library's classes alone.

Other code may read anything, a global included, so it has no key and is traced on every call.
"""

from __future__ import annotations

import operator
import sys
import types
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_module

from diffinv.simulation.loop import Loop

_LAYERS = {nn.Sequential, nn.Linear, nn.LayerNorm, nn.Identity}
_LAYERS |= {nn.Tanh, nn.ReLU, nn.LeakyReLU, nn.ELU, nn.GELU, nn.SiLU, nn.Sigmoid, nn.Softplus}
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_GLOBAL_HOOKS = [getattr(torch_module, f"_global{name}") for name in _HOOKS]
_BOOKKEEPING = {*vars(nn.Module()), "_units", "_rules", "_from_numbers"} - {"training"}
_TRUSTED = {"diffinv", "torch", "numpy", *sys.stdlib_module_names} - {"unittest"}
_FOLLOWED = ("diffinv.", "torch.nn.modules.", "torch.nn.functional")
_NOT_IN_A_STEP = {"__init__", "__post_init__", "__repr__", "extra_repr", "for_inverter"}
_NOT_IN_A_STEP |= {"add_gain", "from_datasheet", "from_percent"}
_WRAPPED = ("__func__", "fget", "func", "__wrapped__")  # of methods, properties, partials, caches
_code: dict[tuple[type, ...], _Code] = {}


class _UnsettledError(Exception):
    pass


def fingerprint(*parts: object) -> Hashable | None:
    """Of controllers, plants and costs, any of which may be None. It leaves out tensors' values.

    It changes with their structure, settings and shapes, and if any code that they run is patched.
    """
    if any(_GLOBAL_HOOKS):
        return None
    found: list[Any] = [torch.get_default_dtype()]
    kinds: list[type] = []
    try:
        for part in parts:
            if isinstance(part, nn.Module):
                _describe(part, found, kinds)
            elif part is not None:
                kinds.append(_stock(type(part)))
            found.append(type(part))
    except _UnsettledError:
        return None
    code = _code.get(key := tuple(kinds))
    if code is None or code.changed():
        code = _code[key] = _Code(key)
    return (code, *found) if code.is_ours else None


def _stock(kind: type) -> type:
    if kind in _LAYERS or kind.__module__.startswith("diffinv."):
        return kind
    raise _UnsettledError


def _describe(module: nn.Module, found: list[Any], kinds: list[type]) -> None:
    kinds.append(_stock(type(module)))
    own = module.__dict__
    if any(map(own.get, _HOOKS)):
        raise _UnsettledError
    for store in (own["_parameters"], own["_buffers"], own):
        for name, value in store.items():
            if name not in _BOOKKEEPING:
                found += (name, _setting(value))
    for name, child in own["_modules"].items():
        found.append(name)
        if child is not None:
            _describe(child, found, kinds)
    found.append(type(module))  # it closes the list of children


def _setting(value: Any) -> Hashable:
    kind = type(value)
    if kind is str or kind is bool or value is None:
        return value  # type: ignore[no-any-return]
    if isinstance(value, Tensor) and value.is_floating_point():
        return value.shape
    if kind is int or kind is float:
        return kind is int, repr(value)
    if kind is tuple or kind is frozenset:
        return kind, *map(_setting, value)
    raise _UnsettledError


class _Code:
    """The classes, functions and constants that a loop of some classes can reach, as they stand."""

    def __init__(self, kinds: tuple[type, ...]) -> None:
        self.is_ours = True
        self._seen: set[int] = set()
        self._members: list[Iterable[Any]] = []  # live views of classes
        self._globals: dict[int, tuple[dict[str, Any], set[str]]] = {}
        for kind in (Loop, Tensor, *kinds):
            self._visit(kind)
        self._spaces = [space for space, _ in self._globals.values()]
        self._getters = [operator.itemgetter(*names) for _, names in self._globals.values()]
        self._then = self._now()

    def _now(self) -> list[Any]:
        return [*map(tuple, self._members), *map(operator.call, self._getters, self._spaces)]

    def changed(self) -> bool:
        try:
            return self._now() != self._then
        except (KeyError, RuntimeError, ValueError):  # something is gone, or became an array
            return True

    def _visit(self, thing: Any, follow: bool = True) -> None:
        if id(thing) in self._seen:
            return
        self._seen.add(id(thing))
        if isinstance(thing, type):
            self._visit_class(thing)
        elif isinstance(thing, types.FunctionType):
            self._visit_function(thing, follow)
        elif inner := [x for name in _WRAPPED if (x := _static(thing, name))]:
            for each in inner:
                self._visit(each, follow)
        elif callable(thing):
            self._judge(type(thing).__module__)

    def _judge(self, module: str) -> None:
        self.is_ours &= module.partition(".")[0] in _TRUSTED or module.startswith("namedtuple_")

    def _visit_class(self, kind: type) -> None:
        self._judge(kind.__module__)
        for base in kind.__mro__[1:]:
            self._visit(base)
        if kind is Tensor or kind.__module__.startswith(_FOLLOWED):
            self._members.append(vars(kind).values())
            ours = kind.__module__.startswith("diffinv.")
            for name, member in list(vars(kind).items()):
                if name not in _NOT_IN_A_STEP:
                    self._visit(member, ours or name == "forward")

    def _visit_function(self, function: types.FunctionType, follow: bool) -> None:
        space = function.__globals__
        self._judge(module := space.get("__name__", ""))
        if not (follow and module.startswith(_FOLLOWED)):
            return
        names = list(_names_in(function.__code__))
        modules = [space.get(name) for name in names]
        for each in (space, *(vars(x) for x in modules if isinstance(x, types.ModuleType))):
            for name in each.keys() & names:
                self._globals.setdefault(id(each), (each, set()))[1].add(name)
                self._visit(each[name])


def _static(thing: Any, name: str) -> Any:
    holds = name in dir(type(thing)) or name in getattr(thing, "__dict__", ())
    return getattr(thing, name) if holds and not isinstance(thing, types.ModuleType) else None


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names_in(inner)
