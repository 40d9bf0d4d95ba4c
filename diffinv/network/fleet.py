"""One kind of unit as a table: its filter, its controller and its meters, at rest."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Hashable

import numpy as np
import torch
from torch import Tensor

from diffinv.controllers.prepared import prepared
from diffinv.controllers.state import form_of, leaves
from diffinv.kernels.passes.plan import Link, Operation, Pass, Table, When
from diffinv.model.circuit import MODES, PHASES, GridState, power
from diffinv.model.phasor import Phasor
from diffinv.model.plant import plant_values
from diffinv.network import angles, meters, ports
from diffinv.network.component import at_buses
from diffinv.network.control import REFERENCE, Control, at_bus, commanded
from diffinv.network.events import Fault, SetpointStep
from diffinv.network.study import NEVER, Study, joined, parts, read
from diffinv.network.units import Units
from diffinv.projection import exact
from diffinv.projection.project import nearest_by
from diffinv.simulation.fused.equations import structure
from diffinv.simulation.loop import Loop
from diffinv.simulation.problem import Problem, _module_tensors
from diffinv.simulation.requirements import SUPPORT_DELAY, Requirements
from diffinv.simulation.segment import IdealSignals
from diffinv.values import Value, as_number


def _phasor(x: Tensor) -> Phasor:
    return Phasor(x.real, x.imag)


class Kind:
    """`Units`, with the controller that will run and every tensor that it reads."""

    def __init__(self, units: Units) -> None:
        self.units = units
        self.controller = prepared(units.controller.for_inverter(units.inverters))
        supplied, self.silent, self.weights = _module_tensors({"controller": self.controller})
        self.supplied: dict[str, Value] = plant_values(units.inverters) | supplied


class Fleet:
    def __init__(
        self, study: Study, name: str, kind: Kind, delivered: Tensor, asked: Requirements
    ) -> None:
        """`delivered` is each unit's complex power into its bus, per unit."""
        units, network, count = kind.units, study.network, len(kind.units)
        self.study, self.name, self.buses, self.mode = study, name, units.buses, units.mode
        fields = {k: study.rows(x, count) for k, x in (kind.supplied | kind.silent).items()}
        self.weights = {
            f"{name} {k}": torch.as_tensor(x).to(study.batch.device, torch.float64)
            for k, x in kind.weights.items()
        }
        sources = {k: k for k in fields} | {k: f"{name} {k}" for k in kind.weights}
        self.inverter = inverter = units.inverters.map(lambda k, _: fields[f"inverter.{k}"])
        self._check_frequency()

        places = network.index(self.buses)
        self.bus, self.off = study.voltage[places], study.tripped("unit", self.buses)
        to_pu = PHASES * inverter.E / network.base_power
        port = ports.port(study, inverter, self.bus, delivered, to_pu, self.off)
        current, voltage = _phasor(port.states[0]), _phasor(port.source)
        outputs = dict(zip(("p", "q"), power(voltage, current), strict=True), v2=voltage.abs2())
        reference = [*(outputs[k] for k in MODES[self.mode]), *current, *voltage]
        fields |= port.fields | dict(zip(REFERENCE, reference, strict=True))

        loop = Loop(kind.controller, inverter, inverter, self.mode)
        loop, state = self._started(loop, fields, sources, port)
        control = Control(loop, sources)
        fields |= dict(zip(control.own, state, strict=True))
        self.period = self._steps_in_period(kind.controller.period)
        self.interval = self.period if control.sampled else 1
        if control.sampled:
            # Under the midpoint rule, a held voltage must be scaled as a sinusoid's mean is.
            fields["hold"] = study.rows(study.half_angle / math.tan(study.half_angle), count)
            fields |= parts("source", read(fields, "state.bridge") * fields["hold"])
        else:
            fields |= parts("lock", self.bus / self.bus.abs())
            fields["lock speed"] = study.rows(0, count)
        load = current.abs2() / inverter.i_max**2
        fields |= {"load": load, "peak": load} | self._meters(asked) | parts("phase", self.phase)
        lead = (torch.complex(*self.phase) / self.bus).angle()
        fields |= angles.fields(study, lead, inverter.rated_power / network.base_power)

        self.table = Table(name, count, fields, at_buses(places))
        self.component = ports.component(self.table, len(port.states), meters.loaded)
        self.exists = study.row(True)[0] > 0
        self.component.control = [*self._commands(), *self._rules(control)]
        self.results = [(name, k) for k in (*meters.TOTALS, "peak", "turned", "swing")]

    def _check_frequency(self) -> None:
        frequency, own = self.study.network.frequency, self.inverter.frequency.detach()
        if len(wrong := ((own - frequency).abs() > 1e-6 * frequency).nonzero()):
            raise ValueError(
                f"The unit at bus {self.buses[wrong[0, 0]]} is for {own[tuple(wrong[0])]:g} Hz, "
                f"and the network runs at {frequency:g} Hz. Give both the same frequency."
            )

    def _steps_in_period(self, period: float | None) -> int:
        if period is None:
            return 0
        ratio = as_number("period", period, "seconds") / self.study.dt
        if ratio < 0.5 or not math.isclose(ratio, round(ratio), rel_tol=1e-6):
            raise ValueError(
                f"dt = {self.study.dt:g} s must divide the controller's period, {period:g} s. "
                f"Pass dt={period / math.ceil(ratio):.10g}."
            )
        return round(ratio)

    def _started(
        self, loop: Loop, fields: dict[str, Tensor], sources: dict[str, str], port: ports.Port
    ) -> tuple[Loop, list[Tensor]]:
        """The loop with its state's form known, and the controller's state at rest."""
        shape = torch.broadcast_shapes(*(x.shape for x in fields.values()))

        def flat(x: Tensor) -> Tensor:
            return x.expand(shape).reshape(-1)

        x = {name: flat(fields[name]) for name in (*REFERENCE, *sources) if name in fields}
        bound = loop.bound({name: (x | self.weights)[label] for name, label in sources.items()})
        zero, circuit = torch.zeros_like(x["first"]), tuple(_phasor(flat(s)) for s in port.states)
        segment = at_bus(x, zero, _phasor(flat(self.bus)), zero)
        signals = IdealSignals(bound.inverter, bound.plant, self.mode, circuit, segment, zero)
        signals.applied = signals.reference.voltage
        own = bound.controller.start(signals)
        loop = dataclasses.replace(loop, plant_size=2 * len(circuit), form=form_of(own))
        state = loop.own(own, zero, "start")
        instant = dataclasses.replace(bound, plant_size=loop.plant_size, form=loop.form).at(
            leaves(circuit) + state, segment, zero
        )
        phase = bound.controller.phase(instant.own, instant.signals)
        self.phase = Phasor(*(part.expand_as(zero).reshape(shape) for part in phase))
        self.runaway = instant.runaway_load().detach().reshape(shape)
        return loop, [y.reshape(shape) for y in state]

    def _meters(self, asked: Requirements) -> dict[str, Tensor]:
        study, count = self.study, len(self.buses)
        begins = ends = study.row(NEVER)
        for fault in study.of_kind(Fault):  # reactive support is judged in the first
            at = torch.where(study.happens(fault), study.step_at(fault.at), NEVER)
            ends = torch.where(at < begins, study.ending(fault), ends)
            begins = torch.minimum(at, begins)
        begins, half_cycle = begins + SUPPORT_DELAY / study.dt, math.pi / (study.omega * study.dt)
        ends = (
            begins
            + ((ends.clamp(max=study.settings.steps) - begins) / half_cycle).floor() * half_cycle
        )
        due = study.last_event + (asked.recovery_time or 0.0) / study.dt
        fields = {
            k: x.expand(count, -1)
            for k, x in (("sag from", begins), ("sag until", ends), ("due", due))
        }
        fields |= study.filled(count, **dict.fromkeys(meters.TOTALS, 0.0))
        overload = asked.overload_current**2
        return fields | study.filled(count, overload=overload, interval=self.interval * study.dt)

    def _rules(self, control: Control) -> list[Operation]:
        loop = control.loop
        settled = structure(Problem(loop, {}, frozenset(), *[None] * 4))  # type: ignore[arg-type]

        def rule(name: str, **options: str) -> Pass:
            key: Hashable = None if settled is None else (name, self.name, self.mode, settled)
            return Pass(self.table, getattr(control, name), key, **options)  # type: ignore[arg-type]

        self.component.record = [rule("sample", series=self.name)]
        self.unwrap = rule("unwrap")
        if control.sampled:
            return [When(self.name, [rule("tick")])]
        return [When(self.name, [rule("update")])] * bool(self.period) + [rule("advance")]

    def _commands(self) -> list[Operation]:
        """A level for each `SetpointStep`, with an item for each unit that it may reach."""
        study, rows, reached = self.study, [], []
        size = self.bus.abs()
        branch = self.inverter.branch(GridState(size, _phasor(self.bus / size)))
        for step in study.of_kind(SetpointStep):
            if not len(chosen := np.flatnonzero(np.isin(self.buses, step.bus))):
                continue
            hit = study.hits(step.bus, self.buses)
            wanted = zip(step.setpoint, REFERENCE, strict=False)
            target = Phasor(
                *(torch.where(hit, study.row(x), self.table.fields[k]) for x, k in wanted)
            )
            if step.project:
                point = nearest_by("exact", self.mode, branch, target, [])
            else:
                point = exact.unlimited(self.mode, branch, target)
                self.exists = self.exists & point.flag.all(0)
            values = dict(
                zip(REFERENCE, (*point.setpoint, *point.current, *point.voltage), strict=True)
            )
            values["at"] = torch.where(hit, study.step_at(step.at), NEVER)
            rows.append({name: x[chosen] for name, x in values.items()})
            reached.append(chosen)
        if not rows:
            return []
        fields = {name: joined([row[name] for row in rows]) for name in rows[0]}
        levels, link = np.cumsum([0, *map(len, reached)]).tolist(), np.concatenate(reached)
        table = Table(
            f"{self.name} commands", len(link), fields, {"unit": Link(self.name, link)}, levels
        )
        self.component.tables = [self.table, table]
        return [When("watching", [Pass(table, commanded)])]
