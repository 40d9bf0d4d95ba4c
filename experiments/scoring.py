"""How a controller fares through random faults: the figures that the experiments report."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import diffinv as di
from diffinv.model.grid import SAG_KINDS

OVERLOAD = 1.05  # i_max
SETTLED_IN = 0.04  # seconds into a fault
V_MAX = 1.3  # per unit
FILTERS: dict[str, dict[str, Any]] = {"L": {}, "LCL": {"c_pu": 0.05}}
_CHUNK = 500  # faults whose waveforms are held at once
_AFTERMATH = 0.1  # seconds of waveform after the last fault clears


def droop(inverter: Any, percent: float = 1.0, omega_c: float = 100.0) -> di.PQDroop:
    return di.PQDroop.from_percent(inverter, percent, 5, base="rating", omega_c=omega_c)


def as_firmware(controller: di.Controller, inverter: Any, **options: Any) -> di.Firmware:
    return di.Firmware(controller, **{"v_max": V_MAX * inverter.E} | options)


def bound(faults: di.Faults, period: float) -> Tensor:
    """1 + 2T·ΔE/L, with the largest step of the source, and the L of filter and grid together."""
    inverter, lost = faults.inverter, 1 - faults.voltage
    positive, negative = torch.tensor([SAG_KINDS[kind] for kind in faults.kind]).T
    onset = (1 - torch.polar(1 - positive * lost, faults.degrees.deg2rad())).abs()
    step = torch.maximum(onset + negative.abs() * lost, lost)
    L = inverter.L if isinstance(inverter, di.Inverter) else inverter.L_i + inverter.L_g
    return 1 + 2 * period * step * inverter.E / (L * inverter.i_max)


class Waveforms(NamedTuple):
    """Per unit, and differentiable."""

    load: Tensor  # |I|/i_max over time
    held: Tensor  # its largest value from 40 ms into the fault until that clears
    support: Tensor  # the mean reactive current at the terminal, over the same time

    @classmethod
    def of(cls, run: di.Trajectory, faults: di.Faults) -> Waveforms:
        since, i_max = run.t - faults.at[:, None], run.i_max[:, None]
        inside = (since >= SETTLED_IN) & (since < faults.duration[:, None])
        load = torch.linalg.vector_norm(run.current, dim=-1) / i_max
        support = (run.terminal.reactive_current / i_max * inside).sum(-1) / inside.sum(-1)
        return cls(load, (load * inside).amax(-1), support)


class Scores(NamedTuple):
    """One value for each fault."""

    peak: Tensor
    overload_time: Tensor
    held: Tensor
    support: Tensor  # NaN but in balanced sags below 0.6 per unit
    slipped: Tensor
    recovery: Tensor  # seconds from the fault's clearing; infinite if not back by the end
    tracking_error: Tensor

    HEADER = (  # type: ignore[misc]
        *("worst peak", f"ms above {OVERLOAD}", "from 40 ms in", "reactive current"),
        *("slipped", "back by 3 s", "recovery (s)"),
    )

    def row(self) -> list[str]:
        return [
            f"{self.peak.max():.3f}",
            f"{1e3 * self.overload_time.max():.1f}",
            f"{self.held.max():.3f}",
            f"{self.support.nanmedian():.2f}",
            f"{self.slipped.sum():,}",
            f"{self.recovery.isfinite().double().mean():.2%}",
            f"{self.recovery.median():.2f}",
        ]


@torch.no_grad()
def score(
    faults: di.Faults,
    make: Callable[[Any], di.Controller],
    believed: di.Faults | None = None,
    t_end: float = 3.0,
) -> Scores:
    """Run `make(inverter)` through each fault. It is told the filters of `believed`, if given."""
    parts = []
    for first in range(0, len(faults), _CHUNK):
        chosen = slice(first, first + _CHUNK)
        some = faults[chosen]
        inverter = some.inverter if believed is None else believed[chosen].inverter
        loop = inverter, make(inverter), some.step
        world = {"grid": some.grid, "plant": None if believed is None else some.inverter}
        cleared = some.at + some.duration
        early = di.simulate(*loop, round(float(cleared.max()) + _AFTERMATH, 2), **world)
        whole = di.simulate(*loop, t_end, save_every=None, **world)
        waves = Waveforms.of(early, some)
        deep = torch.from_numpy(some.kind == "A") & (some.voltage < 0.6)
        parts.append(
            (
                whole.peak_current,
                (waves.load > OVERLOAD).sum(-1) * early.t[1],
                waves.held,
                torch.where(deep, waves.support, torch.nan),
                (whole.pole_slips > 0) | ~whole.ok,
                (whole.settling_time - cleared).relu(),
                whole.tracking_error,
            )
        )
    return Scores(*map(torch.cat, zip(*parts, strict=True)))
