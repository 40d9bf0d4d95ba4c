"""What a simulation returns."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from diffinv.model.phasor import safe_sqrt
from diffinv.repeats.deferred import Deferrable, deferrable
from diffinv.simulation.cost import UNNAMED
from diffinv.simulation.loop import GRID_CURRENT, TERMINAL_VOLTAGE
from diffinv.simulation.measures import GRID_TABLES, Brief, measure
from diffinv.simulation.problem import Problem
from diffinv.simulation.scores import Outcome, Status
from diffinv.simulation.state import State
from diffinv.simulation.terminal import Terminal, phase_values
from diffinv.simulation.verdict import Measures, Verdict, judge

_T = TypeVar("_T")


class _Details(NamedTuple):
    """What the seldom-read results are made from. Tensors have the batch's shape in front."""

    samples: Tensor
    sampled: tuple[str, ...]
    final: Tensor
    states: list[str]
    costs: tuple[str, ...]
    E: Tensor
    frequency: Tensor
    t_end: float
    brief: Brief
    gradients: bool


def _read_once(method: Callable[[Trajectory], _T]) -> functools.cached_property[_T]:
    """A result has a gradient if its run did, whatever mode it is first read in."""

    @functools.wraps(method)
    def as_in_the_run(run: Trajectory) -> _T:
        with torch.inference_mode(False), torch.set_grad_enabled(run._more.gradients):
            return method(run)

    return functools.cached_property(as_in_the_run)


@deferrable
@dataclass(frozen=True, eq=False)
class Trajectory(Deferrable):
    """A simulated batch, in SI units unless stated. `...` is the batch shape.

    A sample at the instant of a jump shows the value just before it. Where `ok` is False,
    samples are NaN from the failure on, the currents, errors and times are infinite, and every
    gradient is zero. Samples, `peak_current`, `final_current`, `tracking_error`, `cost` and
    `state` have gradients. Under `Firmware`, `p` and `q` go by the command that is held, without
    the ripple of the hold.

    Attributes:
        t: (T,), from the start to t_end.
        current: (..., T, 2), as (d, q), RMS.
        voltage: (..., T, 2), the inverter's, as (d, q), RMS line to neutral.
        p: (..., T), in W.
        q: (..., T), in var.
        v2: (..., T), in V².
        peak_current: The largest |I|/i_max over every step, saved or not.
        final_current: |I|/i_max at t_end.
        tracking_error: ∫ Σ ((y − setpoint)/base)² dt over the mode's two outputs, in seconds.
        time_above_limit: Seconds spent above 1.001 i_max.
        settling_time: Seconds from the last change of setpoint until the outputs stay within
            0.02 per unit of it; infinite if they end outside.
        pole_slips: Whole turns that the controller's angle gained or lost against the grid's.
        voltage_limited: Whether a safety filter's ceiling on |V| ever left no safe voltage, or
            a command ever reached that of `Firmware`.
        ok: False where a scenario failed.
        status: Why, as `Status` codes.
        setpoint: (..., 2), the one in force at the end, after any projection.
        i_max: The limit, in amperes.
        mode: Which outputs were tracked.
        engine: The engine that ran.
    """

    t: Tensor
    current: Tensor
    voltage: Tensor
    p: Tensor
    q: Tensor
    v2: Tensor
    peak_current: Tensor
    final_current: Tensor
    tracking_error: Tensor
    time_above_limit: Tensor
    settling_time: Tensor
    pole_slips: Tensor
    voltage_limited: Tensor
    ok: Tensor
    status: Tensor
    setpoint: Tensor
    i_max: Tensor
    mode: str
    engine: str
    _details: _Details | None = None

    @property
    def _more(self) -> _Details:
        if self._details is None:
            raise AttributeError("This trajectory was stored without it; simulate it again.")
        return self._details

    def _sampled(self, names: tuple[str, str]) -> Tensor | None:
        more = self._more
        if names[0] not in more.sampled:
            return None
        first = more.sampled.index(names[0])
        return more.samples[..., first : first + 2]

    @_read_once
    def terminal_voltage(self) -> Tensor:
        """(..., T, 2), as (d, q): where the filter meets the grid, or else the source's."""
        if (sampled := self._sampled(TERMINAL_VOLTAGE)) is not None:
            return sampled
        E = self._more.E
        source = torch.stack([E, torch.zeros_like(E)], -1)[..., None, :]
        return torch.where(self.current.isnan(), math.nan, source)

    @_read_once
    def terminal(self) -> Terminal:
        """Power, active and reactive current at the terminal, with their sequences."""
        outgoing = self._sampled(GRID_CURRENT)
        current = self.current if outgoing is None else outgoing
        return Terminal(self.terminal_voltage, current, self.t, 2 * math.pi * self._more.frequency)

    @property
    def phase_currents(self) -> Tensor:
        """(..., T, 3), the inverter's, instantaneous, in amperes. Their limit is √2·i_max."""
        return phase_values(self.current, self.t, 2 * math.pi * self._more.frequency)

    @_read_once
    def state(self) -> State:
        """Every state at t_end, NaN where `ok` is False. `simulate(start=...)` continues it."""
        more = self._more
        columns = torch.where(self.ok[..., None], more.final, math.nan).unbind(-1)
        return State(dict(zip(more.states, columns, strict=False)), more.t_end)

    @_read_once
    def states(self) -> dict[str, Tensor]:
        """Samples of every state by name, each (..., T). They need `save_states=True`."""
        more = self._more
        columns = dict(zip(more.sampled, more.samples.unbind(-1), strict=True))
        if more.states[0] not in columns:
            raise AttributeError(
                "states needs simulate(..., save_states=True). The last ones are in state."
            )
        return {name: columns[name] for name in more.states}

    @_read_once
    def cost(self) -> Tensor | dict[str, Tensor] | None:
        """The integral of `simulate`'s `cost`, in the form that it returned; infinite if failed."""
        more = self._more
        columns = torch.where(self.ok[..., None], more.final, math.inf).unbind(-1)
        costs = dict(zip(more.costs, columns[len(more.states) :], strict=False))
        return costs.get(UNNAMED, costs or None)

    @_read_once
    def measures(self) -> Measures:
        """The figures that the verdict rests on, such as `overload_time` and `reactive_current`."""
        return measure(self, self._more.brief)

    @_read_once
    def verdict(self) -> Verdict:
        """Which of `simulate`'s requirements each scenario met."""
        return judge(self._more.brief.requirements, self.measures)

    def __repr__(self) -> str:
        return (
            f"Trajectory(batch={tuple(self.ok.shape)}, samples={len(self.t)}, mode={self.mode!r}, "
            f"dtype={self.t.dtype}, engine={self.engine!r})"
        )


