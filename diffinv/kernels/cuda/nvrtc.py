"""From a program to PTX, by numba-cuda, and on to machine code. Neither step needs a device."""

from __future__ import annotations

import importlib.metadata
import inspect
import json
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import ir

from diffinv.kernels import cuda_lowering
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


def executed(source: str, dtype: torch.dtype, operations: Mapping[str, Any]) -> dict[str, Any]:
    """The globals of the printed source, with those routines for its arithmetic."""
    real = np.float64 if dtype == torch.float64 else np.float32
    names = {"real": real, "int32": np.int32, "int64": np.int64, **operations}
    names |= {"cuda": importlib.import_module("numba.cuda"), "__name__": "diffinv"}
    with np.errstate(over="ignore"):
        exec(compile(source, "<diffinv kernel>", "exec"), names)
    return names


def _libdevice(builder: Any, name: str, arguments: list[Any]) -> Any:
    real = arguments[0].type
    symbol = f"__nv_{_LIBDEVICE[name][real == ir.FloatType()]}"
    result = ir.IntType(32) if name == "truncate" else real
    kind = ir.FunctionType(result, [x.type for x in arguments])
    function = builder.module.globals.get(symbol) or ir.Function(builder.module, kind, symbol)
    return builder.call(function, arguments)


def ptx(program: Program, dtype: torch.dtype, capability: tuple[int, int]) -> str:
    """NVIDIA's portable assembly, for that compute capability and later ones."""
    double, target = dtype == torch.float64, min(capability, _OLDEST_TARGET)
    source = CUDAPrinter(program, double).module()

    def build() -> bytes:
        cuda, extending, types = (
            importlib.import_module(f"numba.cuda{part}") for part in ("", ".extending", ".types")
        )
        real = types.float64 if double else types.float32
        words = [types.int64] * (1 + len(program.integers))
        for buffer in program.buffers.values():
            element = real if buffer.kind == "real" else types.int32
            words += (types.CPointer(element), types.int64, types.int64)
        names = executed(source, dtype, {})

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            cuda_lowering.lower(builder, source, names, arguments, _libdevice)
            return context.get_dummy_value()

        def work(context: Any, thread: Any, threads: Any, parameters: Any) -> Any:
            return types.void(thread, threads, parameters), emit

        names["work"] = extending.intrinsic(work)
        return str(cuda.compile_ptx(names["kernel"], (types.Tuple(words),), cc=target)[0]).encode()

    tools = [importlib.metadata.version("numba-cuda"), inspect.getsource(cuda_lowering), _LIBDEVICE]
    return cached(json.dumps([*tools, str(dtype), target, source]), build).decode()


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
