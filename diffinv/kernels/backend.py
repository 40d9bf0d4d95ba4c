"""Choose the back end for a device, loading it only when a kernel is first needed."""

from __future__ import annotations

import importlib.util
from collections.abc import Mapping
from typing import Protocol

import torch

from diffinv.kernels.program import Program
from diffinv.values import is_plain


class Kernel(Protocol):
    def __call__(
        self,
        count: int,
        buffers: Mapping[str, torch.Tensor],
        integers: Mapping[str, int],
        scratch_rows: Mapping[str, int],
        operations: float,
    ) -> None: ...


def obstacle(tensors: list[torch.Tensor]) -> str | None:
    """Why no kernel can read these tensors, if none can. The first sets device and dtype."""
    device = tensors[0].device
    if device.type not in ("cpu", "cuda"):
        return f"there are no kernels for the {device.type} device"
    if device.type == "cuda" and importlib.util.find_spec("numba_cuda") is None:
        return "CUDA kernels need numba-cuda, from diffinv's `cuda` extra"
    if torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0:
        return "kernels do not run under torch.func transforms or forward-mode derivatives"
    if not all(map(is_plain, tensors)):
        return "kernels need real tensors, not fake ones or other subclasses"
    return None


def compile_kernel(program: Program, dtype: torch.dtype, device_type: str) -> Kernel:
    if device_type == "cuda":
        from diffinv.kernels.cuda import CUDAKernel

        return CUDAKernel(program, dtype)
    from diffinv.kernels.cpu import CPUKernel

    return CPUKernel(program, dtype)
