"""Complex arithmetic on pairs of real tensors, which every engine and device supports."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class Phasor(NamedTuple):
    """d + jq. Currents and voltages are RMS and line-to-neutral.

    Phasors add and subtract; they multiply and divide by each other as complex numbers do, and
    by real tensors or numbers.
    """

    d: Tensor
    q: Tensor

    @staticmethod
    def polar(magnitude: Tensor | float, angle: Tensor) -> Phasor:
        """The phasor of that magnitude, at that angle in radians."""
        return Phasor(magnitude * torch.cos(angle), magnitude * torch.sin(angle))

    def __add__(self, other: Phasor) -> Phasor:  # type: ignore[override]
        return Phasor(self.d + other.d, self.q + other.q)

    def __sub__(self, other: Phasor) -> Phasor:
        return Phasor(self.d - other.d, self.q - other.q)

    def __neg__(self) -> Phasor:
        return Phasor(-self.d, -self.q)

    def __mul__(self, other: Phasor | Tensor | float) -> Phasor:  # type: ignore[override]
        if isinstance(other, Phasor):
            return Phasor(self.d * other.d - self.q * other.q, self.d * other.q + self.q * other.d)
        return Phasor(self.d * other, self.q * other)

    def __rmul__(self, other: Tensor | float) -> Phasor:  # type: ignore[override]
        return self * other

    def __truediv__(self, other: Phasor | Tensor | float) -> Phasor:
        if isinstance(other, Phasor):
            return self * other.conj() / other.abs2()
        return Phasor(self.d / other, self.q / other)

    def conj(self) -> Phasor:
        """The complex conjugate."""
        return Phasor(self.d, -self.q)

    def times_j(self) -> Phasor:
        """A quarter turn ahead."""
        return Phasor(-self.q, self.d)

    def dot(self, other: Phasor) -> Tensor:
        """Re(conj(self)·other)."""
        return self.d * other.d + self.q * other.q

    def cross(self, other: Phasor) -> Tensor:
        """Im(conj(self)·other): positive when `other` leads."""
        return self.d * other.q - self.q * other.d

    def abs2(self) -> Tensor:
        """The squared magnitude."""
        return self.dot(self)

    def abs(self) -> Tensor:
        """The magnitude, with a gradient of zero at zero."""
        return safe_sqrt(self.abs2())

    def angle(self) -> Tensor:
        """The angle in radians."""
        # Strided, because on contiguous tensors atan2's last bit depends on an element's place.
        return torch.atan2(*self.stacked().unbind(-1)[::-1])

    def where(self, condition: Tensor, other: Phasor) -> Phasor:
        """This phasor where the condition holds, and `other` elsewhere."""
        return Phasor(
            torch.where(condition, self.d, other.d), torch.where(condition, self.q, other.q)
        )

    def detach(self) -> Phasor:
        """The same value, without a gradient."""
        return Phasor(self.d.detach(), self.q.detach())

    def stacked(self) -> Tensor:
        """One tensor of shape (..., 2)."""
        return torch.stack(torch.broadcast_tensors(self.d, self.q), dim=-1)


def safe_sqrt(x: Tensor) -> Tensor:
    """√x, and zero with a zero gradient where x ≤ 0."""
    vanishes = x <= 0
    return torch.where(vanishes, 0.0, torch.sqrt(torch.where(vanishes, 1.0, x)))


def safe_divide(a: Tensor, b: Tensor) -> Tensor:
    """a/b, and zero with a zero gradient where b = 0."""
    vanishes = b == 0
    return torch.where(vanishes, 0.0, a / torch.where(vanishes, 1.0, b))
