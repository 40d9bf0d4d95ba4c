"""Run an exported file against `plant.c`. Nothing here imports diffinv.

The inverter is 1 MVA at 690 V and 50 Hz, and figures are per unit of that.
"""

from __future__ import annotations

import ctypes
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

RATING, LINE, FREQUENCY = 1e6, 690.0, 50.0
E, OHMS, OMEGA = LINE / np.sqrt(3), LINE**2 / RATING, 2 * np.pi * FREQUENCY
I_MAX = RATING / (3 * E)
L_FILTER = {"r_pu": 0.01, "x_pu": 0.15}
LCL_FILTER = L_FILTER | {"x_pu": 0.1, "c_pu": 0.05, "damping_pu": 0.1}
LCL_FILTER |= {"r_out_pu": 0.005, "x_out_pu": 0.06}
STRICT = [
    "-std=c99",
    "-pedantic",
    "-Wall",
    "-Wextra",
    "-Wconversion",
    "-Wdouble-promotion",
    "-Wshadow",
    "-Werror",
]
_PHASES = np.exp(-2j * np.pi / 3 * np.arange(3))
Array = np.ndarray[Any, Any]


def faulted_phases(kind: str, v: float) -> Array:
    """Bollen's phasors of phases a, b and c, per unit."""
    root, behind = np.sqrt(3), _PHASES[1]
    a, b = {
        "A": (v, v * behind),
        "B": (v, behind),
        "C": (1, -0.5 - 0.5j * root * v),
        "D": (v, -v / 2 - 0.5j * root),
        "E": (1, v * behind),
        "F": (v, -v / 2 - 1j * (2 + v) / np.sqrt(12)),
        "G": ((2 + v) / 3, -(2 + v) / 6 - 0.5j * root * v),
    }[kind]
    return np.array([a, b, np.conj(b)])


@dataclass(frozen=True)
class Case:
    """The inverter starts at rest, delivering `power` at the nominal voltage."""

    scr: float = 5.0
    x_over_r: float = 8.0
    power: float = 0.5
    angle: float = 0.0  # of the source at t = 0
    offset: float = 0.0  # Hz from the nominal frequency
    droop: float = 0.01  # the controller's, by which the setpoint allows for the offset
    kind: str = "A"
    voltage: float = 1.0
    at: float = 0.02
    duration: float = 0.1
    degrees: float = 0.0
    ramp: float = 0.0  # Hz, over a second from `at`
    noise: float = 0.0


class Waves(NamedTuple):
    """A row for each period. Phasors are per unit, in the frame of the source."""

    t: Array
    i_abc: Array
    u_abc: Array
    v_abc: Array
    peak: Array
    angle: Array
    power: Array

    def phasor(self, phases: Array, base: float) -> Array:
        return phases @ _PHASES.conj() * np.exp(-1j * self.angle) * (np.sqrt(2) / 3 / base)


