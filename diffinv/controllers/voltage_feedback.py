"""The paper's "optimal controller": the voltage relaxes to the one that the setpoint needs."""

from __future__ import annotations

from torch import Tensor

from diffinv.controllers.base import Controller
from diffinv.controllers.signals import Signals
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant
from diffinv.values import Value


class VoltageFeedback(Controller):
    """dV/dt = −k_v·(V − V*), where V* = E + Z·I* delivers the setpoint. It tracks any mode.

    Args:
        k_v: The rate of approach, in 1/s.
    """

    k_v: Tensor

    def __init__(self, k_v: Value = 10.0) -> None:
        super().__init__()
        self.add_gain("k_v", k_v, "1/s")

    def start(self, signals: Signals) -> Phasor:
        return signals.reference.voltage

    def voltage(self, state: Phasor, signals: Signals) -> Phasor:
        return state

    def rates(self, state: Phasor, signals: Signals) -> Phasor:
        return (signals.reference.voltage - state) * self.k_v

    def scales(self, inverter: Plant) -> Phasor:
        drop = inverter.branch().impedance.abs() * inverter.i_max
        return Phasor(drop, drop)

    def bandwidth(self) -> Tensor:
        return self.k_v
