"""Check a new kernel once against plain PyTorch, on its own device, before trusting it.

The inputs are made up, and of about unit size, so nothing about a user's scenarios can raise a
false alarm. A pass is cached with the kernel.
"""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from diffinv.kernels.cache import cached

Run = Callable[..., Sequence[Tensor]]
SAME_STEPS = {torch.float64: 1e-6, torch.float32: 3e-3}
# Two adaptive solvers step differently, and neither controls the error of its gradient.
OWN_STEPS = {torch.float64: 3e-3, torch.float32: 5e-2}
SCENARIOS = 5  # not the two that were traced, so that a use of their number shows


class Trial(NamedTuple):
    """Two ways to compute the same. The first input sets the dtype."""

    inputs: Sequence[Tensor]
    kernel: Run
    reference: Run


class NoVerdictError(Exception):
    """The reference itself has no answer on those made-up inputs."""


class _FaultError(Exception):
    pass


def generic(draw: np.random.Generator, shape: Sequence[int], like: Tensor) -> Tensor:
    """Numbers near 1, all different."""
    return torch.from_numpy(np.asarray(draw.uniform(0.6, 1.4, shape))).to(like)


def fault(
    label: Callable[[], str],
    make: Callable[[np.random.Generator], Trial],
    needed: Sequence[bool] | None = None,
    tolerances: Mapping[torch.dtype, float] = SAME_STEPS,
) -> str | None:
    """What is wrong with a kernel, or with its gradients of the `needed` inputs, if anything.

    `label` compiles the kernel, and names it, its device, and whatever else bears on the verdict.
    """

    def passed() -> bytes:
        found = None
        for seed in range(2):  # a draw may land on a kink, but a fault shows in both
            with contextlib.suppress(NoVerdictError), torch.inference_mode(False):
                inputs, kernel, reference = make(np.random.default_rng(seed))
                wanted = needed or [False] * len(inputs)
                found = _fault(inputs, wanted, kernel, reference, tolerances[inputs[0].dtype])
                if found is None:
                    return b"passed"
        raise _FaultError(found)

    try:
        name = label()
    except Exception as error:  # whatever the driver or compiler raises, there is a way round it
        return _failed(error)
    try:
        cached(f"first use of {name}, with PyTorch {torch.__version__}", passed)
    except _FaultError as error:
        return error.args[0]
    return None


def warn_of(kernel: str, found: str) -> None:
    warnings.warn(
        f"The {kernel} {found}, so plain PyTorch is used instead: the results are right, but "
        "slower. Please report this.",
        RuntimeWarning,
        stacklevel=3,
    )


class Verified:
    """Remembers whether the kernels of one function gave the reference's answer."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._verdicts: dict[tuple[Any, ...], bool] = {}

    def passes(
        self,
        tensors: Sequence[Tensor],
        sample: Callable[[], Sequence[Tensor]],
        kernel: Run,
        reference: Run,
        tolerances: Mapping[torch.dtype, float] = SAME_STEPS,
    ) -> bool:
        """Whether to trust the kernels that a call on `tensors` needs; `sample` is a few of each.

        The first tensor sets the device and dtype. Each choice of gradients is a kernel of its own.
        """
        like = tensors[0]
        needed = tuple(x.requires_grad and torch.is_grad_enabled() for x in tensors)
        key = (like.device, like.dtype, needed)
        if key not in self._verdicts:
            inputs = sample()
            if any(x.numel() == 0 for x in inputs):
                return True
            try:
                found = _fault(inputs, needed, kernel, reference, tolerances[like.dtype])
            except NoVerdictError:
                return True
            self._verdicts[key] = found is None
            if found:
                warn_of(f"{like.device.type} kernel for {self._name}", found)
        return self._verdicts[key]


def _failed(error: Exception) -> str:
    return f"failed ({type(error).__name__}: {error})"


def _fault(
    sample: Sequence[Tensor], needed: Sequence[bool], kernel: Run, reference: Run, tolerance: float
) -> str | None:
    try:
        expected = _values_and_gradients(reference, sample, needed)
    except Exception as error:
        raise NoVerdictError from error
    try:
        found = _values_and_gradients(kernel, sample, needed)
    except Exception as error:
        return _failed(error)
    for ours, theirs in zip(found, expected, strict=True):
        scale = 1 + float(theirs.nan_to_num(0, 0, 0).abs().max())
        if not torch.allclose(ours, theirs, rtol=0, atol=tolerance * scale, equal_nan=True):
            return "disagrees with the reference"
    return None


def _values_and_gradients(
    run: Run, sample: Sequence[Tensor], needed: Sequence[bool]
) -> list[Tensor]:
    with torch.inference_mode(False), torch.enable_grad():
        inputs = [x.detach().clone().requires_grad_(n) for x, n in zip(sample, needed, strict=True)]
        outputs = [y.to(inputs[0].dtype) for y in run(*inputs) if y.numel()]
        finite = torch.stack([_normalised(y.nan_to_num(0, 0, 0)).sum() for y in outputs])
        wanted = [x for x in inputs if x.requires_grad]
        gradients: Sequence[Tensor] = [torch.zeros_like(x) for x in wanted]
        if finite.requires_grad:
            gradients = torch.autograd.grad(finite.sum(), wanted, materialize_grads=True)
    # Times the input, every gradient is a pure number.
    scaled = [g * x for g, x in zip(gradients, wanted, strict=True)]
    return [y.detach() for y in (*outputs, *scaled)]


def _normalised(values: Tensor) -> Tensor:
    return values / (1 + values.detach().abs().max())
