"""Find what a user's controller does besides computing its results, by trying it.

It may draw random numbers, or keep a memory on `self`. This library's own classes do neither.
"""

from __future__ import annotations

import collections
import copy
import sys
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from diffinv.kernels.trace import leaving_generators, random_draws
from diffinv.simulation.fingerprint import fingerprint
from diffinv.simulation.loop import Loop
from diffinv.simulation.problem import Problem
from diffinv.values import is_plain

_FEW = 5  # scenarios
_NODE_BYTES = 2000  # autograd's own, for each tensor that it saves
_OLD_AGE = 10**9  # of a counter
_BOOKKEEPING = {*vars(nn.Module()), "_units", "_rules", "_from_numbers", "_weights"}
_BOOKKEEPING -= {"_parameters", "_buffers", "_modules", "training"}
_without_memory: set[Hashable] = set()


class Habits(NamedTuple):
    random: bool = False
    noisy: bool = False  # its rates are random, and not just its updates
    graph_bytes: int = 0  # what autograd keeps of one evaluation


def is_ours(loop: Loop) -> bool:
    return fingerprint(loop.controller, loop.cost, loop.inverter, loop.plant) is not None


def habits_of(problem: Problem) -> Habits:
    if is_ours(problem.loop) or not _has_values(problem):
        return Habits()
    problem = _detached(problem)
    given = set(map(id, problem.tensors.values()))
    sizes: list[int] = []

    def counted(x: Tensor) -> Tensor:
        shared = id(x if x._base is None else x._base) in given
        sizes.append(_NODE_BYTES + (0 if shared else x.numel() * x.element_size()))
        return x.detach()  # a controller that takes a derivative itself needs what was saved

    def is_random(updating: bool) -> bool:
        with torch.no_grad(), random_draws() as draws:
            first, second = (_results(problem, problem.equations(), 0, updating) for _ in range(2))
        return bool(draws) or not _same(first, second)

    if torch.is_grad_enabled():
        traced = problem.with_tensors({k: x.requires_grad_() for k, x in problem.tensors.items()})
        with torch.autograd.graph.saved_tensors_hooks(counted, lambda x: x):
            _results(traced, traced.equations(), 0, False)
    noisy = is_random(False)
    return Habits(noisy or bool(problem.ticks and is_random(True)), noisy, sum(sizes))


def refuse_memory(problem: Problem) -> None:
    """A solver calls a controller out of order, and again for the gradient."""
    loop = problem.loop
    roots = [root for root in (loop.controller, loop.cost) if root is not None]
    key = tuple(
        (
            type(module),
            *((k, _outline(v)) for k, v in vars(module).items() if k not in _BOOKKEEPING),
        )
        for root in roots
        for module in root.modules()
    )
    if key in _without_memory or not _has_values(problem):
        return
    names = []
    if not is_ours(loop):
        few = torch.arange(min(_FEW, problem.batch.size), device=problem.batch.device)
        with leaving_generators(problem.batch.device):
            try:
                names = _memories(_detached(problem.subset(few)))
            except Exception:  # a tensor from outside the controller may have the batch's size
                names = _memories(_detached(problem))
    if names:
        raise ValueError(
            f"{type(loop.controller).__name__} keeps a memory in {', '.join(names)}. That has no "
            "meaning to a solver, which calls a controller out of order and more than once. Make "
            "it part of the state: return it from start, and change it in rates or, with a "
            "period, in update."
        )
    _without_memory.add(key)


def _outline(value: Any) -> Any:
    return value if isinstance(value, bool | str) else getattr(value, "__code__", type(value))


