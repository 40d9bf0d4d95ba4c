"""Hold a projection's voltage within a band, and tell when a setpoint is not one to run at.

A setpoint's voltage is that of the least current which delivers it. The region without a band is
convex, so where its nearest point is outside the band, the answer lies on the band's floor or
ceiling. Each is an arc of a circle of voltages, whose outputs are an arc of an ellipse; comparing
the ends and the local minima of both arcs gives the global minimum, convex or not.
"""

from __future__ import annotations

import warnings

import torch
from torch import Tensor

from diffinv.model.circuit import Branch
from diffinv.model.phasor import Phasor, safe_sqrt
from diffinv.projection.boundary import nearest_on_ellipse
from diffinv.projection.quadratic import PerUnit
from diffinv.values import anywhere, users_level

SOUND_VOLTAGE = (0.8, 1.3)  # per unit; a usual DC link gives no more than the second
_NEAR_FOLD = 0.02  # per unit of current


class SetpointWarning(UserWarning):
    """A projected setpoint is on the point of voltage collapse, or far from the nominal voltage."""


def nearest_in_band(
    mode: str, branch: Branch, units: PerUnit, y: Phasor, x: Phasor, band: Phasor
) -> tuple[Phasor, Tensor]:
    """The best safe current within the band, given the best x without it, and whether that is x.

    Where no safe current reaches the band, the band gives way as little as it can.
    """
    quadratic = units.map
    e, z = branch.source.abs() / branch.E, branch.impedance * (branch.i_max / branch.E)
    reach, one = z.abs(), Phasor(torch.ones_like(e), torch.zeros_like(e))
    # In mode PQ the fold is where the voltage along the source's is half of it.
    lowest = torch.maximum(e - reach, e * (0.5 if mode == "PQ" else 1e-3))
    candidates = []
    for level in band:
        v = torch.minimum(torch.maximum(level, lowest), e + reach)
        # The arc is V = v·u, for the unit phasors u with 1 − u.d ≤ spread.
        spread = (reach * reach - (v - e) * (v - e)) / (2 * v * e)
        spread = torch.minimum(spread, 1 - e / (2 * v)) if mode == "PQ" else spread.clamp(max=2)
        end = Phasor(1 - spread, safe_sqrt(spread * (2 - spread)))
        centre, radius = one * -e / z, one * v / z
        ellipse = quadratic.around(centre, radius)
        for far_side, fallback in ((False, end), (True, end.conj())):
            u = nearest_on_ellipse(ellipse, y, far_side)
            candidates += [centre + radius * w for w in (fallback, u.where(u.d > end.d, fallback))]
    best = candidates[0]
    for other in candidates[1:]:
        old, new = quadratic(best), quadratic(other)
        best = other.where((new - old).dot(new + old - y * 2.0) < 0, best)
    size = (one * e + z * x).abs()
    within = (size >= band.d) & (size <= band.q)
    return x.where(within, best if mode == "PQ" else quadratic.least_twin(best)), within


def doubts(
    branch: Branch, units: PerUnit, x: Phasor, band: Phasor | tuple[float, float] = SOUND_VOLTAGE
) -> tuple[Tensor, Tensor]:
    """Whether the current x is on the fold, and whether its voltage is outside the band."""
    size2 = branch.voltage(units.rotation * x).abs2() / (branch.E * branch.E)
    low, high = band
    outside = (size2 < low * low * 0.9999) | (size2 > high * high * 1.0001)
    return units.map.past_fold(x).abs() < _NEAR_FOLD, outside


def warn_of(on_fold: Tensor, off_voltage: Tensor, banded: bool) -> None:
    """The words hold no figures, so that Python shows each once, and not on every call."""
    messages = []
    if anywhere(on_fold):
        messages.append(
            "A setpoint is on the fold: the point of voltage collapse, where the circuit can "
            "deliver no more and no controller has any margin. Ask for less, or keep away from it "
            "with voltage_band_pu=(low, high). Projection.on_fold tells which."
        )
    if anywhere(off_voltage):
        messages.append(
            "No safe current brings a setpoint's voltage within voltage_band_pu, so it is as near "
            "as it can be. Widen the band. Projection.off_voltage tells which."
            if banded
            else "A setpoint needs a voltage far from nominal, outside {:g} to {:g} per unit. Hold "
            "it with voltage_band_pu=(low, high). Projection.off_voltage tells which.".format(
                *SOUND_VOLTAGE
            )
        )
    for message in messages:
        warnings.warn(message, SetpointWarning, stacklevel=users_level())
