"""The checks of `diffinv doctor`: each engine against a reference, and against the clock."""

from __future__ import annotations

import functools
import importlib.util
import time
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

import diffinv as di

Job = Callable[[Tensor], Tensor]  # from each scenario's resistance to its results, per unit
_T_END, _DT, _COMPARED = 0.02, 1e-4, 8
_LONG_ENOUGH = 0.1  # seconds
METHOD = (
    f"A simulation is a droop inverter through a step and a sag, for {_T_END / _DT:.0f} steps. "
    "Errors are relative to the largest value, against torchdiffeq or Clarabel on the CPU in "
    "float64. Rates are scenarios per second."
)


@dataclass
class Result:
    name: str
    device: str
    dtype: str
    error: float | None = None
    gradient_error: float | None = None
    batch: int | None = None
    per_second: float | None = None
    per_second_with_gradient: float | None = None
    fault: str | None = None


@dataclass(frozen=True)
class Check:
    name: str
    job: Job
    reference: Job
    tolerance: float  # of the values; the gradient may be a hundred times as far off
    largest: int  # batch to time
    device: str
    dtype: torch.dtype = torch.float64

    def result(self) -> Result:
        result = Result(self.name, self.device, str(self.dtype).removeprefix("torch."))
        try:
            found = _with_gradient(self.job, self._resistances(_COMPARED))
            result.error, result.gradient_error = (
                float((ours.cpu() - theirs).abs().max() / theirs.abs().max())
                for ours, theirs in zip(found, _expected(self.reference), strict=True)
            )
            if result.error < self.tolerance and result.gradient_error < 100 * self.tolerance:
                self._time(result)
            else:
                result.fault = f"it differs from the reference by more than {self.tolerance:g}"
        except Exception as error:  # a doctor reports whatever it finds, and goes on
            result.fault = f"{type(error).__name__}: {error!s:.300}"
        return result

    def _resistances(self, count: int) -> Tensor:
        return torch.linspace(0.6, 1.0, count, dtype=self.dtype, device=self.device)

    def _time(self, result: Result) -> None:
        """The batch grows until a call is long enough to time."""

        def seconds(job: Job, count: int) -> float:
            resistances, start = self._resistances(count), time.perf_counter()
            job(resistances).sum().item()  # waits for the device
            return time.perf_counter() - start

        forward = torch.no_grad()(self.job)
        count = min(1024, self.largest)
        while (taken := seconds(forward, count)) < _LONG_ENOUGH / 2 and count < self.largest:
            count *= 4
        result.batch, result.per_second = count, count / taken
        backward = seconds(lambda resistances: _with_gradient(self.job, resistances)[1], count)
        result.per_second_with_gradient = count / backward


def of_device(device: str) -> list[Check]:
    fused = functools.partial(_simulated, engine="fused")
    adaptive = functools.partial(fused, rtol=1e-9)
    exact = functools.partial(_projected, solver=None)
    checks = [
        Check("fused", fused, _simulated, 1e-9, 2**18, device),
        Check("fused", fused, _simulated, 1e-3, 2**18, device, torch.float32),
        Check("fused, rtol=1e-9", adaptive, _simulated, 1e-4, 2**18, device),
        Check("torchdiffeq", _simulated, _finely, 1e-4, 1024, device),
        Check("exact projection", exact, _projected, 1e-8, 2**20, device),
        Check("exact projection", exact, _projected, 1e-4, 2**20, device, torch.float32),
    ]
    if device == "cpu":
        checks.append(Check("SDP, Clarabel", _projected, exact, 1e-8, 64, device))
    if _has_moreau(device):
        moreau = functools.partial(_projected, solver="MOREAU")
        checks.append(Check("SDP, Moreau", moreau, _projected, 1e-3, 2**14, device))
    return checks


def _has_moreau(device: str) -> bool:
    if importlib.util.find_spec("moreau") is None:
        return False
    return device == "cpu" or importlib.import_module("moreau").device_available("cuda")


def _inverters(resistances: Tensor) -> di.Inverter:
    return di.Inverter(R=resistances, L=1.5e-3, E=120.0, i_max=10 / 3)


def _simulated(
    resistances: Tensor, engine: str = "torchdiffeq", rtol: float | None = None
) -> Tensor:
    step = di.Step("PQ", (200, 0), (850, 100), project=False)
    parts = _inverters(resistances), di.PQDroop().requires_grad_(False), step
    run = di.simulate(*parts, _T_END, _DT, None, engine, rtol=rtol, grid=di.Grid.sag(0.99, at=0.01))
    return run.current[:, -1] / run.i_max[:, None]


def _finely(resistances: Tensor) -> Tensor:
    return _simulated(resistances, rtol=1e-8)


def _projected(resistances: Tensor, solver: str | None = "CLARABEL") -> Tensor:
    inverters, target = _inverters(resistances), (1500.0, 600.0)
    if solver is None:
        return di.project(inverters, target, "PQ").setpoint / 1200
    return di.SDPProjection("PQ", solver=solver)(inverters, target).setpoint / 1200


def _with_gradient(job: Job, resistances: Tensor) -> tuple[Tensor, Tensor]:
    values = job(resistances.requires_grad_())
    return values.detach(), torch.autograd.grad(values.sum(), resistances)[0]


@functools.cache
def _expected(reference: Job) -> tuple[Tensor, Tensor]:
    return _with_gradient(reference, torch.linspace(0.6, 1.0, _COMPARED, dtype=torch.float64))
