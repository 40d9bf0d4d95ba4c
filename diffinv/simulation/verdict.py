"""From what a run measured to whether it passed. It knows nothing of how the run was made."""

from __future__ import annotations

import functools
import math
import operator
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from diffinv.simulation.requirements import SUPPORT_FROM, Requirements
from diffinv.simulation.scores import SETTLING_BAND

RAN = "simulation"  # broken by a scenario that did not run to its end
FAILED = "failed: "  # how the label of a scenario that broke a requirement starts
ROUND_OFF = 1e-12  # by which a value that rests on its limit may seem to pass it
_USUAL_SOURCE = 0.1001  # per unit, either way from nominal
_IDLE = 0.01  # per unit: a reactive current this small counts as none


class Measures(NamedTuple):
    """What a verdict rests on. All broadcast to the shape of `ok`.

    A requirement whose measure is None is undecided.

    Attributes:
        ok: Whether the scenario ran to its end.
        peak_current: Per unit of i_max.
        pole_slips: As in `Trajectory`.
        tracking_error: As in `Trajectory`.
        overload_time: Seconds above the requirements' `overload_current`; NaN if not measured.
        final_voltage: The inverter's |V|/E at the end.
        final_source: The source's then, per unit.
        recovery_time: Seconds from the last change of setpoint or grid until the outputs stay
            within 0.02 per unit of the setpoint; infinite if they end outside.
        calm_time: Seconds from that change to the end; 0 if the grid ends disturbed.
        sag_time: The seconds of sag over which the next two are taken; NaN if not measured.
        sag_voltage: The terminal's mean positive sequence, per unit.
        reactive_current: The mean positive sequence delivered, per unit of the rated current.
        swing: With `smooth_margins`: about the largest angle from the grid's, in radians.
        late_error: With `smooth_margins`: about the largest miss once recovery is due, per unit.
    """

    ok: Tensor
    peak_current: Tensor
    pole_slips: Tensor
    tracking_error: Tensor
    overload_time: Tensor | None = None
    final_voltage: Tensor | None = None
    final_source: Tensor | None = None
    recovery_time: Tensor | None = None
    calm_time: Tensor | None = None
    sag_time: Tensor | None = None
    sag_voltage: Tensor | None = None
    reactive_current: Tensor | None = None
    swing: Tensor | None = None
    late_error: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Verdict:
    """Which requirements each scenario met. `print` sums it up, and `bool` says if all passed.

    The dictionaries go by name: "peak current", "overload time", "synchronism", "voltage",
    "recovery" and "reactive support". Each tensor has the batch's shape.

    Attributes:
        requirements: Those that were applied.
        passed: Whether none is broken.
        broken: Where each is broken; and under "simulation", where a scenario failed to run.
        undecided: Where the run cannot tell, as when it ends before recovery is due.
        margins: Negative where broken, and of order one. They are 1 where there is nothing to
            judge, and −∞ where a scenario failed to run.
    """

    requirements: Requirements
    passed: Tensor
    broken: dict[str, Tensor]
    undecided: dict[str, Tensor]
    margins: dict[str, Tensor]

    def __bool__(self) -> bool:
        return bool(self.passed.all())

    def labels(self) -> np.ndarray[Any, Any]:
        """For each scenario, a string such as "passed" or "failed: synchronism, recovery"."""
        words, index = self.coded()
        return np.array(words, dtype=object)[index].reshape(self.passed.shape)

    def coded(self) -> tuple[list[str], np.ndarray[Any, Any]]:
        """The distinct labels, and which of them each scenario has, flat."""
        flags = [*self.broken.values(), *self.undecided.values()]
        codes = sum(flag.cpu().numpy().astype(np.int64) << bit for bit, flag in enumerate(flags))
        distinct, index = np.unique(codes, return_inverse=True)

        def label(code: int) -> str:
            broken = [name for bit, name in enumerate(self.broken) if code >> bit & 1]
            code >>= len(self.broken)
            open_ = [name for bit, name in enumerate(self.undecided) if code >> bit & 1]
            if broken:
                return FAILED + ", ".join(broken)
            return f"passed ({', '.join(open_)} undecided)" if open_ else "passed"

        return [label(int(code)) for code in distinct], index.reshape(-1)

    def __str__(self) -> str:
        if not self.passed.dim():
            return str(self.labels().item())
        broken, undecided = (
            {name: int(flag.sum()) for name, flag in flags.items()}
            for flags in (self.broken, self.undecided)
        )
        return in_words(self.passed.numel(), int((~self.passed).sum()), broken, undecided)

    def __repr__(self) -> str:
        return f"Verdict({self})"


