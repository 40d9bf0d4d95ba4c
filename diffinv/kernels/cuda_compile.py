"""From a program to PTX, by numba-cuda, and on to machine code. Neither step needs a device."""

from __future__ import annotations

import importlib.metadata
import json
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from diffinv.kernels.cache import cached
from diffinv.kernels.cuda_source import CUDAPrinter
from diffinv.kernels.program import Program

# Each operation's float64 and float32 routine in libdevice. Those in "_rn" are never contracted.
_LIBDEVICE = {
    "mul": ("dmul_rn", "fmul_rn"),
    "fma": ("fma_rn", "fmaf_rn"),
    "recip": ("drcp_rn", "frcp_rn"),
    "sqrt": ("dsqrt_rn", "fsqrt_rn"),
    "truncate": ("double2int_rz", "float2int_rz"),
    "abs": ("fabs", "fabsf"),
    "round": ("rint", "rintf"),
    **{
        name: (name, f"{name}f")
        for name in ("floor", "ldexp", "log", "log1p", "atan2", "asin", "erf", "pow")
    },
}
_OLDEST_TARGET = (7, 5)  # PTX for it assembles for every later device, and CUDA 13 still makes it


class MachineCode(NamedTuple):
    cubin: bytes
    entry: str


def python_function(source: str, dtype: torch.dtype, operations: Mapping[str, Any]) -> Any:
    """The printed kernel, with those routines for its arithmetic."""
    from numba import cuda

    real = np.float64 if dtype == torch.float64 else np.float32
    names = {"cuda": cuda, "real": real, "int32": np.int32, "int64": np.int64, **operations}
    names["__name__"] = "diffinv"
    with np.errstate(over="ignore"):
        exec(compile(source, "<diffinv kernel>", "exec"), names)
    return names["kernel"]


def ptx(program: Program, dtype: torch.dtype, capability: tuple[int, int]) -> str:
    """NVIDIA's portable assembly, for that compute capability and later ones."""
    double, target = dtype == torch.float64, min(capability, _OLDEST_TARGET)
    source = CUDAPrinter(program, double).module()

    def build() -> bytes:
        cuda, libdevice, types = (
            importlib.import_module(f"numba.cuda{part}") for part in ("", ".libdevice", ".types")
        )
        operations = {op: getattr(libdevice, names[not double]) for op, names in _LIBDEVICE.items()}
        real = types.float64 if double else types.float32
        signature = [types.int64] * (1 + len(program.integers))
        for buffer in program.buffers.values():
            element = real if buffer.kind == "real" else types.int32
            signature += (types.CPointer(element), types.int64, types.int64)
        function = python_function(source, dtype, operations)
        return str(cuda.compile_ptx(function, tuple(signature), cc=target)[0]).encode()

    version = importlib.metadata.version("numba-cuda")
    return cached(json.dumps([version, _LIBDEVICE, str(dtype), target, source]), build).decode()


def machine_code(program: Program, dtype: torch.dtype, capability: tuple[int, int]) -> MachineCode:
    """Assembled here and not by the driver, which may be older than the PTX."""
    from cuda.core import Linker, LinkerOptions, ObjectCode

    assembly, architecture = ptx(program, dtype, capability), "sm_{}{}".format(*capability)

    def build() -> bytes:
        options = LinkerOptions(arch=architecture)
        return bytes(
            Linker(ObjectCode.from_ptx(assembly.encode()), options=options).link("cubin").code
        )

    (entry,) = re.findall(r"\.entry\s+([\w$]+)", assembly)
    return MachineCode(cached(f"{architecture}\n{assembly}", build), entry)
