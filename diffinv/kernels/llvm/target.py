"""The processor and system that a kernel is for, and from LLVM IR to its object code."""

from __future__ import annotations

import contextlib
import ctypes
import functools
from dataclasses import dataclass
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from diffinv.kernels.cache import cached
from diffinv.kernels.printer import LIBM

_ARCHITECTURES = ("x86_64", "aarch64", "arm64")


@dataclass(frozen=True)
class Target:
    triple: str
    cpu: str = ""
    features: str = ""

    @property
    def x86(self) -> bool:
        return self.triple.startswith("x86_64")

    @property
    def windows(self) -> bool:
        return "windows" in self.triple

    @property
    def vector_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx" in features else 16

    @property
    def spare_vectors(self) -> int:
        """How many 64-byte sums fit in the registers, beside the two factors of a product."""
        return {64: 16, 32: 6, 16: 2}[self.vector_bytes] if self.x86 else 6

    @property
    def attributes(self) -> str:
        """Of a function. The calling convention is the triple's own, as ctypes expects."""
        words = ["nounwind", '"frame-pointer"="all"']
        if self.x86:
            # Without an aligned stack, each spilled vector straddles two cache lines.
            words += ["alignstack=64", '"stackrealign"']
            words += ['"prefer-vector-width"="512"', '"min-legal-vector-width"="512"']
        # A frame can be larger than the page that guards the stack. Windows probes it by calling
        # __chkstk, and would take this attribute's value for the name of a function to call.
        return " ".join(words if self.windows else [*words, '"probe-stack"="inline-asm"'])

    @property
    def symbols(self) -> list[str]:
        """All that a kernel may call. SSE2 has no instruction that rounds."""
        functions = [
            name + suffix
            for name in (*LIBM, "sin", "cos", "floor", "nearbyint")
            for suffix in ("", "f")
        ]
        return [*functions, "memcpy", "memmove", "memset", *["__chkstk"] * self.windows]

    def machine(self) -> Any:
        return llvm.Target.from_triple(self.triple).create_target_machine(
            self.cpu, self.features, opt=2, codemodel="jitdefault", jit=True
        )

    def recipe(self, source: str) -> str:
        return f"{llvmlite.__version__}\n{self}\n{source}"

    def object_code(self, source: str) -> bytes:
        return cached(self.recipe(source), lambda: self._compile(source))

    def _compile(self, source: str) -> bytes:
        machine = self.machine()
        module = llvm.parse_assembly(source)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        tuning = llvm.create_pipeline_tuning_options(speed_level=1)
        tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
        builder = llvm.create_pass_builder(machine, tuning)
        builder.getModulePassManager().run(module, builder)
        return bytes(machine.emit_object(module))


@functools.cache
def host() -> Target:
    """This machine. It raises for all that would make LLVM end the process later."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = llvm.get_host_cpu_features().flatten()
    target = Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)
    # LLVM's loader is not to be relied on for Windows on Arm.
    if not target.triple.startswith(_ARCHITECTURES) or (target.windows and not target.x86):
        raise RuntimeError(f"{target.triple} is not supported")
    llvm.check_jit_execution()
    llvm.create_mcjit_compiler(llvm.parse_assembly(""), target.machine())  # opens this process
    for name in target.symbols:
        if not llvm.address_of_symbol(name):
            llvm.add_symbol(name, _in_system_library(name, target))
    return target


def _in_system_library(name: str, target: Target) -> int:
    for library in ("ucrtbase", "ntdll") if target.windows else ("libm.so.6",):
        with contextlib.suppress(OSError, AttributeError):
            return ctypes.cast(ctypes.CDLL(library)[name], ctypes.c_void_p).value or 0
    raise OSError(f"the system's libraries lack {name}")
