"""Keep a function's inputs instead of its graph, and run it again for the gradient.

`torch.utils.checkpoint` either keeps a record of every operation, which for a long simulation is
gigabytes, or does not work with `torch.autograd.grad`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Function = Callable[..., Sequence[Tensor]]


def recomputed(
    function: Function, *inputs: Tensor, known: Sequence[Tensor] | None = None
) -> Sequence[Tensor]:
    """The function's results, which may be `known` already."""
    transformed = torch._C._are_functorch_transforms_active()
    if not transformed and torch.is_grad_enabled() and any(x.requires_grad for x in inputs):
        return _Recomputed.apply(function, known, *inputs)
    return known or function(*inputs)


def gradients_by_rerunning(
    function: Function,
    inputs: Sequence[Tensor],
    cotangents: Sequence[Tensor | None],
    needed: Sequence[bool],
) -> list[Tensor | None]:
    """For the `backward` of an autograd function. It records a graph if one is being recorded."""
    higher_order = torch.is_grad_enabled()
    with torch.enable_grad():
        aliases = [x.view_as(x) for x in inputs]  # an input may have been made from another
        outputs = function(*aliases)
    pairs = [
        (y, seed)
        for y, seed in zip(outputs, cotangents, strict=True)
        if seed is not None and y.requires_grad
    ]
    if not pairs:
        return [None] * len(inputs)
    roots, seeds = zip(*pairs, strict=True)
    wanted = [x for x, need in zip(aliases, needed, strict=True) if need]
    found = iter(
        torch.autograd.grad(roots, wanted, seeds, create_graph=higher_order, allow_unused=True)
    )
    return [next(found) if need else None for need in needed]


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, function: Function, known: Sequence[Tensor] | None, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.function = function
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(x.detach() for x in known) if known else tuple(function(*inputs))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[2:]
        gradients = gradients_by_rerunning(ctx.function, ctx.saved_tensors, cotangents, needed)
        return None, None, *gradients
