"""A small network that corrects another controller's voltage."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from diffinv.controllers.base import Controller
from diffinv.controllers.signals import Signals
from diffinv.controllers.wrapper import Wrapper, faster
from diffinv.model.circuit import power
from diffinv.model.phasor import Phasor
from diffinv.values import Value, as_count


def perceptron(inputs: int, hidden: Sequence[int], outputs: int) -> nn.Sequential:
    """Dense layers with tanh between them, whose output starts at zero."""
    if not isinstance(hidden, Sequence):
        raise ValueError(f"hidden must list the layers' widths, such as (16,); got {hidden!r}.")
    widths = [inputs, *(as_count("Each hidden width", width) for width in hidden)]
    layers: list[nn.Module] = []
    for before, after in itertools.pairwise(widths):
        layers += [nn.Linear(before, after, dtype=torch.float64), nn.Tanh()]
    last = nn.Linear(widths[-1], outputs, dtype=torch.float64)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(*layers, last)


class NeuralResidual(Wrapper):
    """Add a learned, bounded correction to a controller's voltage.

    A network reads the per-unit errors in P and Q, their setpoints, the current, the grid's
    voltage and the impedance, and returns a 2×2 gain on those errors. So the correction starts at
    zero, and vanishes on the setpoint whatever the weights. Wrap the result in `SafetyFilter` and
    it is safe during training too.

    Args:
        controller: The controller to correct. It is kept as `inner`.
        hidden: The widths of the hidden layers of `net`.
        authority: The largest entry of the gain, in units of the voltage |Z|·i_max.
    """

    not_tuned = ("authority",)
    authority: Tensor

    def __init__(
        self, controller: Controller, hidden: Sequence[int] = (16,), authority: Value = 2.0
    ) -> None:
        super().__init__(controller)
        self.hidden = tuple(hidden) if isinstance(hidden, Sequence) else hidden
        self.net = perceptron(8, hidden, 4)
        self.add_gain("authority", authority, "per unit")
        if "authority" in self._from_numbers:
            self.authority.requires_grad_(False)

    def voltage(self, state: Any, signals: Signals) -> Phasor:
        command, inverter = self.inner.voltage(state, signals), signals.inverter
        impedance = inverter.branch().impedance
        size = torch.sqrt(impedance.abs2())
        wanted = Phasor(signals.reference.p, signals.reference.q) / signals.base("p")
        miss = wanted - Phasor(*power(command, signals.current)) / signals.base("p")
        miss = Phasor(torch.tanh(miss.d), torch.tanh(miss.q))
        features = [
            *miss,
            *wanted,
            signals.current.abs2() / inverter.i_max**2,
            signals.grid_voltage.abs2() / signals.base("v2") - 1,
            impedance.d / size,
            4 * size * inverter.i_max / inverter.E,
        ]
        a, b, c, d = torch.tanh(self.net(torch.stack(features, -1))).unbind(-1)
        # As a current, in the frame of the command; through Z that is a voltage.
        extra = Phasor(a * miss.d + b * miss.q, -(c * miss.d + d * miss.q))
        return command + command * impedance * extra * (
            self.authority * inverter.i_max / inverter.E
        )

    def stiffness(self, state: Any, signals: Signals) -> Tensor:
        rate = self.authority * signals.inverter.branch().impedance.abs() / signals.inductance
        return faster(2 * rate, self.inner.stiffness(state, signals))
