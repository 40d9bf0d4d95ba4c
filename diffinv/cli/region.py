"""diffinv region"""

from __future__ import annotations

import argparse
import math
from typing import Any

import diffinv
from diffinv.cli.display import Display
from diffinv.cli.inputs import inverter_of, outputs_given
from diffinv.cli.project import heading, in_volts, readable
from diffinv.model.circuit import MODES

_DIRECTIONS = (("least", 0, -1.0), ("most", 0, 1.0), ("least", 1, -1.0), ("most", 1, 1.0))


def run(arguments: argparse.Namespace) -> bool:
    display, inverter = Display(arguments), inverter_of(arguments)
    mode, given = outputs_given(arguments, inverter)
    region, outputs = diffinv.Region(inverter, mode), MODES[mode]
    extremes = {
        f"{end}_{outputs[axis]}": region.farthest((0.0, sign) if axis else (sign, 0.0)).tolist()
        for end, axis, sign in _DIRECTIONS
    }
    rows = [
        [f"{end} {outputs[axis][0].upper()}", *readable(mode, point)]
        for (end, axis, _), point in zip(_DIRECTIONS, extremes.values(), strict=True)
    ]
    display.table([f"the {mode} region", *map(heading, outputs)], rows)
    result: dict[str, Any] = {"mode": mode, "extremes": extremes, "ranges": {}}
    for name, value in given.items():
        (other,) = set(outputs) - {name}
        low, high = result["ranges"][other] = region.range(**{name: value}).tolist()
        at = f"{heading(name)} = {in_volts(name, value):g}"
        span = f"{heading(other)} can be {in_volts(other, low):.6g} to {in_volts(other, high):.6g}"
        display.say(f"{at} is out of reach." if math.isnan(low) else f"At {at}, {span}.")
    target = tuple(given.values()) if len(given) == 2 else None
    if target:
        result |= {
            "contains": bool(region.contains(target)),
            "headroom": float(region.headroom(target)),
        }
        place = "inside" if result["contains"] else "outside"
        display.say(f"The point is {place}, with a headroom of {result['headroom']:.4g} pu.")

    def draw(ax: Any) -> None:
        diffinv.plot.region(inverter, mode, target, ax=ax)
        if len(given) == 1:
            ends = {name: [value] * 2 for name, value in given.items()} | result["ranges"]
            ax.plot(*(ends[name] for name in outputs), "o-", color="#0072B2", label="what is left")
            ax.legend(fontsize="small")

    display.draw(draw)
    display.finish(result | {"boundary": region.boundary().tolist()})
    return True
