"""From the tables at the end of a run to its metrics and verdict."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from diffinv.kernels.passes.plan import Outcome
from diffinv.model.circuit import PHASES
from diffinv.model.phasor import Phasor, safe_divide, safe_sqrt
from diffinv.network.assembly import Assembly
from diffinv.network.events import Fault, LoadStep, Trip
from diffinv.network.fleet import Fleet
from diffinv.network.machines import Machines
from diffinv.network.study import joined
from diffinv.network.trajectory import NetworkTrajectory
from diffinv.simulation.requirements import SAG_BELOW, Requirements
from diffinv.simulation.scores import Status
from diffinv.simulation.verdict import Measures, judge

_DEAD_BELOW = 0.2  # per unit: a terminal this low has no angle for a current to be reactive to


class _Results:
    """Works on (items, scenarios), in which failed scenarios hold zeros.

    They are replaced before any arithmetic, or 0·NaN would reach shared inputs.
    """

    def __init__(self, assembly: Assembly, outcome: Outcome) -> None:
        self.assembly, self.study, self.outcome = assembly, assembly.study, outcome
        self.status = assembly.status(outcome.final)
        self.ok, self.steps = self.status == Status.OK.value, self.study.settings.steps
        self.final = {name: torch.where(self.ok, x, 0.0) for name, x in outcome.final.items()}
        self.off = self.each(lambda fleet: fleet.off)

    def each(self, value: Callable[[Fleet], Tensor]) -> Tensor:
        return joined([self.study.rows(0.0, 0), *map(value, self.assembly.fleets)])

    def total(self, name: str) -> Tensor:
        return self.each(lambda fleet: self.final[fleet.name, name])

    def phasor(self, name: str) -> Phasor:
        return Phasor(self.total(f"{name}.d"), self.total(f"{name}.q"))

    def shaped(self, x: Tensor) -> Tensor:
        batch = self.study.batch
        x = x.expand(-1, batch.size).t().reshape(*batch.shape, len(x))
        return x.to(batch.dtype) if x.is_floating_point() else x

    def metric(self, x: Tensor) -> Tensor:
        return self.shaped(torch.where(self.ok, x, math.inf))

    def series(self, x: Tensor) -> Tensor:
        """From (scenarios, T, items, ·) to (..., items, T, ·)."""
        batch, rests = self.study.batch, self.status != Status.NO_STEADY_STATE.value
        x = x if rests.all() else torch.where(rests[:, None, None, None], x, math.nan)
        return x.reshape(batch.shape + x.shape[1:]).transpose(-3, -2).to(batch.dtype)

    def slips(self) -> tuple[Tensor, ...]:
        """Of the units, and of the generators."""
        assembly = self.assembly
        sources: list[Fleet | Machines] = [*assembly.fleets, assembly.machines]
        turned = torch.cat([self.final[x.table.name, "turned"].detach() for x in sources])
        lead, weight, off = (
            torch.cat([x.table.fields[name].detach().expand(-1, len(self.ok)) for x in sources])
            for name in ("lead", "weight", "off")
        )
        joined_on = off >= self.steps
        ranked, order = turned.sort(0)
        below = (weight * joined_on).gather(0, order).cumsum(0)
        system = ranked.gather(0, (below < below[-1] / 2).sum(0, keepdim=True))
        slips = ((turned + lead - system) / (2 * math.pi)).round().abs() * (joined_on & self.ok)
        return slips.long().split([len(self.off), len(assembly.machines.buses)])

    def settling_time(self) -> Tensor:
        until, interval = self.total("unsettled"), self.each(lambda x: x.off * 0 + x.interval)
        time = (until - self.study.last_event).relu() * self.study.dt
        return torch.where((until > 0) & (until + interval > self.steps), math.inf, time)

    def calm_time(self) -> Tensor:
        """A lasting change moves the rest, so nothing is due back on its setpoint after one."""
        study = self.study
        calm = (self.steps - study.last_event).relu() * study.dt
        for event in [*study.of_kind(Trip), *study.of_kind(LoadStep)]:
            calm = torch.where(study.happens(event), calm.clamp(max=study.dt), calm)
        return calm.expand(len(self.off), -1)

    def cleared(self) -> Tensor:
        """1 unless the run ends in a fault, for whose voltage no unit is to blame."""
        study, cleared = self.study, torch.ones_like(self.off)
        for fault in study.of_kind(Fault):
            cleared = cleared * ~(study.happens(fault) & (study.ending(fault) >= self.steps))
        return cleared

    def sag(self) -> list[Tensor]:
        """Its counted seconds, the terminal's voltage and the reactive current, per unit."""
        time, E = self.total("sag time"), self.each(lambda fleet: fleet.inverter.E)
        voltage, current = self.phasor("sag voltage"), self.phasor("sag current")
        size, rated = voltage.abs(), self.each(lambda x: x.inverter.rated_power) / (PHASES * E)
        reactive = safe_divide(current.cross(voltage), size * time * rated)
        size = safe_divide(size, time * E)
        counts = (size < SAG_BELOW) & (size > _DEAD_BELOW) & (self.off >= self.steps)
        return [time * counts, size, reactive]


