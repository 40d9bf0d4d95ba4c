"""How a kernel indexes a tensor, on either back end."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping

import torch

from diffinv.kernels.program import Program

MOST_PARTIAL_SUMS = 128


@contextlib.contextmanager
def partial_sums(
    program: Program, buffers: Mapping[str, torch.Tensor], parts: int
) -> Iterator[dict[str, torch.Tensor]]:
    """For each summed buffer, (rows, parts) zeros that stand in for it, and then join it."""
    names = [name for name, buffer in program.buffers.items() if buffer.layout == "summed"]
    sums = {name: buffers[name].new_zeros((parts, program.sizes[name])).t() for name in names}
    yield sums
    for name, partial in sums.items():
        buffers[name].add_(partial[: len(buffers[name])].sum(1))


def strides(tensor: torch.Tensor, layout: str) -> tuple[int, int]:
    """Row and lane strides, with zero along a dimension that is absent or has one element."""
    steps = tensor.stride()
    if len(steps) == 2:
        rows, lanes = tensor.shape
        return steps[0] * (rows != 1), steps[1] * (lanes != 1)
    if not steps or tensor.numel() == 1:
        return 0, 0
    return (steps[0], 0) if layout == "shared" else (0, steps[0])
