"""diffinv project"""

from __future__ import annotations

import argparse
import math
from collections.abc import Sequence
from typing import Any

import diffinv
from diffinv.cli.display import Display
from diffinv.cli.inputs import inverter_of, outputs_given
from diffinv.model.circuit import MODES, UNITS


def readable(mode: str, pair: Sequence[float]) -> list[float]:
    """A pair of outputs, with the voltage in volts."""
    return [in_volts(name, value) for name, value in zip(MODES[mode], pair, strict=True)]


def in_volts(name: str, value: float) -> float:
    return math.sqrt(max(value, 0.0)) if name == "v2" and not math.isnan(value) else value


def heading(name: str) -> str:
    return "|V| (V, line to neutral)" if name == "v2" else f"{name.upper()} ({UNITS[name]})"


def run(arguments: argparse.Namespace) -> bool:
    display, inverter = Display(arguments), inverter_of(arguments)
    mode, given = outputs_given(arguments, inverter)
    if len(given) != 2:
        raise ValueError("The target needs two of --p, --q and --v, as in --p 850 --v 120.")
    target, weights = tuple(given.values()), arguments.weights and tuple(arguments.weights)
    band = arguments.voltage_band_pu and tuple(arguments.voltage_band_pu)
    best = diffinv.project(inverter, target, mode, weights, arguments.method, voltage_band_pu=band)
    result: dict[str, Any] = {
        "mode": mode,
        "target": target,
        "ok": bool(best.ok),
        "feasible": bool(best.feasible),
        "on_fold": bool(best.on_fold),
        "off_voltage": bool(best.off_voltage),
        "headroom": float(diffinv.Region(inverter, mode).headroom(target)),
        **{name: getattr(best, name).tolist() for name in ("setpoint", "current", "voltage")},
    }
    if result["ok"]:
        verdict = "feasible" if result["feasible"] else "infeasible"
        if band and not result["feasible"] and result["headroom"] >= 0:
            verdict = "outside the voltage band"
        display.say(f"The target is {verdict}, with a headroom of {result['headroom']:.4g} pu.")
        rows = [[name, *readable(mode, result[name])] for name in ("target", "setpoint")]
        display.table(["", *map(heading, MODES[mode])], rows)
        size = {name: math.hypot(*result[name]) for name in ("current", "voltage")}
        rows = [
            ["current (A)", *result["current"], size["current"], size["current"] / inverter.i_max],
            ["voltage (V)", *result["voltage"], size["voltage"], size["voltage"] / inverter.E],
        ]
        display.table(["at the setpoint", "d", "q", "RMS", "per unit"], rows)
        display.draw(
            lambda ax: diffinv.plot.region(
                inverter, mode, target, weights, ax, voltage_band_pu=band
            ),
            lambda ax: diffinv.plot.disc(inverter, mode, target, weights, ax, voltage_band_pu=band),
        )
    else:
        display.say("The solver failed; use --method exact.")
    display.finish(result)
    return bool(best.ok)
