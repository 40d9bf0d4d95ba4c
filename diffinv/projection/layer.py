"""The SDP, written in CVXPY and compiled to a cvxpylayers layer. Importing this loads CVXPY."""

# CVXPY and cvxpylayers declare few of their names to type checkers.
# mypy: disable-error-code="attr-defined, call-arg, union-attr"

from __future__ import annotations

import contextlib
import copy
import functools
import importlib.util
import logging
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import torch
from cvxpy.reductions.solvers.conic_solvers.moreau_conif import MOREAU
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from diffinv.projection.solver import PolishedClarabel

logger = logging.getLogger("diffinv")
_PACKAGES = {"MOREAU": "moreau", "CUCLARABEL": "juliacall"}
_TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
_RESERVED = ("inverter", "target", "weights")
_lock = threading.RLock()  # neither CVXPY's compiler nor a layer is thread-safe


class Layer:
    """Minimises `cost` + ρ·tr W over y = terms·(W₁₁ + W₂₂, W₁₃, W₂₃, 1), with terms (2, 4)."""

    def __init__(
        self, y: Any, cost: Any, constraints: Sequence[Any], solver: str, trace: bool
    ) -> None:
        self.solver, self.trace = solver, trace
        self.parameters = cp.Problem(cp.Minimize(cost), list(constraints)).parameters()
        terms, rho = cp.Parameter((2, 4)), cp.Parameter(nonneg=True)
        if solver == "CLARABEL":
            unknown = W = cp.Variable((3, 3), symmetric=True)
            s, x, cone = W[0, 0] + W[1, 1], W[:2, 2], [W >> 0, W[2, 2] == 1]
        else:
            # cvxpylayers passes no semidefinite cone to these solvers. Only x and s enter the
            # problem, so |x|² ≤ s says the same.
            unknown = cp.Variable(3)
            s, x = unknown[2], unknown[:2]
            cone = [cp.SOC(1 + s, cp.hstack([2 * x, 1 - s]))]
        outputs = terms[:, 0] * s + terms[:, 1:3] @ x + terms[:, 3]
        problem = cp.Problem(
            cp.Minimize(cost + rho * s if trace else cost),
            [*cone, s <= 1, y == outputs, *constraints],
        )
        inputs = [terms, *self.parameters, *([rho] if trace else [])]
        with _lock, _all_cones_as_constraints():
            self.layer = CvxpyLayer(problem, inputs, [unknown], **_back_end(solver))

    def __call__(self, terms: Tensor, rho: Tensor, values: Sequence[Tensor]) -> Tensor:
        """W, NaN where the solver failed. Each tensor is float64, with one batch dimension."""
        if not len(terms):
            return terms[:, :1, :3].expand(0, 3, 3) + sum(value.sum() for value in values)
        with _lock, torch.cuda.device_of(terms):  # the solvers take the current GPU
            (found,) = self.layer(terms, *values, *([rho] if self.trace else []))
            if self.solver == "CLARABEL":
                return found  # type: ignore[no-any-return]
            solved = self._solved(found)
        lifted = torch.nn.functional.pad(found[:, :2], (0, 1), value=1.0)
        spare = (found[:, 2] - found[:, :2].square().sum(1))[:, None, None]
        W = lifted[:, :, None] * lifted[:, None] + spare * found.new_tensor([0.5, 0.5, 0]).diag()
        return torch.where(solved[:, None, None], W, torch.nan)

    def _solved(self, found: Tensor) -> Tensor:
        within = (found[:, :2].square().sum(1) <= found[:, 2] + 1e-6) & (found[:, 2] <= 1 + 1e-6)
        if self.solver != "MOREAU":
            return within
        statuses = self.layer.ctx.solver_ctx.get_torch_solver(found.device.type).info.status
        return within & within.new_tensor([s.name.endswith("Solved") for s in statuses])


