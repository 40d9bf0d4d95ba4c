"""Compile a program for this CPU, and run its blocks over threads."""

from __future__ import annotations

import ctypes
import functools
import os
import threading
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import llvmlite.binding as llvm
import torch

from diffinv.kernels.buffers import MOST_PARTIAL_SUMS, partial_sums, strides
from diffinv.kernels.cache import digest
from diffinv.kernels.llvm.printer import STOP, LLVMPrinter
from diffinv.kernels.llvm.target import Target, host
from diffinv.kernels.program import Program
from diffinv.repeats.marks import Words, effect, words

_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)
_OPERATIONS_WORTH_A_THREAD = 5e6  # about half a millisecond; below that, waking one gains nothing
_OPERATIONS_WORTH_INTERRUPTING = 5e7
_compiling = threading.Lock()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process: a fork inherits the pool but not its threads."""
    return ThreadPoolExecutor(max_workers=os.cpu_count(), thread_name_prefix="diffinv")


def check(device: torch.device) -> None:
    """Raise if no kernel can be made for this machine."""
    with _compiling:
        host()


class CPUKernel:
    def __init__(self, program: Program, dtype: torch.dtype, target: Target | None = None) -> None:
        with _compiling:
            target = target or host()
            printer = LLVMPrinter(program, dtype == torch.float64, target)
            self.program, self.dtype, self._loops = printer.program, dtype, printer.loops
            self._adds_up = any(x.layout == "summed" for x in self.program.buffers.values())
            self.lanes, source = printer.lanes, printer.module()
            self.key = digest(target.recipe(source))
            self.load(target.object_code(source), target)

    def load(self, code: bytes, target: Target) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target.machine())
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
        work = blocks * self.lanes * operations
        worthwhile = 1 + int(work / _OPERATIONS_WORTH_A_THREAD)
        tasks = min(blocks, MOST_PARTIAL_SUMS) if self._adds_up else blocks
        workers = max(1, min(torch.get_num_threads(), tasks, worthwhile))
        arguments: list[Any] = [0, 0, tasks, count]
        arguments += (integers[name] for name in self.program.integers)
        with partial_sums(self.program, buffers, tasks) as sums:
            if self._loops:
                buffers = {**buffers, **sums, **self._loops.panels(buffers)}
            for name, buffer in self.program.buffers.items():
                if buffer.layout == "scratch":
                    dtype = self.dtype if buffer.kind == "real" else torch.int32
                    size = (self.program.sizes.get(name) or scratch_rows[name]) * self.lanes
                    rows = torch.empty((workers, size), dtype=dtype, device="cpu")
                    arguments += (rows, self.lanes, size)
                else:
                    arguments += (buffers[name], *strides(buffers[name], buffer.layout))
            written = (buffers[name] for name in self.program.written if name in buffers)
            self.launch(words(arguments, written), workers, work > _OPERATIONS_WORTH_INTERRUPTING)

    @effect
    def launch(self, arguments: Words, workers: int, long: bool) -> None:
        address = arguments.packed.buffer_info()[0]
        # Ctrl-C reaches only the main thread, and only in Python, so that one sits out a long run.
        watching = long and threading.current_thread() is threading.main_thread()
        helpers = []
        try:
            for worker in range(0 if watching else 1, workers):
                helpers.append(_pool(os.getpid()).submit(self._help, address, worker, arguments))
            if not watching:
                self._entry(address, 0)
                helpers = [helper for helper in helpers if not helper.cancel()]
            while helpers and wait(helpers, timeout=0.2).not_done:  # Windows breaks no long wait
                pass
        finally:
            arguments.packed[STOP] = 1

    def _help(self, address: int, worker: int, arguments: Words) -> None:
        """It holds the arguments, whose memory must outlast it even after Ctrl-C."""
        self._entry(address, worker)
