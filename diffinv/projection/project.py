"""The entry point for projecting setpoints."""

from __future__ import annotations

import torch

from diffinv.model.circuit import Branch
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant, plant_values
from diffinv.model.setpoints import METHODS, as_outputs, as_weights, named
from diffinv.projection import exact, sdp
from diffinv.projection.quadratic import emphasis_of
from diffinv.projection.result import Projection
from diffinv.values import Batch, Pair, choose, outside_compiled_graphs


@outside_compiled_graphs
def project(
    inverter: Plant,
    target: Pair,
    mode: str = "PQ",
    weights: Pair | None = None,
    method: str = "exact",
) -> Projection:
    """The feasible setpoint nearest to a target, with the current and voltage that deliver it.

    It minimises ½·w₁(y₁ − y₁*)² + ½·w₂(y₂ − y₂*)² over all steady states with |I| ≤ i_max.
    Gradients reach the target, the weights and every field of the inverter.

    Args:
        inverter: The inverter, or a batch of them.
        target: Shape (..., 2), or a tuple of the two components, in W, var and V² (volts squared).
        mode: Which two outputs the target holds: "PQ", "PV2" or "QV2".
        weights: (w₁, w₂) in SI units. The default, 1/base², weighs both outputs per unit.
        method: "exact" needs no solver and stays on the tensors' device; "sdp" is `SDPProjection`.
    """
    if choose("method", method, METHODS) == "sdp":
        return sdp.SDPProjection(mode)(inverter, target, weights)  # type: ignore[no-any-return]
    wanted, given = as_outputs("target", target, mode), as_weights(weights, mode)
    batch = Batch.of(plant_values(inverter) | named("target", wanted) | given)
    branch = inverter.as_tensors(batch).branch()
    emphasis = emphasis_of(mode, branch, [batch.tensor(w) for w in given.values()])
    *phasors, feasible = exact.nearest(mode, branch, Phasor(*map(batch.tensor, wanted)), emphasis)
    setpoint, current, voltage = (phasor.stacked() for phasor in phasors)  # type: ignore[attr-defined]
    return Projection(setpoint, current, voltage, feasible, torch.ones_like(feasible))


def nearest_by(
    method: str, mode: str, branch: Branch, target: Phasor, weights: list[torch.Tensor]
) -> exact.Point:
    """Either projection, on checked tensors. The flag: was the target itself feasible?"""
    if method == "sdp":
        return sdp.nearest(mode, branch, target, weights)
    return exact.nearest(mode, branch, target, emphasis_of(mode, branch, weights))
