"""Networks of limited inverters, against C that steps the circuit alone and against ANDES."""

from __future__ import annotations

import functools
import importlib.util
import tempfile
import time
from typing import Any

import numpy as np
import torch

import diffinv as di
from benchmarks.circuit import RATING, by_hand, mesh
from benchmarks.report import Report
from benchmarks.resources import in_fresh_process
from benchmarks.timing import race
from diffinv.screening.network import stand_ins

_SCENARIOS, _DT, _STEPS, _R_PU = 128, 5e-5, 4000, 0.05


@torch.no_grad()
def _faulted(network: di.Network, units: Any, steps: int = _STEPS) -> di.NetworkTrajectory:
    """Each scenario has a bus of its own. With no units, the fault lasts, as it does in the C."""
    timing = (0.02, 0.1) if units else (0.0, 1e3)
    fault = di.Fault(np.resize(network.buses, _SCENARIOS), *timing, _R_PU)
    return network.simulate(units, steps * _DT, _DT, None, fault, "fused")


def _limited(network: di.Network, buses: Any, device: str) -> di.Units:
    inverters = stand_ins.inverters_at(network, buses)
    return di.Units(buses, inverters, stand_ins.limited_droop(inverters).to(device))


def _first_call(device: str) -> float:
    network = di.Network.read("ieee118")
    units = _limited(network, stand_ins.replaceable(network)[:30], device)
    began = time.perf_counter()
    _faulted(network, units)
    return time.perf_counter() - began


def network(report: Report) -> None:
    """Limited droop firmware on a quarter of the buses, in 128 faults."""
    runs = {}
    for size in (40, 160):
        grid = mesh(size)
        limit = by_hand(grid, np.resize(grid.buses, _SCENARIOS), _R_PU, _STEPS, _DT)
        expected = torch.view_as_complex(_faulted(grid, None).bus_voltage[..., -1, :].contiguous())
        # Only ours damps the step after a switching, so the C still rings a little.
        if not (gap := np.median(abs(limit() - expected.numpy()))) < 0.02:
            raise RuntimeError(f"The C circuit's voltages differ by {gap:.1e} pu.")
        units = _limited(grid, grid.generators.buses, report.device)
        runs |= {size: functools.partial(_faulted, grid, units), -size: limit}
        runs[size]()
    timed = race(runs, patience=4)
    for size in (40, 160):
        if not (peak := float(timed[size].answer.peak_current.max())) < 1.3:
            raise RuntimeError(f"The units' current reached {peak:.2f} i_max.")
        claim = f"Network of {size} buses: time over C's for the circuit alone"
        times = timed[size].seconds, timed[-size].seconds
        report.ratio(claim, times, "≤", 3, f"peak {peak:.2f} i_max")
    report.ratio("160 buses against 40: time", (timed[160].seconds, timed[40].seconds), "≤", 5.5)
    with tempfile.TemporaryDirectory() as cache:
        seconds = in_fresh_process(_first_call, report.device, DIFFINV_CACHE_DIR=cache)
    report.target("First call on 118 buses", seconds, "≤", 20, " s", "30 units, compiling")


_DROOP, _CUTOFF, _T_END, _STEP_AT, _MORE_LOAD = 0.02, 5.0, 4.0, 0.1, 0.2


def _in_andes(network: di.Network, bus: int) -> tuple[float, Any, Any]:
    """The seconds taken, the times, and each unit's power per unit of the base.

    `GENCLS` with M = 1/(ω_c·m_p) and D = 1/m_p is filtered droop.
    """
    import andes

    system = andes.System(default_config=True, no_output=True)
    lines, generators, loads = network.lines, network.generators, network.loads
    for number in network.buses.tolist():
        system.add("Bus", {"idx": number, "Vn": 110})
    for i in range(len(lines)):
        ends = {"bus1": int(lines.start[i]), "bus2": int(lines.end[i])}
        system.add("Line", ends | {"r": lines.r_pu[i], "x": lines.x_pu[i], "b": lines.b_pu})
    for number in loads.buses.tolist():
        system.add("PQ", {"bus": number, "p0": loads.p / RATING, "q0": loads.q / RATING})
    for number in generators.buses.tolist():
        kind = "Slack" if number == network.slack else "PV"
        system.add(kind, {"idx": number, "bus": number, "p0": generators.p / RATING, "v0": 1.0})
        machine = {"M": 1 / (_CUTOFF * _DROOP), "D": 1 / _DROOP, "ra": 0.01, "xd1": 0.15}
        system.add("GENCLS", {"bus": number, "gen": number} | machine)
    size = float(network.power_flow().voltage[bus].norm())
    system.add("Shunt", {"idx": "more", "bus": bus, "g": _MORE_LOAD / size**2, "u": 0})
    system.add("Toggle", {"model": "Shunt", "dev": "more", "t": _STEP_AT})
    system.setup()
    system.PFlow.run()
    system.TDS.config.update({"tf": _T_END, "tstep": 1 / 120, "no_tqdm": 1})
    system.TDS.init()
    began = time.perf_counter()
    system.TDS.run()
    series = system.dae.ts
    return time.perf_counter() - began, series.t, series.y[:, system.GENCLS.te.a].T


def andes(report: Report) -> None:
    """A load step on 40 buses beside ANDES, if that is installed."""
    if importlib.util.find_spec("andes") is None:
        print("ANDES is not installed; `pip install andes` to race it.")
        return
    grid = mesh(40)
    inverter = di.Inverter.from_datasheet(rating=RATING, line_voltage=690, r_pu=0.01, x_pu=0.15)
    droop = di.PQDroop.from_percent(inverter, 100 * _DROOP, 0, omega_c=_CUTOFF)
    units = di.Units(grid.generators.buses, inverter, droop.to(report.device))
    buses = np.resize(grid.loads.buses, _SCENARIOS)

    @torch.no_grad()
    def ours() -> di.NetworkTrajectory:
        step = di.LoadStep(buses, _MORE_LOAD * RATING, 0.0, _STEP_AT)
        return grid.simulate(units, _T_END, 1e-4, 100, step, "fused")

    seconds, t, theirs = min((_in_andes(grid, int(buses[0])) for _ in range(2)), key=lambda x: x[0])
    ours()
    timed = race({"ours": ours}, patience=3)["ours"]
    run, late = timed.answer, timed.answer.t.cpu().numpy() > _STEP_AT + 0.15
    expected = np.stack([np.interp(run.t.cpu(), t, row) for row in theirs])
    gap = abs(run.p[0].cpu().numpy() / RATING - expected)[:, late].max()
    swing = abs(expected - expected[:, :1]).max()
    claim = "Slow swings: largest difference in P from ANDES"
    report.target(claim, 100 * gap / swing, "≤", 3, "%", "of the largest swing, from 0.15 s in")
    claim = "Each of 128 scenarios at 100 µs, against ANDES's phasors at 8 ms"
    report.ratio(claim, (seconds, timed.seconds / _SCENARIOS), ">", 1)
