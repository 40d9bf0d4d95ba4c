"""A network that sets a classical controller's gains from the inverter's parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from diffinv.controllers.base import Controller, attributes, gains
from diffinv.controllers.neural import perceptron
from diffinv.controllers.wrapper import Wrapper
from diffinv.model.circuit import base
from diffinv.model.plant import Plant, plant_values
from diffinv.values import Batch, as_number, choose


def _features(inverter: Plant) -> Tensor:
    own = inverter.as_tensors(Batch.of(plant_values(inverter)))
    impedance = own.branch().impedance * (own.i_max / own.E)
    logarithms = (impedance.abs(), base("p", own.E, own.i_max), own.E, own.frequency)
    return torch.stack(torch.broadcast_tensors(impedance.angle(), *map(torch.log, logarithms)), -1)


class _Standardise(nn.Module):
    centre: Tensor
    spread: Tensor

    def __init__(self, samples: Tensor) -> None:
        super().__init__()
        samples = samples.detach().reshape(-1, samples.shape[-1]).double().cpu()
        self.register_buffer("centre", samples.mean(0))
        self.register_buffer("spread", samples.std(0, correction=0).clamp(min=0.1))

    def forward(self, features: Tensor) -> Tensor:
        return (features.to(self.centre) - self.centre) / self.spread


class GainSchedule(Wrapper):
    """Gains as a learned function of each inverter's impedance, rating, voltage and frequency.

    Train it with `tune` or an optimiser; it then serves inverters that it has not seen. The
    network runs once for each simulation, which is as fast as with fixed gains.
    `for_inverter(inverter)` returns the classical controller with the scheduled gains.

    Args:
        controller: The classical controller, kept as `inner`. The schedule starts at its gains.
        inverter: A typical batch of inverters, which only scales the network's inputs.
        bounds: (low, high) for each gain to schedule, both positive numbers.
        hidden: The widths of the hidden layers of `net`.
    """

    def __init__(
        self,
        controller: Controller,
        inverter: Plant,
        bounds: Mapping[str, tuple[float, float]],
        hidden: Sequence[int] = (16,),
    ) -> None:
        super().__init__(controller)
        self.bounds = {}
        for name, pair in bounds.items():
            choose("Each name in bounds", name, gains(controller))
            low, high = (as_number(f"The bounds of {name}", x, "the gain's own unit") for x in pair)
            if low >= high:
                raise ValueError(f"The bounds of {name} must rise; got ({low:g}, {high:g}).")
            self.bounds[name] = (low, high)
        features = _features(inverter)
        layers = perceptron(features.shape[-1], hidden, len(bounds))
        self.net = nn.Sequential(_Standardise(features), *layers)

    def for_inverter(self, inverter: Plant) -> Controller:
        inner = self.inner.for_inverter(inverter)
        # Tuning hands the layers their weights in the batch's dtype, and on its device.
        features = self.net[0](_features(inverter)).to(self.net[1].weight)
        offsets = dict(zip(self.bounds, self.net[1:](features).unbind(-1), strict=True))

        def scheduled(name: str, gain: Tensor) -> Tensor:
            if name not in offsets:
                return gain
            low, high = self.bounds[name]
            start = torch.log(gain.to(offsets[name]) / low) / math.log(high / low)
            share = torch.sigmoid(torch.logit(start, eps=0.02) + offsets[name])
            return low * (high / low) ** share

        result = inner.map_tensors(scheduled)
        for path, owner, name, _ in attributes(result):
            if path in offsets:  # like gains made from numbers, these do not decide the dtype
                owner._from_numbers = owner._from_numbers | {name}  # type: ignore[operator,assignment]
        return result
