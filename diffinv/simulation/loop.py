"""The closed loop's equations: plant and controller joined, once, for every engine."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from diffinv.controllers.base import Controller
from diffinv.controllers.signals import Signals
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant
from diffinv.simulation.scores import Reading
from diffinv.simulation.settings import ADAPTIVE_REACH

SAMPLED = ("current_d", "current_q", "voltage_d", "voltage_q", "p", "q", "v2")
Segment = Mapping[str, Tensor]
_RUNAWAY = 100.0  # times the short-circuit current: no inverter's voltage drives as much


def leaves(state: Any) -> list[Any]:
    return [x for part in state for x in leaves(part)] if isinstance(state, tuple) else [state]


def form_of(state: Any) -> Any:
    """The nesting of a state without its values, hashable."""
    return (type(state), *map(form_of, state)) if isinstance(state, tuple) else None


def _filled(form: Any, values: Iterator[Tensor]) -> Any:
    if form is None:
        return next(values)
    parts = [_filled(part, values) for part in form[1:]]
    return tuple(parts) if form[0] is tuple else form[0](*parts)


def _names(form: Any, path: str) -> list[str]:
    if form is None:
        return [path or "state"]
    fields = getattr(form[0], "_fields", range(len(form) - 1))
    return [
        name
        for field, part in zip(fields, form[1:], strict=True)
        for name in _names(part, f"{path}.{field}" if path else str(field))
    ]


@dataclass(frozen=True, eq=False)
class Loop:
    """The state is flat: the plant's phasors as (d, q), then the controller's leaves."""

    controller: Controller
    inverter: Plant  # what the controller and the projection believe
    plant: Plant  # what is simulated
    mode: str
    plant_size: int = 0
    form: Any = None

    def bound(self, tensors: Mapping[str, Tensor]) -> Loop:
        """The same equations on other tensors, named as `Problem.tensors` names them."""

        def replacement(name: str, old: Tensor) -> Tensor:
            new = tensors.get(f"controller.{name}", old)
            return new != 0 if old.dtype == torch.bool else new

        inverter = self.inverter.map(lambda name, _: tensors[f"inverter.{name}"])
        same = self.plant is self.inverter
        plant = inverter if same else self.plant.map(lambda name, _: tensors[f"plant.{name}"])
        controller = self.controller.map_tensors(replacement)
        return Loop(controller, inverter, plant, self.mode, self.plant_size, self.form)

    def started(self, segment: Segment) -> tuple[Loop, list[Tensor]]:
        """The loop with its state's form known, and the state at rest in the first segment."""
        # A setpoint with no steady state is flagged later; a finite start keeps gradients clean.
        segment = {name: value for name, value in segment.items() if name != "exists"}
        current = Phasor(segment["current_d"], segment["current_q"])
        circuit = self.plant.at_rest(current)
        signals = Signals(self.inverter, self.mode, circuit, segment, segment["start"])
        signals.applied = signals.reference.voltage
        own = self.controller.start(signals)
        loop = dataclasses.replace(self, plant_size=2 * len(circuit), form=form_of(own))
        return loop, leaves(circuit) + self._like(leaves(own), current.d, "start")

    @property
    def names(self) -> list[str]:
        phasors = ("current", "capacitor_voltage", "grid_current")[: self.plant_size // 2]
        return [f"{name}.{axis}" for name in phasors for axis in "dq"] + _names(self.form, "")

    def at(self, state: Sequence[Tensor], segment: Segment, elapsed: Tensor) -> Instant:
        circuit = tuple(Phasor(*state[i : i + 2]) for i in range(0, self.plant_size, 2))
        own = _filled(self.form, iter(state[self.plant_size :]))
        signals = Signals(self.inverter, self.mode, circuit, segment, elapsed)
        voltage = self.controller.voltage(own, signals)
        if not isinstance(voltage, Phasor):
            name = type(self.controller).__name__
            raise ValueError(f"{name}.voltage must return a Phasor; got {type(voltage).__name__}.")
        signals.applied = voltage
        return Instant(self, circuit, own, signals)

    def own(self, values: Any, like: Tensor, method: str) -> list[Tensor]:
        """What a controller's method returned in the form of its state, flat."""
        flat, expected = leaves(values), len(_names(self.form, ""))
        if len(flat) != expected:
            raise ValueError(
                f"{type(self.controller).__name__}.{method} must return {expected} values, in the "
                f"form that start returns; got {len(flat)}."
            )
        return self._like(flat, like, method)

    def _like(self, values: list[Any], like: Tensor, method: str) -> list[Tensor]:
        def conformed(value: Any) -> Tensor:
            if isinstance(value, int | float):
                return torch.full_like(like, value)
            if isinstance(value, Tensor) and value.shape in (like.shape, (), (1,)):
                return value if value.shape == like.shape else value.expand_as(like)
            got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
            raise ValueError(
                f"{type(self.controller).__name__}.{method} must return a tuple of tensors with "
                f"one value for each scenario; got {got:.60}. Give each component its own field."
            )

        return [conformed(value) for value in values]


@dataclass(frozen=True, eq=False)
class Instant:
    """The loop in one state. Each method computes only what it returns."""

    loop: Loop
    circuit: tuple[Phasor, ...]
    own: Any
    signals: Signals

    def rates(self) -> list[Tensor]:
        loop, signals = self.loop, self.signals
        circuit = loop.plant.rates(self.circuit, signals.voltage, signals.grid_state)
        own = loop.controller.rates(self.own, signals)
        return leaves(circuit) + loop.own(own, signals.current.d, "rates")

    def updated(self) -> list[Tensor]:
        """The state after a sampled controller's update."""
        own = self.loop.controller.update(self.own, self.signals)
        return leaves(self.circuit) + self.loop.own(own, self.signals.current.d, "update")

    def error(self) -> Tensor:
        """The integrand of the tracking error."""
        first, second = self.signals.error
        return first * first + second * second

    def sample(self) -> list[Tensor]:
        """The values that `SAMPLED` names."""
        signals = self.signals
        return [*signals.current, *signals.voltage, signals.p, signals.q, signals.v2]

    def reading(self) -> Reading:
        signals, controller = self.signals, self.loop.controller
        phase, grid = controller.phase(self.own, signals), signals.grid_state.direction
        lead = phase if grid is None else phase * grid.conj()
        load = signals.current.abs2() / (signals.inverter.i_max * signals.inverter.i_max)
        starved = controller.starved(self.own, signals)
        starved = torch.zeros_like(load) if starved is None else starved.to(load.dtype)
        return Reading(load, self.error(), lead.d, lead.q, starved)

    def stiffness(self) -> Tensor | None:
        return self.loop.controller.stiffness(self.own, self.signals)

    def runaway_load(self) -> Tensor:
        """The |I|²/i_max² past which a scenario has diverged."""
        branch = self.loop.plant.branch()
        short_circuit = branch.E / (branch.impedance.abs() * self.signals.inverter.i_max)
        return (_RUNAWAY * (1 + short_circuit)) ** 2

    def longest_step(self) -> Tensor:
        rate = self.loop.plant.fastest_rate(self.signals.grid_state)
        own = self.loop.controller.bandwidth()
        return ADAPTIVE_REACH / (rate if own is None else torch.maximum(rate, own.abs()))

    def sizes(self) -> list[Tensor]:
        """For each state, what its error is measured against."""
        loop = self.loop
        pairs = zip(loop.plant.scales(), self.circuit, strict=True)
        circuit = [scale + part.abs() for scale, phasor in pairs for part in phasor]
        scales = loop.controller.scales(loop.inverter)
        if scales is None:
            return circuit + [1 + x.abs() for x in leaves(self.own)]
        return circuit + loop.own(scales, self.signals.current.d, "scales")
