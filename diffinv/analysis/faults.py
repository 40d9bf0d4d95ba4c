"""Random faults on random grids, to tune a controller on and to score it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from diffinv.model.circuit import outputs_of, power
from diffinv.model.grid import SAG_KINDS, Grid
from diffinv.model.inverter import Inverter
from diffinv.model.lcl import LCLInverter
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant
from diffinv.model.setpoints import Step
from diffinv.projection.project import quietly
from diffinv.values import as_count, as_number, choose

Span: TypeAlias = "float | tuple[float, float]"

_RATINGS = {"rating": 1e6, "line_voltage": 690.0, "frequency": 50.0, "r_pu": 0.01}
_L_FILTER = {"x_pu": 0.15}
_LCL_FILTER = {"x_pu": 0.10, "c_pu": 0.05, "damping_pu": 0.1, "r_out_pu": 0.005, "x_out_pu": 0.06}
_DRAWN = ("scr", "x_over_r", "power_pu", "voltage", "kind", "at", "duration", "degrees")


@dataclass(frozen=True, eq=False)
class Faults:
    """A batch of faults. `simulate` takes its `inverter`, `step` and `grid`.

    Index it for a part. `dataclasses.replace` changes a figure, and gradients reach the new one.

    Attributes:
        scr: The grid's short-circuit ratio. This and the next seven have one value for each fault.
        x_over_r: The grid's X/R.
        power_pu: The active power asked for, per unit of the rating.
        voltage: What the sag leaves, per unit.
        kind: Its class, "A" to "G".
        at: When it starts, in seconds.
        duration: In seconds.
        degrees: The jump of the grid's angle at its start, which lasts.
        datasheet: The other arguments of `from_datasheet`.
        mode: That of `step`.
    """

    scr: Tensor
    x_over_r: Tensor
    power_pu: Tensor
    voltage: Tensor
    kind: np.ndarray[Any, Any]
    at: Tensor
    duration: Tensor
    degrees: Tensor
    datasheet: Mapping[str, float | Tensor]
    mode: str = "PQ"

    @cached_property
    def inverter(self) -> Plant:
        """Each fault's inverter, on its grid."""
        make: Any = LCLInverter if "c_pu" in self.datasheet else Inverter
        return make.from_datasheet(**self.datasheet, scr=self.scr, x_over_r=self.x_over_r)

    @cached_property
    def step(self) -> Step:
        """A constant setpoint: the power at nominal voltage, which a weak grid can also carry."""
        inverter = self.inverter
        best = quietly(inverter, (self.power_pu * inverter.rated_power, inverter.E**2), "PV2")
        voltage, current = (Phasor(*x.unbind(-1)) for x in (best.voltage, best.current))
        outputs = dict(zip("pq", power(voltage, current), strict=True), v2=voltage.abs2())
        setpoint = tuple(outputs[name] for name in outputs_of(self.mode))
        return Step(self.mode, setpoint, setpoint)

    @cached_property
    def grid(self) -> Grid:
        """The sags and their jumps."""
        sag = Grid.sag(self.voltage, self.at, self.duration, self.kind)
        return sag + Grid.phase_jump(self.degrees, self.at)

    def __len__(self) -> int:
        return len(self.kind)

    def __getitem__(self, index: Any) -> Faults:
        chosen = np.atleast_1d(np.arange(len(self))[_plain(index)])
        sheet = {k: x[chosen] if isinstance(x, Tensor) else x for k, x in self.datasheet.items()}
        drawn = {name: getattr(self, name)[chosen] for name in _DRAWN}
        return dataclasses.replace(self, **drawn, datasheet=sheet)

    def to(self, *where: Any) -> Faults:
        """On another device or in another dtype, given as to `Tensor.to`."""
        drawn = {name: getattr(self, name).to(*where) for name in _DRAWN if name != "kind"}
        sheet = {k: x.to(*where) if isinstance(x, Tensor) else x for k, x in self.datasheet.items()}
        return dataclasses.replace(self, **drawn, datasheet=sheet)

    def describe(self, index: int) -> str:
        """One fault in words."""
        x = {name: getattr(self, name)[index].item() for name in _DRAWN}
        jump = f" with a jump of {x['degrees']:+.0f}°" if x["degrees"] else ""
        return (
            f"type {x['kind']} sag to {x['voltage']:.2f} pu for {1e3 * x['duration']:.0f} ms{jump},"
            f" at SCR {x['scr']:.1f}, X/R {x['x_over_r']:.0f} and P = {x['power_pu']:.2f} pu"
        )

    def __repr__(self) -> str:
        return f"Faults({len(self):,}, mode={self.mode!r})"


