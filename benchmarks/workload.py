"""The work that every contestant does, and its true answer.

PV² droop on the paper's inverter. P* steps from 200 W to between 300 and 700 W, and the answer is
each scenario's tracking error; with a gradient, also that of their mean by the three gains.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

R, L, E, I_MAX, OMEGA = 0.8, 1.5e-3, 120.0, 10 / 3, 2 * math.pi * 60
S_BASE, V2, P_BEFORE, P_AFTER = 3 * E * I_MAX, E * E, 200.0, (300.0, 700.0)
GAINS = {"m_p": 2.6e-3, "m_v2": 5.0, "omega_c": OMEGA}
DT = 1e-4

Answer = tuple[Any, Any]  # the tracking errors, and the gradient or None
Run = Callable[[], Answer]


@dataclass(frozen=True)
class Work:
    batch: int = 4096
    gradient: bool = False
    dtype: str = "float64"
    device: str = "cpu"
    t_end: float = 0.2
    dt: float = DT
    rtol: float = 1e-6  # for the adaptive contestants; a peer's atol is a hundredth of it

    @property
    def steps(self) -> int:
        return round(self.t_end / self.dt)

    @property
    def targets(self) -> np.ndarray:
        return np.linspace(*P_AFTER, self.batch, dtype=self.dtype)

    def tensor(self, values: Any) -> torch.Tensor:
        return torch.tensor(values, dtype=getattr(torch, self.dtype), device=self.device)


def rates(xp: Any, state: Sequence[Any], target: Any, gains: Sequence[Any]) -> tuple[Any, ...]:
    """The peers' equations, on `math`, NumPy, PyTorch or JAX. The last state is the answer."""
    d, q, delta, p_filtered, v2, _ = state
    m_p, m_v2, omega_c = gains
    v = xp.sqrt(v2)
    v_d, v_q = v * xp.cos(delta), v * xp.sin(delta)
    p = 3 * (v_d * d + v_q * q)
    first, second = (p - target) * (1 / S_BASE), (v2 - V2) * (1 / V2)
    return (
        (v_d - E) * (1 / L) - R / L * d + OMEGA * q,
        v_q * (1 / L) - R / L * q - OMEGA * d,
        m_p * (target - p_filtered),
        omega_c * (p - p_filtered),
        m_v2 * (V2 - v2),
        first * first + second * second,
    )


@functools.cache
def start() -> tuple[float, ...]:
    """The state at rest on the first setpoint."""

    def current(delta: float) -> complex:
        return complex(E * (np.exp(1j * delta) - 1) / (R + 1j * OMEGA * L))

    def surplus(x: np.ndarray) -> float:
        return 3 * (E * np.exp(1j * x[0]) * current(x[0]).conjugate()).real - P_BEFORE

    delta = float(fsolve(surplus, [0.01], xtol=1e-12)[0])
    return current(delta).real, current(delta).imag, delta, P_BEFORE, V2, 0.0


@functools.cache
def _truth(t_end: float) -> list[np.polynomial.Chebyshev]:
    """The tracking error and gain·∂/∂gain as series in P*, by DOP853 and complex steps."""
    nodes = np.interp(np.polynomial.chebyshev.chebpts1(12), (-1, 1), P_AFTER)
    nudge, shape = 1e-20, (6, len(GAINS), len(nodes))
    gains = (np.array([*GAINS.values()])[:, None] * (1 + 1j * nudge * np.eye(3)))[..., None]
    solution = solve_ivp(
        lambda _, y: np.ravel(rates(np, y.reshape(shape), nodes, gains)),
        (0, t_end),
        np.broadcast_to(np.array(start(), dtype=complex)[:, None, None], shape).ravel(),
        "DOP853",
        rtol=1e-13,
        atol=1e-16,
        max_step=2e-4,
    )
    end = solution.y[:, -1].reshape(shape)[-1]
    return [np.polynomial.Chebyshev.fit(nodes, y, 11) for y in (end[0].real, *end.imag / nudge)]


def errors(work: Work, answer: Answer) -> tuple[float, float]:
    """The worst scenario's relative error, and the gradient's (zero if there is none)."""
    tracking, gradient = (
        np.asarray(x.detach().cpu() if isinstance(x, torch.Tensor) else x, dtype=float)
        for x in answer
    )
    values, *slopes = (series(work.targets.astype(float)) for series in _truth(work.t_end))
    worst = float(np.abs(tracking / values - 1).max())
    if not work.gradient:
        return worst, 0.0
    expected = np.mean(slopes, axis=1)
    miss = gradient * [*GAINS.values()] - expected
    return worst, float(np.linalg.norm(miss) / np.linalg.norm(expected))


def checked(name: str, work: Work, answer: Answer) -> float:
    """The answer's error. A contestant that is wrong must not be timed."""
    value, gradient = errors(work, answer)
    if not (value < 1e-3 and gradient < 1e-2):
        raise RuntimeError(f"{name} is off by {value:.1e}, its gradient by {gradient:.1e}: {work}")
    return max(value, gradient)
