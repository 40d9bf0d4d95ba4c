"""What an engineer reads at the terminal: power, active and reactive current, and sequences."""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from diffinv.model.circuit import PHASES, power
from diffinv.model.phasor import Phasor, safe_divide

_FEWEST_SAMPLES = 8  # in a cycle, to tell the sequences apart


def _phasor(samples: Tensor) -> Phasor:
    return Phasor(*samples.unbind(-1))


def phase_values(samples: Tensor, t: Tensor, omega: Tensor) -> Tensor:
    """From (..., T, 2) as RMS phasors in the nominal frame, to instantaneous (..., T, 3)."""
    lags = torch.arange(PHASES, dtype=t.dtype, device=t.device) * (2 * math.pi / PHASES)
    angle = (omega[..., None] * t)[..., None] - lags
    return math.sqrt(2) * (samples[..., :1] * angle.cos() - samples[..., 1:] * angle.sin())


class Flow:
    """A voltage and a current over time, and what they carry out of the inverter.

    Attributes:
        voltage: (..., T, 2), as (d, q), in volts RMS, line to neutral.
        current: (..., T, 2), in amperes RMS.
    """

    def __init__(self, voltage: Tensor, current: Tensor) -> None:
        self.voltage, self.current = voltage, current

    @cached_property
    def _power(self) -> tuple[Tensor, Tensor]:
        return power(_phasor(self.voltage), _phasor(self.current))

    @property
    def p(self) -> Tensor:
        """(..., T), in W."""
        return self._power[0]

    @property
    def q(self) -> Tensor:
        """(..., T), in var."""
        return self._power[1]

    @cached_property
    def magnitude(self) -> Tensor:
        """(..., T), the size of the voltage, in volts RMS."""
        return _phasor(self.voltage).abs()

    @property
    def active_current(self) -> Tensor:
        """(..., T), the part in phase with the voltage, in amperes RMS; zero with no voltage."""
        return safe_divide(self.p, PHASES * self.magnitude)

    @property
    def reactive_current(self) -> Tensor:
        """(..., T), the part that lags the voltage and so supports it, in amperes RMS."""
        return safe_divide(self.q, PHASES * self.magnitude)


class Terminal(Flow):
    """The terminal's voltage and current, instant by instant, and their sequences.

    In an unbalanced fault the instantaneous values ripple at twice the grid's frequency. The
    sequences are fitted to the last nominal cycle before each sample, as a relay or a grid code's
    test does, so they take one cycle to follow a step. They need eight samples in a cycle.
    """

    def __init__(self, voltage: Tensor, current: Tensor, t: Tensor, omega: Tensor) -> None:
        super().__init__(voltage, current)
        self._t, self._omega = t, omega

    @property
    def positive(self) -> Flow:
        """The positive sequence."""
        return self._sequences[0]

    @property
    def negative(self) -> Flow:
        """The negative sequence, as the phasors of phase a."""
        return self._sequences[1]

    @property
    def phase_voltages(self) -> Tensor:
        """(..., T, 3), instantaneous, in volts. Three wires carry no zero sequence."""
        return phase_values(self.voltage, self._t, self._omega)

    @cached_property
    def _sequences(self) -> tuple[Flow, Flow]:
        t, omega = self._t, self._omega[..., None]
        spacing = (t[1] - t[0]).detach()
        count = (2 * math.pi / (omega.detach() * spacing)).round().long()
        if count.numel() and int(count.min()) < _FEWEST_SAMPLES:
            raise ValueError(
                f"The sequences need at least {_FEWEST_SAMPLES} samples in a cycle; got one every "
                f"{float(spacing):g} s. Simulate with a smaller save_every."
            )
        lead = int(count.max()) if count.numel() else 1
        # The run is taken to have rested at its first sample for a cycle before it.
        times = torch.cat([t[0] + spacing * torch.arange(-lead, 0, device=t.device), t])
        wave = Phasor.polar(1.0, -2 * omega * times)
        ends = torch.arange(lead, len(times), device=t.device)

        def mean(x: Phasor) -> Phasor:
            def of(part: Tensor) -> Tensor:
                sums = part.cumsum(-1, dtype=torch.float64)
                starts = (ends - count).expand(*sums.shape[:-1], -1)
                return ((sums[..., lead:] - sums.gather(-1, starts)) / count).to(part.dtype)

            return Phasor(of(x.d), of(x.q))

        leak = mean(wave)  # zero only if a cycle is a whole number of samples

        def split(samples: Tensor) -> tuple[Tensor, Tensor]:
            """Least squares for x = X⁺ + conj(X⁻)·e^(−2jωt)."""
            before = samples[..., :1, :].expand(*samples.shape[:-2], lead, 2)
            x = _phasor(torch.cat([before, samples], -2))
            still, turning, scale = mean(x), mean(x * wave.conj()), 1 - leak.abs2()
            positive, negative = still - turning * leak, turning - still * leak.conj()
            return (positive / scale).stacked(), (negative.conj() / scale).stacked()

        positive, negative = zip(split(self.voltage), split(self.current), strict=True)
        return Flow(*positive), Flow(*negative)
