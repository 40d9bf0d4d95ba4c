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
    """By Moreau's decomposition, from the projection of −v on the cone s·exp(r/s) ≤ t itself."""
    r, s, t = -v.T
    # Outside the cone and its polar, −v = a·ray(ρ) + b·normal(ρ) with a and b positive.
    low, high = np.full_like(r, -150.0), np.full_like(r, 150.0)
    for _ in range(64):
        rho = (low + high) / 2
        a, b, grow = (rho - 1) * r + s, r - rho * s, np.exp(rho)
        past = a * grow - b / grow > t * (rho * rho - rho + 1)
        past = np.where(a <= 0, r <= 0, np.where(b <= 0, s > 0, past))
        low, high = np.where(past, low, rho), np.where(past, rho, high)
    one = np.ones_like(r)
    ray, normal = np.stack([rho, one, grow], 1), np.stack([one, 1 - rho, -1 / grow], 1)
    ray_size, normal_size = (np.linalg.norm(x, axis=1) for x in (ray, normal))
    ray, normal = ray / ray_size[:, None], normal / normal_size[:, None]
    side = np.cross(ray, normal)
    # The two turn about each other as ρ grows, and share a sideways change in these proportions.
    a = (-v * ray).sum(1).clip(min=0) * grow * (normal_size / ray_size) * normal_size
    b = (-v * normal).sum(1).clip(min=0) / grow * (ray_size / normal_size) * ray_size
    share = (a / (a + b + 1e-300))[:, None, None]
    jacobian = ray[:, :, None] * ray[:, None] + share * side[:, :, None] * side[:, None]
    with np.errstate(all="ignore"):
        jacobian[(s > 0) & (s * np.exp(r / s) <= t)] = np.eye(3)
        jacobian[(r > 0) & (r * np.exp(s / r - 1) <= -t)] = 0
    corner = (r <= 0) & (s <= 0)
    jacobian[corner] = np.stack([one, 0 * one, t > 0], 1)[corner, None] * np.eye(3)
    jacobian = np.eye(3) - jacobian
    return np.einsum("bij,bj->bi", jacobian, v), jacobian
