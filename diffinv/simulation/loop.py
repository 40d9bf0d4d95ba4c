"""The closed loop's equations: plant and controller joined, once, for every engine."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from diffinv.controllers.base import Controller
from diffinv.controllers.firmware import Firmware
from diffinv.controllers.signals import Signals
from diffinv.controllers.state import as_voltage, conformed, filled, form_of, leaves, names_in
from diffinv.controllers.wrapper import faster
from diffinv.model.circuit import power
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant
from diffinv.simulation import gauges
from diffinv.simulation.cost import RunningCost
from diffinv.simulation.scores import LARGEST_STATE, Reading
from diffinv.simulation.segment import IdealSignals, Segment
from diffinv.simulation.settings import ADAPTIVE_REACH

SAMPLED = ("current_d", "current_q", "voltage_d", "voltage_q", "p", "q", "v2")
TERMINAL_VOLTAGE = ("terminal_voltage.d", "terminal_voltage.q")
GRID_CURRENT = ("grid_current.d", "grid_current.q")
_RUNAWAY = 100.0  # times the short-circuit current: no inverter's voltage drives as much
_UNCONTROLLED = 1e30  # a cost's size for error control, so that asking for one changes no step


@dataclass(frozen=True, eq=False)
class Loop:
    """The state is flat: the plant's phasors as (d, q), the controller's leaves, costs, gauges."""

    controller: Controller
    inverter: Plant  # what the controller and the projection believe
    plant: Plant  # what is simulated
    mode: str
    cost: RunningCost | None = None
    plant_size: int = 0
    form: Any = None
    costs: tuple[str, ...] = ()
    gauges: tuple[str, ...] = ()
    extras: tuple[str, ...] = ()  # what is sampled besides `SAMPLED`: states, and the terminal

    def bound(self, tensors: Mapping[str, Tensor]) -> Loop:
        """The same equations on other tensors, named as `Problem.tensors` names them."""

        def rebuilt(module: Any, prefix: str) -> Any:
            def replacement(name: str, old: Tensor) -> Tensor:
                new = tensors.get(f"{prefix}.{name}", old)
                return new != 0 if old.dtype == torch.bool else new

            return module.map_tensors(replacement)

        inverter = self.inverter.map(lambda name, _: tensors[f"inverter.{name}"])
        same = self.plant is self.inverter
        return dataclasses.replace(
            self,
            controller=rebuilt(self.controller, "controller"),
            inverter=inverter,
            plant=inverter if same else self.plant.map(lambda name, _: tensors[f"plant.{name}"]),
            cost=None if self.cost is None else rebuilt(self.cost, "cost"),
        )

    def started(self, segment: Segment) -> tuple[Loop, list[Tensor]]:
        """The loop with its state's form known, and the state at rest in the first segment."""
        # A setpoint with no steady state is flagged later; a finite start keeps gradients clean.
        segment = segment._replace(exists=None)
        circuit = self.plant.at_rest(Phasor(segment.current_d, segment.current_q))
        zero = torch.zeros_like(segment.current_d)
        signals = IdealSignals(self.inverter, self.plant, self.mode, circuit, segment, zero)
        signals.applied = signals.reference.voltage
        own = self.controller.start(signals)
        costs = () if self.cost is None else tuple(self.cost.terms(signals))
        loop = dataclasses.replace(
            self, plant_size=2 * len(circuit), form=form_of(own), costs=costs
        )
        state = leaves(circuit) + loop.own(own, zero, "start") + [zero] * len(costs)
        if any(
            table is not None for table in (segment.until_support, segment.overload, segment.smooth)
        ):
            at_rest = Instant(loop, state, circuit, own, signals, segment, zero)
            loop = dataclasses.replace(loop, gauges=tuple(at_rest.gauged()))
        return loop, state + [zero] * len(loop.gauges)

    @property
    def names(self) -> list[str]:
        """Of the states, without the costs and gauges."""
        phasors = ("current", "capacitor_voltage", "grid_current")[: self.plant_size // 2]
        circuit = [f"{name}.{axis}" for name in phasors for axis in "dq"]
        taken = (*circuit, *TERMINAL_VOLTAGE)
        return circuit + [f"controller.{x}" if x in taken else x for x in names_in(self.form)]

    @property
    def ceilings(self) -> list[float]:
        """For each state, the size at which it has diverged."""
        return [LARGEST_STATE] * len(self.names) + [math.inf] * len(self.costs + self.gauges)

    def at(self, state: Sequence[Tensor], segment: Segment, elapsed: Tensor) -> Instant:
        circuit = tuple(Phasor(*state[i : i + 2]) for i in range(0, self.plant_size, 2))
        own = filled(self.form, iter(state[self.plant_size :]))
        signals = IdealSignals(self.inverter, self.plant, self.mode, circuit, segment, elapsed)
        signals.applied = as_voltage(self.controller.voltage(own, signals), self.controller)
        if isinstance(self.controller, Firmware):
            # A sample at the end of each hold would catch the ripple of P and Q at its worst.
            signals = signals.with_power(power(own.held, signals.current))
        return Instant(self, state, circuit, own, signals, segment, elapsed)

    def own(self, values: Any, like: Tensor, method: str) -> list[Tensor]:
        """What a controller's method returned in the form of its state, flat."""
        return conformed(values, self.form, like, self.controller, method)


@dataclass(frozen=True, eq=False)
class Instant:
    """The loop in one state. Each method computes only what it returns."""

    loop: Loop
    state: Sequence[Tensor]
    circuit: tuple[Phasor, ...]
    own: Any
    signals: Signals
    segment: Segment
    elapsed: Tensor

    def rates(self) -> list[Tensor]:
        loop, signals = self.loop, self.signals
        circuit = loop.plant.rates(self.circuit, signals.voltage, signals.world)
        own = loop.controller.rates(self.own, signals)
        terms = {} if loop.cost is None else loop.cost.terms(signals)
        costs = [terms[name] for name in loop.costs]
        gauged = list(self.gauged().values()) if loop.gauges else []
        return leaves(circuit) + loop.own(own, signals.current.d, "rates") + costs + gauged

    def gauged(self) -> dict[str, Tensor]:
        lead = None if self.segment.smooth is None else self.lead()
        return gauges.integrands(self.signals, self.circuit[-1], lead, self.segment, self.elapsed)

    def lead(self) -> Phasor:
        """The controller's phasor, in the frame of the grid's."""
        phase, grid = (
            self.loop.controller.phase(self.own, self.signals),
            self.signals.world.direction,
        )
        return phase if grid is None else phase * grid.conj()

    def updated(self) -> list[Tensor]:
        """The state after a sampled controller's update."""
        own = self.loop.controller.update(self.own, self.signals)
        state = leaves(self.circuit) + self.loop.own(own, self.signals.current.d, "update")
        return state + list(self.state[len(state) :])

    def error(self) -> Tensor:
        """The integrand of the tracking error."""
        first, second = self.signals.error
        return first * first + second * second

    def sample(self) -> list[Tensor]:
        """The values that `SAMPLED` and the loop's `extras` name."""
        signals, extras = self.signals, self.loop.extras
        known = dict(zip(self.loop.names, self.state, strict=False)) if extras else {}
        if TERMINAL_VOLTAGE[0] in extras:
            known |= zip(TERMINAL_VOLTAGE, signals.sensors.terminal_voltage, strict=True)
        outputs = [*signals.current, *signals.voltage, signals.p, signals.q, signals.v2]
        return outputs + [known[name] for name in extras]

    def reading(self) -> Reading:
        signals, controller, lead = self.signals, self.loop.controller, self.lead()
        load = signals.current.abs2() / (signals.inverter.i_max * signals.inverter.i_max)
        starved = controller.starved(self.own, signals)
        starved = torch.zeros_like(load) if starved is None else starved.to(load.dtype)
        return Reading(load, self.error(), lead.d, lead.q, starved)

    def stiffness(self) -> Tensor | None:
        own, measured = self.loop.controller.stiffness(self.own, self.signals), self.segment.fastest
        return own if measured is None else faster(measured, own)

    def runaway_load(self) -> Tensor:
        """The |I|²/i_max² past which a scenario has diverged."""
        branch = self.loop.plant.branch()
        short_circuit = branch.E / (branch.impedance.abs() * self.signals.inverter.i_max)
        return (_RUNAWAY * (1 + short_circuit)) ** 2

    def longest_step(self) -> Tensor:
        rate = self.loop.plant.fastest_rate(self.signals.world)
        own = self.loop.controller.bandwidth()
        rate = faster(rate, None if own is None else own.abs())
        return ADAPTIVE_REACH / faster(rate, self.segment.fastest)

    def sizes(self) -> list[Tensor]:
        """For each state, what its error is measured against."""
        loop = self.loop
        pairs = zip(loop.plant.scales(), self.circuit, strict=True)
        circuit = [scale + part.abs() for scale, phasor in pairs for part in phasor]
        scales = loop.controller.scales(loop.inverter)
        like = self.signals.current.d
        gauged = (gauges.SIZES.get(name, _UNCONTROLLED) for name in loop.gauges)
        costs = [torch.full_like(like, x) for x in (*[_UNCONTROLLED] * len(loop.costs), *gauged)]
        if scales is None:
            return circuit + [1 + x.abs() for x in leaves(self.own)] + costs
        return circuit + loop.own(scales, like, "scales") + costs
