"""Print a program as a kernel with a thread for each scenario, in CUDA C or in C99.

It takes the number of scenarios, the program's integers, then the pointer, row stride and lane
stride of each buffer: 64 bits each. The dialects differ only in the lines before the body, so what
a C compiler shows of the one holds for the other.
"""

from __future__ import annotations

from typing import NamedTuple

from diffinv.kernels.buffers import MOST_PARTIAL_SUMS
from diffinv.kernels.c.printer import CPrinter
from diffinv.kernels.graph import Node
from diffinv.kernels.program import Buffer, Program

ENTRY = "kernel"
WARP = 32  # threads, which share a partial sum
_C99 = """#include <math.h>
#define add_to(sum, term) (*(sum) += (term))
"""
# A whole warp that adds to one entry does so once. Threads that have drifted apart do so each.
_CUDA = """#define INFINITY __int_as_float(0x7f800000)
#define NAN __int_as_float(0x7fc00000)
template <class Real> __device__ void add_to(Real *sum, Real term) {
    const unsigned all = 0xffffffff;
    if (__match_any_sync(__activemask(), (unsigned long long) sum) == all) {
        for (int apart = 16; apart; apart /= 2) term += __shfl_xor_sync(all, term, apart);
        if (threadIdx.x % 32) return;
    }
    atomicAdd(sum, term);
}
"""
_LANES = {
    "lanes": "scenario",
    "scratch": "thread",
    "summed": f"thread / {WARP} % {MOST_PARTIAL_SUMS}",
}


class Dialect(NamedTuple):
    preamble: str
    head: str  # up to the first of the program's parameters
    opening: tuple[str, ...]  # defines `thread` and `threads`, unless they are parameters


C99 = Dialect(_C99, f"void {ENTRY}(long long thread, long long threads, ", ())
CUDA = Dialect(
    _CUDA,
    f'extern "C" __global__ void {ENTRY}(',
    (
        "const long long thread = (long long) blockIdx.x * blockDim.x + threadIdx.x;",
        "const long long threads = (long long) gridDim.x * blockDim.x;",
    ),
)


class ThreadPrinter(CPrinter):
    def __init__(self, program: Program, double: bool, dialect: Dialect) -> None:
        super().__init__(program, double, exact=True)
        self.dialect = dialect

    def module(self) -> str:
        parameters = [f"long long {name}" for name in ("count", *self.integers.values())]
        for buffer, name in self.buffers.items():
            parameters += (self.pointer(buffer), f"long long {name}_row", f"long long {name}_lane")
        self.line(self.dialect.preamble)
        with self.braced(f"{self.dialect.head}{', '.join(parameters)})"):
            for line in self.dialect.opening:
                self.line(line)
            # Each thread takes every so-manyth scenario, and reuses its scratch rows.
            every = "for (long long scenario = thread; scenario < count; scenario += threads)"
            with self.braced(every):
                self.scenario()
        return self.text()

    def element(self, buffer: Buffer, row: str) -> str:
        name = self.buffers[buffer]
        lane = _LANES.get(buffer.layout)
        offset = f"{row} * {name}_row" + (f" + {lane} * {name}_lane" if lane else "")
        return super().element(buffer, self.checked(name, offset))

    def add_to(self, buffer: Buffer, row: Node, value: Node) -> None:
        self.line(f"add_to(&{self.element(buffer, self.value(row))}, {self.value(value)});")

    def checked(self, name: str, offset: str) -> str:
        """Where tests put a check of the bounds."""
        return offset
