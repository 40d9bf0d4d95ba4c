"""The few calls of CUDA's driver that load a kernel and queue it, in PyTorch's own context."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import sys
from collections.abc import Iterator, Sequence
from ctypes import POINTER, byref, c_char_p, c_int, c_size_t, c_uint, c_void_p
from typing import Any

from diffinv.kernels.cuda.library import Library

_OCCUPANCY = "cuOccupancyMaxActiveBlocksPerMultiprocessor"
# Under the names that the library exports: cuda.h maps the plain ones to "_v2".
PROTOTYPES: dict[str, list[Any]] = {
    "cuInit": [c_uint],
    "cuGetErrorString": [c_int, POINTER(c_char_p)],
    "cuDeviceGet": [POINTER(c_int), c_int],
    "cuDevicePrimaryCtxRetain": [POINTER(c_void_p), c_int],
    "cuCtxPushCurrent_v2": [c_void_p],
    "cuCtxPopCurrent_v2": [POINTER(c_void_p)],
    "cuModuleLoadData": [POINTER(c_void_p), c_void_p],
    "cuModuleGetFunction": [POINTER(c_void_p), c_void_p, c_char_p],
    _OCCUPANCY: [POINTER(c_int), c_void_p, c_int, c_size_t],
    "cuLaunchKernel": [c_void_p, *[c_uint] * 7, c_void_p, *[POINTER(c_void_p)] * 2],
}
_SURELY_RESIDENT = 256  # threads: a multiprocessor's 65,536 registers, at 255 for each


class Driver(Library):
    def __init__(self, path: str) -> None:
        super().__init__(path, PROTOTYPES)
        self.call("cuInit", 0)
        self._contexts: dict[int, int] = {}

    def explain(self, status: int) -> str:
        text = c_char_p()
        self.library.cuGetErrorString(status, byref(text))
        return f"{(text.value or b'unknown error').decode()} ({status})"

    @contextlib.contextmanager
    def current(self, device: int) -> Iterator[None]:
        """Enter the device's primary context, which on autograd's threads may not be current."""
        if device not in self._contexts:  # kept for good, as PyTorch keeps it
            handle = self.result("cuDeviceGet", device)
            self._contexts[device] = self.result("cuDevicePrimaryCtxRetain", handle)
        self.call("cuCtxPushCurrent_v2", self._contexts[device])
        try:
            yield
        finally:
            self.result("cuCtxPopCurrent_v2")

    def load(self, image: bytes, entry: str) -> int:
        module = self.result("cuModuleLoadData", image)
        return self.result("cuModuleGetFunction", module, entry.encode())

    def occupancy(self, function: int, threads: int) -> int:
        """How many blocks one multiprocessor holds at once. Too few would only cost speed."""
        try:
            return max(1, self.result(_OCCUPANCY, function, threads, 0))
        except (AttributeError, RuntimeError):
            return max(1, _SURELY_RESIDENT // threads)

    def launch(
        self, function: int, blocks: int, threads: int, stream: int, words: Sequence[int]
    ) -> None:
        """Queue a kernel whose parameters have 64 bits each. The driver copies them at once."""
        values = (ctypes.c_int64 * len(words))(*words)
        first = ctypes.addressof(values)
        pointers = (c_void_p * len(words))(*range(first, first + 8 * len(words), 8))
        shape = blocks, 1, 1, threads, 1, 1
        self.call("cuLaunchKernel", function, *shape, 0, stream, pointers, None)


@functools.cache
def driver() -> Driver:
    return Driver("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
