"""Launch a program on PyTorch's own tensors, device and current stream, without waiting for it."""

from __future__ import annotations

import functools
import threading
from collections.abc import Mapping
from typing import TypeAlias

import torch

from diffinv.kernels.buffers import MOST_PARTIAL_SUMS, partial_sums, strides
from diffinv.kernels.c.threads import CUDA, ENTRY, WARP, ThreadPrinter
from diffinv.kernels.cache import digest
from diffinv.kernels.cuda.driver import driver
from diffinv.kernels.cuda.nvrtc import nvrtc
from diffinv.kernels.program import Program

Argument: TypeAlias = "int | torch.Tensor"
_compiling = threading.Lock()


class CUDAKernel:
    threads = 64  # in a block: few, so that a small batch still spreads over the multiprocessors

    def __init__(self, program: Program, dtype: torch.dtype) -> None:
        printer = ThreadPrinter(program, dtype == torch.float64, CUDA)
        self.program, self.dtype, self.source = printer.program, dtype, printer.module()
        self._loaded: dict[torch.device, tuple[int, int]] = {}

    @functools.cached_property
    def key(self) -> str:
        devices = range(torch.cuda.device_count())
        return digest(nvrtc().recipe(self.source, *map(torch.cuda.get_device_name, devices)))

    def __call__(
        self,
        count: int,
        buffers: Mapping[str, torch.Tensor],
        integers: Mapping[str, int],
        scratch_rows: Mapping[str, int],
        operations: float,
    ) -> None:
        """Run `count` scenarios. Buffers are read through their strides, never copied."""
        given = [name for name, x in self.program.buffers.items() if x.layout != "scratch"]
        device = self.device_of([buffers[name] for name in given])
        blocks = min(-(-count // self.threads), self.resident_blocks(device))
        width = blocks * self.threads
        arguments: list[Argument] = [count, *(integers[name] for name in self.program.integers)]
        with partial_sums(self.program, buffers, min(-(-width // WARP), MOST_PARTIAL_SUMS)) as sums:
            for name, buffer in self.program.buffers.items():
                if buffer.layout == "scratch":
                    # PyTorch reuses this memory only later in the stream, so it may go at once.
                    dtype = self.dtype if buffer.kind == "real" else torch.int32
                    rows = self.program.sizes.get(name) or scratch_rows[name]
                    arguments += (torch.empty((rows, width), dtype=dtype, device=device), width, 1)
                else:
                    tensor = sums.get(name, buffers[name])
                    arguments += (tensor, *strides(tensor, buffer.layout))
            if blocks:
                self.launch(device, blocks, arguments)

    def device_of(self, tensors: list[torch.Tensor]) -> torch.device:
        devices = {tensor.device for tensor in tensors}
        if len(devices) != 1:
            raise ValueError(f"A kernel's tensors must share a device; got {devices}.")
        return devices.pop()

    def resident_blocks(self, device: torch.device) -> int:
        """How many blocks the device runs at once. More would only need more scratch."""
        with _compiling:
            if device not in self._loaded:
                self._loaded[device] = self._load(device)
        return self._loaded[device][1]

    def _load(self, device: torch.device) -> tuple[int, int]:
        properties = torch.cuda.get_device_properties(device)
        image = nvrtc().image(self.source, (properties.major, properties.minor))
        with driver().current(device.index):
            function = driver().load(image, ENTRY)
            each = driver().occupancy(function, self.threads)
        return function, each * properties.multi_processor_count

    def launch(self, device: torch.device, blocks: int, arguments: list[Argument]) -> None:
        words = [x if isinstance(x, int) else x.data_ptr() for x in arguments]
        stream = torch.cuda.current_stream(device).cuda_stream
        with driver().current(device.index):
            driver().launch(self._loaded[device][0], blocks, self.threads, stream, words)


def check(device: torch.device) -> None:
    """Raise if no kernel can be made for this device."""
    if torch.version.hip:
        raise RuntimeError("they need CUDA, and this PyTorch is built for ROCm")
    nvrtc().target(torch.cuda.get_device_capability(device))
    driver()
