"""From CUDA C to machine code, by NVIDIA's runtime compiler. It needs no device."""

from __future__ import annotations

import ctypes
import functools
import importlib.util
import re
import sys
from collections.abc import Iterator
from ctypes import POINTER, byref, c_char_p, c_int, c_size_t, c_void_p
from pathlib import Path
from typing import Any, NamedTuple

import torch

from diffinv.kernels.cache import cached
from diffinv.kernels.cuda.library import Library

_OUTPUTS = ("ProgramLog", "PTX", "CUBIN")
PROTOTYPES: dict[str, list[Any]] = {
    "nvrtcVersion": [POINTER(c_int), POINTER(c_int)],
    "nvrtcGetNumSupportedArchs": [POINTER(c_int)],
    "nvrtcGetSupportedArchs": [POINTER(c_int)],
    "nvrtcCreateProgram": [POINTER(c_void_p), c_char_p, c_char_p, c_int, *[POINTER(c_char_p)] * 2],
    "nvrtcCompileProgram": [c_void_p, c_int, POINTER(c_char_p)],
    "nvrtcDestroyProgram": [POINTER(c_void_p)],
    **{f"nvrtcGet{name}Size": [c_void_p, POINTER(c_size_t)] for name in _OUTPUTS},
    **{f"nvrtcGet{name}": [c_void_p, c_char_p] for name in _OUTPUTS},
}
# The printer fuses products itself, so that the backward kernel retraces the forward one.
_OPTIONS = ("--fmad=false", "--disable-warnings")


class Compiled(NamedTuple):
    log: bytes
    ptx: bytes
    cubin: bytes


class NVRTC(Library):
    def __init__(self, path: str) -> None:
        super().__init__(path, PROTOTYPES)
        major, minor = c_int(), c_int()
        self.call("nvrtcVersion", byref(major), byref(minor))
        self.version = major.value, minor.value
        # It does not tell its patch release, but the size of its file does.
        self._size = Path(path).stat().st_size if Path(path).is_absolute() else 0
        known = (c_int * self.result("nvrtcGetNumSupportedArchs"))()
        self.call("nvrtcGetSupportedArchs", known)
        self.architectures: list[int] = sorted(known)

    def explain(self, status: int) -> str:
        self.library.nvrtcGetErrorString.restype = c_char_p
        return self.library.nvrtcGetErrorString(status).decode()

    def target(self, capability: tuple[int, int]) -> str:
        """Machine code for a device that it knows. For a newer one PTX, which the driver takes."""
        wanted = 10 * capability[0] + capability[1]
        if wanted < self.architectures[0]:
            raise RuntimeError("NVRTC {}.{} no longer knows sm_{}".format(*self.version, wanted))
        nearest = max(known for known in self.architectures if known <= wanted)
        return f"sm_{wanted}" if nearest == wanted else f"compute_{nearest}"

    def image(self, source: str, capability: tuple[int, int]) -> bytes:
        """What the driver loads. It is assembled here, as the driver may be older than the PTX."""
        target = self.target(capability)

        def build() -> bytes:
            compiled = self.compile(source, target)
            return compiled.cubin or compiled.ptx

        return cached(self.recipe(source, target), build)

    def recipe(self, source: str, *targets: str) -> str:
        return repr(("nvrtc", self.version, self._size, targets, _OPTIONS)) + source

    def compile(self, source: str, target: str, *options: str) -> Compiled:
        words = [word.encode() for word in (f"--gpu-architecture={target}", *_OPTIONS, *options)]
        program = self.result("nvrtcCreateProgram", source.encode(), b"kernel.cu", 0, None, None)
        try:
            self.call("nvrtcCompileProgram", program, len(words), (c_char_p * len(words))(*words))
            return Compiled(*(self._output(program, name) for name in _OUTPUTS))
        except RuntimeError as error:
            log = self._output(program, "ProgramLog").rstrip(b"\0").decode(errors="replace")
            raise RuntimeError(f"{error}\n{log}") from None
        finally:
            self.call("nvrtcDestroyProgram", byref(c_void_p(program)))

    def _output(self, program: int, name: str) -> bytes:
        size = c_size_t()
        self.call(f"nvrtcGet{name}Size", program, byref(size))
        content = ctypes.create_string_buffer(size.value)
        if size.value:
            self.call(f"nvrtcGet{name}", program, content)
        return content.raw


@functools.cache
def nvrtc() -> NVRTC:
    """That of PyTorch's major version of CUDA, which the driver must suit. Else the newest."""
    major = (torch.version.cuda or "").partition(".")[0]
    for path in _candidates(major):
        try:
            if Path(path).is_absolute():  # it looks for these by name, not beside itself
                for builtins in Path(path).parent.glob("*nvrtc-builtins*"):
                    if ".alt" not in builtins.name and builtins.suffix not in (".a", ".lib"):
                        ctypes.CDLL(str(builtins))
            return NVRTC(path)
        except (OSError, AttributeError):
            continue
    raise OSError("NVRTC, which comes with a CUDA build of PyTorch, was not found")


def _candidates(major: str) -> Iterator[str]:
    """In NVIDIA's wheels, then beside PyTorch, as on Windows, then wherever the system looks."""
    wheels = importlib.util.find_spec("nvidia")
    roots = [*((wheels and wheels.submodule_search_locations) or []), *torch.__path__]
    found = []
    for root in roots:
        for pattern in ("lib/*nvrtc*", "*/lib/*nvrtc*", "*/bin/**/nvrtc*"):
            for path in Path(root).glob(pattern):
                named = re.fullmatch(r"libnvrtc\.so\.(\d+)[.\d]*|nvrtc64_(\d+)\d_0\.dll", path.name)
                if named and major in ("", version := named[1] or named[2]):
                    found.append((int(version), str(path.absolute())))
    yield from (path for _, path in sorted(found, reverse=True))
    if major:
        minor = 2 if major == "11" else 0  # the library's name stayed at 11.2
        unix = f"libnvrtc.so.{major}" + (".2" if minor else "")
        yield f"nvrtc64_{major}{minor}_0.dll" if sys.platform == "win32" else unix
