"""Seeded noise in plain arithmetic, so that every engine and device draws the same numbers.

It is Wichmann and Hill's generator (algorithm AS 183), whose products float32 holds exactly.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from diffinv.model.phasor import Phasor, safe_sqrt

LARGEST_SEED = 2**24
Generator = tuple[Tensor, ...]
_MULTIPLIERS, _MODULI = (171, 172, 170), (30269, 30307, 30323)


def seeded(seed: Tensor) -> Generator:
    """A state for each seed, hashed so that neighbouring seeds draw unrelated numbers."""
    mixed, state = seed.detach().long(), []
    for modulus in _MODULI:
        for _ in range(3):
            mixed = (((mixed >> 15) ^ mixed) * 0x2C1B3C6D + 0x297A2D39) & 0xFFFFFFFF
        state.append((1 + (mixed >> 4) % (modulus - 1)).to(seed.dtype))
    return tuple(state)


def _uniform(generator: Generator) -> tuple[Tensor, Generator]:
    state = []
    for x, multiplier, modulus in zip(generator, _MULTIPLIERS, _MODULI, strict=True):
        product = multiplier * torch.floor(x + 0.25).detach()  # a solver may have rounded it
        # The quotient may be one too large or too small; the remainder is exact, and says which.
        rest = product - modulus * torch.floor(product / modulus)
        state.append(torch.where(rest < 0, rest + modulus, rest - modulus * (rest >= modulus)))
    total = state[0] / _MODULI[0] + state[1] / _MODULI[1] + state[2] / _MODULI[2]
    return total - torch.floor(total), tuple(state)


def normal(generator: Generator) -> tuple[Phasor, Generator]:
    """Two standard normal numbers, by Box and Muller. A generator of zeros stays silent."""
    radial, generator = _uniform(generator)
    turn, generator = _uniform(generator)
    return Phasor.polar(safe_sqrt(-2 * torch.log(1 - radial)), 2 * math.pi * turn), generator
