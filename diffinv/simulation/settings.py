"""How a run is stepped and sampled."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from diffinv.values import Batch, as_count, as_number, choose

FIXED_SOLVERS = ("rk4", "euler", "midpoint", "heun3")
ADAPTIVE_SOLVERS = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun")
MOST_STEPS = 10**9  # the kernels count in 32 bits
MOST_PARTS = 1000  # into which a stiff controller may split one fixed step
# The largest h·|λ| allowed. The fixed rule turns unstable at 2.8, and is far off well before.
FIXED_REACH = 1.5
# Error control does not see the gradient, which grows without bound beyond the stability region.
ADAPTIVE_REACH = 2.0


def clock(times: Any, dt: float) -> tuple[Any, Any]:
    """Times as whole steps and a fraction of one, which float32 holds at any horizon."""
    position = np.asarray(times) / dt
    nearest = np.rint(position)
    position = np.where(abs(position - nearest) <= 1e-9 + 1e-15 * nearest, nearest, position)
    whole = np.floor(position)
    return whole.astype(np.int32), position - whole


@functools.lru_cache(maxsize=64)
def _steps(t_end: float, dt: float) -> int:
    whole, fraction = clock(t_end, dt)
    return max(1, int(whole) + bool(fraction))


@dataclass(frozen=True)
class Settings:
    t_end: float
    dt: float
    stride: int  # steps from one saved sample to the next
    samples: int
    rtol: float | None
    solver: str
    max_steps: int
    t_start: float = 0.0

    @classmethod
    def checked(
        cls,
        t_end: Any,
        dt: Any,
        save_every: Any,
        rtol: Any,
        solver: Any,
        max_steps: Any,
        t_start: float = 0.0,
    ) -> Settings:
        t_end, dt = as_number("t_end", t_end, "seconds"), as_number("dt", dt, "seconds")
        if t_end <= t_start * (1 + 1e-12):
            raise ValueError(
                f"t_end must be later than the start's time, {t_start:g} s; got {t_end:g} s. It "
                "counts from the beginning of the first run."
            )
        if (t_end - t_start) / dt > MOST_STEPS:
            raise ValueError(
                f"t_end/dt must be at most {MOST_STEPS:.0e} steps; got {t_end / dt:.3g}. "
                "Raise dt (both are in seconds), and use rtol= for error control."
            )
        steps = _steps(t_end - t_start, dt)
        stride = steps if save_every is None else min(steps, as_count("save_every", save_every))
        if solver is None:
            solver = "rk4" if rtol is None else "dopri5"
        if choose("solver", solver, FIXED_SOLVERS + ADAPTIVE_SOLVERS) in ADAPTIVE_SOLVERS:
            rtol = as_number("rtol", 1e-6 if rtol is None else rtol, "parts of one")
        elif rtol is not None:
            raise ValueError(f"rtol needs an adaptive solver, such as dopri5; got {solver!r}.")
        max_steps = min(as_count("max_steps", max_steps), MOST_STEPS)
        samples = math.ceil(steps / stride) + 1
        return cls(t_end, dt, stride, samples, rtol, solver, max_steps, t_start)

    @property
    def span(self) -> float:
        return self.t_end - self.t_start

    @property
    def steps(self) -> int:
        return _steps(self.span, self.dt)

    def check_precision(self, dtype: torch.dtype) -> None:
        least = 4 * torch.finfo(dtype).eps
        if self.rtol is not None and not least <= self.rtol < 1:
            raise ValueError(
                f"rtol must lie between {least:.1e} and 1 in {dtype}; got {self.rtol:g}. "
                "Tighter tolerances need float64 inputs."
            )

    def times(self, batch: Batch) -> torch.Tensor:
        times = self.t_start + np.arange(self.samples) * (self.stride * self.dt)
        times[-1] = self.t_end
        return batch.tensor(times)
