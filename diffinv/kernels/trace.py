"""Run plain PyTorch on symbolic tensors, and keep what one scenario computed."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from diffinv.kernels.aten import OPERATORS, Array, UntraceableError, as_node
from diffinv.kernels.graph import Function, Node, leaf

# Two scenarios are traced, so that anything which mixes scenarios shows.
_SCENARIOS = 2


class _Symbolic(torch.Tensor):
    """A tensor with no storage, whose elements are nodes."""

    nodes: Array
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __new__(cls, nodes: Any) -> _Symbolic:
        nodes = np.asarray(nodes, dtype=object)
        logical = nodes.size and nodes.flat[0].kind == "bool"
        tensor = cls._make_wrapper_subclass(
            cls, nodes.shape, dtype=torch.bool if logical else torch.float64
        )
        tensor.nodes = nodes
        return tensor

    def __init__(self, nodes: Any) -> None:
        pass

    def __repr__(self) -> str:  # type: ignore[override]
        return f"<symbolic tensor of shape {tuple(self.shape)}>"

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        name = func.overloadpacket.__name__
        in_place = name.endswith("_")
        operator = OPERATORS.get(name.removesuffix("_"))
        if operator is None:
            raise UntraceableError(f"torch.{name} has no kernel rule")
        if not torch.is_grad_enabled():
            raise UntraceableError("it uses torch.no_grad or a custom autograd.Function")
        if in_place and not isinstance(args[0], cls):
            raise UntraceableError("it writes into a new tensor in place; use torch.stack")
        result = operator(*map(_unwrap, args), **{k: _unwrap(v) for k, v in (kwargs or {}).items()})
        if in_place:
            args[0].nodes[...] = result
            return args[0]
        return [cls(part) for part in result] if isinstance(result, list) else cls(result)


def _unwrap(value: Any) -> Any:
    if isinstance(value, _Symbolic):
        return value.nodes
    if isinstance(value, torch.Tensor):
        if value.requires_grad:
            raise UntraceableError(
                "it uses a tensor that needs a gradient but is not an attribute of the controller"
            )
        return np.asarray(np.frompyfunc(as_node, 1, 1)(np.array(value.tolist(), dtype=object)))
    return [_unwrap(item) for item in value] if isinstance(value, list | tuple) else value


def element(name: str, index: int) -> str:
    """What a traced function calls one element of a shared tensor."""
    return f"{name}[{index}]"


def trace(
    function: Callable[[dict[str, torch.Tensor]], Mapping[str, torch.Tensor | float]],
    names: list[str],
    shared: Mapping[str, tuple[int, ...]] | None = None,
) -> Function:
    """Trace a function of named tensors.

    Those in `names` hold one value per scenario. Those in `shared` have the given shapes and are
    the same for all scenarios, as a network's weights are.
    """
    own = [{name: leaf() for name in names} for _ in range(_SCENARIOS)]
    common: dict[str, Node] = {}
    seed = torch.get_rng_state()
    with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
        tensors: dict[str, torch.Tensor] = {
            name: _Symbolic([leaves[name] for leaves in own]) for name in names
        }
        for name, shape in (shared or {}).items():
            leaves = {element(name, i): leaf() for i in range(math.prod(shape))}
            tensors[name] = _Symbolic(np.array(list(leaves.values()), dtype=object).reshape(shape))
            common |= leaves
        try:
            results = {
                name: np.broadcast_to(_unwrap(value), (_SCENARIOS,))
                for name, value in function(tensors).items()
            }
        except UntraceableError:
            raise
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            raise UntraceableError(f"tracing it raised {type(error).__name__}: {error}") from error
    if not torch.equal(seed, torch.get_rng_state()):
        raise UntraceableError("it draws random numbers, which a kernel would freeze")

    first, second = (
        Function(leaves | common, {name: as_node(value[i]) for name, value in results.items()})
        for i, leaves in enumerate(own)
    )
    if first.reads_other_leaves or first.signature() != second.signature():
        raise UntraceableError(
            "it mixes scenarios, or uses a batched tensor that is not the controller's attribute"
        )
    return first
