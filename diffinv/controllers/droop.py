"""Droop control: the frequency falls as the active power rises."""

from __future__ import annotations

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffinv.controllers.base import Controller
from diffinv.controllers.signals import Signals
from diffinv.model.circuit import PHASES, base
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant, plant_values
from diffinv.values import Batch, Value, alike, anywhere, as_value, choose, first_offender

BASES = ("limit", "rating")
_M_P = 2.6e-3
_OMEGA_C = 2 * math.pi * 60
_LOWER_CUTOFFS = (200.0, 100.0, 60.0, 30.0, 20.0, 10.0)


class _Droop(Controller):
    m_p: Tensor
    omega_c: Tensor

    def __init__(self, m_p: Value, omega_c: Value) -> None:
        super().__init__()
        self.add_gain("m_p", m_p, "rad/(s·W)")
        self.add_gain("omega_c", omega_c, "rad/s")

    def _active_rates(self, state: Any, signals: Signals) -> tuple[Tensor, Tensor]:
        """The rates of the angle and of the filtered active power."""
        return (
            self.m_p * (signals.reference.p - state.p_filtered),
            self.omega_c * (signals.p - state.p_filtered),
        )

    def bandwidth(self) -> Tensor:
        return self.omega_c


class PQDroopState(NamedTuple):
    delta: Any
    p_filtered: Tensor
    q_filtered: Tensor


class PQDroop(_Droop):
    """dδ/dt = −m_p·(P̃ − P*) and |V| = v_ref − m_q·(Q̃ − Q*), with P and Q filtered at ω_c.

    Args:
        m_p: Frequency droop, in rad/(s·W).
        m_q: Voltage droop, in V/var.
        omega_c: Cut-off of the power filters, in rad/s (not Hz).
        v_ref: In volts RMS, line to neutral. The default is the voltage that the setpoint needs.
            With a fixed one, Q settles off its setpoint and the current may pass the limit.
    """

    modes = ("PQ",)
    m_q: Tensor
    v_ref: Tensor | None

    def __init__(
        self,
        m_p: Value = _M_P,
        m_q: Value = 5e-3,
        omega_c: Value = _OMEGA_C,
        v_ref: Value | None = None,
    ) -> None:
        super().__init__(m_p, omega_c)
        self.add_gain("m_q", m_q, "V/var", "zero or positive")
        if v_ref is None:
            self.v_ref = None
        else:
            self.add_gain("v_ref", v_ref, "volts RMS, line to neutral")

    @classmethod
    def from_percent(
        cls,
        inverter: Plant,
        frequency_droop: Value = 1.0,
        voltage_droop: Value = 5.0,
        *,
        base: str = "limit",
        **others: Any,
    ) -> PQDroop:
        """Gains at which the base power moves frequency and voltage by those percentages.

        The `base` is the inverter's "rating", as in grid codes, or the power 3·E·i_max at its
        current "limit". They differ where `current_limit_pu` is not 1. Unless `omega_c` is given,
        it is lowered where the usual one would make the loop unstable.
        """
        m_p = _frequency_gain(inverter, frequency_droop, base)
        percent = as_value("voltage_droop", voltage_droop, "percent", "zero or positive")
        share, E, power = alike(
            voltage_droop=percent, E=inverter.E, base=base_power(inverter, base)
        )
        m_q = share / 100 * E / power
        if "omega_c" not in others:
            others["omega_c"] = stable_cutoff(inverter, m_p, m_q)
        return cls(m_p, m_q, **others)

    def start(self, signals: Signals) -> PQDroopState:
        return PQDroopState(signals.voltage.angle(), signals.reference.p, signals.reference.q)

    def voltage(self, state: PQDroopState, signals: Signals) -> Phasor:
        reference = signals.reference
        v_ref = torch.sqrt(reference.v2) if self.v_ref is None else self.v_ref
        return Phasor.polar(v_ref - self.m_q * (state.q_filtered - reference.q), state.delta)

    def rates(self, state: PQDroopState, signals: Signals) -> PQDroopState:
        q_rate = self.omega_c * (signals.q - state.q_filtered)
        return PQDroopState(*self._active_rates(state, signals), q_rate)

    def scales(self, inverter: Plant) -> PQDroopState:
        rating = base("p", inverter.E, inverter.i_max)
        return PQDroopState(0.1, rating, rating)


class PV2DroopState(NamedTuple):
    delta: Any
    p_filtered: Tensor
    v2: Tensor


