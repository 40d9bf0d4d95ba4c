"""A batch of small quadratic programs, one for each independent set of gains."""

from __future__ import annotations

import torch
from torch import Tensor


def best_step(
    gradient: Tensor,
    hessian: Tensor,
    excess: Tensor,
    slopes: Tensor,
    penalty: Tensor,
    low: Tensor,
    high: Tensor,
) -> tuple[Tensor, Tensor]:
    """Minimise g·d + ½·dᵀHd + penalty·max(0, max(excess + slopes·d)) for low ≤ d ≤ high.

    Shapes are (G, n), (G, n, n), (G, K), (G, K, n), (G,), (G, n) and (G, n). Returns d and the K
    multipliers. This is a primal-dual interior-point method on d and the violation.
    """
    groups, count, n = slopes.shape
    eye = torch.eye(n + 1, dtype=slopes.dtype).expand(groups, -1, -1)
    limits = torch.cat([slopes, -torch.ones_like(excess)[..., None]], -1)
    rows = torch.cat([limits, eye[:, :n], -eye], 1)
    bounds = torch.cat([-excess, high + 1e-12, 1e-12 - low, torch.zeros_like(low[:, :1])], 1)
    linear = torch.cat([gradient, penalty[:, None]], 1)
    quadratic = torch.nn.functional.pad(hessian, (0, 1, 0, 1))

    def times(matrix: Tensor, vector: Tensor) -> Tensor:
        return (matrix * vector[:, None, :]).sum(-1)

    z = torch.cat([(low + high) / 2, torch.zeros_like(low[:, :1])], 1)
    z[:, n] = (excess + times(slopes, z[:, :n])).amax(1).clamp(min=0) + 1
    room = bounds - times(rows, z)
    duals = penalty[:, None] / room
    for _ in range(40):
        gap = (room * duals).mean(1, keepdim=True)
        if (gap < 1e-10).all():
            break
        target = (0.15 * gap).clamp(min=1e-11)
        matrix = quadratic + (rows.mT * (duals / room)[:, None, :]) @ rows
        push = linear + times(quadratic, z) + times(rows.mT, target / room)
        move = -torch.linalg.solve_ex(matrix, push)[0].nan_to_num(0, 0, 0)
        room_move = -times(rows, move)
        dual_move = (target - duals * room_move) / room - duals
        fastest = torch.cat([-room_move / room, -dual_move / duals], 1).amax(1, keepdim=True)
        length = 0.99 / fastest.clamp(min=0.99)
        z, room, duals = z + length * move, room + length * room_move, duals + length * dual_move
    return z[:, :n].clamp(low, high), duals[:, :count]
