"""Any controller as a processor runs it: sampled, delayed, held, and blind to the far grid."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from diffinv.controllers import noise as random
from diffinv.controllers.base import Controller
from diffinv.controllers.local import LocalSignals, Lock, Setpoint
from diffinv.controllers.signals import Processor, Signals
from diffinv.controllers.state import as_voltage, conformed, filled, form_of, leaves
from diffinv.controllers.wrapper import Wrapper
from diffinv.model.circuit import Sensors
from diffinv.model.lcl import LCLInverter
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant
from diffinv.values import Value, as_count, as_number, check_below

LONGEST_DELAY = 32  # periods; each is two more states


class FirmwareState(NamedTuple):
    inner: Any
    pending: tuple[Phasor, ...]  # commands that have yet to take effect, the oldest first
    held: Phasor  # the command in effect
    bridge: Phasor  # that command, standing still while the nominal frame turns on
    lock: Lock
    phase: Phasor  # the controller's own, at the last sample
    limited: Any  # 1 if the ceiling on the voltage bound at the last sample
    countdown: tuple[Any, ...]  # periods until the update of an inner controller that is slower
    generator: random.Generator


class Firmware(Wrapper):
    """Run a controller as a processor would.

    Every period it samples the sensors, takes the controller's `voltage` as the command, and
    advances the state by one forward Euler step of `rates`. The command takes effect `delay`
    periods later. It is turned ahead to the middle of that period, and held in the stationary
    frame, as a modulator holds it. A controller with a `period` of its own keeps it.

    The controller knows the filter, its sensors and the setpoint. Where it asks for the grid's
    angle or speed, it gets a phase-locked loop's estimate.

    Args:
        controller: The controller to run. It is kept as `inner`.
        period: Seconds from one sample to the next, one for the whole batch.
        delay: Whole periods from a sample until its command takes effect.
        v_max: A ceiling on |V| from the DC link, in volts RMS, line to neutral.
        noise: The standard deviation of each phase's sample, as a share of the peak of i_max for
            a current, and of E for a voltage.
        gain_error: Every sensor reads 1 + gain_error times the truth.
        seed: For the noise: a whole number below 2²⁴, or one for each scenario. Scenarios with
            the same seed draw the same noise.
    """

    not_tuned = ("v_max", "noise", "gain_error", "seed")
    period: float
    v_max: Tensor | None
    noise: Tensor | None
    gain_error: Tensor | None
    seed: Tensor | None

    def __init__(
        self,
        controller: Controller,
        period: float = 1e-4,
        delay: int = 1,
        v_max: Value | None = None,
        *,
        noise: Value | None = None,
        gain_error: Value | None = None,
        seed: Value | None = None,
    ) -> None:
        super().__init__(controller)
        if is_firmware(controller):
            raise ValueError("This controller runs under Firmware already; wrap it only once.")
        self.period = as_number("period", period, "seconds")
        check_below("period", self.period, 0.005, "It is in seconds: 10 kHz is 1e-4.")
        self.delay = as_count("delay", delay, 0)
        check_below("delay", self.delay, LONGEST_DELAY + 1, "It counts periods.")
        self.periods_between_updates()
        for name, value, unit, rule in (
            ("v_max", v_max, "volts RMS, line to neutral", "positive"),
            ("noise", noise, "parts of one", "zero or positive"),
            ("gain_error", gain_error, "parts of one", "finite"),
            ("seed", _whole(seed, noise), "whole numbers", "zero or positive"),
        ):
            if value is None:
                setattr(self, name, None)
            else:
                self.add_gain(name, value, unit, rule)  # type: ignore[arg-type]
        for name in ("noise", "gain_error"):
            if (share := getattr(self, name)) is not None:
                check_below(f"|{name}|", share.abs(), 0.5, "It is a share, not a percentage.")
        # These describe the hardware, which a training loop over parameters() cannot change.
        for name in self._from_numbers:
            getattr(self, name).requires_grad_(False)

    def periods_between_updates(self) -> int:
        ratio = 1.0 if self.inner.period is None else self.inner.period / self.period
        if ratio < 0.5 or not math.isclose(ratio, round(ratio), rel_tol=1e-9):
            raise ValueError(
                f"The controller's own period, {self.inner.period:g} s, must be a whole multiple "
                f"of the firmware's, {self.period:g} s."
            )
        return round(ratio)

    # The processor. It is handed sensors, and no plant; the exported C code is these two methods.

    def boot(
        self,
        inverter: Plant,
        mode: str,
        sensors: Sensors,
        setpoint: Setpoint,
        voltage: Phasor,
        t: Tensor | None = None,
    ) -> FirmwareState:
        """The state in which to take over an inverter that rests at that voltage."""
        sensors, pending = _wired(inverter, sensors), (voltage,) * self.delay
        lock = Lock.on(sensors.filter_voltage, inverter)
        signals = self._signals(inverter, mode, sensors, setpoint, lock, pending, t)
        signals.applied, zero = voltage, torch.zeros_like(sensors.current.d)
        inner = self.inner.start(signals)
        inner = self._shaped(inner, form_of(inner), zero, "start")
        return FirmwareState(
            inner,
            pending,
            held=voltage,
            bridge=voltage * self._half_period(inverter).conj(),
            lock=lock,
            phase=self.inner.phase(inner, signals),
            limited=zero,
            countdown=(zero,) if self.periods_between_updates() > 1 else (),
            generator=() if self.seed is None else random.seeded(self.seed + zero),
        )

    def tick(
        self,
        state: FirmwareState,
        inverter: Plant,
        mode: str,
        sensors: Sensors,
        setpoint: Setpoint,
        t: Tensor | None = None,
    ) -> tuple[FirmwareState, Phasor]:
        """One period: the next state, and the new command.

        Phasors are in the nominal frame. The state's `held` is the command to apply now.
        """
        sensors = _wired(inverter, sensors)

        def signals(applied: Phasor | None) -> Signals:
            made = self._signals(inverter, mode, sensors, setpoint, state.lock, state.pending, t)
            made.applied = applied
            return made

        inner, countdown = state.inner, state.countdown
        if self.inner.period is not None:
            inner, countdown = self._updated(inner, countdown, signals(state.held))
        now = signals(None)
        command = as_voltage(self.inner.voltage(inner, now), self.inner)
        phase, limited = self.inner.phase(inner, now), torch.zeros_like(sensors.current.d)
        if self.v_max is not None:
            load = command.abs2() / (self.v_max * self.v_max)
            command = command * torch.rsqrt(load.clamp(min=1.0))
            limited = torch.where(load > 1 - 1e-6, 1.0, limited)
        now.applied = command
        if (starved := self.inner.starved(inner, now)) is not None:
            limited = torch.where(starved, 1.0, limited)

        form = form_of(inner)
        rates = conformed(self.inner.rates(inner, now), form, limited, self.inner, "rates")
        stepped = (x + self.period * rate for x, rate in zip(leaves(inner), rates, strict=True))
        inner = filled(form, stepped)
        if self.inner.period is None:
            inner = self._shaped(self.inner.update(inner, now), form, limited, "update")

        held, *pending = *state.pending, command
        half = self._half_period(inverter)
        steady = _unrippled(state.held - state.held * half.conj(), inverter, sensors)
        lock, bridge = state.lock.advanced(steady, inverter, self.period), held * half
        after = inner, tuple(pending), held, bridge, lock, phase, limited, countdown
        return FirmwareState(*after, state.generator), command

    def _signals(
        self,
        inverter: Plant,
        mode: str,
        sensors: Sensors,
        setpoint: Setpoint,
        lock: Lock,
        pending: tuple[Phasor, ...],
        t: Tensor | None,
    ) -> Signals:
        processor = Processor(self.period, self.delay, self.v_max, pending)
        return LocalSignals(inverter.local(), mode, sensors, setpoint, lock, processor, t)

    def _shaped(self, values: Any, form: Any, like: Tensor, method: str) -> Any:
        return filled(form, iter(conformed(values, form, like, self.inner, method)))

    def _updated(
        self, inner: Any, countdown: tuple[Any, ...], signals: Signals
    ) -> tuple[Any, tuple[Any, ...]]:
        form = form_of(inner)
        new = self._shaped(self.inner.update(inner, signals), form, signals.current.d, "update")
        if not countdown:
            return new, ()
        due, pairs = countdown[0] < 0.5, zip(leaves(new), leaves(inner), strict=True)
        left = torch.where(due, self.periods_between_updates(), countdown[0]) - 1
        return filled(form, (torch.where(due, *pair) for pair in pairs)), (left,)

    def _half_period(self, inverter: Plant) -> Phasor:
        """The turn of the nominal frame from the start of a period to its middle."""
        return Phasor.polar(1.0, inverter.omega * (self.period / 2))

    # The hardware around the processor: sensors and modulator.

    def measured(
        self, state: FirmwareState, inverter: Plant, truth: Sensors
    ) -> tuple[FirmwareState, Sensors]:
        """The sensors' readings with their errors, and the state after drawing the noise."""
        readings, generator = list(truth), state.generator
        if self.gain_error is not None:
            readings = [x * (1 + self.gain_error) for x in readings]
        if self.noise is not None:
            bases = inverter.i_max, inverter.E, inverter.E
            for i, base in enumerate(bases[: 3 if isinstance(inverter, LCLInverter) else 2]):
                draw, generator = random.normal(generator)
                # Three phases make two axes, each with two thirds of a phase's variance.
                readings[i] = readings[i] + draw * (math.sqrt(2 / 3) * self.noise * base)
        return state._replace(generator=generator), Sensors(*readings)

    def start(self, signals: Signals) -> FirmwareState:
        where = signals.inverter, signals.mode, signals.sensors, _setpoint(signals)
        return self.boot(*where, signals.voltage, signals.t)

    def update(self, state: FirmwareState, signals: Signals) -> FirmwareState:
        inverter = signals.inverter
        state, sensors = self.measured(state, inverter, signals.sensors)
        return self.tick(state, inverter, signals.mode, sensors, _setpoint(signals), signals.t)[0]

    def voltage(self, state: FirmwareState, signals: Signals) -> Phasor:
        return state.bridge

    def rates(self, state: FirmwareState, signals: Signals) -> FirmwareState:
        still = filled(form_of(state), iter([0.0] * len(leaves(state))))  # type: ignore[list-item]
        return still._replace(
            bridge=Phasor(state.bridge.q, -state.bridge.d) * signals.inverter.omega
        )

    def scales(self, inverter: Plant) -> Any:
        inner = self.inner.scales(inverter.local())
        if inner is None:
            return None
        volts = Phasor(inverter.E, inverter.E)
        counters = (self.periods_between_updates() > 1) + 3 * (self.seed is not None)
        return inner, *[volts] * (self.delay + 2), 1.0, 1.0, 1.0, volts, *[1.0] * (1 + counters)

    def bandwidth(self) -> None:  # type: ignore[override]
        return None

    def stiffness(self, state: FirmwareState, signals: Signals) -> None:  # type: ignore[override]
        return None

    def phase(self, state: FirmwareState, signals: Signals) -> Phasor:
        return state.phase

    def starved(self, state: FirmwareState, signals: Signals) -> Tensor:
        return state.limited > 0.5

    def turned(self, state: FirmwareState, rates: Any, speed: Tensor) -> Any:
        return rates

    def extra_repr(self) -> str:
        timing = f"period={self.period:g}, delay={self.delay}"
        return ", ".join(filter(None, [timing, super().extra_repr()]))


