"""Small-signal stability: the eigenvalues of a closed loop at its operating point."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from diffinv.controllers.base import Controller
from diffinv.controllers.firmware import Firmware
from diffinv.model.phasor import safe_divide
from diffinv.model.plant import Plant
from diffinv.model.setpoints import Setpoints, Step
from diffinv.simulation.equilibrium import Rest, jacobian, sound_part
from diffinv.simulation.problem import check_parts, set_up
from diffinv.simulation.settings import Settings
from diffinv.values import broadcast_shapes, common_shape, outside_compiled_graphs


@dataclass(frozen=True, eq=False)
class SmallSignal:
    """A batch of linearised loops. Eigenvalues, damping and margin have gradients.

    Attributes:
        eigenvalues: (..., S), complex, in 1/s, the least stable first.
        damping: (..., S), the damping ratio −Re λ/|λ| of each.
        margin: (...,), −max Re λ, in 1/s: the rate at which the slowest disturbance dies away.
            It is negative for an unstable loop, and −inf where `ok` is False.
        ok: (...,), False where the loop has no operating point; the eigenvalues there are NaN.
        states: The names of the S states.
    """

    eigenvalues: Tensor
    damping: Tensor
    margin: Tensor
    ok: Tensor
    states: tuple[str, ...]


@outside_compiled_graphs
def small_signal(
    inverter: Plant, controller: Controller, step: Setpoints, *, plant: Plant | None = None
) -> SmallSignal:
    """Linearise any closed loop, by autograd, where it rests on the step's last setpoint.

    It finds instabilities too slow to show in a simulation. For a sampled controller the
    eigenvalues are the logarithms of those of one period, divided by the period; a state
    that each update overwrites shows as a very fast one. `Firmware`'s noise is left out.

    Args:
        inverter: The inverter, on its undisturbed grid.
        controller: Any `Controller`.
        step: A `Step` or `Schedule`.
        plant: The real circuit, where it differs from `inverter`.
    """
    check_parts(controller, step, None)
    commands = step.commands()
    last = list(commands.targets.values())[-1]
    resting = Step(
        step.mode,
        last,
        last,
        0.0,
        step.project,
        step.weights,
        step.method,
        False,
        step.voltage_band_pu,
    )
    settings = Settings.checked(1e-6, 1e-6, None, None, None, 1)
    problem = set_up(inverter, controller, resting, None, plant, settings)
    problem.warn(step)
    part, chosen = sound_part(problem)
    rest = Rest(part)
    x, found = rest.solve()
    matrix, period = _linearised(rest, x)
    found = found & matrix.isfinite().all(-1).all(-1)
    matrix, chosen = matrix[found], chosen[found]
    values = torch.linalg.eigvals(matrix) if period is None else _sampled_poles(matrix, period)
    values = values.gather(-1, values.real.argsort(dim=-1, descending=True, stable=True))

    batch = problem.batch
    shape = broadcast_shapes(batch.shape, common_shape(commands.values() | commands.times))

    def placed(known: Tensor, otherwise: float) -> Tensor:
        tail = known.shape[1:]
        whole = known.new_full((batch.size, *tail), otherwise).index_copy(0, chosen, known)
        return whole.reshape(batch.shape + tail).expand(shape + tail)

    return SmallSignal(
        placed(values, math.nan),
        placed(safe_divide(-values.real, values.abs()), math.nan),
        placed(-values.real[:, 0], -math.inf),
        placed(torch.ones_like(chosen, dtype=torch.bool), False),
        tuple(problem.loop.names),
    )


def _linearised(rest: Rest, x: Tensor) -> tuple[Tensor, float | None]:
    """The Jacobian of the rates; or, with its period, that of a sampled loop's map."""
    slopes = jacobian(rest.rates, x)
    if rest.period is None:
        return slopes, None
    flow, controller = torch.linalg.matrix_exp(slopes * rest.period), rest.loop.controller
    matrix = flow @ jacobian(rest.updated, x)
    idle = controller.periods_between_updates() - 1 if isinstance(controller, Firmware) else 0
    if idle:
        waiting = x + x.new_tensor([name == "countdown.0" for name in rest.loop.names])
        matrix = torch.linalg.matrix_power(flow @ jacobian(rest.updated, waiting), idle) @ matrix
    return matrix, rest.period * (1 + idle)


def _sampled_poles(matrix: Tensor, period: float) -> Tensor:
    # States that nothing reads or nothing writes have the multiplier zero. They are set aside,
    # because repeated eigenvalues would spoil the gradient of the others.
    size, floor = matrix.shape[-1], torch.finfo(matrix.dtype).eps
    while len(matrix):
        used = (matrix != 0).any(0)
        live = used.any(0) & used.any(1)
        if live.all():
            break
        matrix = matrix[:, live][:, :, live]
    values = torch.nn.functional.pad(torch.linalg.eigvals(matrix), (0, size - matrix.shape[-1]))
    return torch.log(torch.where(values.abs() > floor, values, floor)) / period
