"""Lines, loads, shunts and faults: a resistance with one inductor or capacitor.

Over a step such an element carries g·u + history, where u is the mean voltage across it. The
history is its state, scaled, and its m − x is gain·u − decay·history.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from diffinv.kernels.passes.plan import Link, Table
from diffinv.network.component import Component, at_buses, bound, breaker, breaker_fields, weight
from diffinv.network.elements import Integers
from diffinv.network.events import Fault, LoadStep
from diffinv.network.nodal import Nodal
from diffinv.network.study import AXES, NEVER, Fields, Study, joined, parts

_BOLTED = 1e-6  # per unit: the least resistance of a fault


def _across(series: bool, x: Fields, a: str) -> Tensor:
    return x["turns"] * x[f"bus:v.{a}"] - x[f"end:v.{a}"] if series else x[f"bus:v.{a}"]


def _stamp(series: bool, x: Fields) -> Fields:
    new = {}
    for a in AXES:
        closed = x[f"closed.{a}"]
        g = closed * x[f"g.{a}"]
        new[f"gain.{a}"] = closed * x[f"closed gain.{a}"]
        new[f"history.{a}"] = closed * x[f"history.{a}"]
        new[f"+bus diagonal:y.{a}"] = g * x["turns"] * x["turns"] if series else g
        if series:
            new |= {f"+end diagonal:y.{a}": g, f"+mutual:y.{a}": -g * x["turns"]}
    return new


def _inject(series: bool, x: Fields) -> Fields:
    if not series:
        return {f"+bus:injected.{a}": -x[f"history.{a}"] for a in AXES}
    leaving = {f"+bus:injected.{a}": -(x["turns"] * x[f"history.{a}"]) for a in AXES}
    return leaving | {f"+end:injected.{a}": x[f"history.{a}"] for a in AXES}


def _watch(series: bool, x: Fields) -> Fields:
    return breaker(x, [x[f"g.{a}"] * _across(series, x, a) + x[f"history.{a}"] for a in AXES])


def _advance(series: bool, first_half: bool, x: Fields) -> Fields:
    share, new = weight(x, first_half), {}
    for a in AXES:
        history = x[f"history.{a}"]
        change = x[f"gain.{a}"] * _across(series, x, a) - x["decay"] * history
        new[f"history.{a}"] = history + share * change
    return new


class _Companion(NamedTuple):
    g: Tensor
    gain: Tensor
    decay: Tensor
    admittance: Tensor  # complex, at the nominal frequency

    def fields(self, study: Study, across: Tensor, on: Tensor, off: Tensor) -> dict[str, Tensor]:
        """At rest with that voltage across it."""
        fields = {
            f"{k}.{a}": x for k, x in (("g", self.g), ("closed gain", self.gain)) for a in AXES
        }
        fields |= parts("history", (self.admittance - self.g) * across * study.to_mean)
        fields |= parts("gain", study.rows(0j, len(self.g)))
        return fields | {"decay": self.decay} | breaker_fields(on, off)


def _in_series(study: Study, r: Tensor, x: Tensor) -> _Companion:
    """A resistor with an inductor or, where x is negative, a capacitor."""
    speed, inductive = study.rate / study.omega, x >= 0
    reactive = torch.where(inductive, x * speed, -x / speed)
    g = 1 / (r + reactive)
    share = g * reactive
    gain, decay = torch.where(inductive, g, -g) * share, torch.where(inductive, g * r, share)
    return _Companion(g, gain, decay, 1 / (r + 1j * x))


def _drawing(study: Study, admittance: Tensor) -> _Companion:
    """An inductor in series if the current lags, and otherwise a capacitor in parallel."""
    lags = admittance.imag < 0
    impedance = 1 / torch.where(lags, admittance, 1.0)
    lagging = _in_series(study, impedance.real, impedance.imag)
    capacitor = admittance.imag * (study.rate / study.omega)
    leading = admittance.real + capacitor, -capacitor, torch.ones_like(capacitor), admittance
    return _Companion(*(torch.where(lags, *pair) for pair in zip(lagging, leading, strict=True)))


def _component(table: Table, series: bool, with_state: int) -> Component:
    return Component(
        [table],
        stamp=bound(table, _stamp, series),
        inject=bound(table, _inject, series, count=with_state),
        watch=bound(table, _watch, series),
        half_step=bound(table, _advance, series, True, count=with_state),
        step=bound(table, _advance, series, False, count=with_state),
    )


def _line_column(study: Study, name: str) -> Tensor:
    network = study.network
    column = network.lines.column(name, study.batch.device)
    return study.rows(column, len(network.lines))[network.in_service]


def _first(condition: Tensor) -> int | None:
    found = condition.any(1).nonzero()
    return int(found[0]) if len(found) else None


def lines(study: Study, nodal: Nodal) -> Component:
    network, (start, end) = study.network, study.network.ends
    r, x, ratio = (_line_column(study, name) for name in ("r_pu", "x_pu", "ratio"))
    if (active := _first(r < 0)) is not None:
        raise ValueError(
            f"{network.lines.name(network.in_service[active]).capitalize()} has a negative "
            "resistance, which makes the circuit unstable. Raise it to zero with with_lines."
        )
    across = study.voltage[start] / ratio - study.voltage[end]
    times = study.rows(0.0, len(start)), study.tripped("line", network.in_service)
    fields = _in_series(study, r, x).fields(study, across, *times) | {"turns": 1 / ratio}
    mutual = np.array([nodal.entries[pair] for pair in zip(start, end, strict=True)], int)
    links = at_buses(start) | at_buses(end, "end") | {"mutual": Link("matrix", mutual)}
    return _component(Table("lines", len(start), fields, links), True, len(start))


class _Shunts:
    """Collects the elements from a bus to ground. One that no scenario has is left out."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.places: list[Integers] = []
        self.fields: list[dict[str, Tensor]] = []

    def add(self, places: Integers, admittance: Tensor, on: Tensor, off: Tensor) -> None:
        study = self.study
        if (active := _first((admittance.real < -1e-12) & study.rests)) is not None:
            raise ValueError(
                f"A load or shunt at bus {study.network.buses[places[active]]} would draw negative "
                "power, which as an impedance is unstable. Make it a generator, or shed less."
            )
        self.places.append(places)
        self.fields.append(
            _drawing(study, admittance).fields(study, study.voltage[places], on, off)
        )

    def add_lasting(self, places: Integers, admittance: Tensor) -> None:
        times = (self.study.rows(step, len(places)) for step in (0.0, NEVER))
        self.add(places, admittance, *times)

    def charging(self) -> None:
        """A bus has one capacitor for its lines, and one for each time at which some trip."""
        study, places = self.study, self.study.network.ends.reshape(-1)
        half, ratio = _line_column(study, "b_pu") / 2, _line_column(study, "ratio")
        left = joined([half / ratio**2, half])
        off = study.tripped("line", study.network.in_service).repeat(2, 1)
        while (off < NEVER).any():
            step = off.amin(0, keepdim=True)
            going = (off == step) & (off < NEVER)
            total = study.by_bus(places, left * going)
            used = self.present(total)
            opens = torch.where(total[used] != 0, step, NEVER)
            self.add(used, 1j * total[used], study.rows(0.0, len(used)), opens)
            left, off = left * ~going, torch.where(going, NEVER, off)
        total = study.by_bus(places, left)
        used = np.unique(places) if left.requires_grad else self.present(total)
        self.add_lasting(used, 1j * total[used])

    def present(self, values: Tensor) -> Integers:
        return np.flatnonzero((values != 0).any(1).cpu().numpy())

    def loads(self) -> None:
        study, network = self.study, self.study.network
        device, loaded = study.batch.device, network.index(network.loads.buses)
        fixed = study.rows(network.power_pu(network.shunts, device), len(network.shunts))
        self.add_lasting(network.index(network.shunts.buses), fixed.conj())

        def admittance(places: Integers, power: Tensor) -> Tensor:
            return power.conj() / study.voltage[places].abs() ** 2

        given = study.rows(network.power_pu(network.loads, device), len(loaded))
        lasting = before = study.by_bus(loaded, given)
        for step in study.of_kind(LoadStep):
            places, hit = study.struck(step.bus, "A LoadStep")
            p, own = study.row(step.p) / network.base_power, before[places]
            tangent = own.imag * (own.real > 0) / torch.where(own.real > 0, own.real, 1.0)
            q = p * tangent if step.q is None else study.row(step.q) / network.base_power
            change, shed = hit * (p + 1j * q), p < 0
            on = torch.where(hit, torch.where(shed, 0.0, study.step_at(step.at)), NEVER)
            off = torch.where(hit & shed, study.opening(step.at), NEVER)
            self.add(places, admittance(places, torch.where(shed, -change, change)), on, off)
            lasting, loaded = lasting + study.by_bus(places, change * shed), np.r_[loaded, places]
        self.add_lasting(
            np.unique(loaded), admittance(np.unique(loaded), lasting[np.unique(loaded)])
        )

    def fault(self, fault: Fault) -> None:
        """With phase a along α, each kind of fault is a shunt on α and another on β."""
        study = self.study
        places, hit = study.struck(fault.bus, "A Fault")
        three, two, one = (study.row(fault.phases == kind) > 0 for kind in ("abc", "bc", "a"))
        r, r0, x0 = (study.row(x) for x in (fault.r_pu, fault.r0_pu, fault.x0_pu))
        scale = torch.where(one, 0.5, 2.0).double()
        r_alpha = torch.where(three, r, scale * (r0 + 3 * r)).clamp(min=_BOLTED)
        r_beta = torch.where(three, r, torch.where(two, r / 2, 0.0)).clamp(min=_BOLTED)
        alpha = _in_series(study, r_alpha, torch.where(three, 0.0, scale * x0))
        alpha = _Companion(*(x * (hit & ~two) for x in alpha))
        times = (torch.where(hit, x, NEVER) for x in (study.step_at(fault.at), study.ending(fault)))
        zero = study.rows(0.0, len(places))
        fields = alpha.fields(study, zero, *times)
        self.places.append(places)
        self.fields.append(fields | {"g.q": (hit & ~one) / r_beta, "closed gain.q": zero})


def shunts(study: Study) -> Component:
    found = _Shunts(study)
    found.charging()
    found.loads()
    with_state = sum(map(len, found.places))
    for fault in study.of_kind(Fault):
        found.fault(fault)
        reactance = study.row(fault.x0_pu)
        if reactance.requires_grad or reactance.any():
            with_state = sum(map(len, found.places))
    places = np.concatenate(found.places)
    fields = {name: joined([x[name] for x in found.fields]) for name in found.fields[0]}
    return _component(Table("shunts", len(places), fields, at_buses(places)), False, with_state)