@contextlib.contextmanager
def _all_cones_as_constraints() -> Iterator[None]:
    """CVXPY sets some cones aside for Moreau, and cvxpylayers 1.2 then drops them unannounced."""
    kinds: frozenset[str] = getattr(MOREAU, "DIR_CONE_KINDS", frozenset())
    MOREAU.DIR_CONE_KINDS = frozenset()
    try:
        yield
    finally:
        MOREAU.DIR_CONE_KINDS = kinds


def device_for(solver: str, device: torch.device) -> torch.device:
    """Where a solver runs, for tensors on `device`."""
    if solver == "CUCLARABEL" or device.type == "cpu":
        return device
    on_gpu = solver == "MOREAU" and device.type == "cuda" and _moreau_has_cuda()
    return device if on_gpu else torch.device("cpu")


@functools.cache
def _moreau_has_cuda() -> bool:
    if importlib.import_module("moreau").device_available("cuda"):
        return True
    major = (torch.version.cuda or "13").partition(".")[0]
    logger.warning(
        "Moreau has no GPU back end here, so the SDP is solved on the CPU. For the GPU, on Python "
        "3.12 or later: pip install 'moreau[cuda%s]'",
        major,
    )
    return False


def _back_end(solver: str) -> dict[str, Any]:
    if solver == "CLARABEL":
        return {"solver": PolishedClarabel()}
    if importlib.util.find_spec(_PACKAGES[solver]) is None:
        raise ValueError(
            f"solver={solver!r} needs the package {_PACKAGES[solver]}, which is not installed. "
            "Install it as cvxpylayers describes, or use the default solver."
        )
    return {"solver": solver, "solver_args": {"ipm_settings": _TIGHT} if solver == "MOREAU" else {}}


@functools.cache
def tracking(solver: str, trace: bool) -> Layer:
    """The layer whose y is the weighted miss of the target."""
    miss = cp.Variable(2)
    # The norm has the same minimiser as its square, and a sharp one where the target is feasible.
    cost = cp.sum_squares(miss) / 2 if trace else cp.norm(miss)
    return Layer(miss, cost, [], solver, trace)


def custom(objective: Any, constraints: Sequence[Any], solver: str, trace: bool) -> Layer:
    """The layer for a user's objective, after checking it."""
    if not isinstance(objective, cp.Minimize | cp.Maximize):
        raise ValueError(
            f"objective must be cp.Minimize(...) or cp.Maximize(...); got {objective!r:.60}."
        )
    if not all(isinstance(constraint, cp.Constraint) for constraint in constraints):
        raise ValueError(f"constraints must be CVXPY constraints; got {constraints!r:.60}.")
    # A copy has new ids. Those from a pickle were drawn in another process, and may clash.
    objective, constraints = copy.deepcopy((objective, list(constraints)))
    problem = cp.Problem(objective, constraints)
    shapes = [variable.shape for variable in problem.variables()]
    if shapes != [(2,)]:
        raise ValueError(
            "objective and constraints must use one cp.Variable(2), the mode's two outputs per "
            f"unit; got variables of shapes {shapes}."
        )
    if not problem.is_dcp(dpp=True) or problem.is_mixed_integer():
        raise ValueError(
            "objective and constraints must be convex and follow CVXPY's DPP rules. Declare the "
            "sign of a parameter that scales a curved term, and multiply no two parameters."
        )
    names = [parameter.name() for parameter in problem.parameters()]
    for parameter in problem.parameters():
        name = parameter.name()
        if name == f"param{name[5:]}" and name[5:].isdigit():
            raise ValueError('Each cp.Parameter needs a name, as in cp.Parameter(2, name="price").')
        if name in _RESERVED or names.count(name) > 1:
            raise ValueError(
                f"Parameters need distinct names other than {', '.join(_RESERVED)}; got {name!r}."
            )
    cost = objective.expr if isinstance(objective, cp.Minimize) else -objective.expr
    return Layer(problem.variables()[0], cost, constraints, solver, trace)
