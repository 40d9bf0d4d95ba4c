"""The circuit in complex NumPy, written apart from the library, and helpers for its tensors."""

import itertools

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

R, L, E, I_MAX, OMEGA = 0.8, 1.5e-3, 120.0, 10 / 3, 2 * np.pi * 60
Z, S_BASE = R + 1j * OMEGA * L, 3 * E * I_MAX
ENGINES = ["fused", "torchdiffeq"]


def tensor(values, grad=False):
    return torch.tensor(values, dtype=torch.float64, requires_grad=grad)


def as_complex(phasor):
    values = phasor.detach().numpy()
    return values[..., 0] + 1j * values[..., 1]


def current_for(power, impedance=Z, source=E):
    """The small current at which the inverter delivers that complex power."""

    def miss(x):
        current = x[0] + 1j * x[1]
        error = 3 * (source + impedance * current) * current.conjugate() - power
        return [error.real, error.imag]

    return complex(*fsolve(miss, [0.0, 0.0], xtol=1e-13, full_output=True)[0])


def integrate(rates, start, times, breaks=()):
    """The state at the times, tightly, restarting at each break. `rates` takes (t, y, piece)."""
    edges, state, columns = [0.0, *breaks, times[-1]], np.array(start, dtype=complex), []
    for piece, span in enumerate(itertools.pairwise(edges)):
        solution = solve_ivp(
            rates, span, state, "DOP853", args=(piece,), rtol=1e-12, atol=1e-12, dense_output=True
        )
        inside = (times > span[0] if piece else times >= 0) & (times <= span[1])
        columns += [solution.sol(t) for t in times[inside]]
        state = solution.y[:, -1]
    return np.array(columns)


def relative(a, b):
    return float((a - b).detach().abs().max() / b.detach().abs().max())
