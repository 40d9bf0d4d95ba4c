"""The inverter under test, put on each test's own grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from diffinv.analysis.acceptance.measures import Hold, levels, limits_kept, tails
from diffinv.analysis.acceptance.result import AcceptanceTest, Check
from diffinv.controllers.base import Controller
from diffinv.model.circuit import MODES, PHASES, power
from diffinv.model.grid import Grid
from diffinv.model.phasor import Phasor, safe_sqrt
from diffinv.model.plant import Plant
from diffinv.model.setpoints import Step
from diffinv.simulation.requirements import Requirements
from diffinv.simulation.simulate import simulate
from diffinv.simulation.trajectory import Trajectory

FIRST_EVENT = 2.0  # seconds, in which a loop that does not start quite at rest can settle
HOLD = 5.0
_PROBE = 0.05  # Hz: small enough that no droop in use reaches a limit


@dataclass(frozen=True, eq=False)
class Bench:
    X_OVER_R: ClassVar[float] = 6.0

    inverter: Plant  # the filter alone, with tensors for its fields
    controller: Controller
    mode: str
    max_power_pu: float
    stated_droop: float | None
    requirements: Requirements
    options: dict[str, Any]

    @property
    def rating(self) -> Tensor:
        return self.inverter.rated_power

    def run(
        self, scr: float, share: float, grid: Grid, holds: Sequence[Hold], spacing: float = 1e-3
    ) -> Record:
        """From rest at that share of the full power, with no reactive power at the terminal."""
        inverter = self.inverter.on_grid(scr, self.X_OVER_R)
        setpoint = self._setpoint(inverter, share * self.max_power_pu * self.rating)
        # With every kind of event in every test, if only at size zero, one kernel serves them all.
        grid += Grid.sag(1.0, 0.0, kind="E") + Grid.frequency_ramp(0.0, 0.0)
        run = simulate(
            inverter,
            self.controller,
            Step(self.mode, setpoint, setpoint),
            t_end=holds[-1][1],
            save_every=max(1, int(spacing / self.options.get("dt", 1e-4) + 1e-6)),
            grid=grid + Grid.impedance_change(at=0.0),
            **self.options,
        )
        conditions = f"SCR {scr:g}, X/R {self.X_OVER_R:g}, P = {share * self.max_power_pu:g} pu"
        return Record(self, run, holds, conditions)

    def _setpoint(self, inverter: Plant, p: Tensor) -> tuple[Tensor, Tensor]:
        """The bridge's outputs when the terminal delivers p at unity power factor."""
        line = Phasor(inverter.R_grid, inverter.omega * inverter.L_grid) * (p / PHASES)
        half = line.d + inverter.E**2 / 2
        size = torch.sqrt(half + safe_sqrt(half * half - line.abs2()))
        source = Phasor(size, 0 * size) - line / size
        outgoing = source.conj() * (p / (PHASES * size * inverter.E))
        # The outgoing current is affine in the bridge's.
        idle, unit = (inverter.at_rest(Phasor(0 * p + i, 0 * p))[-1] for i in (0, 1))
        current = (outgoing - idle) / (unit - idle)
        voltage = inverter.branch().voltage(current)
        outputs = dict(zip("pq", power(voltage, current), strict=True), v2=voltage.abs2())
        first, second = MODES[self.mode]
        return outputs[first], outputs[second]

    @cached_property
    def frequency_droop(self) -> Tensor:
        """In percent: as stated, or else from a small change of frequency; infinite if none."""
        if self.stated_droop is not None:
            return self.rating.new_tensor(self.stated_droop)
        holds = [(FIRST_EVENT, FIRST_EVENT + 2 * HOLD)]
        record = self.run(10, 0.5, Grid.frequency_ramp(-_PROBE, FIRST_EVENT, 1.0), holds, 0.01)
        gained = levels(record.t, record.traces["P"], holds)[..., 0] - record.initial_power
        return torch.where(
            gained <= 1e-4, math.inf, 100 * _PROBE / self.inverter.frequency / gained
        )


@dataclass(frozen=True, eq=False)
class Record:
    bench: Bench
    run: Trajectory
    holds: Sequence[Hold]
    conditions: str

    @property
    def t(self) -> Tensor:
        return self.run.t

    @cached_property
    def traces(self) -> dict[str, Tensor]:
        run, rating = self.run, self.bench.rating[..., None]
        return {
            "P": run.terminal.p / rating,
            "Q": run.terminal.q / rating,
            "V": run.terminal.magnitude / self.bench.inverter.E[..., None],
            "I": run.current.norm(dim=-1) / run.i_max[..., None],
        }

    @property
    def initial_power(self) -> Tensor:
        return levels(self.t, self.traces["P"], [(0.0, FIRST_EVENT)])[..., 0]

    def judged(
        self,
        name: str,
        checks: list[Check],
        events: dict[float, str],
        detail: tuple[float, float] | None = None,
    ) -> AcceptanceTest:
        run = self.run
        lasting = torch.cat(tails(self.t, self.traces["I"], self.holds), -1).amax(-1)
        kept = limits_kept(self.bench.requirements, run.peak_current, lasting, run.pole_slips)
        return AcceptanceTest(
            name, self.conditions, (*checks, *kept), self.t, self.traces, events, detail
        )
