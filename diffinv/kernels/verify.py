"""Check a GPU kernel once against plain PyTorch, on the device itself, before trusting it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch

Run = Callable[..., Sequence[torch.Tensor]]
CHECKED_DEVICES = {"cuda"}


class Verified:
    """Remembers, for each device and dtype, whether one kernel gave the reference's answer."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._verdicts: dict[tuple[Any, ...], bool] = {}

    def passes(
        self,
        like: torch.Tensor,
        inputs: Callable[[], Sequence[torch.Tensor]],
        kernel: Run,
        reference: Run,
    ) -> bool:
        if like.device.type not in CHECKED_DEVICES:
            return True
        key = (like.device, like.dtype)
        if key not in self._verdicts:
            sample = inputs()
            if any(x.numel() == 0 for x in sample):
                return True
            fault = _fault(sample, kernel, reference)
            self._verdicts[key] = fault is None
            if fault:
                warnings.warn(
                    f"The {like.device.type} kernel for {self._name} {fault}, so plain PyTorch is "
                    "used instead: the results are right, but slower. Please report this.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        return self._verdicts[key]


def _fault(sample: Sequence[torch.Tensor], kernel: Run, reference: Run) -> str | None:
    expected = _values_and_gradients(reference, sample)
    try:
        found = _values_and_gradients(kernel, sample)
    except Exception as error:  # whatever the driver or compiler raises, there is a way round it
        return f"failed ({type(error).__name__}: {error})"
    tolerance = 1e-5 if sample[0].dtype == torch.float64 else 3e-2
    for ours, theirs in zip(found, expected, strict=True):
        scale = 1 + float(theirs.nan_to_num(0, 0, 0).abs().max())
        if not torch.allclose(ours, theirs, rtol=0, atol=tolerance * scale, equal_nan=True):
            return "disagrees with the reference"
    return None


def _values_and_gradients(run: Run, sample: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    with torch.inference_mode(False), torch.enable_grad():
        inputs = [x.detach().clone().requires_grad_() for x in sample]
        outputs = [y.to(inputs[0].dtype) for y in run(*inputs)]
        finite = [y.nan_to_num(0, 0, 0) for y in outputs]
        loss = sum((y / (1 + y.detach().abs().max())).sum() for y in finite)
        gradients = torch.autograd.grad(loss, inputs, allow_unused=True, materialize_grads=True)  # type: ignore[arg-type]
    # Times the input, every gradient is a pure number.
    scaled = [(g * x).nan_to_num(0, 0, 0) for g, x in zip(gradients, inputs, strict=True)]
    return [y.detach() for y in (*outputs, *scaled)]
