"""A solver for cvxpylayers: Clarabel, then Newton steps, whose Jacobian also gives the gradient.

An interior-point method that stops at a gap of ε leaves an error of √ε along a curved boundary.
Newton steps on the optimality conditions take that to round-off.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse
import torch
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
from cvxpylayers.interfaces.base import SolverInterface
from torch import Tensor

from diffinv.projection.cones import Array, project_on_dual

_CHUNK = 512  # problems whose dense Jacobians are held at once
_NEWTON_STEPS = 20
_CONVERGED = 1e-14
_ACCEPTABLE = 1e-11


class _Programs(NamedTuple):
    """Minimise ½xᵀPx + cᵀx with b − Ax in the cone. Each field has one leading batch dimension."""

    P: Array
    c: Array
    A: Array
    b: Array

    def take(self, index: Any) -> _Programs:
        return _Programs(*(field[index] for field in self))

    def conditions(self, z: Array, dims: Any) -> tuple[Array, Array, Array]:
        """The residual of optimality at z = (x, dual − slack), its Jacobian, and the dual."""
        x, v = np.split(z, [self.c.shape[1]], axis=1)
        dual, slope = project_on_dual(v, dims)
        transposed = self.A.swapaxes(1, 2)
        stationarity = _times(self.P, x) + _times(transposed, dual) + self.c
        feasibility = _times(self.A, x) + dual - v - self.b
        jacobian = np.block([[self.P, transposed @ slope], [self.A, slope - np.eye(v.shape[1])]])
        return np.hstack([stationarity, feasibility]), jacobian, dual

    def polished(self, z: Array, dims: Any) -> tuple[Array, Array]:
        """The best of z and its Newton iterates, and the relative size of its residual."""
        size = 1 + np.abs(z).max(1)
        best, least, active = z.copy(), np.full(len(z), np.inf), np.arange(len(z))
        for _ in range(_NEWTON_STEPS):
            residual, jacobian, _ = self.take(active).conditions(z, dims)
            error = np.abs(residual).max(1) / size[active]
            better = error < least[active]
            best[active[better]], least[active[better]] = z[better], error[better]
            going = (error > _CONVERGED) & (error < 1)
            if not going.any():
                break
            z, active = z[going] - _least_squares(jacobian[going], residual[going]), active[going]
        return best, least


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix @ vector[..., None])[..., 0]  # type: ignore[no-any-return]


def _least_squares(matrix: Array, vector: Array) -> Array:
    # The matrix is singular wherever W is not unique, as it is for every feasible target.
    left, right = torch.from_numpy(matrix), torch.from_numpy(vector)[..., None]
    return torch.linalg.lstsq(left, right, rcond=1e-13, driver="gelsd").solution[..., 0].numpy()  # type: ignore[no-any-return]


class _Pattern:
    """Where the values that cvxpylayers hands over sit in a matrix."""

    def __init__(self, index: Any) -> None:
        self.rows, starts, self.shape = index
        self.columns = np.repeat(np.arange(self.shape[1]), np.diff(starts))

    def dense(self, values: Array) -> Array:
        matrix = np.zeros((len(values), *self.shape))
        matrix[:, self.rows, self.columns] = values
        return matrix


class _Sparse:
    """One SciPy matrix, refilled for each problem, since making one takes as long as a solve."""

    def __init__(self, matrices: Array) -> None:
        self.matrix = scipy.sparse.csc_matrix(matrices.any(0), dtype=float)
        pattern = _Pattern((self.matrix.indices, self.matrix.indptr, self.matrix.shape))
        self.values = matrices[:, pattern.rows, pattern.columns]

    def __getitem__(self, index: int) -> Any:
        self.matrix.data[:] = self.values[index]
        return self.matrix


class PolishedClarabel(SolverInterface):
    """A problem that fails gives NaN and a zero gradient, and leaves the others alone."""

    canon_solver = "CLARABEL"
    supports_quad_obj = True

    def setup(self, ctx: Any) -> None:
        self.dims = ctx.cone_dims
        if self.dims.p3d or self.dims.pnd:
            raise ValueError(
                "The objective needs a power cone, which has no gradient here. Leave approx=True "
                "on cp.power, cp.pnorm and cp.geo_mean."
            )
        self.constraints = _Pattern(ctx.reduced_A.problem_data_index)
        quadratic = ctx.reduced_P.problem_data_index
        self.quadratic = None if quadratic is None else _Pattern(quadratic)

    def solve_numpy_batch(
        self, P: Array | None, q: Array, A: Array, dims: Any, solver_args: Any, needs_grad: bool
    ) -> tuple[Array, Array, Any]:
        parts = [self._solve(self._programs(P, q, A, chunk)[0]) for chunk in _chunks(len(q))]
        z, ok = (np.concatenate(column) for column in zip(*parts, strict=True))
        x, v = np.split(z, [q.shape[1] - 1], axis=1)
        return np.where(ok[:, None], x, np.nan), np.zeros_like(v), (P, q, A, z, ok)

    def solve_torch_batch(
        self, P: Tensor | None, q: Tensor, A: Tensor, *options: Any
    ) -> tuple[Tensor, Tensor, Any]:
        arrays: Any = (x if x is None else x.detach().numpy() for x in (P, q, A))
        x, dual, saved = self.solve_numpy_batch(*arrays, *options)
        return torch.from_numpy(x), torch.from_numpy(dual), saved

    def derivative_torch_batch(self, dprimal: Tensor, ddual: Tensor, saved_state: Any) -> Any:
        P, q, A, z, ok = saved_state
        seed, n = dprimal.numpy(), q.shape[1] - 1
        dP, dq, dA = None if P is None else np.zeros_like(P), np.zeros_like(q), np.zeros_like(A)
        solved = np.flatnonzero(ok)
        for chunk in (solved[part] for part in _chunks(len(solved))):
            programs, scale = self._programs(P, q, A, chunk)
            _, jacobian, dual = programs.conditions(z[chunk], self.dims)
            # LAPACK refuses NaN, which has to pass through to its own scenario alone.
            size = np.abs(seed[chunk]).max(1, keepdims=True)
            with np.errstate(invalid="ignore"):
                unit = np.nan_to_num(np.hstack([seed[chunk] / size, np.zeros_like(dual)]))
                adjoint = size * _least_squares(jacobian.swapaxes(1, 2), unit)
            first, second = np.split(adjoint, [n], axis=1)
            x, rows, columns = z[chunk, :n], self.constraints.rows, self.constraints.columns
            dq[chunk, :n] = -first / scale
            # The last column of the constraints is b, which multiplies a constant 1.
            x1, first0 = (
                np.pad(a, ((0, 0), (0, 1)), constant_values=k) for a, k in ((x, 1), (first, 0))
            )
            dA[chunk] = dual[:, rows] * first0[:, columns] + second[:, rows] * x1[:, columns]
            if dP is not None and self.quadratic is not None:
                dP[chunk] = -first[:, self.quadratic.rows] * x[:, self.quadratic.columns] / scale
        return tuple(g if g is None else torch.from_numpy(g) for g in (dP, dq, dA))

    def _programs(self, P: Array | None, q: Array, A: Array, chunk: Any) -> tuple[_Programs, Array]:
        """With each objective divided by its size, so that tolerances mean the same in any unit."""
        c, affine = q[chunk, :-1], self.constraints.dense(A[chunk])
        if P is None or self.quadratic is None:
            square = np.zeros((*c.shape, c.shape[1]))
        else:
            square = self.quadratic.dense(P[chunk])
        scale = np.maximum(np.abs(c).max(1), np.abs(square).max((1, 2)))[:, None]
        scale[scale == 0] = 1
        programs = _Programs(
            square / scale[..., None], c / scale, -affine[..., :-1], affine[..., -1]
        )
        return programs, scale

    def _solve(self, programs: _Programs) -> tuple[Array, Array]:
        z, ok, again = self._attempt(programs, _settings(1e-10, 0.99))
        # Next to a change of the active set, Newton needs the closer start that short steps give.
        # Clarabel can also stall short of a tight tolerance, having passed a looser one.
        for tolerance, step in ((1e-13, 0.5), (1e-9, 0.99), (1e-8, 0.99), (1e-7, 0.99)):
            if len(index := np.flatnonzero(again)):
                found, solved, _ = self._attempt(programs.take(index), _settings(tolerance, step))
                z[index[solved]], ok[index[solved]] = found[solved], True
                again &= ~ok
        return z, ok

    def _attempt(self, programs: _Programs, settings: Any) -> tuple[Array, Array, Array]:
        """The solutions, which of them can be used, and which another attempt might improve."""
        cones = dims_to_solver_cones(self.dims)
        P, A = _Sparse(np.triu(programs.P)), _Sparse(programs.A)
        z, statuses = np.zeros((len(programs.c), sum(programs.A.shape[1:]))), []
        for i, (c, b) in enumerate(zip(programs.c, programs.b, strict=True)):
            answer = clarabel.DefaultSolver(P[i], c, A[i], b, cones, settings).solve()
            z[i] = np.concatenate([answer.x, np.subtract(answer.z, answer.s)])
            statuses.append(str(answer.status))
        ok = np.array([status.endswith("Solved") for status in statuses])
        again = np.array([not status.endswith("Infeasible") for status in statuses])
        if len(finite := np.flatnonzero(again & (np.abs(z).max(1) < 1e100))):
            polished, error = programs.take(finite).polished(z[finite], self.dims)
            done = finite[error < _ACCEPTABLE]
            z[done], ok[done], again[done] = polished[error < _ACCEPTABLE], True, False
        return z, ok, again


def _settings(tolerance: float, step: float) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.chordal_decomposition_enable = settings.presolve_enable = False
    settings.max_threads, settings.max_step_fraction = 1, step
    for name in ("tol_gap_abs", "tol_gap_rel", "tol_feas"):
        setattr(settings, name, tolerance)
        setattr(settings, f"reduced_{name}", 1e-7)  # for "almost solved"
    return settings


def _chunks(count: int) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, count, _CHUNK)]
