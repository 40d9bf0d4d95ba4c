"""MATPOWER case files, parsed by matpowercaseframes."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from diffinv.network.elements import Generators, Lines, Loads, as_list
from diffinv.network.layout import listed

CASES = Path(__file__).with_name("cases")
_MEGA = 1e6
_HOLDS_VOLTAGE, _SLACK, _ISOLATED = 2, 3, 4
# The leading columns of each table; those named _ are not read.
_COLUMNS = {
    "bus": "number type p q g b _ _ angle",
    "gen": "bus p q q_max q_min voltage rating status p_max",
    "branch": "start end r x b _ _ _ ratio shift status",
}
_LIMITS = ("q_max", "q_min", "p_max")  # may be infinite


def shipped() -> list[str]:
    return sorted((path.stem for path in CASES.glob("*.m")), key=lambda name: (len(name), name))


def locate(source: str | Path) -> Path:
    """A file, or else a shipped case."""
    if Path(source).is_file():
        return Path(source)
    if source in shipped():
        return CASES / f"{source}.m"
    raise FileNotFoundError(
        f"There is no file {source}, and the shipped cases are {', '.join(shipped())}."
    )


def _rows(text: str, name: str) -> list[list[Any]]:
    from matpowercaseframes.reader import parse_file

    rows: list[list[Any]] = parse_file(name, text) or []
    return rows


def _plain(text: str) -> str:
    """Without comments, and with a row to a line: the parser knows no other layout."""
    text = re.sub(r"(?ms)^\s*%\{\s*$.*?^\s*%\}\s*$", "", text)
    text = re.sub(r"\.\.\..*\n", " ", re.sub(r"%.*", "", text))
    text = re.sub(r"\][ \t]*;?", "];", text)
    if code := re.search(r"mpc\.(bus|gen|branch)\s*\(.*", text):
        raise ValueError(
            f"it changes its tables in MATLAB code ({code[0].strip():.40}), which cannot be run "
            "here. Load it in MATPOWER, and write it out with savecase."
        )
    return text.replace(",", " ").replace(";", ";\n")


def _table(text: str, name: str) -> dict[str, Any]:
    labels, rows = _COLUMNS[name].split(), _rows(text, name)
    if not re.search(rf"mpc\.{name}\s*=\s*\[", text) or (name != "branch" and not rows):
        raise ValueError(f"it has no table mpc.{name}; a MATPOWER case of version 2 is expected.")
    for number, row in enumerate(rows, 1):
        if len(row) < len(labels):
            raise ValueError(
                f"row {number} of mpc.{name} has {len(row)} values; it needs {len(labels)} or more."
            )
        for column, (label, value) in enumerate(zip(labels, row, strict=False), 1):
            if isinstance(value, str) or not (label in ("_", *_LIMITS) or math.isfinite(value)):
                raise ValueError(
                    f"row {number}, column {column} of mpc.{name} must be a number; got {value!r}."
                )
    return {label: np.array([row[i] for row in rows], float) for i, label in enumerate(labels)}


def parse(text: str) -> dict[str, Any]:
    """The arguments of `Network`."""
    text = _plain(text)
    bus, gen, branch = (_table(text, name) for name in _COLUMNS)
    base = _rows(text, "baseMVA")
    if not base or len(base[0]) != 1 or isinstance(base[0][0], str):
        raise ValueError("it needs a line such as mpc.baseMVA = 100;")
    for row in _rows(text, "dcline"):
        if row[2:3] != [0]:
            raise ValueError(
                f"the DC line from bus {listed(row[:2]).replace(',', ' to bus')} cannot be "
                "modelled. Put a load and a generator in its place."
            )
    numbers = as_list("mpc.bus", bus["number"])
    if len(slack := np.flatnonzero(bus["type"] == _SLACK)) != 1:
        found = f"buses {listed(numbers[slack])}" if len(slack) else "none"
        raise ValueError(f"it must have one slack bus, of type 3; got {found}.")
    dead = numbers[bus["type"] == _ISOLATED]

    def loads(p: Any, q: Any) -> Loads:
        kept = ((p != 0) | (q != 0)) & (bus["type"] != _ISOLATED)
        return Loads(numbers[kept], p[kept] * _MEGA, q[kept] * _MEGA)

    held = numbers[np.isin(bus["type"], (_HOLDS_VOLTAGE, _SLACK))]
    running = (gen["status"] > 0) & ~np.isin(gen["bus"], dead)
    return {
        "buses": numbers,
        "lines": _lines(branch, dead),
        "generators": _generators({k: x[running] for k, x in gen.items()}, held, base[0][0]),
        "loads": loads(bus["p"], bus["q"]),
        "shunts": loads(bus["g"], -bus["b"]),
        "slack": numbers[slack[0]],
        "base_power": base[0][0] * _MEGA,
        "slack_angle": math.radians(bus["angle"][slack[0]]),
        "out_of_service": dead,
    }


def _lines(branch: dict[str, Any], dead: Any) -> Lines:
    ends = branch["start"], branch["end"]
    on = (branch["status"] > 0) & ~np.isin(ends, dead).any(0)
    ratio = np.where(branch["ratio"] == 0, 1.0, branch["ratio"])
    lines = Lines(*ends, branch["r"], branch["x"], branch["b"], ratio, on)
    if len(shifters := np.flatnonzero(on & (branch["shift"] != 0))):
        raise ValueError(
            f"{lines.name(shifters[0])} is a phase shifter ({branch['shift'][shifters[0]]:g}°), "
            "which cannot be modelled. Set its angle to 0, or take it out of service."
        )
    return lines


def _generators(gen: dict[str, Any], held: Any, base: float) -> Generators:
    # Files leave mBase at the system's base, and put 9999 for a limit that they do not know.
    q_max, q_min, p_max = (np.where(abs(gen[k]) < 9900, abs(gen[k]), 0.0) for k in _LIMITS)
    limit = np.hypot(np.maximum(p_max, abs(gen["p"])), np.maximum(q_max, q_min))
    stated = (gen["rating"] > 0) & (gen["rating"] != base)
    rating = np.where(stated, gen["rating"], np.where(limit > 0, limit, base))
    holds = np.isin(gen["bus"], held)
    voltage = np.where(holds, gen["voltage"], 1.0)
    return Generators(
        gen["bus"], gen["p"] * _MEGA, voltage, gen["q"] * _MEGA, holds, rating * _MEGA
    )