def assemble(problem: Problem, outcome: Outcome, engine: str, at_rest: bool = True) -> Trajectory:
    batch, tensors, status = problem.batch, problem.tensors, outcome.status
    if "segment.exists" in tensors:
        missing = (status == Status.DIVERGED) & (tensors["segment.exists"] == 0).any(0)
        status = torch.where(missing, Status.NO_STEADY_STATE.value, status)
    ok = status == Status.OK.value
    i_max = tensors["inverter.i_max"].expand(batch.size)

    def shaped(x: Tensor) -> Tensor:
        return x if len(batch.shape) == 1 else x.reshape(batch.shape + x.shape[1:])

    def unless_failed(x: Tensor, otherwise: float) -> Tensor:
        return torch.where(ok if x.dim() == 1 else ok[:, None], x, otherwise)

    def metric(x: Tensor) -> Tensor:
        return shaped(unless_failed(x, math.inf))

    # Failed scenarios are replaced before any arithmetic, or 0·NaN would reach shared inputs.
    last = unless_failed(outcome.final[:, :2], 0.0)
    peak = unless_failed(outcome.peak_load, 0.0)
    setpoint = [tensors[f"segment.{name}"][-1].expand(batch.size) for name in ("first", "second")]
    loop, turns = problem.loop, outcome.turns if at_rest else outcome.turns - _head_start(problem)
    grid = {name: tensors[key] for name, key in GRID_TABLES.items() if key in tensors}
    details = _Details(
        shaped(outcome.extras),
        loop.extras,
        shaped(outcome.final),
        loop.names,
        loop.costs,
        shaped(loop.plant.E.expand(batch.size)),
        shaped(loop.plant.frequency.expand(batch.size)),
        problem.settings.t_end,
        Brief(problem.requirements, loop.gauges, grid, loop.plant.rating, outcome.unsettled_until),
        torch.is_grad_enabled(),
    )
    return Trajectory(
        problem.settings.times(batch),
        current=shaped(outcome.current),
        voltage=shaped(outcome.voltage),
        p=shaped(outcome.p),
        q=shaped(outcome.q),
        v2=shaped(outcome.v2),
        peak_current=metric(safe_sqrt(peak) if peak.requires_grad else peak.sqrt()),
        final_current=metric(torch.linalg.vector_norm(last, dim=-1) / i_max),
        tracking_error=metric(outcome.tracking),
        time_above_limit=metric(
            outcome.time_above.add(outcome.above, alpha=problem.settings.t_end)
        ),
        settling_time=metric((outcome.unsettled_until - problem.last_command).relu()),
        pole_slips=shaped(turns.abs().long()),
        voltage_limited=shaped(outcome.ever_starved > 0),
        ok=shaped(ok),
        status=shaped(status),
        setpoint=shaped(torch.stack(setpoint, -1)),
        i_max=shaped(i_max),
        mode=problem.loop.mode,
        engine=engine,
        _details=details,
    )


@torch.no_grad()
def _head_start(problem: Problem) -> Tensor:
    """The tally starts at an angle of zero, and counts a turn if the first is beyond −90°."""
    state = list(problem.group("state").values())
    first = problem.equations().at(state, problem.segment(0), torch.zeros_like(state[0])).reading()
    return ((first.across < 0) & (first.along < 0)).to(state[0].dtype)
