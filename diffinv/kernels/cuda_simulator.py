"""Run a CUDA kernel's source on CPU tensors, in Numba's simulator (NUMBA_ENABLE_CUDASIM=1)."""

from __future__ import annotations

import ctypes
import math
import warnings
from typing import Any

import numpy as np
import torch

from diffinv.kernels.cuda import Argument, CUDAKernel
from diffinv.kernels.cuda_compile import executed
from diffinv.kernels.cuda_source import CUDAPrinter
from diffinv.kernels.program import Program

_ELEMENTS: dict[torch.dtype, Any] = {
    torch.float64: ctypes.c_double,
    torch.float32: ctypes.c_float,
    torch.int32: ctypes.c_int32,
}
# NumPy's, because a device answers with NaN where `math` raises.
_OPERATIONS = {
    "mul": lambda a, b: a * b,
    "fma": lambda a, b, c: type(a)(np.longdouble(a) * b + c),
    "recip": np.reciprocal,
    "truncate": lambda x: np.int32(np.clip(np.nan_to_num(float(x)), -(2**31), 2**31 - 1)),
    "where": lambda condition, yes, no: yes if condition else no,
    "round": np.rint,
    "atan2": np.arctan2,
    "asin": np.arcsin,
    "erf": lambda x: type(x)(math.erf(x)),
    "pow": np.power,
    **{name: getattr(np, name) for name in ("sqrt", "abs", "floor", "ldexp", "log", "log1p")},
}


class _Memory:
    """A pointer that objects to an access beyond its tensor, which a device would let pass."""

    def __init__(self, tensor: torch.Tensor) -> None:
        reach = sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
        self._elements = (_ELEMENTS[tensor.dtype] * (reach + 1)).from_address(tensor.data_ptr())

    def __getitem__(self, index: int) -> Any:
        return self._elements[self._checked(index)]

    def __setitem__(self, index: int, value: Any) -> None:
        self._elements[self._checked(index)] = value

    def _checked(self, index: int) -> int:
        if not 0 <= index < len(self._elements):
            raise IndexError(f"element {index} of a buffer of {len(self._elements)}")
        return int(index)


class SimulatedKernel(CUDAKernel):
    """A device of two blocks of two threads, so that a few scenarios make the threads loop."""

    threads = 2

    def __init__(self, program: Program, dtype: torch.dtype) -> None:
        from numba import cuda

        if not cuda.config.ENABLE_CUDASIM:  # type: ignore[attr-defined]
            raise RuntimeError("Set NUMBA_ENABLE_CUDASIM=1 before Numba is imported.")
        super().__init__(program, dtype)
        source = CUDAPrinter(program, dtype == torch.float64).module()
        self._kernel = cuda.jit(executed(source, dtype, _OPERATIONS)["kernel"])

    def resident_blocks(self, device: torch.device) -> int:
        return 2

    def launch(self, device: torch.device, blocks: int, arguments: list[Argument]) -> None:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            self._kernel[blocks, self.threads](
                tuple(np.int64(x) if isinstance(x, int) else _Memory(x) for x in arguments)
            )
