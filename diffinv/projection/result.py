"""What a projection returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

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
        W: (..., 3, 3), the SDP's matrix, per unit; None from the exact method, and with a band.
        on_fold: (...,), whether the setpoint is on the point of voltage collapse.
        off_voltage: (...,), whether its |V|/E is outside the band; with none, outside 0.8 to 1.3.
    """

    setpoint: Tensor
    current: Tensor
    voltage: Tensor
    feasible: Tensor
    ok: Tensor
    W: Tensor | None = None
    on_fold: Any = None
    off_voltage: Any = None
