"""What a network's simulation returns."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from diffinv.model.circuit import power
from diffinv.model.phasor import Phasor
from diffinv.network.elements import Integers
from diffinv.simulation.verdict import Verdict

_WIDEST_SPACING = 0.05  # seconds between samples; at 10 Hz off, the angle turns by half in that


@dataclass(frozen=True, eq=False)
class NetworkTrajectory:
    """A simulated network, in SI units unless stated. `...` is the batch shape.

    Phasors are (d, q) in the frame of the power flow, RMS and line to neutral. The units' metrics
    are those of a `Trajectory`. A scenario fails as a whole: its metrics are then infinite, and
    its gradients zero.

    Attributes:
        t: (T,), from 0 to the end of the last step.
        buses: (units,): the number of each unit's bus.
        current: (..., units, T, 2), on the inverter's side.
        voltage: (..., units, T, 2), the inverter's. Under `Firmware`, the command being held.
        terminal_voltage: (..., units, T, 2).
        bus_voltage: (..., buses, T, 2), per unit, in the middle of the step before each sample.
        peak_current: (..., units): the largest |I|/i_max over every step, saved or not.
        final_current: |I|/i_max at the end.
        tracking_error: ∫ Σ ((y − setpoint)/base)² dt over the mode's two outputs, in seconds.
        time_above_limit: Seconds spent above 1.001 i_max.
        settling_time: Seconds from the end of the last event until the outputs stay within 0.02
            per unit of the setpoint; infinite if they end outside.
        pole_slips: Whole turns gained or lost against the system, whose angle is the median of
            its sources', weighted by rating. A stiff source outweighs all others.
        voltage_limited: Whether a ceiling on |V| ever bound.
        verdict: Which requirements each unit met.
        ok: (..., units): False where the scenario failed.
        status: Why, as `Status` codes.
        i_max: (..., units), in amperes.
        generator_buses: (generators,): the buses of the generators that no unit replaced.
        generator_frequency: (..., generators, T), in hertz.
        generator_slips: (..., generators), as `pole_slips`.
        nominal_frequency: In hertz.
        engine: The engine that ran.
    """

    t: Tensor
    buses: Integers
    current: Tensor
    voltage: Tensor
    terminal_voltage: Tensor
    bus_voltage: Tensor
    peak_current: Tensor
    final_current: Tensor
    tracking_error: Tensor
    time_above_limit: Tensor
    settling_time: Tensor
    pole_slips: Tensor
    voltage_limited: Tensor
    verdict: Verdict
    ok: Tensor
    status: Tensor
    i_max: Tensor
    generator_buses: Integers
    generator_frequency: Tensor
    generator_slips: Tensor
    nominal_frequency: float
    engine: str

    @functools.cached_property
    def _power(self) -> tuple[Tensor, Tensor]:
        return power(Phasor(*self.voltage.unbind(-1)), Phasor(*self.current.unbind(-1)))

    @property
    def p(self) -> Tensor:
        """(..., units, T), in W."""
        return self._power[0]

    @property
    def q(self) -> Tensor:
        """(..., units, T), in var."""
        return self._power[1]

    @property
    def v2(self) -> Tensor:
        """(..., units, T), in V²."""
        return self.voltage.square().sum(-1)

    @functools.cached_property
    def frequency(self) -> Tensor:
        """(..., buses, T), in hertz: from the turn of the positive sequence in the last cycle."""
        spacing = float(self.t[1] - self.t[0])
        if spacing > _WIDEST_SPACING * (1 + 1e-6):
            raise ValueError(
                f"The frequency needs a sample at least every {_WIDEST_SPACING:g} s; they are "
                f"{spacing:g} s apart. Lower save_every."
            )
        count = max(1, round(1 / (self.nominal_frequency * spacing)))

        def earlier(x: Tensor) -> Tensor:  # by `count` samples; before the run, all was at rest
            return x[..., (torch.arange(x.shape[-1], device=x.device) - count).clamp(min=0)]

        voltage = torch.view_as_complex(self.bus_voltage.double().contiguous())
        mean = voltage[..., :1] + (voltage - earlier(voltage)).cumsum(-1) / count
        elapsed = self.t - earlier(self.t)
        elapsed[:count] = count * spacing
        turned = (mean * earlier(mean).conj()).angle()
        return (self.nominal_frequency + turned / (2 * math.pi * elapsed)).to(self.t.dtype)

    def __repr__(self) -> str:
        return (
            f"NetworkTrajectory(batch={tuple(self.ok.shape[:-1])}, units={len(self.buses)}, "
            f"samples={len(self.t)}, dtype={self.t.dtype}, engine={self.engine!r})"
        )
