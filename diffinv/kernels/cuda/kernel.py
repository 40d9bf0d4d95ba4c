"""Launch a program on PyTorch's own tensors, device and current stream, without waiting for it."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import torch

from diffinv.kernels.buffers import strides
from diffinv.kernels.cuda_compile import machine_code
from diffinv.kernels.program import Program

Argument: TypeAlias = "int | torch.Tensor"
_compiling = threading.Lock()


class CUDAKernel:
    threads = 64  # in a block: few, so that a small batch still spreads over the multiprocessors

    def __init__(self, program: Program, dtype: torch.dtype) -> None:
        self.program, self.dtype = program, dtype
        self._loaded: dict[torch.device, tuple[Any, int]] = {}

    def __call__(
        self,
        count: int,
        buffers: Mapping[str, torch.Tensor],
        integers: Mapping[str, int],
        scratch_rows: Mapping[str, int],
        operations: float,
    ) -> None:
        """Run `count` scenarios. Buffers are read through their strides, never copied."""
        devices = {buffers[name].device for name in self.program.buffers.keys() - scratch_rows}
        if len(devices) != 1:
            raise ValueError(f"A kernel's tensors must share a device; got {devices}.")
        (device,) = devices
        blocks = min(-(-count // self.threads), self.resident_blocks(device))
        width = blocks * self.threads
        arguments: list[Argument] = [count, *(integers[name] for name in self.program.integers)]
        for name, buffer in self.program.buffers.items():
            if buffer.layout == "scratch":
                # PyTorch reuses this memory only later in the same stream, so it may go at once.
                dtype = self.dtype if buffer.kind == "real" else torch.int32
                rows = torch.empty((scratch_rows[name], width), dtype=dtype, device=device)
                arguments += (rows, width, 1)
            else:
                arguments += (buffers[name], *strides(buffers[name], buffer.layout))
        if blocks:
            self.launch(device, blocks, arguments)

    def resident_blocks(self, device: torch.device) -> int:
        """How many blocks the device runs at once. More would only need more scratch."""
        with _compiling:
            if device not in self._loaded:
                self._loaded[device] = self._load(device)
        return self._loaded[device][1]

    def _load(self, device: torch.device) -> tuple[Any, int]:
        from cuda import core

        properties = torch.cuda.get_device_properties(device)
        code = machine_code(self.program, self.dtype, (properties.major, properties.minor))
        with _current(device):
            kernel = core.ObjectCode.from_cubin(code.cubin).get_kernel(code.entry)
            each = kernel.occupancy.max_active_blocks_per_multiprocessor(self.threads, 0)
        return kernel, max(1, each) * properties.multi_processor_count

    def launch(self, device: torch.device, blocks: int, arguments: list[Argument]) -> None:
        from cuda import core

        # Every parameter has 64 bits, which is how a Python integer is passed.
        words = [x if isinstance(x, int) else x.data_ptr() for x in arguments]
        with _current(device):
            stream = core.Stream.from_handle(torch.cuda.current_stream(device).cuda_stream)
            shape = core.LaunchConfig(grid=blocks, block=self.threads)
            core.launch(stream, shape, self._loaded[device][0], *words)


@contextlib.contextmanager
def _current(device: torch.device) -> Iterator[None]:
    """Make the device's context current, which on autograd's threads it may not yet be."""
    from cuda import core

    with torch.cuda.device(device):
        core.Device(device.index).set_current()
        yield