def assemble(
    assembly: Assembly, outcome: Outcome, asked: Requirements, engine: str
) -> NetworkTrajectory:
    results, study = _Results(assembly, outcome), assembly.study
    settings, frequency = study.settings, study.network.frequency
    series = [outcome.series[fleet.name] for fleet in assembly.fleets]
    series = series or [outcome.series["buses"].new_zeros(study.batch.size, settings.samples, 0, 6)]
    units = series[0] if len(series) == 1 else torch.cat(series, 2)
    last = torch.where(results.ok, units[:, -1].permute(2, 1, 0), 0.0)
    i_max, E = (results.each(lambda x, k=k: getattr(x.inverter, k)) for k in ("i_max", "E"))  # type: ignore[misc]
    final_voltage = torch.where(results.off < settings.steps, 1.0, Phasor(*last[2:4]).abs() / E)
    slips, generator_slips = map(results.shaped, results.slips())
    status = results.shaped(results.status.expand(len(i_max), -1))
    calm, sag_time, sag_voltage, reactive = map(
        results.shaped, [results.calm_time(), *results.sag()]
    )
    measures = Measures(
        ok=status == Status.OK.value,
        peak_current=results.metric(safe_sqrt(results.total("peak"))),
        pole_slips=slips,
        tracking_error=results.metric(results.total("tracking")),
        overload_time=results.metric(results.total("overload time")),
        final_voltage=results.metric(final_voltage),
        final_source=results.shaped(results.cleared()),
        recovery_time=results.metric(results.settling_time()),
        calm_time=calm,
        sag_time=sag_time,
        sag_voltage=sag_voltage,
        reactive_current=reactive,
        swing=results.shaped(results.total("swing")),
        late_error=results.shaped(safe_sqrt(results.total("late error"))),
    )
    assert measures.recovery_time is not None
    t = (torch.arange(settings.samples) * settings.stride).clamp(max=settings.steps)
    current, voltage, terminal = results.series(units).split(2, -1)
    return NetworkTrajectory(
        t=study.batch.tensor(t.double() * settings.dt),
        buses=assembly.buses,
        current=current,
        voltage=voltage,
        terminal_voltage=terminal,
        bus_voltage=results.series(outcome.series["buses"]),
        peak_current=measures.peak_current,
        final_current=results.metric(Phasor(*last[:2]).abs() / i_max),
        tracking_error=measures.tracking_error,
        time_above_limit=results.metric(results.total("time above")).detach(),
        settling_time=measures.recovery_time.detach(),
        pole_slips=slips,
        voltage_limited=results.shaped(results.total("limited") > 0),
        verdict=judge(asked, measures),
        ok=measures.ok,
        status=status,
        i_max=results.shaped(i_max),
        generator_buses=assembly.machines.buses,
        generator_frequency=(1 + results.series(outcome.series["machines"])[..., 0]) * frequency,
        generator_slips=generator_slips,
        nominal_frequency=frequency,
        engine=engine,
    )
