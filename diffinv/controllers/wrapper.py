"""The base of controllers that change another controller's voltage."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from diffinv.controllers.base import Controller, check_controller
from diffinv.controllers.signals import Signals
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant


class Wrapper(Controller):
    """Hands everything on to `inner`, whose state it shares."""

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        check_controller(controller)
        self.inner, self.modes, self.period = controller, controller.modes, controller.period

    def start(self, signals: Signals) -> Any:
        return self.inner.start(signals)

    def voltage(self, state: Any, signals: Signals) -> Phasor:
        return self.inner.voltage(state, signals)

    def rates(self, state: Any, signals: Signals) -> Any:
        return self.inner.rates(state, signals)

    def update(self, state: Any, signals: Signals) -> Any:
        return self.inner.update(state, signals)

    def scales(self, inverter: Plant) -> Any:
        return self.inner.scales(inverter)

    def bandwidth(self) -> Tensor | None:
        return self.inner.bandwidth()

    def stiffness(self, state: Any, signals: Signals) -> Tensor | None:
        return self.inner.stiffness(state, signals)

    def phase(self, state: Any, signals: Signals) -> Phasor:
        return self.inner.phase(state, signals)

    def starved(self, state: Any, signals: Signals) -> Tensor | None:
        return self.inner.starved(state, signals)

    def turned(self, state: Any, rates: Any, speed: Tensor) -> Any:
        return self.inner.turned(state, rates, speed)

    def for_inverter(self, inverter: Plant) -> Controller:
        inner = self.inner.for_inverter(inverter)
        if inner is self.inner:
            return self
        copy = self.map_tensors(lambda _, tensor: tensor)
        copy.inner = inner
        return copy


def faster(own: Tensor, inner: Tensor | None) -> Tensor:
    return own if inner is None else torch.maximum(own, inner)
