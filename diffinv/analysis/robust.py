"""Setpoints whose current at rest is safe for every circuit that the inverter might be on."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from diffinv.controllers.base import Controller, check_controller
from diffinv.model.circuit import power
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant
from diffinv.model.setpoints import Step
from diffinv.projection.band import warn_of
from diffinv.projection.project import quietly
from diffinv.projection.result import Projection
from diffinv.simulation.equilibrium import Rest, sound_part
from diffinv.simulation.problem import Problem, set_up
from diffinv.simulation.settings import Settings
from diffinv.values import (
    Batch,
    Pair,
    Value,
    as_value,
    choose,
    first_offender,
    outside_compiled_graphs,
    shape_of,
)

_SCAN = (0.9, 0.75, 0.6, 0.45, 0.3, 0.15, 1e-3)  # shares of the nominal current, tried in turn
_MOST_REFINEMENTS = 30


@dataclass(frozen=True, eq=False)
class RobustSetpoint:
    """A setpoint backed off for an uncertain circuit, in SI units. `...` is the batch shape.

    Attributes:
        setpoint: (..., 2), the mode's two outputs.
        nominal: (..., 2), the plain projection, which trusts the believed inverter.
        power_cost: (...,), the active power given up against `nominal`, as |P| less |P|, in W.
        derating: (...,), the share of i_max with which the target was projected.
        worst_current: (...,), the largest |I|/i_max at rest on `setpoint`, over all circuits.
        nominal_worst_current: (...,), the same on `nominal`; infinite if some loop cannot rest.
        safe: (...,), False where no derating is enough. `setpoint` is then the least bad one tried.
    """

    setpoint: Tensor
    nominal: Tensor
    power_cost: Tensor
    derating: Tensor
    worst_current: Tensor
    nominal_worst_current: Tensor
    safe: Tensor


@outside_compiled_graphs
def robust_setpoint(
    inverter: Plant,
    controller: Controller,
    target: Pair,
    mode: str = "PQ",
    weights: Pair | None = None,
    *,
    intervals: Mapping[str, tuple[Value, Value]] | None = None,
    samples: Mapping[str, Value] | None = None,
    voltage_band_pu: Pair | None = None,
) -> RobustSetpoint:
    """Project with the current limit derated just enough that every given circuit rests safely.

    The controller goes by `inverter`, while the circuit is any of those given. Only the state at
    rest is judged; `simulate(..., plant=...)` shows the way there. Gradients reach every tensor.

    Args:
        inverter: The inverter as it is believed to be.
        controller: It decides where the current settles when that belief is wrong.
        target: As in `project`.
        mode: As in `project`.
        weights: As in `project`.
        intervals: (low, high) for each uncertain field, such as "R", "L" and "E", as
            `Identified.intervals` gives them. Every mix of ends and middles is tried.
        samples: Or joint draws of those fields, each (S, ...), as `Identified.samples` gives them.
        voltage_band_pu: As in `project`. It holds on the believed inverter.
    """
    check_controller(controller)
    step = Step(mode, target, target, weights=weights)
    settings = Settings.checked(1.0, 1.0, None, None, None, 1)
    believed = set_up(inverter, controller, step, None, None, settings).batch
    circuits, batch = _circuits(inverter, intervals, samples, believed)
    inverter = inverter.as_tensors(batch)
    plants = inverter.map(lambda name, value: circuits.get(name, value))

    def projected(derating: Tensor) -> Projection:
        derated = inverter.map(lambda name, x: x * derating if name == "i_max" else x)
        # The weights would otherwise follow the derated bases.
        chosen = inverter.bases(mode) ** -2 if weights is None else weights
        return quietly(derated, target, mode, chosen, "exact", voltage_band_pu)

    def worst(derating: Tensor) -> Tensor:
        setpoint = projected(derating).setpoint
        at_rest = Step(mode, setpoint, setpoint)
        return _current_at_rest(set_up(inverter, controller, at_rest, None, plants, settings)).amax(
            0
        )

    whole = batch.tensor(1.0).expand(batch.shape)
    nominal, nominal_worst = projected(whole), worst(whole)
    # Round-off must not count against a controller that holds its current exactly on the limit.
    limit = 1 + 100 * torch.finfo(batch.dtype).eps
    with torch.no_grad():
        used = (nominal.current.norm(dim=-1) / inverter.i_max).clamp(1e-6, 1)
        derating, safe = _largest_safe(lambda x: worst(x) - limit, used, nominal_worst - limit)
    binds = safe & (nominal_worst > limit)
    derating = _with_implicit_gradient(worst, derating, binds)
    best = projected(derating)
    warn_of(best.on_fold, best.off_voltage, voltage_band_pu is not None)
    return RobustSetpoint(
        best.setpoint,
        nominal.setpoint,
        _active_power(nominal).abs() - _active_power(best).abs(),
        derating,
        worst(derating),
        nominal_worst,
        safe,
    )


def _active_power(point: Projection) -> Tensor:
    return power(Phasor(*point.voltage.unbind(-1)), Phasor(*point.current.unbind(-1)))[0]


def _circuits(
    inverter: Plant, intervals: Any, samples: Any, believed: Batch
) -> tuple[dict[str, Tensor], Batch]:
    """The uncertain fields, each (circuits, ...), and the batch behind that first dimension."""
    kind, given = ("intervals", intervals) if samples is None else ("samples", samples)
    if (intervals is None) == (samples is None) or not isinstance(given, Mapping) or not given:
        raise ValueError(
            'Give one of intervals={"R": (low, high), ...} and samples={"R": draws, ...}. The '
            "result of identify has a method for each."
        )
    uncertain = [name for name in inverter.FIELDS if name not in ("i_max", "frequency")]
    values: dict[str, Any] = {}
    for name, entry in given.items():
        unit, rule = inverter.FIELDS[choose(f"A key of {kind}", name, uncertain)]
        if kind == "samples":
            values[name] = as_value(f"samples[{name!r}]", entry, unit, rule)
        elif isinstance(entry, tuple | list) and len(entry) == 2:
            for end, value in zip(("low", "high"), entry, strict=True):
                values[f"{name} ({end})"] = as_value(f"{name} ({end})", value, unit, rule)
        else:
            raise ValueError(f"intervals[{name!r}] must be (low, high); got {entry!r:.60}.")
    if kind == "samples":
        counts = {name: shape_of(x)[:1] for name, x in values.items()}
        if len(set(counts.values())) > 1 or {(), (0,)} & set(counts.values()):
            raise ValueError(f"samples must all have shape (S, ...), for one S ≥ 1; got {counts}.")
    like = torch.empty((), dtype=believed.dtype, device=believed.device).expand(believed.shape)
    each = {name: x[0] if kind == "samples" else x for name, x in values.items()}
    batch = Batch.of(each | {"the inverter and target": like})
    tensors = {name: batch.tensor(value) for name, value in values.items()}
    if kind == "samples":
        padding = {name: (1,) * (len(batch.shape) + 1 - x.dim()) for name, x in tensors.items()}
        return {k: x.reshape(len(x), *padding[k], *x.shape[1:]) for k, x in tensors.items()}, batch
    levels = []
    for name in given:
        low, high = (tensors[f"{name} ({end})"].expand(batch.shape) for end in ("low", "high"))
        if (high < low).any():
            got, place = first_offender(high, high < low)
            raise ValueError(f"intervals[{name!r}] must be (low, high); {got:g}{place} is lower.")
        levels.append((low, (low + high) / 2, high))
    columns = zip(*itertools.product(*levels), strict=True)
    return dict(zip(given, map(torch.stack, columns), strict=True)), batch


def _current_at_rest(problem: Problem) -> Tensor:
    """|I|/i_max where the loop rests, and infinity where it cannot."""
    part, chosen = sound_part(problem)
    rest = Rest(part)
    state, found = rest.solve()
    current = Phasor(*(state * rest.sizes)[:, :2].unbind(-1))
    load = torch.where(found, current.abs() / part.tensors["inverter.i_max"], math.inf)
    everywhere = load.new_full((problem.batch.size,), math.inf).index_copy(0, chosen, load)
    return everywhere.reshape(problem.batch.shape)


def _largest_safe(
    excess: Callable[[Tensor], Tensor], used: Tensor, nominal: Tensor
) -> tuple[Tensor, Tensor]:
    """The largest derating with no excess, and whether there is one. `used` gives `nominal`."""
    low, below = torch.ones_like(used), nominal
    high, above = used, nominal
    # Too little current can be unsafe as well, so a safe end is sought from the top down.
    for share in _SCAN:
        if not (seeking := below > 0).any():
            break
        trial = used * share
        found = excess(trial)
        better, unsafe = seeking & (found < below), seeking & (found > 0)
        low, below = torch.where(better, trial, low), torch.where(better, found, below)
        high, above = torch.where(unsafe, trial, high), torch.where(unsafe, found, above)

    safe, tolerance = below <= 0, torch.finfo(used.dtype).eps ** 0.6
    open_ = safe & (nominal > 0)
    last = torch.zeros_like(safe)
    for _ in range(_MOST_REFINEMENTS):  # false position, by the Illinois rule
        if not open_.any():
            break
        part = torch.where(above.isfinite(), below / (below - above), 0.5)
        trial = torch.where(open_, low + part * (high - low), low)
        found = excess(trial)
        rises, falls = open_ & (found <= 0), open_ & (found > 0)
        below = torch.where(rises, found, torch.where(falls & ~last, below / 2, below))
        above = torch.where(falls, found, torch.where(rises & last, above / 2, above))
        low, high, last = torch.where(rises, trial, low), torch.where(falls, trial, high), rises
        open_ = open_ & ~(rises & (found > -tolerance)) & (high - low > tolerance)
    return low, safe


def _with_implicit_gradient(
    worst: Callable[[Tensor], Tensor], derating: Tensor, binds: Tensor
) -> Tensor:
    """Where the limit binds, the derating moves so as to keep the worst current on it."""
    if not torch.is_grad_enabled() or not (current := worst(derating)).requires_grad:
        return derating
    free = derating.clone().requires_grad_()
    (slope,) = torch.autograd.grad(torch.where(binds, worst(free), 0.0).sum(), free)
    current = torch.where(binds & (slope > 0), current, 0.0)
    return derating - (current - current.detach()) / torch.where(slope > 0, slope, 1.0)