def is_firmware(controller: Controller) -> bool:
    return any(isinstance(module, Firmware) for module in controller.modules())


def _setpoint(signals: Signals) -> Setpoint:
    return signals.reference.p, signals.reference.q, signals.reference.v2


def _wired(inverter: Plant, sensors: Sensors) -> Sensors:
    """Firmware for an L filter has no sensor on a capacitor, even if the real filter has one."""
    if isinstance(inverter, LCLInverter):
        return sensors
    return sensors._replace(filter_voltage=sensors.terminal_voltage)


def _unrippled(lag: Phasor, inverter: Plant, sensors: Sensors) -> Phasor:
    """The voltage to lock on.

    Behind an L filter the terminal follows the bridge, which at the end of a period lags its
    mean. The share that it follows is a constant of the design, from the grid that was expected.
    """
    if isinstance(inverter, LCLInverter) or inverter.L_grid is None:
        return sensors.filter_voltage
    share = inverter.L_grid / inverter.grid_side()[1]
    return sensors.filter_voltage + lag * share


def _whole(seed: Any, noise: Value | None) -> Any:
    if noise is None:
        return None
    seed = 0 if seed is None else seed
    seeds = np.asarray(seed.detach().cpu() if isinstance(seed, Tensor) else seed)
    if seeds.dtype.kind not in "fiu" or (seeds != np.floor(seeds)).any():
        raise ValueError(
            f"seed must be a whole number, or one for each scenario; got {seed!r:.60}."
        )
    check_below("seed", seeds, random.LARGEST_SEED, "Take it modulo 2**24.")
    return seeds
