"""A current limiter that a processor can run: sampled, delayed, and with local sensors only."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffinv.controllers.base import Controller
from diffinv.controllers.local import WIDEST_SPEED
from diffinv.controllers.signals import Processor, Signals
from diffinv.controllers.wrapper import Wrapper
from diffinv.model.circuit import power
from diffinv.model.lcl import LCLInverter
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant
from diffinv.values import Value, check_below


class LimiterState(NamedTuple):
    inner: Any
    scale: Any  # s
    withheld: Phasor  # W, in A, as the next command takes effect
    positive: Phasor  # the sequences of J, in A
    negative: Phasor  # it turns backwards at twice the grid's frequency
    previous: Phasor  # in V: what `_far_voltages` keeps of the samples before
    offset: Any  # the overload loop's integrator, in rad/s


class CurrentLimiter(Wrapper):
    """Keep a grid-forming controller's current within the limit, under `Firmware`.

    A model of the filter keeps account of the current W that the limiter withholds, so J = I + W
    is what the controller's own command would drive. The limiter steers I to s·J, where the scale
    s ≤ 1 fits J's two sequences within i_max. In a fault the current so keeps its angle and stays
    sinusoidal. Inside the limit s = 1 and W = 0, and the command passes unchanged.

    Two measures keep the controller in step. As s falls, the power that it is shown tends to its
    setpoint, so its angle holds still. And when the active part of J alone passes the limit, a PI
    loop turns its angle back (see `Controller.turned`).

    Args:
        controller: The controller to wrap. It is kept as `inner`.
        tracking: The share of I's error from s·J that one period removes.
        sequence_rate: How fast the sequences of J are estimated, in 1/s.
        damping: Resistance against a DC offset in W, per unit of the filter's reactance.
        lookahead: The periods ahead at which J is held to the limit, before the sequences settle.
        release: How fast s returns to 1, in 1/s.
        margin: The share of i_max held back as s nears 0. None is at s = 1.
        follow: The share of a change in the command that an L filter's terminal is taken to follow.
        smoothing: The share of each new sample of that terminal in its running mean. Raw samples
            would feed a network's resonances.
        trend: The share of its last change that an LCL's capacitor is taken to repeat.
        hold: The power's error is shown divided by 1 + hold·(1/s − 1)².
        overload_kp: In rad/s for an active current of one i_max too many.
        overload_ki: In rad/s² for the same.
    """

    not_tuned = (
        *("tracking", "sequence_rate", "damping", "lookahead", "release", "margin"),
        *("follow", "smoothing", "trend", "hold", "overload_kp", "overload_ki"),
    )
    tracking: Tensor
    sequence_rate: Tensor
    damping: Tensor
    lookahead: Tensor
    release: Tensor
    margin: Tensor
    follow: Tensor
    smoothing: Tensor
    trend: Tensor
    hold: Tensor
    overload_kp: Tensor
    overload_ki: Tensor

    def __init__(
        self,
        controller: Controller,
        *,
        tracking: Value = 0.34,
        sequence_rate: Value = 230.0,
        damping: Value = 1.0,
        lookahead: Value = 3.3,
        release: Value = 35.0,
        margin: Value = 0.03,
        follow: Value = 0.3,
        smoothing: Value = 0.3,
        trend: Value = 0.36,
        hold: Value = 6.0,
        overload_kp: Value = 15.0,
        overload_ki: Value = 100.0,
    ) -> None:
        super().__init__(controller)
        self.add_gain("tracking", tracking, "parts of one")
        self.add_gain("sequence_rate", sequence_rate, "1/s")
        self.add_gain("damping", damping, "per unit", "zero or positive")
        self.add_gain("lookahead", lookahead, "periods", "zero or positive")
        self.add_gain("release", release, "1/s")
        self.add_gain("margin", margin, "per unit of i_max", "zero or positive")
        self.add_gain("follow", follow, "parts of one", "zero or positive")
        self.add_gain("smoothing", smoothing, "parts of one")
        self.add_gain("trend", trend, "parts of one", "zero or positive")
        self.add_gain("hold", hold, "per unit", "zero or positive")
        self.add_gain("overload_kp", overload_kp, "rad/s per unit", "zero or positive")
        self.add_gain("overload_ki", overload_ki, "rad/s² per unit", "zero or positive")
        for name in ("tracking", "margin", "follow", "smoothing"):
            check_below(name, getattr(self, name), 1, "It is a share, not a percentage.")
        self.fix_gains()

    def start(self, signals: Signals) -> LimiterState:
        _processor(signals)
        U, V = signals.grid_voltage, signals.voltage
        previous = U if _is_lcl(signals) else self._kept(U - V * self.follow, V)
        inner, none = self.inner.start(signals), signals.current * 0.0
        return LimiterState(inner, 1.0, none, signals.current, none, previous, 0.0)

    def voltage(self, state: LimiterState, signals: Signals) -> Phasor:
        return self.inner.voltage(state.inner, signals) - self._limit(state, signals)[0]

    def _mean(self, state: LimiterState, signals: Signals) -> Phasor:
        """The running mean of an L filter's terminal voltage, less what follows the bridge."""
        return state.previous + signals.grid_voltage * self.smoothing

    def _kept(self, mean: Phasor, applied: Phasor) -> Phasor:
        """All of the next mean that is known before its sample."""
        return mean * (1 - self.smoothing) - applied * (self.smoothing * self.follow)

    def _far_voltages(self, state: LimiterState, signals: Signals) -> list[Phasor]:
        """U beyond the inductor, foreseen for each pending command and then for the new one."""
        processor, U = _processor(signals), signals.grid_voltage
        turn = 2 * signals.inverter.omega * processor.period
        drift = (state.negative * signals.impedance.conj()).times_j() * turn  # in one period
        if _is_lcl(signals):
            levels = [U + (U - state.previous - drift) * self.trend] * (processor.delay + 1)
        else:
            commands = processor.pending or (self.inner.voltage(state.inner, signals),)
            levels = [self._mean(state, signals) + V * self.follow for V in commands]
            levels += levels[-1:] * bool(processor.pending)
        return [level + drift * (k + 0.5) for k, level in enumerate(levels)]

    def _limit(self, state: LimiterState, signals: Signals) -> tuple[Phasor, LimiterState]:
        """The voltage to take off the command; and s, W and the sequences one period on."""
        processor, inverter, Z = _processor(signals), signals.inverter, signals.impedance
        T, s, W = processor.period, state.scale, state.withheld
        per_volt = T / signals.inductance  # amperes in one period

        # J as the new command takes effect, and one period later.
        currents = [signals.current]
        commands = *processor.pending, self.inner.voltage(state.inner, signals)
        for V, U in zip(commands, self._far_voltages(state, signals), strict=True):
            currents.append(currents[-1] + (V - U - Z * currents[-1]) * per_volt)
        J = currents[-2] + W
        residue = J - state.positive - state.negative
        W_next = W - (Z * W + residue * (self.damping * (1 - s) * Z.q)) * per_volt
        J_next = currents[-1] + W_next

        envelope = state.positive.abs() + state.negative.abs()
        ahead = (J_next + (J_next - J) * self.lookahead).abs()
        limit = inverter.i_max * (1 - self.margin * (1 - s))
        fits = limit / torch.maximum(torch.maximum(envelope, ahead), limit / 2)
        scale = torch.minimum(fits, s + T * self.release * (1 - s))
        withheld = J_next * (1 - scale) + (W - J * (1 - s)) * (1 - self.tracking)

        learned = residue * (T * self.sequence_rate)
        return (withheld - W_next) / per_volt, state._replace(
            scale=scale,
            withheld=withheld,
            positive=state.positive + learned,
            negative=(state.negative + learned) * Phasor.polar(1.0, -2 * inverter.omega * T),
        )

    def rates(self, state: LimiterState, signals: Signals) -> LimiterState:
        processor, inverter, s = _processor(signals), signals.inverter, state.scale
        T, command = processor.period, self.inner.voltage(state.inner, signals)

        # Shown the power that it really gets, a controller at its limit pushes on, and latches up.
        p, q = power(command, signals.current)
        p = p + power(command, state.withheld)[0]
        held = self.hold * (1 - s) ** 2
        p = p + (signals.reference.p - p) * (held / (s * s + held))
        inner = self.inner.rates(state.inner, signals.with_power((p, q)))

        size = command.abs().clamp(min=1e-3 * inverter.E)
        active = s * state.positive.dot(command) / (size * inverter.i_max)
        widest = WIDEST_SPEED * inverter.omega
        offset = _within(state.offset, T * self.overload_ki, active, s).clamp(-widest, widest)
        speed = _within(offset, self.overload_kp, active, s)

        previous = signals.grid_voltage
        if not _is_lcl(signals):
            applied = (*processor.pending, signals.voltage)[0]
            previous = self._kept(self._mean(state, signals), applied)
        after = self._limit(state, signals)[1]._replace(previous=previous, offset=offset)
        own = ((new - old) / T for new, old in zip(after[1:], state[1:], strict=True))
        return LimiterState(self.inner.turned(state.inner, inner, speed), *own)

    def update(self, state: LimiterState, signals: Signals) -> LimiterState:
        return state._replace(inner=self.inner.update(state.inner, signals))

    def scales(self, inverter: Plant) -> LimiterState | None:
        if (inner := self.inner.scales(inverter)) is None:
            return None
        amperes, volts = Phasor(inverter.i_max, inverter.i_max), Phasor(inverter.E, inverter.E)
        return LimiterState(inner, 1.0, amperes, amperes, amperes, volts, 1.0)

    def phase(self, state: LimiterState, signals: Signals) -> Phasor:
        return self.inner.phase(state.inner, signals)

    def starved(self, state: LimiterState, signals: Signals) -> Tensor | None:
        return self.inner.starved(state.inner, signals)

    def turned(self, state: LimiterState, rates: LimiterState, speed: Tensor) -> LimiterState:
        return rates._replace(inner=self.inner.turned(state.inner, rates.inner, speed))


def _within(offset: Tensor, gain: Tensor, value: Tensor, bound: Tensor) -> Tensor:
    """The offset, grown against a value beyond ±bound, or shrunk towards zero by one inside."""
    moved, slack = offset - gain * value, gain * bound
    return moved - moved.clamp(-slack, slack)


def _is_lcl(signals: Signals) -> bool:
    return isinstance(signals.inverter, LCLInverter)


def _processor(signals: Signals) -> Processor:
    if signals.processor is None:
        raise ValueError(
            "CurrentLimiter looks ahead across a processor's delay, so it needs one: use "
            "Firmware(CurrentLimiter(controller)). With no sampling or delay, use SafetyFilter."
        )
    return signals.processor