class PV2Droop(_Droop):
    """dδ/dt = −m_p·(P̃ − P*) and d(V²)/dt = −m_v2·(V² − V²*), with P filtered at ω_c.

    Args:
        m_p: Frequency droop, in rad/(s·W).
        m_v2: The rate at which V² approaches its setpoint, in 1/s.
        omega_c: Cut-off of the power filter, in rad/s (not Hz).
    """

    modes = ("PV2",)
    m_v2: Tensor

    def __init__(self, m_p: Value = _M_P, m_v2: Value = 5.0, omega_c: Value = _OMEGA_C) -> None:
        super().__init__(m_p, omega_c)
        self.add_gain("m_v2", m_v2, "1/s")

    @classmethod
    def from_percent(
        cls, inverter: Plant, frequency_droop: Value = 1.0, *, base: str = "limit", **others: Any
    ) -> PV2Droop:
        """The gain at which the base power moves the frequency by that percentage.

        `base` and `omega_c` are as in `PQDroop.from_percent`.
        """
        m_p = _frequency_gain(inverter, frequency_droop, base)
        if "omega_c" not in others:
            others["omega_c"] = stable_cutoff(inverter, m_p)
        return cls(m_p, **others)

    def start(self, signals: Signals) -> PV2DroopState:
        return PV2DroopState(signals.voltage.angle(), signals.reference.p, signals.reference.v2)

    def voltage(self, state: PV2DroopState, signals: Signals) -> Phasor:
        return Phasor.polar(torch.sqrt(state.v2), state.delta)

    def rates(self, state: PV2DroopState, signals: Signals) -> PV2DroopState:
        v2_rate = self.m_v2 * (signals.reference.v2 - state.v2)
        return PV2DroopState(*self._active_rates(state, signals), v2_rate)

    def scales(self, inverter: Plant) -> PV2DroopState:
        return PV2DroopState(0.1, *(base(name, inverter.E, inverter.i_max) for name in ("p", "v2")))

    def bandwidth(self) -> Tensor:
        return torch.maximum(self.omega_c, self.m_v2)


def base_power(inverter: Plant, name: str) -> Any:
    """The power, in W, that is one per unit on the base of that name."""
    if choose("base", name, BASES) == "rating":
        return inverter.rated_power
    return base("p", *alike(E=inverter.E, i_max=inverter.i_max))


def stable_cutoff(inverter: Plant, m_p: Value, m_q: Value = 0.0) -> Value:
    """The usual ω_c where droop is stable with it on any grid, and elsewhere a lower one.

    A DC offset in the phases makes the powers ripple at ω, and droop answers that as a negative
    resistance. A lowered ω_c keeps this within half of the filter's own.
    """
    values = plant_values(inverter) | {"m_p": m_p, "m_q": m_q}
    batch = Batch.of(values)
    plant = inverter.as_tensors(batch)
    E, omega, (R, X) = plant.E, plant.omega, plant.local().branch().impedance
    by_p, by_q = PHASES / 2 * E * E * batch.tensor(m_p) / omega, PHASES / 2 * E * batch.tensor(m_q)

    def negative(omega_c: Tensor | float) -> Tensor:
        u, lagged = omega_c / omega, omega_c / omega + 2 * R / X
        return (by_p * lagged * lagged + by_q * u) / (1 + u * lagged)

    lowering = negative(_OMEGA_C) > 0.9 * R
    if not anywhere(lowering):
        return _OMEGA_C
    omega_c = batch.tensor(_OMEGA_C)
    for lower in _LOWER_CUTOFFS:
        omega_c = torch.where(lowering, lower, omega_c)
        lowering = lowering & (negative(lower) > R / 2)
    whole = plant.branch().impedance.d
    if anywhere(undamped := negative(omega_c) > whole):
        got, place = first_offender(whole, undamped)
        warnings.warn(
            f"No omega_c keeps this droop stable on a resistance of {got:.3g} ohms{place}. Check "
            "r_pu and x_pu, or lower the droops; small_signal gives the margin.",
            stacklevel=3,
        )
    if any(isinstance(value, Tensor) for value in values.values()):
        return omega_c
    return omega_c.numpy()[()]


def _frequency_gain(inverter: Plant, percent: Value, base: str) -> Any:
    plant_values(inverter)
    share, omega, power = alike(
        frequency_droop=as_value("frequency_droop", percent, "percent", "positive"),
        frequency=inverter.omega,
        base=base_power(inverter, base),
    )
    return share / 100 * omega / power
