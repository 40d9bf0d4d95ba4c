"""Fuse an elementwise PyTorch function, and its gradient, into one kernel each."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import torch

from diffinv.kernels.autodiff import vjp
from diffinv.kernels.backend import Kernel, compile_kernel, obstacle
from diffinv.kernels.graph import Function
from diffinv.kernels.program import Program
from diffinv.kernels.trace import trace
from diffinv.kernels.verify import Verified
from diffinv.recompute import gradients_by_rerunning
from diffinv.values import broadcast_shapes

Tensors = tuple[torch.Tensor, ...]


class Fused:
    """`function(*options, *tensors)`, as a kernel where one can run and as itself elsewhere.

    The tensors share a dtype and device, and broadcast. Each output has the broadcast shape.
    """

    def __init__(self, function: Callable[..., Tensors], inputs: int, *options: Any) -> None:
        self.eager = functools.partial(function, *options)
        self._names = [f"in{i}" for i in range(inputs)]
        self._verified = Verified(function.__name__)
        self.kernel = functools.cache(self._kernel)

    @functools.cached_property
    def graph(self) -> Function:
        def named(tensors: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
            return {f"out{i}": y for i, y in enumerate(self.eager(*tensors.values()))}

        return trace(named, self._names)

    def __call__(self, *tensors: torch.Tensor) -> Tensors:
        if obstacle(list(tensors)) is None and self._verified.passes(
            tensors, lambda: self._first_few(tensors), self.run, self.run_eagerly
        ):
            return self.run(*tensors)
        return self.run_eagerly(*tensors)

    def run_eagerly(self, *tensors: torch.Tensor) -> Tensors:
        return tuple(self.eager(*torch.broadcast_tensors(*tensors)))

    def run(self, *tensors: torch.Tensor) -> Tensors:
        shape = broadcast_shapes(*(x.shape for x in tensors))
        if torch.is_grad_enabled() and any(x.requires_grad for x in tensors):
            return _Differentiable.apply(self, shape, *tensors)
        return self.forward(shape, tensors)

    def forward(self, shape: tuple[int, ...], tensors: Tensors) -> Tensors:
        kinds = {name: node.kind for name, node in self.graph.outputs.items()}
        like = tensors[0]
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
        wanted = tuple(name for name, need in zip(self._names, needed, strict=True) if need)
        gradients = {f"d{name}": like.new_empty(shape) for name in wanted}
        seeds = {
            f"d{name}": like.new_zeros(()) if seed is None else seed
            for name, seed in zip(self.graph.outputs, cotangents, strict=True)
        }
        inputs = dict(zip(self._names, tensors, strict=True))
        self._launch(wanted, shape, inputs | seeds | gradients)
        return [
            gradients[f"d{name}"].sum_to_size(x.shape) if name in wanted else None
            for name, x in inputs.items()
        ]

    def program(self, wanted: tuple[str, ...] | None) -> Program:
        """The forward program, or the one for the gradients of the `wanted` inputs."""
        program = Program()
        inputs = {name: program.load(name) for name in self._names}
        results = self.graph(inputs)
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
        return compile_kernel(self.program(wanted), dtype, device)

    def _launch(
        self, wanted: tuple[str, ...] | None, shape: tuple[int, ...], named: dict[str, torch.Tensor]
    ) -> None:
        like = named[self._names[0]]
        if count := math.prod(shape):
            flat = {name: _flat(x, shape) for name, x in named.items()}
            self.kernel(wanted, like.dtype, like.device.type)(count, flat, {}, {}, self.graph.size)

    @staticmethod
    def _first_few(tensors: Tensors) -> Tensors:
        return tuple(x.detach().reshape(-1)[:8] for x in torch.broadcast_tensors(*tensors))


def _flat(tensor: torch.Tensor, shape: tuple[int, ...]) -> torch.Tensor:
    if tensor.dim() == 0 or len(shape) == 1:
        return tensor
    return (tensor if tensor.shape == shape else tensor.expand(shape)).reshape(-1)


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, fused: Fused, shape: tuple[int, ...], *tensors: torch.Tensor) -> Tensors:
        ctx.fused, ctx.shape = fused, shape
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        return fused.forward(shape, tensors)

    @staticmethod
    def backward(ctx: Any, *cotangents: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        tensors, needed = ctx.saved_tensors, ctx.needs_input_grad[2:]
        seeds = [seed for seed in cotangents if seed is not None]
        if not torch.is_grad_enabled() and obstacle([*tensors, *seeds]) is None:
            return None, None, *ctx.fused.backward(ctx.shape, tensors, cotangents, needed)
        # Derivatives of derivatives, and batched ones, come from the function itself.
        return (
            None,
            None,
            *gradients_by_rerunning(ctx.fused.run_eagerly, tensors, cotangents, needed),
        )
