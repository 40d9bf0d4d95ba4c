"""Compile a program for this CPU, and run its blocks over threads."""

from __future__ import annotations

import array
import ctypes
import functools
import os
import threading
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import torch

from diffinv.kernels.buffers import strides
from diffinv.kernels.cache import cached
from diffinv.kernels.llvm import LLVMPrinter
from diffinv.kernels.program import Program

_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
_BLOCK_BYTES = 64  # for each value; wider blocks lose more to spills than they hide of latency
_OPERATIONS_WORTH_A_THREAD = 2e7  # about a millisecond; waking a thread can take half of one
_OPERATIONS_BETWEEN_INTERRUPTS = 2e9
_compiling = threading.Lock()


@functools.cache
def _host() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return (
        llvm.get_process_triple(),
        llvm.get_host_cpu_name(),
        llvm.get_host_cpu_features().flatten(),
    )


def _machine() -> Any:
    triple, name, features = _host()
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(name, features, opt=2, codemodel="jitdefault", jit=True)


def _object_code(source: str) -> bytes:
    machine = _machine()
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = _host()[0], str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=1)
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    return bytes(machine.emit_object(module))


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process: a fork inherits the pool but not its threads."""
    return ThreadPoolExecutor(max_workers=os.cpu_count(), thread_name_prefix="diffinv")


class CPUKernel:
    def __init__(self, program: Program, dtype: torch.dtype) -> None:
        self.program, self.dtype = program, dtype
        with _compiling:
            triple = _host()[0]
            self.lanes = _BLOCK_BYTES // dtype.itemsize
            x86 = triple.startswith("x86_64")
            source = LLVMPrinter(program, dtype == torch.float64, self.lanes, x86).module()
            recipe = "\n".join([llvmlite.__version__, *_host(), source])
            code = cached(recipe, lambda: _object_code(source))
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            self._entry = _ENTRY(self._engine.get_function_address("kernel"))

    def __call__(
        self,
        count: int,
        buffers: Mapping[str, torch.Tensor],
        integers: Mapping[str, int],
        scratch_rows: Mapping[str, int],
        operations: float,
    ) -> None:
        """Run `count` scenarios, each of about so many `operations`."""
        blocks = -(-count // self.lanes)
        worthwhile = 1 + int(count * operations / _OPERATIONS_WORTH_A_THREAD)
        workers = max(1, min(torch.get_num_threads(), blocks, worthwhile))
        words = [0, count, *(integers[name] for name in self.program.integers)]
        scratch = []
        for name, buffer in self.program.buffers.items():
            if buffer.layout == "scratch":
                dtype = self.dtype if buffer.kind == "real" else torch.int32
                size = scratch_rows[name] * self.lanes
                scratch.append(torch.empty((workers, size), dtype=dtype, device="cpu"))
                words += (scratch[-1].data_ptr(), self.lanes, size)
            else:
                words += (buffers[name].data_ptr(), *strides(buffers[name], buffer.layout))
        packed = (ctypes.c_int64 * len(words)).from_buffer(array.array("q", words))
        helpers = [
            _pool(os.getpid()).submit(self._entry, packed, worker, blocks)
            for worker in range(1, workers)
        ]
        quota = 1 + int(_OPERATIONS_BETWEEN_INTERRUPTS / (operations * self.lanes))
        try:
            while packed[0] < blocks:
                self._entry(packed, 0, quota)
        finally:
            packed[0] = blocks  # after Ctrl-C the helpers must stop before the buffers go
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