def _memories(problem: Problem) -> list[str]:
    """The attributes that calls change, if that changes the results of later calls."""
    loop = problem.equations()
    roots = {"self": loop.controller, "cost": loop.cost}
    holders = [x for name, root in roots.items() for x in _holders(root, name, set())]

    def results(trial: int) -> Tensor:
        return torch.cat([_results(problem, loop, trial, x) for x in {False, bool(problem.ticks)}])

    def restore() -> None:
        for holder in holders:
            holder.restore()

    try:
        with torch.no_grad():
            fresh = results(0)
            restore()
            repeatable = _same(fresh, results(0))
            loop.started(problem.segment(0))
            for trial in (1, 2, 3):
                results(trial)
            changed = {name: x for holder in holders for name, x in holder.changes()}
            if not repeatable:
                return [name for name, x in changed.items() if isinstance(x, Tensor)]
            for holder in holders:
                holder.age()
            return list(changed) if changed and not _same(fresh, results(0)) else []
    except AttributeError as error:
        restore()
        loop.started(problem.segment(0))
        made = [name for holder in holders for name, _ in holder.changes()]
        if missing := [name for name in made if f"'{name.rpartition('.')[2]}'" in str(error)]:
            return missing
        raise
    finally:
        restore()


class _Holder:
    """Something that can change in place, with a copy of what it held."""

    def __init__(self, path: str, live: Any, named: bool = False) -> None:
        self.path, self.live, self.named = path, live, named
        self.held: Any = live.detach().clone() if isinstance(live, Tensor) else copy.copy(live)

    def changes(self) -> list[tuple[str, Any]]:
        live, held = self.live, self.held
        if isinstance(live, Tensor):
            same = _same(live, held)
        elif isinstance(live, np.ndarray):
            same = live.tobytes() == held.tobytes()
        elif isinstance(live, dict):
            keys = [key for key, x in live.items() if key not in held or held[key] is not x]
            if self.named:
                return [(f"{self.path}.{key}", live[key]) for key in keys]
            same = not keys and len(live) == len(held)
        else:
            same = list(map(id, live)) == list(map(id, held))
        return [] if same else [(self.path, live)]

    def age(self) -> None:
        """A counter may matter only later."""
        for key, x in self.live.items() if self.named else ():
            if type(x) is int and x != self.held.get(key):
                self.live[key] = x + _OLD_AGE

    def restore(self) -> None:
        live = self.live
        if not self.changes():
            return
        if isinstance(live, Tensor):
            live.detach().resize_as_(self.held).copy_(self.held)
        elif isinstance(live, np.ndarray):
            live[...] = self.held
        else:
            live.clear()
            (live.update if isinstance(live, dict) else live.extend)(self.held)


def _holders(value: Any, path: str, seen: set[int]) -> Iterator[_Holder]:
    if id(value) in seen:
        return
    seen.add(id(value))
    if isinstance(value, Tensor | np.ndarray | dict | list | collections.deque):
        yield _Holder(path, value)
    if isinstance(value, dict | list | tuple):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _holders(part, path, seen)
    elif not isinstance(value, Tensor | type) and _has_own_attributes(value):
        stores = ("_parameters", "_buffers", "_modules") * isinstance(value, nn.Module)
        for store in (vars(value), *(vars(value)[name] for name in stores)):
            yield _Holder(path, store, named=True)
            for name, part in store.items():
                if name not in stores and name not in _BOOKKEEPING:
                    yield from _holders(part, f"{path}.{name}", seen)


def _has_own_attributes(value: Any) -> bool:
    """A logger's or a generator's insides are no business of the controller's."""
    package = type(value).__module__.partition(".")[0]
    return hasattr(value, "__dict__") and package not in sys.stdlib_module_names - {"types"}


def _results(problem: Problem, loop: Loop, trial: int, updating: bool) -> Tensor:
    """The rates or the update, in a state near the first that differs from trial to trial."""
    start = torch.stack(list(problem.group("state").values()))
    stir = start.new_tensor(np.random.default_rng(trial).normal(size=(len(start), 1)))
    state = (start + 0.2 * stir * (1 + start.abs())).unbind()
    segment = problem.segment(len(problem.whole) - 2)
    instant = loop.at(state, segment, torch.full_like(state[0], trial * problem.settings.dt))
    return torch.stack(instant.updated() if updating else instant.rates())


def _has_values(problem: Problem) -> bool:
    return problem.batch.size > 0 and all(map(is_plain, problem.tensors.values()))


def _detached(problem: Problem) -> Problem:
    return problem.with_tensors({k: x.detach().clone() for k, x in problem.tensors.items()})


def _same(a: Tensor, b: Tensor) -> bool:
    return a.shape == b.shape and bool(((a == b) | (a.isnan() & b.isnan())).all())
