"""The paper's semidefinite program as a layer, for tracking or for any convex objective."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from diffinv.model.circuit import Branch, outputs_of
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant, plant_values
from diffinv.model.setpoints import as_outputs, as_weights, named
from diffinv.projection import exact
from diffinv.projection.band import doubts
from diffinv.projection.first_order import first_order
from diffinv.projection.quadratic import PerUnit, Quadratic, drawn_in, emphasis_of
from diffinv.projection.result import Projection
from diffinv.values import (
    Batch,
    Pair,
    Value,
    as_number,
    as_value,
    check,
    choose,
    first_offender,
    is_plain,
    outside_compiled_graphs,
    shape_of,
    suggestion,
)

if TYPE_CHECKING:
    from diffinv.projection.layer import Layer

SOLVERS = ("CLARABEL", "MOREAU", "CUCLARABEL")
_RANK_ONE = 1e-11  # the most by which W₁₁ + W₂₂ may exceed |x|² for x to be read off W
_FAR = 1e8  # per unit; the solver's round-off grows with the target's distance
_USE_EXACT = 'Use the exact projection (method="exact"), which can.'


class SDPProjection(nn.Module):
    """Minimise f(y) + ρ·tr W over the 3×3 matrices W that stand for safe steady states.

    By default f tracks a target, as in `project`. It has first derivatives only.

    Args:
        mode: Which two outputs y holds: "PQ", "PV2" or "QV2".
        rho: The weight of the trace, in the units of f. Above zero it makes W rank 1, and moves
            a tracked setpoint towards zero current, by up to √(2ρ) per unit.
        objective: In place of tracking, a `cp.Minimize` or `cp.Maximize` of one `cp.Variable(2)`.
            **That variable is per unit**: the outputs divided by `inverter.bases(mode)`. Give each
            `cp.Parameter` a name, and pass its value to `forward` under that name.
        constraints: Further CVXPY constraints on the objective's variable.
        solver: "CLARABEL" runs on the CPU, whatever the tensors' device, and is polished to
            round-off. "MOREAU" and "CUCLARABEL" are cvxpylayers' back ends, installed apart. They
            run on the tensors' device and are not polished: expect setpoints to 1e-4 per unit,
            and poor gradients where the region is thin.

    Example:
        ```python
        y, price = cp.Variable(2), cp.Parameter(2, name="price")
        layer = SDPProjection("PQ", objective=cp.Maximize(price @ y))
        layer(inverter, price=(50.0, 5.0)).setpoint  # in W and var
        ```
    """

    def __init__(
        self,
        mode: str = "PQ",
        rho: float = 0.0,
        *,
        objective: Any = None,
        constraints: Sequence[Any] = (),
        solver: str = "CLARABEL",
    ) -> None:
        super().__init__()
        outputs_of(mode)
        self.mode, self.solver = mode, choose("solver", solver, SOLVERS)
        self.rho = as_number("rho", rho, "the units of the objective", "zero or positive")
        if not isinstance(constraints, list | tuple) or (constraints and objective is None):
            raise ValueError("constraints must be a list, on the variable of an objective=.")
        self.objective, self.constraints = objective, tuple(constraints)
        self._layers: dict[tuple[str, bool], Layer] = {}
        self._layer()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_layers": {}}

    def extra_repr(self) -> str:
        objective = "" if self.objective is None else f", objective={self.objective}"
        return f"mode={self.mode!r}, rho={self.rho:g}, solver={self.solver!r}{objective}"

    def _layer(self) -> Layer:
        from diffinv.projection import layer

        key = self.solver, self.rho > 0
        if self.objective is None:
            return layer.tracking(*key)
        if key not in self._layers:
            self._layers[key] = layer.custom(self.objective, self.constraints, *key)
        return self._layers[key]

    @outside_compiled_graphs
    def forward(
        self,
        inverter: Plant,
        target: Pair | None = None,
        weights: Pair | None = None,
        **parameters: Value | Sequence[float],
    ) -> Projection:
        """Solve one program for each scenario. Gradients reach every tensor given.

        Args:
            inverter: The inverter, or a batch of them.
            target: For tracking: shape (..., 2), in W, var and V² (volts squared).
            weights: For tracking: (w₁, w₂) in SI units. The default is 1/base².
            **parameters: A value for each of the objective's parameters, with batch dimensions
                before its own shape.

        Returns:
            The result in SI units, with `W` per unit, in the frame of the grid's voltage. With an
            objective there is no target, and `feasible` says whether a solution was found.
        """
        if self.objective is None and target is None:
            raise ValueError("target is missing; tracking needs one, of shape (..., 2).")
        if self.objective is not None and not (target is None and weights is None):
            raise ValueError("An objective takes no target or weights; pass its own parameters.")
        layer = self._layer()
        own = _parameter_values(layer.parameters, parameters)
        wanted = {} if target is None else named("target", as_outputs("target", target, self.mode))
        given = as_weights(weights, self.mode)
        leading = {p.name(): _first_entry(own[p.name()], p.shape) for p in layer.parameters}
        batch = Batch.of(plant_values(inverter) | wanted | given | leading)
        work = _workplace(batch, self.solver)
        branch = inverter.map(lambda _, value: _column(work, value)).branch()
        values = [_column(work, own[p.name()], p.shape) for p in layer.parameters]
        goal = Phasor(*(_column(work, value) for value in wanted.values())) if wanted else None
        stretch = [_column(work, weight) for weight in given.values()]
        return _solve(layer, self.mode, self.rho, branch, goal, stretch, values, batch)


def nearest(mode: str, branch: Branch, target: Phasor, weights: list[Tensor]) -> exact.Point:
    """Tracking, on checked tensors. The flag: was the target itself feasible?"""
    from diffinv.projection.layer import tracking

    batch = Batch.of({str(i): x for i, x in enumerate((*branch, *target, *weights))})
    work = _workplace(batch, "CLARABEL")
    columns = [[_column(work, x) for x in group] for group in (branch, target, weights)]
    layer = tracking("CLARABEL", False)
    best = _solve(layer, mode, 0.0, Branch(*columns[0]), Phasor(*columns[1]), columns[2], [], batch)
    pairs = (Phasor(*pair.unbind(-1)) for pair in (best.setpoint, best.current, best.voltage))
    return exact.Point(*pairs, best.feasible, (best.on_fold, best.off_voltage))  # type: ignore[call-arg, arg-type]


def _parameter_values(parameters: Sequence[Any], given: dict[str, Any]) -> dict[str, Value]:
    names = [parameter.name() for parameter in parameters]
    if set(given) != set(names):
        hint = "".join(suggestion(name, names) for name in given if name not in names)
        raise ValueError(f"The objective's parameters are {names}; got {list(given)}.{hint}")
    values = {}
    for name, parameter in zip(names, parameters, strict=True):
        value = values[name] = as_value(name, given[name], "the objective's units")
        shape = shape_of(value)
        if parameter.shape and shape[-parameter.ndim :] != parameter.shape:
            wanted = ", ".join(map(str, parameter.shape))
            raise ValueError(f"{name} must have shape (..., {wanted}); got shape {shape}.")
        # With the wrong sign the problem is not convex, and the solver would not notice.
        if parameter.is_nonneg():
            check(name, value, "the objective's units", "zero or positive")
        if parameter.is_nonpos() and torch.as_tensor(value > 0).any():
            got, place = first_offender(value, value > 0)
            raise ValueError(f"{name} must be zero or negative, as declared; got {got:g}{place}.")
    return values


def _first_entry(value: Any, own_shape: tuple[int, ...]) -> Any:
    return value[(..., *[0] * len(own_shape))] if own_shape else value


def _workplace(batch: Batch, solver: str) -> Batch:
    from diffinv.projection.layer import device_for

    return dataclasses.replace(batch, dtype=torch.float64, device=device_for(solver, batch.device))


def _column(work: Batch, value: Value, own_shape: tuple[int, ...] = ()) -> Tensor:
    """One batch dimension of full size, which is all that cvxpylayers takes."""
    if isinstance(value, Tensor) and not is_plain(value):
        raise ValueError(f"The SDP cannot run on meta tensors or under torch.func. {_USE_EXACT}")
    return work.tensor(value).expand(work.shape + own_shape).reshape(work.size, *own_shape)


def _solve(
    layer: Layer,
    mode: str,
    rho: float,
    branch: Branch,
    target: Phasor | None,
    weights: list[Tensor],
    values: list[Tensor],
    batch: Batch,
) -> Projection:
    emphasis = emphasis_of(mode, branch, weights)
    units, trace = PerUnit.of(mode, branch, emphasis), torch.full_like(branch.E, rho)
    if weights:
        trace = trace / (weights[0] * units.unit.d**2).detach()
    zero = torch.zeros_like(trace)
    offset = -drawn_in(units.from_si(Phasor(zero, zero) if target is None else target), _FAR)
    a, row1, row2 = units.map
    rows = torch.stack([a.d, *row1, offset.d, a.q, *row2, offset.q], -1)
    W = layer(rows.reshape(-1, 2, 4), trace, values)
    W = first_order(W, f"The SDP cannot give second or batched derivatives. {_USE_EXACT}")
    ok = W.isfinite().all(-1).all(-1)
    # Failures are replaced before any arithmetic, or 0·NaN would reach shared inputs.
    W = torch.where(ok[:, None, None], W, 0.0)
    s, x = W[:, 0, 0] + W[:, 1, 1], Phasor(W[:, 0, 2], W[:, 1, 2])
    y = a * s + units.map.linear(x)
    x = _current(units.map, y, x, s)
    current, flags = units.rotation * x, (ok & flag for flag in doubts(branch, units, x))
    feasible = ok
    if target is not None:
        with torch.no_grad():
            feasible = exact.reaches(mode, exact.round_off(batch.dtype), branch, target, emphasis)

    def shaped(value: Tensor) -> Tensor:
        if value.is_floating_point():
            value = torch.where(ok, value.movedim(0, -1), torch.nan).movedim(-1, 0).to(batch.dtype)
        return value.to(batch.device).reshape(batch.shape + value.shape[1:])

    pairs = (pair.stacked() for pair in (units.to_si(y), current, branch.voltage(current)))
    return Projection(*map(shaped, (*pairs, feasible, ok, W, *flags)))


def _current(quadratic: Quadratic, y: Phasor, x: Phasor, s: Tensor) -> Phasor:
    """W holds the current only if it has rank 1. There, y would not do: the fold is singular."""
    x = x.where(s - x.abs2() <= _RANK_ONE, quadratic.least_current(y)[0])
    return x / x.detach().abs().clamp(min=1)
