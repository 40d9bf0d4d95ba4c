"""The largest gain at which voltage feedback keeps the current within its limit.

With x = I/i_max and λ = Z/L, a step gives x(t) = x* + (x₀ − x*)·(λe^(−kt) − ke^(−λt))/(λ − k).
The safe gains form an interval, so bisection finds its end. Time is in units of 1/|λ| here.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from diffinv.model.inverter import Inverter
from diffinv.model.phasor import Phasor
from diffinv.model.plant import plant_values
from diffinv.model.setpoints import Step
from diffinv.projection import exact
from diffinv.projection.boundary import rising_root
from diffinv.projection.first_order import first_order
from diffinv.projection.project import nearest_by
from diffinv.values import Batch, is_plain, outside_compiled_graphs

_DECADES = 9  # gains are sought this far on either side of |λ|
_ROUND_OFF = 1e-13  # of |x|² − 1
_EARLY, _LATE = 24, 12  # brackets of time, each short enough to hold one peak
_CHUNK = 16384


class _Response(NamedTuple):
    """One step. `margin` is 1 − |x*|², and exactly zero on the limit."""

    sigma: Tensor
    omega: Tensor
    end_d: Tensor
    end_q: Tensor
    change_d: Tensor
    change_q: Tensor
    margin: Tensor

    @property
    def phasors(self) -> tuple[Phasor, Phasor, Phasor]:
        """λ, x* and x₀ − x*."""
        return Phasor(*self[:2]), Phasor(*self[2:4]), Phasor(*self[4:6])

    def take(self, index: object) -> _Response:
        return _Response(*(field[index] for field in self))  # type: ignore[index]

    def excess(self, k: Tensor, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """|x|² − 1, with its first and second derivatives in time."""
        pole, end, change = self.phasors
        gap, slow, decay = self.sigma - k, torch.exp(-k * t), torch.exp(-self.sigma * t)
        # (e^(−kt) − e^(−λt))/(λ − k), in a form that does not cancel where k is near λ
        apart = torch.expm1(torch.where(gap > 0, -gap, gap) * t) * torch.where(
            gap > 0, -slow, decay
        )
        half = Phasor.polar(1.0, self.omega * t / 2)
        turned = Phasor(half.q, half.d) * (2 * decay * half.q)
        lag = Phasor(apart + turned.d, turned.q) / Phasor(gap, self.omega)
        away, push = change * Phasor(slow + k * lag.d, k * lag.q), change * pole * -k
        speed = push * lag
        acceleration, x = push * slow - pole * speed, end + away
        return (
            2 * end.dot(away) + away.abs2() - self.margin,
            2 * x.dot(speed),
            2 * (speed.abs2() + x.dot(acceleration)),
        )


def _peak_between(k: Tensor, low: Tensor, high: Tensor, *fields: Tensor) -> tuple[Tensor, Tensor]:
    response = _Response(*fields)

    def falling(t: Tensor) -> tuple[Tensor, Tensor]:
        _, slope, curvature = response.excess(k, t)
        return -slope, -curvature

    t = rising_root(falling, low, high)
    return response.excess(k, t)[0], t


def _envelope_peak(k: Tensor, *fields: Tensor) -> tuple[Tensor]:
    """With x = x* + A·e^(−kt) + C·e^(−λt): when |x* + A·e^(−kt)| + |C|·e^(−σt) peaks, if k > σ."""
    pole, end, change = _Response(*fields).phasors
    drift = change * pole / Phasor(pole.d - k, pole.q)
    low, high, lead = 0.01 / k, 40 / k, k - pole.d
    for _ in range(20):
        t = torch.sqrt(low * high)
        slow = torch.exp(-k * t)
        centre = end + drift * slow
        rise = -drift.dot(centre)
        steepening = k * slow * drift.cross(centre) ** 2 >= lead * rise * centre.abs2()
        # |C| = k·|A|
        rising = rise * torch.exp(-lead * t) > pole.d * drift.abs() * centre.abs()
        low, high = (
            torch.where(steepening | rising, t, low),
            torch.where(steepening | rising, high, t),
        )
    return (low,)


def _peak(response: _Response, k: Tensor) -> tuple[Tensor, Tensor]:
    """The largest |x|² − 1 over all time, and when.

    |x| touches its envelope at least once in 1.5 periods. So it peaks that near to the start, or
    to a peak of the envelope.
    """
    reach = (3 * math.pi / response.omega)[:, None]
    share = torch.linspace(0, 1, _EARLY, dtype=k.dtype, device=k.device)
    early = torch.nn.functional.pad(0.1 * (10 * reach) ** share, (1, 0), value=1e-6)
    (centre,) = exact.fused(_envelope_peak, 8)(k, *response)
    share = torch.linspace(-1, 1, _LATE + 1, dtype=k.dtype, device=k.device)
    late = (centre[:, None] + reach * share).clamp(min=0.1)
    low, high = (torch.cat([early[:, s], late[:, s]], 1) for s in (slice(-1), slice(1, None)))
    excess, t = exact.fused(_peak_between, 10)(k[:, None], low, high, *response.take((..., None)))
    worst, where = excess.max(1)
    return worst, t.gather(1, where[:, None])[:, 0]


def _largest(response: _Response) -> Tensor:
    """The end of the safe interval: inf, nan or a gain."""
    low, high = (torch.full_like(response.sigma, 10.0**power) for power in (-_DECADES, _DECADES))
    some, every = (_peak(response, k)[0] <= _ROUND_OFF for k in (low, high))
    gain = torch.where(every, math.inf, math.nan).to(low.dtype)
    bounded = some & ~every
    response, low, high = response.take(bounded), low[bounded], high[bounded]
    for _ in range(42):
        middle = torch.sqrt(low * high)
        safe = _peak(response, middle)[0] <= _ROUND_OFF
        low, high = torch.where(safe, middle, low), torch.where(safe, high, middle)
    return gain.masked_scatter(bounded, low)


def _with_gradient(response: _Response, k: Tensor) -> Tensor:
    """At the largest gain the peak touches the limit; differentiate that condition."""
    fixed = _Response(*(field.detach() for field in response))
    t, probe = _peak(fixed, k)[1], k.clone().requires_grad_()
    (slope,) = torch.autograd.grad(fixed.excess(probe, t)[0].sum(), probe)
    excess = response.excess(k, t)[0]
    k = k - (excess - excess.detach()) / torch.where(slope > 0, slope, math.inf)
    return first_order(k, "max_safe_k_v has no second or batched derivatives; use differences.")


@outside_compiled_graphs
def max_safe_k_v(inverter: Inverter, step: Step) -> Tensor:
    """The largest k_v, in 1/s, at which `VoltageFeedback` never passes i_max on a step.

    It holds over continuous time, for ever, to within round-off; every smaller gain is safe too.
    First derivatives reach the inverter and the setpoints wherever the gain is finite.

    Args:
        inverter: An `Inverter`, or a batch of them.
        step: The step, or a batch of them.

    Returns:
        Shape (...,): inf where every gain is safe, and nan where none is. That happens where a
        raw setpoint is out of reach, or a step from the limit starts by moving outwards.
    """
    if not isinstance(inverter, Inverter) or not isinstance(step, Step):
        raise ValueError(
            "The closed form needs a diffinv.Inverter and a diffinv.Step; got "
            f"{type(inverter).__name__} and {type(step).__name__}. For others, tune k_v."
        )
    commands = step.commands()
    batch = Batch.of(plant_values(inverter) | commands.values(), silent=commands.times)
    work = dataclasses.replace(batch, dtype=torch.float64)
    plant = inverter.map(lambda _, value: work.flat(value).expand(batch.size))
    branch, weights = plant.branch(), [work.flat(w) for w in commands.weights.values()]
    band = [work.flat(end) for end in commands.band.values()]
    slack, ends = 8 * exact.round_off(batch.dtype), []
    possible = torch.ones_like(branch.E, dtype=torch.bool)
    for pair in commands.targets.values():
        target = Phasor(*map(work.flat, pair))
        if step.project:
            point = nearest_by(step.method, step.mode, branch, target, weights, band)
        else:
            point = exact.unlimited(step.mode, branch, target)
        x = point.current / branch.i_max
        possible = possible & (x.abs2() <= 1 + slack) & (point.flag | bool(step.project))
        limited = x.abs2() >= 1 - slack
        ends.append((x / torch.sqrt(torch.where(limited, x.abs2(), 1.0)), limited))
    (start, starts_limited), (end, ends_limited) = ends
    if not is_plain(start.d):
        raise ValueError(
            "max_safe_k_v searches, so it cannot run on meta tensors or in torch.func."
        )
    pole, change = branch.impedance / branch.impedance.abs(), start - end
    response = _Response(*pole, *end, *change, torch.where(ends_limited, 0.0, 1 - end.abs2()))
    with torch.no_grad():
        chunks = zip(*(field.split(_CHUNK) for field in response), strict=True)
        gain = torch.cat([_largest(_Response(*chunk)) for chunk in chunks])
        # The current first moves along −λ·(x₀ − x*), whatever the gain.
        outwards = starts_limited & (start.dot(change * pole) < -slack) & gain.isfinite()
        gain = torch.where(possible & ~outwards, gain, math.nan)
    found = gain.isfinite()
    finite = gain[found]
    if any(field.requires_grad for field in response):
        finite = _with_gradient(response.take(found), finite)
    gain = gain.masked_scatter(found, finite * plant.fastest_rate()[found])
    return gain.to(batch.dtype).reshape(batch.shape)
