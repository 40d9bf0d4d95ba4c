"""The loss of the last machine: the plant and a copy of half its size are left with the load.

Gains in SI units do not scale with a rating. So the plant is two of the inverter and the copy is
one, which by symmetry is the same circuit.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from diffinv.analysis.acceptance.bench import FIRST_EVENT, HOLD, Bench
from diffinv.analysis.acceptance.measures import (
    POWER_TOLERANCE,
    beyond,
    levels,
    limits_kept,
    settles,
    tails,
)
from diffinv.analysis.acceptance.result import AcceptanceTest, Check
from diffinv.controllers.base import gains
from diffinv.model.circuit import power
from diffinv.model.grid import Grid
from diffinv.model.phasor import Phasor
from diffinv.network.elements import Generators, Lines, Loads
from diffinv.network.events import Trip
from diffinv.network.network import Network
from diffinv.network.trajectory import NetworkTrajectory
from diffinv.network.units import Units

# Plant, copy and load, as shares of the full power: the copy's own, and otherwise the plant's.
_CASES = ((-0.5, -0.5, 0.5), (0.0, 1.0, 1.0), (0.5, 0.5, 0.75))
_LOAD_BUS, _UNIT_BUSES, _PLANT_AND_COPY = 0, (1, 2, 3), (0, 2)
_POWER_FACTOR = 0.95
_TRANSFORMER_SCR, _SOURCE_SCR = 20, 10
_BAND, _LONGEST_OUTSIDE = (0.8, 1.1), 0.1
_VOLTAGE_TOLERANCE, _FREQUENCY_TOLERANCE = 0.01, 0.02  # per unit, and hertz
_END = FIRST_EVENT + HOLD
_BEFORE, _AFTER = [(0.0, FIRST_EVENT)], [(FIRST_EVENT, _END)]


class _Traces(NamedTuple):
    """Each is (cases, ..., 2, T), for the plant and the copy; per unit, but for f."""

    p: Tensor
    q: Tensor
    v: Tensor
    bridge_q: Tensor
    bridge_v: Tensor
    current: Tensor
    f: Tensor  # in hertz from nominal
    load_v: Tensor
    peak: Tensor  # this and the next have a T of one
    slips: Tensor


def loss_of_last_machine(bench: Bench) -> AcceptanceTest:
    droop = bench.frequency_droop
    values = [*bench.inverter.given().values(), *gains(bench.controller).values()]
    cases = droop.new_tensor(_CASES).reshape(len(_CASES), *[1] * max(x.dim() for x in values), 3)
    shares = bench.max_power_pu * cases
    t, x = _islanded(bench, shares)

    def worst(values: Tensor) -> Tensor:
        return values.amax((0, -1))

    def steady(name: str, trace: Tensor) -> Check:
        check = settles(name, t, trace, _AFTER)
        return check._replace(value=worst(check.value))

    per_hertz = (100 / (droop * bench.inverter.frequency))[..., None]
    asked = shares[..., :2] - per_hertz * levels(t, x.f, _AFTER)[..., 0]
    due = asked.clamp(-bench.max_power_pu, bench.max_power_pu)
    p_miss = worst(beyond(levels(t, x.p, _AFTER)[..., 0], asked, due))
    outside = (x.load_v - x.load_v.clamp(*_BAND)).abs().ceil().clamp(max=1)
    outside = worst(outside.sum(-1)) * float(t[1] - t[0])
    lasting = worst(tails(t, x.current, _AFTER)[0].amax(-1))
    checks = (
        Check(
            "time with V outside {:g} to {:g}".format(*_BAND),
            outside,
            "≤",
            _LONGEST_OUTSIDE,
            "s",
            False,
        ),
        *map(steady, "PQV", (x.p, x.q, x.v)),
        steady("f", x.f)._replace(limit=_FREQUENCY_TOLERANCE, unit="Hz"),
        Check("P and f follow the droop: its miss", p_miss, "≤", POWER_TOLERANCE, "pu"),
        Check(
            "Q and V follow the droop: its miss",
            _voltage_miss(bench, t, x),
            "≤",
            _VOLTAGE_TOLERANCE,
            "pu",
        ),
        *limits_kept(bench.requirements, worst(x.peak[..., 0]), lasting, worst(x.slips[..., 0])),
    )

    def in_turn(trace: Tensor) -> Tensor:
        return torch.cat([*trace[..., 0, :-1]], -1)

    conditions = "three dispatches in turn"
    if (levels(t, x.p, _BEFORE)[0, ..., 0] > shares[0, ..., :2] + POWER_TOLERANCE).any():
        conditions += ", but it won't charge"
    traces = {"P": x.p, "Q": x.q, "V": x.v, "I": x.current, "Δf (Hz)": x.f}
    return AcceptanceTest(
        "loss of the last machine",
        conditions,
        checks,
        torch.cat([t[:-1] + i * _END for i in range(len(_CASES))]),
        {name: in_turn(trace) for name, trace in traces.items()},
        {i * _END + FIRST_EVENT: "{:.0%}, {:.0%}, {:.0%}".format(*c) for i, c in enumerate(_CASES)},
    )


def _voltage_miss(bench: Bench, t: Tensor, x: _Traces) -> Tensor:
    """How far the plant's V ends from the line that a sag of 1% shows it to follow.

    A controller droops either its terminal or its bridge, so the nearer of the two counts.
    """

    def change(t: Tensor, trace: Tensor) -> Tensor:
        return levels(t, trace, _BEFORE + _AFTER).diff()[..., 0]

    probe, misses = bench.run(10, 0.5, Grid.sag(0.99, FIRST_EVENT), _AFTER, 0.01), []
    at_bridge = (
        probe.run.q / bench.rating[..., None],
        probe.run.v2.sqrt() / bench.inverter.E[..., None],
    )
    for probed, islanded in (
        ((probe.traces["Q"], probe.traces["V"]), (x.q, x.v)),
        (at_bridge, (x.bridge_q, x.bridge_v)),
    ):
        q, v = (change(probe.t, trace) for trace in probed)
        island_q, island_v = (change(t, trace[..., 0, :]) for trace in islanded)
        misses.append((island_v - island_q * v / q).abs().amax(0))
    return torch.minimum(*misses)


def _islanded(bench: Bench, shares: Tensor) -> tuple[Tensor, _Traces]:
    """A network has one frequency, so a batch with several is run at each."""
    nominal, found = bench.inverter.frequency, None
    for frequency in nominal.unique().tolist():
        run = _run(bench, shares, frequency)
        own, traces = (nominal == frequency)[..., None, None], _traces(bench, run)
        found = _Traces(*(a.where(own, b) for a, b in zip(traces, found or traces, strict=True)))
    assert found is not None
    return run.t, found


def _run(bench: Bench, shares: Tensor, frequency: float) -> NetworkTrajectory:
    inverter = bench.inverter.map(
        lambda name, x: (torch.full_like(x, frequency) if name == "frequency" else x)[..., None]
    )
    batched = {name for name, gain in gains(bench.controller).items() if gain.dim()}
    controller = bench.controller.map_tensors(lambda k, x: x[..., None] if k in batched else x)
    rating, base = inverter.rated_power, float(bench.rating.mean())
    unit_r, unit_x = (side / math.hypot(1, bench.X_OVER_R) for side in (1, bench.X_OVER_R))
    transformer, load = base / (rating * _TRANSFORMER_SCR), 2 * rating * shares[..., 2:]
    network = Network(
        [_LOAD_BUS, *_UNIT_BUSES],
        Lines(_UNIT_BUSES, [_LOAD_BUS] * 3, unit_r * transformer, unit_x * transformer),
        Generators(
            [*_UNIT_BUSES, _LOAD_BUS],
            p=rating * shares[..., [0, 0, 1, 2]],  # the last is the slack's, and so has no say
            holds_voltage=[False, False, False, True],
            rating=2 * rating,
            r_pu=unit_r / _SOURCE_SCR,
            x_pu=unit_x / _SOURCE_SCR,
        ),
        Loads([_LOAD_BUS], load, load * math.tan(math.acos(_POWER_FACTOR))),
        slack=_LOAD_BUS,
        base_power=base,
        frequency=frequency,
    )
    dt = bench.options.get("dt", 1e-4) / 2
    if period := controller.period:
        dt = period / math.ceil(period / dt - 1e-6)
    return network.simulate(
        Units(_UNIT_BUSES, inverter, controller, bench.mode),
        _END,
        dt,
        max(1, round(2e-3 / dt)),
        Trip(generator=_LOAD_BUS, at=FIRST_EVENT),
        {"fused": "fused", "torchdiffeq": "torch"}.get(bench.options.get("engine", ""), "auto"),
    )


def _traces(bench: Bench, run: NetworkTrajectory) -> _Traces:
    inverter = bench.inverter.map(lambda _, x: x[..., None, None])
    current, terminal = (Phasor(*x.unbind(-1)) for x in (run.current, run.terminal_voltage))
    node = inverter.holding_voltage(current, terminal, *inverter.grid_side())
    p, q = power(terminal, inverter.outgoing(current, node))
    of_load = (
        run.frequency[..., :1, :] - run.nominal_frequency,
        run.bus_voltage[..., :1, :, :].norm(dim=-1),
    )
    traces = (
        *(p / inverter.rated_power, q / inverter.rated_power, terminal.abs() / inverter.E),
        *(run.q / inverter.rated_power, run.v2.sqrt() / inverter.E, current.abs() / inverter.i_max),
        *(x.expand_as(p) for x in of_load),
        *(x[..., None].to(p.dtype) for x in (run.peak_current, run.pole_slips)),
    )
    return _Traces(*(x[..., _PLANT_AND_COPY, :] for x in traces))
