"""PyTorch's wrappers derive a weight at each call of a layer. Here a call is one whole run."""

from __future__ import annotations

from typing import Any, TypeVar

from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.lazy import LazyModuleMixin
from torch.nn.utils.parametrize import type_before_parametrizations
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

_Module = TypeVar("_Module", bound=nn.Module)
_DERIVING_HOOKS = (SpectralNorm, WeightNorm, BasePruningMethod)


def prepared(module: _Module, path: str = "controller") -> _Module:
    """The module, or a light copy that holds each derived weight as a plain tensor.

    So `spectral_norm` takes one step of its iteration for each run, and the loop has fixed weights.
    """
    return _prepared(module, path, {})  # type: ignore[no-any-return]


def _prepared(module: Any, path: str, done: dict[nn.Module, nn.Module]) -> Any:
    if module is None or module in done:
        return done.get(module)
    if isinstance(module, (_BatchNorm, LazyModuleMixin)):
        _check(module, path)
    children = dict(module._modules)
    derived = {name: getattr(module, name) for name in children.pop("parametrizations", ())}
    children = {name: _prepared(child, f"{path}.{name}", done) for name, child in children.items()}
    hooks = module._forward_pre_hooks.copy()
    for key, hook in module._forward_pre_hooks.items():
        if isinstance(hook, _DERIVING_HOOKS):
            hooks.pop(key)(module, ())
    done[module] = module
    if children != module._modules or hooks != module._forward_pre_hooks:
        copy: Any = object.__new__(type_before_parametrizations(module))
        done[module] = copy
        vars(copy).update(vars(module) | derived, _modules=children, _forward_pre_hooks=hooks)
        if hasattr(module, "_from_numbers"):  # a derived gain has no say in the dtype either
            copy._from_numbers = module._from_numbers | derived.keys()
    return done[module]


def _check(module: Any, path: str) -> None:
    name = f"{path}, a {type(module).__name__},"
    if isinstance(module, LazyModuleMixin) and module.has_uninitialized_params():  # type: ignore[misc]
        raise ValueError(f"{name} has no weights yet. Call it once on an example input first.")
    if isinstance(module, _BatchNorm) and (module.training or module.running_mean is None):
        raise ValueError(
            f"{name} would make each scenario depend on the others in its batch. Use nn.LayerNorm, "
            "or call eval() on it to use its running statistics."
        )
