"""What a projection returns."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Projection:
    """The best that each inverter can deliver, in SI units.

    Attributes:
        setpoint: (..., 2), the mode's two outputs.
        current: (..., 2), the least current that delivers them, as (d, q) in amperes RMS.
        voltage: (..., 2), the inverter's voltage there, as (d, q) in volts RMS.
        feasible: (...,), whether the target itself was within reach.
        ok: (...,), False where the SDP's solver failed; the values there are NaN.
        W: (..., 3, 3), the SDP's matrix, per unit; None from the exact method.
    """

    setpoint: Tensor
    current: Tensor
    voltage: Tensor
    feasible: Tensor
    ok: Tensor
    W: Tensor | None = None
