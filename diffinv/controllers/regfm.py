"""REGFM_A1, WECC's droop grid-forming model.

The equations and defaults are second-hand: those of OpenIPSL's implementation. The specification
itself was not consulted.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffinv.controllers.base import Controller
from diffinv.controllers.signals import Signals
from diffinv.model.circuit import power
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant
from diffinv.values import Value, alike, anywhere, check_below, first_offender

# In 1/s. An integrator eases onto its clamp at this rate, which keeps the equations continuous.
_CLAMPING = 200.0


class RegfmState(NamedTuple):
    """Per unit, but for the angle."""

    delta: Any
    p_filtered: Any
    q_filtered: Any
    v_filtered: Any
    z: Any  # the voltage loop's integrator
    p_upper: Any  # the integrators of the four limits
    p_lower: Any
    q_upper: Any
    q_lower: Any


class REGFM_A1(Controller):
    """dδ/dt = ω₀·[m_p·(P* − P̃) + u_P], and a PI loop holds Ṽ at V* + m_q·(Q* − Q̃) + u_Q.

    P, Q and V are measured at the terminal, per unit of the rating. P*, Q* and V* are their values
    at the setpoint, which like any setpoint is given at the bridge. u_P and u_Q are PI loops that
    act only beyond the ranges of P and Q. It tracks any mode.

    WECC's model caps its fault current by an algebraic rule, which no circuit can obey. Wrap this
    one in a `CurrentLimiter` or a `SafetyFilter` instead.

    Args:
        m_p: Frequency droop: 0.01 is 1%.
        m_q: Voltage droop.
        k_pv: The voltage loop's proportional gain.
        k_iv: Its integral gain, in 1/s.
        p_min: The least active power that lasts.
        p_max: The most.
        k_ppmax: The proportional gain of those two limits.
        k_ipmax: Their integral gain, in 1/s.
        q_min: The least reactive power that lasts.
        q_max: The most.
        k_pqmax: The proportional gain of those two limits.
        k_iqmax: Their integral gain, in 1/s.
        e_min: The floor on the bridge's voltage.
        e_max: Its ceiling.
        t_pf: The lag of the measured P, in seconds.
        t_qf: That of Q.
        t_vf: That of V.
        v_flag: With 0 there is no voltage loop: the droop sets the bridge's voltage itself.
    """

    # The droops and ranges are specifications, and the lags are the sensors'.
    not_tuned = (
        *("m_p", "m_q", "p_min", "p_max", "q_min", "q_max", "e_min", "e_max"),
        *("t_pf", "t_qf", "t_vf", "v_flag"),
    )
    m_p: Tensor
    m_q: Tensor
    k_pv: Tensor
    k_iv: Tensor
    p_min: Tensor
    p_max: Tensor
    k_ppmax: Tensor
    k_ipmax: Tensor
    q_min: Tensor
    q_max: Tensor
    k_pqmax: Tensor
    k_iqmax: Tensor
    e_min: Tensor
    e_max: Tensor
    t_pf: Tensor
    t_qf: Tensor
    t_vf: Tensor
    v_flag: Tensor

    def __init__(
        self,
        m_p: Value = 0.01,
        m_q: Value = 0.05,
        *,
        k_pv: Value = 0.0,
        k_iv: Value = 5.86,
        p_min: Value = 0.0,
        p_max: Value = 0.9,
        k_ppmax: Value = 0.01,
        k_ipmax: Value = 0.1,
        q_min: Value = -0.44,
        q_max: Value = 0.44,
        k_pqmax: Value = 3.0,
        k_iqmax: Value = 20.0,
        e_min: Value = 0.0,
        e_max: Value = 1.15,
        t_pf: Value = 0.01,
        t_qf: Value = 0.01,
        t_vf: Value = 0.01,
        v_flag: Value = 1.0,
    ) -> None:
        super().__init__()
        self.add_gain("m_p", m_p, "per unit")
        shares = {"m_q": m_q, "k_pv": k_pv, "k_ppmax": k_ppmax, "k_pqmax": k_pqmax, "e_min": e_min}
        for name, gain in shares.items():
            self.add_gain(name, gain, "per unit", "zero or positive")
        for name, gain in {"k_iv": k_iv, "k_ipmax": k_ipmax, "k_iqmax": k_iqmax}.items():
            self.add_gain(name, gain, "1/s", "zero or positive")
        for name, gain in {"p_min": p_min, "p_max": p_max, "q_min": q_min, "q_max": q_max}.items():
            self.add_gain(name, gain, "per unit of the rating", "finite")
        self.add_gain("e_max", e_max, "per unit")
        for name, lag in {"t_pf": t_pf, "t_qf": t_qf, "t_vf": t_vf}.items():
            self.add_gain(name, lag, "seconds")
        self.add_gain("v_flag", v_flag, "0 or 1", "zero or positive")
        self._check()

    def _check(self) -> None:
        for name in ("m_p", "m_q"):
            check_below(name, getattr(self, name), 1, "It is per unit: 5% is 0.05.")
        for name in "pqe":
            ends = {end: getattr(self, end) for end in (f"{name}_min", f"{name}_max")}
            low, high = torch.broadcast_tensors(*alike(**ends))
            check_below(f"{name}_max", high, 10, "It is per unit.")
            if anywhere(low > high):
                got, place = first_offender(low, low > high)
                raise ValueError(f"{name}_min must not exceed {name}_max; got {got:g}{place}.")
        if anywhere(neither := (self.v_flag != 0) & (self.v_flag != 1)):
            got, place = first_offender(self.v_flag, neither)
            raise ValueError(f"v_flag must be 0 or 1; got {got:g}{place}.")

    def _references(self, signals: Signals) -> tuple[Tensor, Tensor, Tensor]:
        inverter, (bridge, current) = signals.inverter.local(), signals.reference.resting
        terminal, outgoing = inverter.through_filter(bridge, current)
        p, q = (x / inverter.rated_power for x in power(terminal, outgoing))
        return p, q, terminal.where(self.v_flag > 0, bridge).abs() / inverter.E

    def _measured(self, signals: Signals) -> tuple[Tensor, Tensor, Tensor]:
        inverter, sensors = signals.inverter, signals.sensors
        outgoing = inverter.outgoing(sensors.current, sensors.filter_voltage)
        p, q = power(sensors.terminal_voltage, outgoing)
        # Against wind-up, a limiter shows more power than the bridge delivers.
        real_p, real_q = power(signals.voltage, signals.current)
        return (
            (p + signals.p - real_p) / inverter.rated_power,
            (q + signals.q - real_q) / inverter.rated_power,
            sensors.terminal_voltage.abs() / inverter.E,
        )

    def _commanded_voltage(self, state: RegfmState, signals: Signals) -> Tensor:
        _, q_ref, v_ref = self._references(signals)
        q = state.q_filtered
        upper = self.k_pqmax * (self.q_max - q) + state.q_upper
        lower = self.k_pqmax * (self.q_min - q) + state.q_lower
        return v_ref + self.m_q * (q_ref - q) + lower.relu() - (-upper).relu()

    def start(self, signals: Signals) -> RegfmState:
        size = signals.voltage.abs() / signals.inverter.E
        return RegfmState(signals.voltage.angle(), *self._measured(signals), size, 0, 0, 0, 0)

    def voltage(self, state: RegfmState, signals: Signals) -> Phasor:
        command = self._commanded_voltage(state, signals)
        regulated = self.k_pv * (command - state.v_filtered) + state.z
        size = torch.where(self.v_flag > 0, regulated, command).clamp(self.e_min, self.e_max)
        return Phasor.polar(size * signals.inverter.E, state.delta)

    def phase(self, state: RegfmState, signals: Signals) -> Phasor:
        return Phasor.polar(1.0, state.delta)

    def rates(self, state: RegfmState, signals: Signals) -> RegfmState:
        p, q, v = self._measured(signals)
        P, Q, z = state.p_filtered, state.q_filtered, state.z
        upper = self.k_ppmax * (self.p_max - P) + state.p_upper
        lower = self.k_ppmax * (self.p_min - P) + state.p_lower
        speed = self.m_p * (self._references(signals)[0] - P) + lower.relu() - (-upper).relu()
        shortfall = self.v_flag * (self._commanded_voltage(state, signals) - state.v_filtered)
        return RegfmState(
            delta=signals.inverter.omega * speed,
            p_filtered=(p - P) / self.t_pf,
            q_filtered=(q - Q) / self.t_qf,
            v_filtered=(v - state.v_filtered) / self.t_vf,
            z=torch.clamp(
                self.k_iv * shortfall, _CLAMPING * (self.e_min - z), _CLAMPING * (self.e_max - z)
            ),
            p_upper=torch.minimum(self.k_ipmax * (self.p_max - P), -_CLAMPING * state.p_upper),
            p_lower=torch.maximum(self.k_ipmax * (self.p_min - P), -_CLAMPING * state.p_lower),
            q_upper=torch.minimum(self.k_iqmax * (self.q_max - Q), -_CLAMPING * state.q_upper),
            q_lower=torch.maximum(self.k_iqmax * (self.q_min - Q), -_CLAMPING * state.q_lower),
        )

    def scales(self, inverter: Plant) -> RegfmState:
        return RegfmState(0.1, 1.0, 1.0, 1.0, 1.0, 0.01, 0.01, 1.0, 1.0)

    def bandwidth(self) -> Tensor:
        shortest = torch.minimum(self.t_pf, torch.minimum(self.t_qf, self.t_vf))
        return (1 / shortest).clamp(min=_CLAMPING)
