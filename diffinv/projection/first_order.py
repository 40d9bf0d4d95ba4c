"""A guard for results whose second derivatives would silently lack a term."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from diffinv.values import is_plain


def first_order(value: Tensor, message: str) -> Tensor:
    """The value, which raises ValueError(message) on a second or a batched derivative."""
    return _FirstOrder.apply(value, message)  # type: ignore[no-any-return]


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, message: str) -> Tensor:
        ctx.message = message
        return value.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        if torch.is_grad_enabled() or not is_plain(cotangent):
            raise ValueError(ctx.message)
        return cotangent, None
