"""The paper's own way: CVXPY with Clarabel, and SciPy's `odeint`, one case at a time.

It shares no code with diffinv, so that each checks the other.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.integrate import odeint

Array = np.ndarray[Any, Any]
_OUTPUTS = {"PQ": [0, 1], "PV2": [0, 2], "QV2": [1, 2]}


@dataclass(frozen=True)
class Circuit:
    R: float
    L: float
    E: float
    i_max: float
    frequency: float

    @property
    def Z(self) -> complex:
        return complex(self.R, 2 * np.pi * self.frequency * self.L)

    def bases(self, mode: str) -> Array:
        return np.array([3 * self.i_max, 3 * self.i_max, self.E])[_OUTPUTS[mode]] * self.E

    def terms(self, mode: str) -> tuple[Array, Array, Array]:
        """α, B and ζ of y = α·|x|² + B·x + ζ, in SI units, for x = I/i_max."""
        R, X, E, i = self.Z.real, self.Z.imag, self.E, self.i_max
        alpha = np.array([3 * R, 3 * X, R * R + X * X]) * i * i
        B = np.array([[3, 0], [0, -3], [2 * R, -2 * X]]) * E * i
        chosen = _OUTPUTS[mode]
        return alpha[chosen], B[chosen], np.array([0, 0, E * E])[chosen]

    def project(
        self, mode: str, target: Sequence[float], weights: Sequence[float] | None = None
    ) -> Array:
        """The setpoint that the SDP gives."""
        stretch = 1 / self.bases(mode) if weights is None else np.sqrt(weights)
        stretch = stretch / (stretch * self.bases(mode)).max()
        W, miss = cp.Variable((3, 3), symmetric=True), []
        for alpha, row, zeta, wanted, scale in zip(*self.terms(mode), target, stretch, strict=True):
            M = np.diag([alpha, alpha, zeta - wanted])
            M[2, :2] = M[:2, 2] = row / 2
            miss.append(cp.trace(scale * M @ W))
        safe = [W >> 0, W[2, 2] == 1, W[0, 0] + W[1, 1] <= 1]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            # Short steps stay near the central path, which is more accurate along the edge.
            cp.Problem(cp.Minimize(cp.norm(cp.hstack(miss))), safe).solve(
                cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, max_step_fraction=0.5
            )
        return np.asarray(target) + np.array([part.value for part in miss]) / stretch

    def current(self, mode: str, setpoint: Sequence[float]) -> complex:
        """The least current that delivers a setpoint."""
        alpha, B, zeta = self.terms(mode)
        c, d = np.linalg.solve(B, alpha), np.linalg.solve(B, setpoint - zeta)
        return complex(*(d - np.roots([c @ c, -1 - 2 * c @ d, d @ d]).real.min() * c)) * self.i_max

    def simulate(
        self,
        controller: str,
        gains: Mapping[str, float],
        mode: str,
        before: Sequence[float],
        after: Sequence[float],
        t: Array,
    ) -> Array:
        """The complex current at the times t, after a step at t = 0."""
        start, end = self.current(mode, before), self.current(mode, after)
        v_start, v_end = self.E + self.Z * start, self.E + self.Z * end

        def rates(state: Array, _: float) -> list[float]:
            current, own = complex(*state[:2]), state[2:]
            if controller == "VoltageFeedback":
                voltage = complex(*own)
                change = gains["k_v"] * (v_end - voltage)
                own_rates = [change.real, change.imag]
            else:
                delta, p_filtered, third = own
                pq = controller == "PQDroop"
                size = abs(v_end) - gains["m_q"] * (third - after[1]) if pq else np.sqrt(third)
                voltage = size * np.exp(1j * delta)
                power = 3 * voltage * current.conjugate()
                own_rates = [
                    gains["m_p"] * (after[0] - p_filtered),
                    gains["omega_c"] * (power.real - p_filtered),
                    gains["omega_c"] * (power.imag - third)
                    if pq
                    else gains["m_v2"] * (after[1] - third),
                ]
            slope = (voltage - self.E - self.Z * current) / self.L
            return [slope.real, slope.imag, *own_rates]

        feedback = controller == "VoltageFeedback"
        own = [v_start.real, v_start.imag] if feedback else [np.angle(v_start), *before]
        states = odeint(rates, [start.real, start.imag, *own], t, rtol=1e-11, atol=1e-11)
        return states[:, 0] + 1j * states[:, 1]