class Rig:
    def __init__(
        self, exported: Path, figures: dict[str, float], period: float = 1e-4, delay: int = 1
    ) -> None:
        self.figures, self.period, self.delay = figures, period, delay
        real = "float" if "const float i_abc" in exported.read_text() else "double"
        library, plant = exported.with_suffix(".so"), Path(__file__).with_name("plant.c")
        flags = [*STRICT, "-O2", "-shared", "-fPIC", f"-DREAL={real}", "-include", exported]
        subprocess.run(["gcc", *flags, plant, "-o", library, "-lm"], check=True)
        self._run = ctypes.CDLL(str(library)).run

    def at_rest(self, case: Case) -> tuple[complex, ...]:
        """The bridge's voltage and current, the capacitor's voltage, and the grid's current."""
        x, speed = self.figures.get, 1 + case.offset / FREQUENCY
        grid = (1 + 1j * speed * case.x_over_r) / np.hypot(1, case.x_over_r) / case.scr
        line = grid + x("r_out_pu", 0) + 1j * speed * x("x_out_pu", 0)
        own, susceptance = x("r_pu", 0) + 1j * speed * x("x_pu", 0), 1j * speed * x("c_pu", 0)
        shunt = susceptance / (1 + susceptance * x("damping_pu", 0))
        source, total = 1 / (1 + line * shunt), own + line / (1 + line * shunt)
        transfer = np.conj(source / total)  # P = Re(1/Z) − Re(V·transfer), with |V| = 1
        lead = np.arccos(((1 / total).real - case.power) / abs(transfer)) - np.angle(transfer)
        bridge = np.exp(1j * lead)
        current = (bridge - source) / total
        node = bridge - own * current
        capacitor = node * (1 - shunt * x("damping_pu", 0))
        return bridge, current, capacitor, current - shunt * node

    def setpoint(self, case: Case) -> tuple[float, float, float]:
        bridge, current, *_ = self.at_rest(case)
        power = RATING * (bridge * np.conj(current) + case.offset / FREQUENCY / case.droop)
        return power.real, power.imag, E * E

    def records(self, case: Case, waves: Waves) -> Array:
        """The arguments that each step of a run was given."""
        setpoints = np.broadcast_to(self.setpoint(case), waves.i_abc.shape)
        return np.hstack([waves.i_abc, waves.u_abc, setpoints])

    def run(self, case: Case, seconds: float) -> Waves:
        x, henries = self.figures.get, OHMS / OMEGA
        r_grid = 1 / np.hypot(1, case.x_over_r) / case.scr
        bridge, *rest = self.at_rest(case)
        peaks = np.sqrt(2) * E * np.stack([_PHASES, faulted_phases(case.kind, case.voltage)])
        start = np.outer(np.sqrt(2) * np.multiply(rest, [I_MAX, E, I_MAX]), _PHASES)
        fields = [  # in the order of `rig` in plant.c
            *(x("r_pu", 0) * OHMS, x("x_pu", 0) * henries, x("c_pu", 0) / OMEGA / OHMS),
            *(x("damping_pu", 0) * OHMS, x("r_out_pu", 0) * OHMS, x("x_out_pu", 0) * henries),
            *(r_grid * OHMS, r_grid * case.x_over_r * henries),
            *(OMEGA + 2 * np.pi * case.offset, case.angle, 2 * np.pi * case.ramp, 1.0),
            *(case.at, case.duration, np.radians(case.degrees), self.period, self.delay),
            *(np.sqrt(2) * case.noise * base for base in (I_MAX, E)),
            *peaks.ravel().view(float),
            *self.setpoint(case),
            *(start * np.exp(1j * case.angle)).real.ravel(),
            *(peaks[0] * bridge).view(float),
        ]
        log, values = np.empty((round(seconds / self.period), 12)), np.array(fields)
        self._run(values.ctypes, len(log), log.ctypes)
        t, peak, power = self.period * np.arange(len(log)), log[:, 9] / I_MAX, log[:, 11] / RATING
        return Waves(t, log[:, :3], log[:, 3:6], log[:, 6:9], peak, log[:, 10], power)


def random_cases(count: int, seed: int = 0) -> list[Case]:
    """The faults of `diffinv.random_faults`, from any angle and up to 0.1 Hz off nominal."""
    random = np.random.default_rng(seed)
    return [
        Case(
            scr=np.exp(random.uniform(np.log(1.5), np.log(20))),
            x_over_r=random.uniform(3, 15),
            power=random.uniform(0, 0.8),
            angle=random.uniform(-np.pi, np.pi),
            offset=random.uniform(-0.1, 0.1),
            kind=random.choice(list("ABCDEFG")),
            voltage=random.uniform(0.1, 0.85),
            at=random.uniform(0.02, 0.04),
            duration=random.uniform(0.08, 0.3),
            degrees=random.uniform(-30, 30) * random.integers(2),
        )
        for _ in range(count)
    ]


def measures(rig: Rig, case: Case, seconds: float) -> dict[str, float]:
    waves = rig.run(case, seconds)
    first, settled, cleared = np.searchsorted(waves.t, case.at + np.array([0, 0.04, case.duration]))
    inside = Waves(*(x[settled : cleared - 1] for x in waves))
    current, measured = inside.phasor(inside.i_abc, I_MAX), inside.phasor(inside.u_abc, E)
    sparse, cycle = Waves(*(x[::10] for x in waves)), np.ones(round(0.1 / FREQUENCY / rig.period))
    lead = np.unwrap(np.angle(np.convolve(sparse.phasor(sparse.v_abc, E), cycle, "valid")))
    deep = case.kind == "A" and case.voltage < 0.6
    return {
        "bump": np.abs(waves.peak[: first - 1] - abs(rig.at_rest(case)[1])).max(),
        "peak": waves.peak.max(),
        "above": (waves.peak > 1.05).sum() * rig.period,
        "in fault": inside.peak.max(),
        "reactive": np.mean((measured * current.conj()).imag / abs(measured)) if deep else np.nan,
        "slipped": not abs(lead[-1] - lead[0]) < np.pi,
        "back": np.abs(waves.power[-round(0.1 / rig.period) :] - case.power).max() < 0.02,
    }


def scores(rig: Rig, cases: list[Case], seconds: float = 3.0) -> dict[str, float]:
    """The worst of each measure; the median reactive current; slips; and the share back."""
    rows = [measures(rig, case, seconds) for case in cases]
    rules: dict[str, Any] = {"reactive": np.nanmedian, "slipped": np.sum, "back": np.mean}
    return {key: float(rules.get(key, np.max)([row[key] for row in rows])) for key in rows[0]}