def tallied(labels: Iterable[tuple[str, int]]) -> tuple[Counter[str], Counter[str]]:
    """How often each requirement is broken, and undecided, from how often each label came."""
    broken, undecided = Counter[str](), Counter[str]()
    for label, count in labels:
        if label.startswith(FAILED):
            broken.update(dict.fromkeys(label.removeprefix(FAILED).split(", "), count))
        elif names := label.partition("(")[2].removesuffix(" undecided)"):
            undecided.update(dict.fromkeys(names.split(", "), count))
    return broken, undecided


def in_words(
    total: int, failed: int, broken: Mapping[str, int], undecided: Mapping[str, int]
) -> str:
    """The verdict on a batch, from how many scenarios broke each requirement or left it open."""

    def listed(counts: Mapping[str, int]) -> str:
        return ", ".join(f"{name} ({count:,})" for name, count in counts.items() if count)

    words = f"{total:,} of {total:,} passed"
    if failed:
        words = f"{failed:,} of {total:,} failed: {listed(broken)}"
    return f"{words}; undecided: {listed(undecided)}" if any(undecided.values()) else words


def judge(requirements: Requirements, measures: Measures) -> Verdict:
    ok = measures.ok
    # Failed scenarios are replaced before any arithmetic, or 0·NaN would reach shared gains.
    sound = Measures(ok, *(x if x is None else torch.where(ok, x, 1) for x in measures[1:]))  # type: ignore[arg-type]
    margins = dict.fromkeys(requirements.described(), torch.ones_like(sound.peak_current))
    undecided = dict.fromkeys(margins, ok)
    for name, margin, open_ in _margins(requirements, sound):
        margins[name], undecided[name] = margin, ok & open_
    broken = {RAN: ~ok} | {name: ok & ~(x >= -ROUND_OFF) for name, x in margins.items()}
    return Verdict(
        requirements,
        ~functools.reduce(operator.or_, broken.values()),
        broken,
        undecided,
        {name: torch.where(ok, x, -math.inf) for name, x in margins.items()},
    )


def _margins(asked: Requirements, got: Measures) -> Iterator[tuple[str, Tensor, Tensor | bool]]:
    """For each requirement that was measured: its name, its margin, and where it is undecided."""
    if asked.peak_current is not None:
        yield "peak current", 1 - got.peak_current / asked.peak_current, False
    if asked.overload_time is not None and got.overload_time is not None:
        room = _compressed(1 - got.overload_time.nan_to_num(0) / asked.overload_time)
        yield "overload time", room, got.overload_time.isnan()
    if asked.synchronism:
        held = 1.0 if got.swing is None else (1 - got.swing / math.pi).relu()
        # A count has no gradient, but a loop that slips less tracks better.
        slipped = -1 - torch.log1p(got.tracking_error)
        yield "synchronism", torch.where(got.pole_slips > 0, slipped, held), False
    if asked.voltage_band_pu is not None and got.final_voltage is not None:
        low, high = asked.voltage_band_pu
        room = torch.minimum(got.final_voltage - low, high - got.final_voltage)
        # No inverter can be blamed for following a source that is still in a sag or a swell.
        source = torch.ones_like(room) if got.final_source is None else got.final_source
        excused = (room < 0) & ((source - 1) * (got.final_voltage - 1).sign() > _USUAL_SOURCE)
        yield "voltage", torch.where(excused, 1.0, _compressed(2 * room / (high - low))), excused
    if asked.recovery_time and got.recovery_time is not None and got.calm_time is not None:
        due, late = got.calm_time >= asked.recovery_time, got.recovery_time > asked.recovery_time
        missed = (got.recovery_time / asked.recovery_time).clamp(max=10)
        if got.late_error is not None:
            missed = got.late_error / SETTLING_BAND
        margin = torch.where(late, -torch.log1p(missed) - 1e-9, (1 - missed).relu())
        yield "recovery", torch.where(due, margin, 1.0), late & ~due
    if asked.reactive_support is not None and got.sag_time is not None:
        assert got.sag_voltage is not None
        assert got.reactive_current is not None
        wanted = asked.reactive_support * (SUPPORT_FROM - got.sag_voltage)
        surplus = got.reactive_current + _IDLE - wanted.clamp(0, asked.reactive_ceiling)
        yield "reactive support", torch.where(got.sag_time > 0, surplus, 1.0), got.sag_time.isnan()


def _compressed(margin: Tensor) -> Tensor:
    """Of the same sign, but a wild scenario cannot drown the others."""
    return torch.where(margin < 0, -torch.log1p(-margin.clamp(max=0)), margin)
