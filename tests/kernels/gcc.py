"""The printed C, compiled by gcc: the CUDA kernels' own body, run one thread after another."""

import atexit
import ctypes
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
import torch

from diffinv.kernels.c.threads import C99, ThreadPrinter
from diffinv.kernels.cache import digest
from diffinv.kernels.cuda.kernel import CUDAKernel

STRICT = ("-std=c99", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror", "-ffp-contract=off")
_BOUNDS = """
long long sizes[4096], strays;
static long long inside(int buffer, long long offset) {
    if (0 <= offset && offset < sizes[buffer]) return offset;
    strays++;
    return 0;
}
"""


def require(*programs):
    for program in programs:
        if shutil.which(program) is None:
            pytest.skip(f"needs {program}")


@functools.cache
def _folder():
    path = tempfile.mkdtemp(prefix="diffinv-gcc-")
    atexit.register(shutil.rmtree, path, ignore_errors=True)
    return path


def build(source, *flags, compiler="gcc"):
    """The path of what the compiler makes of the source."""
    require(compiler)
    folder = Path(tempfile.mkdtemp(dir=_folder()))
    (folder / "source.c").write_text(source)
    command = [compiler, "source.c", *flags, "-o", "built", "-lm"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder / "built"


def shared_library(source, *flags):
    return build(source, "-shared", "-fPIC", *flags)


class _Checked(ThreadPrinter):
    def checked(self, name, offset):
        return f"inside({name[1:]}, {offset})"


class GCCKernel(CUDAKernel):
    """A device of two blocks of two threads, so that a few scenarios make the threads loop.

    It objects to an access beyond a tensor, which a device would let pass.
    """

    threads = 2

    def __init__(self, program, dtype):
        super().__init__(program, dtype)
        source = _BOUNDS + _Checked(program, dtype == torch.float64, C99).module()
        self.key = digest(source)
        flags = *STRICT, "-Wno-unused-parameter", "-Wno-unused-but-set-variable"
        self.library = ctypes.CDLL(shared_library(source, *flags))

    def resident_blocks(self, device):
        return 2

    def launch(self, device, blocks, arguments):
        tensors = [x for x in arguments if isinstance(x, torch.Tensor)]
        (ctypes.c_int64 * len(tensors)).in_dll(self.library, "sizes")[:] = list(
            map(_reach, tensors)
        )
        words = [x if isinstance(x, int) else x.data_ptr() for x in arguments]
        threads = blocks * self.threads
        for thread in range(threads):
            self.library.kernel(*map(ctypes.c_int64, (thread, threads, *words)))
        if strays := ctypes.c_int64.in_dll(self.library, "strays").value:
            raise IndexError(f"{strays} accesses beyond a buffer")


def _reach(tensor):
    return 1 + sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
