"""The entry point for projecting setpoints."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from diffinv.model.circuit import Branch
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant, plant_values
from diffinv.model.setpoints import METHODS, as_outputs, as_weights, named
from diffinv.projection import exact, sdp
from diffinv.projection.band import warn_of
from diffinv.projection.quadratic import emphasis_of
from diffinv.projection.result import Projection
from diffinv.values import Batch, Pair, as_band, choose, outside_compiled_graphs


@outside_compiled_graphs
def project(
    inverter: Plant,
    target: Pair,
    mode: str = "PQ",
    weights: Pair | None = None,
    method: str = "exact",
    *,
    voltage_band_pu: Pair | None = None,
) -> Projection:
    """The feasible setpoint nearest to a target, with the current and voltage that deliver it.

    It minimises ½·w₁(y₁ − y₁*)² + ½·w₂(y₂ − y₂*)² over all steady states with |I| ≤ i_max.
    Gradients reach the target, the weights, the band and every field of the inverter.

    Args:
        inverter: The inverter, or a batch of them.
        target: Shape (..., 2), or a tuple of the two components, in W, var and V² (volts squared).
        mode: Which two outputs the target holds: "PQ", "PV2" or "QV2".
        weights: (w₁, w₂) in SI units. The default, 1/base², weighs both outputs per unit.
        method: "exact" needs no solver and stays on the tensors' device; "sdp" is `SDPProjection`.
        voltage_band_pu: (low, high), to hold the inverter's |V|/E within as well.

    Warns:
        SetpointWarning: If a result is on the point of voltage collapse, or outside the band.
            With no band, that is outside 0.8 to 1.3 per unit.
    """
    if choose("method", method, METHODS) == "sdp" and voltage_band_pu is None:
        best: Projection = sdp.SDPProjection(mode)(inverter, target, weights)
    else:
        best = quietly(inverter, target, mode, weights, method, voltage_band_pu)
    warn_of(best.on_fold, best.off_voltage, voltage_band_pu is not None)
    return best


def quietly(
    inverter: Plant,
    target: Pair,
    mode: str,
    weights: Pair | None = None,
    method: str = "exact",
    voltage_band_pu: Pair | None = None,
) -> Projection:
    """`project` without its warnings, for callers that will not run at the result."""
    wanted, given = as_outputs("target", target, mode), as_weights(weights, mode)
    band = as_band(voltage_band_pu)
    batch = Batch.of(plant_values(inverter) | named("target", wanted) | given | band)
    point = nearest_by(
        method,
        mode,
        inverter.as_tensors(batch).branch(),
        Phasor(*map(batch.tensor, wanted)),
        [*map(batch.tensor, given.values())],
        [*map(batch.tensor, band.values())],
    )
    pairs = (phasor.stacked() for phasor in (point.setpoint, point.current, point.voltage))
    return Projection(*pairs, point.flag, torch.ones_like(point.flag), None, *point.doubts)  # type: ignore[call-arg, arg-type]


def nearest_by(
    method: str,
    mode: str,
    branch: Branch,
    target: Phasor,
    weights: list[torch.Tensor],
    band: Sequence[torch.Tensor] = (),
) -> exact.Point:
    """Either projection, on checked tensors. The flag: was the target itself feasible?"""
    emphasis = emphasis_of(mode, branch, weights)
    if method == "sdp":
        best = sdp.nearest(mode, branch, target, weights)
    else:
        best = exact.nearest(mode, branch, target, emphasis)
    return exact.in_band(mode, branch, target, emphasis, Phasor(*band), best) if band else best
