"""Fuse an elementwise PyTorch function, and its gradient, into one kernel each."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from diffinv.kernels import verify
from diffinv.kernels.autodiff import vjp
from diffinv.kernels.backend import Kernel, compile_kernel, obstacle
from diffinv.kernels.graph import Function
from diffinv.kernels.program import Program
from diffinv.kernels.trace import trace
from diffinv.recompute import gradients_by_rerunning
from diffinv.repeats.marks import one_step
from diffinv.values import broadcast_shapes

Tensors = tuple[torch.Tensor, ...]


class Fused:
    """`function(*options, *tensors)`, as a kernel where one can run and as itself elsewhere.

    The tensors share a dtype and device, and broadcast. Each output has the broadcast shape.
    """

    def __init__(self, function: Callable[..., Tensors], inputs: int, *options: Any) -> None:
        self.eager = functools.partial(function, *options)
        self._names = [f"in{i}" for i in range(inputs)]
        self.trusted = functools.cache(self._trusted)
        self.kernel, self.traced = functools.cache(self._kernel), functools.cache(self._traced)

    @property
    def graph(self) -> Function:
        return self.traced(torch.float64)

    def _traced(self, dtype: torch.dtype) -> Function:
        def named(tensors: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
            return {f"out{i}": y for i, y in enumerate(self.eager(*tensors.values()))}

        return trace(named, self._names, dtype=dtype)

    def __call__(self, *tensors: torch.Tensor) -> Tensors:
        like = tensors[0]
        if obstacle(list(tensors)) is None and self.trusted(None, like.dtype, like.device):
            return self.run(*tensors, checked=True)
        return self.run_eagerly(*tensors)

    def run_eagerly(self, *tensors: torch.Tensor) -> Tensors:
        return tuple(self.eager(*torch.broadcast_tensors(*tensors)))

    def run(self, *tensors: torch.Tensor, checked: bool = False) -> Tensors:
        """As a kernel. If `checked`, the gradient's kernel is checked when first needed."""
        shape = broadcast_shapes(*(x.shape for x in tensors))
        if torch.is_grad_enabled() and any(x.requires_grad for x in tensors):
            return _differentiably(self, shape, checked, *tensors)
        return self.forward(shape, tensors)

    def _trusted(
        self, needed: tuple[bool, ...] | None, dtype: torch.dtype, device: torch.device
    ) -> bool:
        def trial(draw: np.random.Generator) -> verify.Trial:
            like = torch.empty(0, dtype=dtype, device=device)
            inputs = [verify.generic(draw, [verify.SCENARIOS], like) for _ in self._names]
            return verify.Trial(inputs, self.run, self.run_eagerly)

        wanted = None if needed is None else tuple(itertools.compress(self._names, needed))
        found = verify.fault(
            lambda: f"{self.kernel(wanted, dtype, device.type).key} on {device}", trial, needed
        )
        if found:
            verify.warn_of(f"{device.type} kernel for {self.eager.func.__name__}", found)
        return not found

    def forward(self, shape: tuple[int, ...], tensors: Tensors) -> Tensors:
        like = tensors[0]
        kinds = {name: node.kind for name, node in self.traced(like.dtype).outputs.items()}
        outputs = {
            name: like.new_empty(shape, dtype=like.dtype if kind == "real" else torch.int32)
            for name, kind in kinds.items()
        }
        self._launch(None, shape, dict(zip(self._names, tensors, strict=True)) | outputs)
        return tuple(y if kinds[name] == "real" else y.bool() for name, y in outputs.items())

    def backward(
        self,
        shape: tuple[int, ...],
        tensors: Tensors,
        cotangents: Tensors,
        needed: tuple[bool, ...],
    ) -> list[torch.Tensor | None]:
        like = tensors[0]
        wanted = tuple(itertools.compress(self._names, needed))
        gradients = {f"d{name}": like.new_empty(shape) for name in wanted}
        seeds = {
            f"d{name}": like.new_zeros(()) if seed is None else seed
            for name, seed in zip(self.traced(like.dtype).outputs, cotangents, strict=True)
        }
        inputs = dict(zip(self._names, tensors, strict=True))
        self._launch(wanted, shape, inputs | seeds | gradients)
        return [
            gradients[f"d{name}"].sum_to_size(x.shape) if name in wanted else None
            for name, x in inputs.items()
        ]

    def program(
        self, wanted: tuple[str, ...] | None, dtype: torch.dtype = torch.float64
    ) -> Program:
        """The forward program, or the one for the gradients of the `wanted` inputs."""
        program = Program()
        inputs = {name: program.load(name) for name in self._names}
        results = self.traced(dtype)(inputs)
        if wanted is not None:
            seeds = [
                (y, program.load(f"d{name}")) for name, y in results.items() if y.kind == "real"
            ]
            gradients = vjp(seeds, [inputs[name] for name in wanted])
            results = {f"d{name}": g for name, g in zip(wanted, gradients, strict=True)}
        for name, value in results.items():
            program.store(name, 0, value)
        return program

    def _kernel(self, wanted: tuple[str, ...] | None, dtype: torch.dtype, device: str) -> Kernel:
        return compile_kernel(self.program(wanted, dtype), dtype, device)

    def _launch(
        self, wanted: tuple[str, ...] | None, shape: tuple[int, ...], named: dict[str, torch.Tensor]
    ) -> None:
        like = named[self._names[0]]
        if count := math.prod(shape):
            flat = {name: _flat(x, shape) for name, x in named.items()}
            kernel = self.kernel(wanted, like.dtype, like.device.type)
            kernel(count, flat, {}, {}, self.traced(like.dtype).size)


def _flat(tensor: torch.Tensor, shape: tuple[int, ...]) -> torch.Tensor:
    if tensor.dim() == 0 or len(shape) == 1:
        return tensor
    return (tensor if tensor.shape == shape else tensor.expand(shape)).reshape(-1)


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, fused: Fused, shape: tuple[int, ...], checked: bool, *tensors: torch.Tensor
    ) -> Tensors:
        ctx.fused, ctx.shape, ctx.checked = fused, shape, checked
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        return fused.forward(shape, tensors)

    @staticmethod
    def backward(ctx: Any, *cotangents: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        fused, tensors, needed = ctx.fused, ctx.saved_tensors, ctx.needs_input_grad[3:]
        seeds = [seed for seed in cotangents if seed is not None]
        if (
            not torch.is_grad_enabled()
            and obstacle([*tensors, *seeds]) is None
            and (not ctx.checked or fused.trusted(needed, tensors[0].dtype, tensors[0].device))
        ):
            gradients = fused.backward(ctx.shape, tensors, cotangents, needed)
        else:  # derivatives of derivatives, and batched ones, come from the function itself
            gradients = gradients_by_rerunning(fused.run_eagerly, tensors, cotangents, needed)
        return None, None, None, *gradients


_differentiably: Callable[..., Tensors] = one_step(_Differentiable.apply)
