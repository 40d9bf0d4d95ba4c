"""How a kernel indexes a tensor, on either back end."""

from __future__ import annotations

import torch


def strides(tensor: torch.Tensor, layout: str) -> tuple[int, int]:
    """Row and lane strides, with zero along a dimension that is absent or has one element."""
    steps = tensor.stride()
    if len(steps) == 2:
        rows, lanes = tensor.shape
        return steps[0] * (rows != 1), steps[1] * (lanes != 1)
    if not steps or tensor.numel() == 1:
        return 0, 0
    return (steps[0], 0) if layout == "shared" else (0, steps[0])