def joined(first: Faults, second: Faults) -> Faults:
    """Of two batches that share their data sheet."""
    drawn = {name: (getattr(first, name), getattr(second, name)) for name in _DRAWN}
    both = {k: np.concatenate(x) if k == "kind" else torch.cat(x) for k, x in drawn.items()}
    return dataclasses.replace(first, **both)  # type: ignore[arg-type]


def random_faults(
    count: int,
    *,
    seed: int = 0,
    mode: str = "PQ",
    scr: Span = (1.5, 20.0),
    x_over_r: Span = (3.0, 15.0),
    power_pu: Span = (0.0, 0.8),
    voltage: Span = (0.1, 0.85),
    kinds: str = "ABCDEFG",
    at: Span = (0.02, 0.04),
    duration: Span = (0.08, 0.3),
    degrees: Span = (-30.0, 30.0),
    **datasheet: Span,
) -> Faults:
    """Draw sags of every kind, at any point on the wave, on grids from weak to strong.

    Each figure is one number, or (low, high) to draw it from: the SCR evenly in its logarithm, and
    the others evenly. Fixing one figure leaves the draws of the others as they were.

    Args:
        count: How many.
        seed: Another seed gives other faults.
        mode: That of the setpoints.
        scr: The grid's short-circuit ratio.
        x_over_r: The grid's X/R.
        power_pu: The active power, per unit of the rating.
        voltage: What a sag leaves, per unit.
        kinds: The classes of sag to draw from, as in `Grid.sag`.
        at: When a sag starts, in seconds.
        duration: In seconds.
        degrees: A jump of the grid's angle, which comes with half of the sags.
        **datasheet: For `from_datasheet`. The default is 1 MVA at 690 V and 50 Hz, with a filter of
            0.01 + 0.15j. With `c_pu` it is an LCL: 0.01 + 0.10j, damping of 0.1, 0.005 + 0.06j.
    """
    count, seed = as_count("count", count, 0), as_count("seed", seed, 0)
    outputs_of(mode)
    if not isinstance(kinds, str) or not kinds:
        raise ValueError(f'kinds must be a string of letters, such as "ACF"; got {kinds!r:.60}.')
    letters = np.array([choose("Each of kinds", letter, SAG_KINDS) for letter in kinds])
    usual = _RATINGS | (_LCL_FILTER if "c_pu" in datasheet else _L_FILTER)
    for name in datasheet:
        choose("Each figure of the data sheet", name, [*usual, "current_limit_pu"])

    def uniform(name: str) -> Tensor:
        return torch.from_numpy(np.random.default_rng([seed, *name.encode()]).random(count))

    def draw(name: str, span: Any) -> Tensor:
        low, high = _ends(name, span)
        if name == "scr":
            return low * torch.exp(math.log(high / low) * uniform(name))
        return low + (high - low) * uniform(name)

    sheet = {
        name: draw(name, span) if isinstance(span, tuple | list) else _ends(name, span)[0]
        for name, span in (usual | datasheet).items()
    }
    faults = Faults(
        scr=draw("scr", scr),
        x_over_r=draw("x_over_r", x_over_r),
        power_pu=draw("power_pu", power_pu),
        voltage=draw("voltage", voltage),
        kind=letters[(uniform("kind") * len(letters)).long().numpy()],
        at=draw("at", at),
        duration=draw("duration", duration),
        degrees=torch.where(uniform("jumps") < 0.5, draw("degrees", degrees), 0.0),
        datasheet=sheet,
        mode=mode,
    )
    _ = faults.inverter, faults.grid  # they check the figures
    return faults


def _ends(name: str, span: Any) -> tuple[float, float]:
    pair = span if isinstance(span, tuple | list) else (span, span)
    if len(pair) != 2:
        raise ValueError(f"{name} must be one number, or (low, high); got {span!r:.60}.")
    rule: Any = "positive" if name == "scr" else "finite"
    low, high = (as_number(name, x, "its own unit", rule) for x in pair)
    if low > high:
        raise ValueError(f"{name} must be (low, high); got ({low:g}, {high:g}).")
    return low, high


def _plain(index: Any) -> Any:
    return index.cpu().numpy() if isinstance(index, Tensor) else index
