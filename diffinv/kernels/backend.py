"""Choose the back end for a device, loading it only when a kernel is first needed."""

from __future__ import annotations

import functools
import importlib
import warnings
from collections.abc import Mapping
from typing import Protocol

import torch

from diffinv.kernels.program import Program
from diffinv.values import is_plain

_BACK_ENDS = {"cpu": "diffinv.kernels.llvm.kernel", "cuda": "diffinv.kernels.cuda.kernel"}


class Kernel(Protocol):
    @property
    def key(self) -> str:
        """A digest of all that settles its machine code."""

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
    if device.type not in _BACK_ENDS:
        return f"there are no kernels for the {device.type} device"
    if torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0:
        return "kernels do not run under torch.func transforms or forward-mode derivatives"
    if not all(map(is_plain, tensors)):
        return "kernels need real tensors, not fake ones or other subclasses"
    return unavailable(device)


@functools.cache
def unavailable(device: torch.device) -> str | None:
    """Why this machine can make no kernels for the device, if it cannot. That is said once."""
    try:
        importlib.import_module(_BACK_ENDS[device.type]).check(device)
    except (ImportError, OSError, RuntimeError) as error:
        reason = f"kernels cannot be made for the {device} device ({error})"
        message = f"Plain PyTorch is used, which is slower: {reason}."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return reason
    return None


def compile_kernel(program: Program, dtype: torch.dtype, device_type: str) -> Kernel:
    if device_type == "cuda":
        from diffinv.kernels.cuda.kernel import CUDAKernel

        return CUDAKernel(program, dtype)
    from diffinv.kernels.llvm.kernel import CPUKernel

    return CPUKernel(program, dtype)
