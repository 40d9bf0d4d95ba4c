"""Projection on the dual of a product of cones, with its Jacobian, in Clarabel's conventions."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

Array = np.ndarray[Any, Any]
_Rule = Callable[[Array], tuple[Array, Array]]


def project_on_dual(v: Array, dims: Any) -> tuple[Array, Array]:
    """The projection of each row of v, shape (B, m), and its Jacobian, (B, m, m)."""
    projected, jacobian, start = np.zeros_like(v), np.zeros((*v.shape, v.shape[1])), 0
    for size, rule in _blocks(dims):
        block = slice(start, start + size)
        projected[:, block], jacobian[:, block, block] = rule(v[:, block])
        start += size
    return projected, jacobian


def _blocks(dims: Any) -> Iterator[tuple[int, _Rule]]:
    yield dims.zero, lambda v: (v, np.eye(dims.zero))
    yield dims.nonneg, lambda v: (v.clip(min=0), (v > 0)[:, None] * np.eye(dims.nonneg))
    yield from ((size, _second_order) for size in dims.soc)
    yield from ((n * (n + 1) // 2, functools.partial(_semidefinite, n)) for n in dims.psd)
    yield from [(3, _exponential)] * dims.exp


def _second_order(v: Array) -> tuple[Array, Array]:
    t, norm = v[:, :1, None], np.linalg.norm(v[:, 1:], axis=1)[:, None, None]
    divisor = np.where(norm > np.abs(t), norm, 1.0)
    column, ratio = v[:, 1:, None] / divisor, t / divisor
    row = column.swapaxes(1, 2)
    corner = (1 + ratio) * np.eye(v.shape[1] - 1) - ratio * column * row
    between = np.block([[np.ones_like(t), row], [column, corner]]) / 2
    jacobian = np.where(norm <= -t, 0.0, np.where(norm <= t, np.eye(v.shape[1]), between))
    return np.einsum("bij,bj->bi", jacobian, v), jacobian


def _semidefinite(n: int, v: Array) -> tuple[Array, Array]:
    rows, columns = np.tril_indices(n)
    basis, entry = np.zeros((len(rows), n, n)), np.arange(len(rows))
    scale = np.where(rows == columns, 1.0, np.sqrt(0.5))
    basis[entry, rows, columns] = basis[entry, columns, rows] = scale
    values, vectors = np.linalg.eigh(np.tensordot(v, basis, 1))
    kept, size = values.clip(min=0), np.abs(values)
    share = (kept[:, rows] + kept[:, columns]) / (size[:, rows] + size[:, columns] + 1e-300)
    turn = (vectors.swapaxes(1, 2)[:, None] @ basis @ vectors[:, None])[..., rows, columns] / scale
    jacobian = (turn * share[:, None]) @ turn.swapaxes(1, 2)
    return np.einsum("bij,bj->bi", jacobian, v), jacobian


def _exponential(v: Array) -> tuple[Array, Array]:
    from diffcp import _diffcp, cones

    cone = cones.parse_cone_dict_cpp([(cones.EXP, 1)])
    return (
        np.array([row + cones.project_exp_cone(-row) for row in v]),
        np.array([_diffcp.dprojection_dense(row, cone, True) for row in v]),
    )
