"""A unit's controller, closed around its bus. The loop is the one that `simulate` runs."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from diffinv.controllers.firmware import Firmware
from diffinv.controllers.local import Lock
from diffinv.controllers.state import leaves
from diffinv.model.circuit import GridState
from diffinv.model.phasor import Phasor
from diffinv.network.angles import unwrapped
from diffinv.network.meters import metered
from diffinv.network.study import Fields, parts, read
from diffinv.simulation.loop import Instant, Loop
from diffinv.simulation.segment import Segment
from diffinv.simulation.settings import FIXED_REACH

REFERENCE = ("first", "second", "current_d", "current_q", "voltage_d", "voltage_q")
_LEAST_VOLTAGE = 1e-9  # per unit: below this a bus has no angle


class AtBus(Segment):
    """The setpoint, with the bus as the world."""

    bus: GridState

    def world(self, elapsed: Tensor, omega: Tensor) -> GridState:
        return self.bus


def at_bus(x: Fields, t: Tensor, bus: Phasor, speed: Tensor | None) -> AtBus:
    """Without a speed only the sensors are read, and they need no size and direction apart."""
    segment = AtBus(t, *(x[name] for name in REFERENCE))
    segment.bus = GridState(direction=bus)
    if speed is not None:
        size = torch.sqrt(bus.abs2() + _LEAST_VOLTAGE**2)
        segment.bus = GridState(size, bus / size, speed=speed)
    return segment


@dataclass(frozen=True, eq=False)
class Control:
    """The rules of one kind of unit. `sources` has the label of each of the loop's tensors.

    A controller knows its bus's voltage as it was in the middle of the last step.
    """

    loop: Loop
    sources: dict[str, str]

    @property
    def sampled(self) -> bool:
        return isinstance(self.loop.controller, Firmware)

    @property
    def own(self) -> list[str]:
        return [f"state.{name}" for name in self.loop.names[self.loop.plant_size :]]

    def _bus(self, x: Fields) -> Phasor:
        return read(x, "bus:v") * read(x, "clock:unturn")

    def _segment(self, x: Fields) -> AtBus:
        speed = None if self.sampled else x["lock speed"]
        return at_bus(x, x["clock:step"] * x["clock:dt"], self._bus(x), speed)

    def _instant(self, x: Fields) -> Instant:
        """As the step begins."""
        loop = self.loop.bound({name: x[label] for name, label in self.sources.items()})
        back = read(x, "clock:now").conj()
        circuit = tuple(read(x, f"x{i}") * back for i in range(loop.plant_size // 2))
        own = {name: x[name] for name in self.own}
        if self.sampled:
            own |= parts("state.bridge", read(x, "source") * back / x["hold"])
        state = leaves(circuit) + list(own.values())
        return loop.at(state, self._segment(x), torch.zeros_like(state[0]))

    def update(self, x: Fields) -> dict[str, Tensor]:
        return self._own(self._instant(x).updated())

    def _own(self, state: list[Tensor]) -> dict[str, Tensor]:
        return dict(zip(self.own, state[self.loop.plant_size :], strict=True))

    def tick(self, x: Fields) -> Fields:
        """Firmware's period. Its command then stands still in the stationary frame."""
        instant = self._instant(x)
        new = self._own(instant.updated())
        bridge = Phasor(new.pop("state.bridge.d"), new.pop("state.bridge.q"))
        return (
            new | parts("source", bridge * read(x, "clock:now") * x["hold"]) | metered(x, instant)
        )

    def advance(self, x: Fields) -> Fields:
        """Any other controller's step, by the explicit midpoint rule."""
        instant, h = self._instant(x), x["clock:dt"]
        halfway = [y + h / 2 * rate for y, rate in zip(instant.state, instant.rates(), strict=True)]
        middle = instant.loop.at(halfway, self._segment(x), h / 2)
        state = [y + h * rate for y, rate in zip(instant.state, middle.rates(), strict=True)]
        source = middle.signals.voltage * read(x, "clock:now") * read(x, "clock:to_mean")
        inverter = instant.loop.inverter
        lock = Lock(read(x, "lock"), x["lock speed"])
        lock = lock.advanced(self._bus(x) * inverter.E, inverter, h)  # type: ignore[arg-type]
        new = self._own(state) | parts("source", source) | metered(x, instant)
        if (stiffness := instant.stiffness()) is not None:
            new["too stiff"] = torch.where(stiffness * h > FIXED_REACH, 1.0, x["too stiff"])
        return new | parts("lock", lock.direction) | {"lock speed": lock.speed}

    def unwrap(self, x: Fields) -> Fields:
        instant = self._instant(x)
        return unwrapped(x, instant.loop.controller.phase(instant.own, instant.signals))

    def sample(self, x: Fields) -> Fields:
        instant = self._instant(x)
        signals = instant.signals
        voltage = instant.own.held if self.sampled else signals.voltage
        sample = parts("current", signals.current) | parts("voltage", voltage)
        return sample | parts("terminal", signals.sensors.terminal_voltage)


def commanded(x: Fields) -> Fields:
    due = x["at"] == x["clock:step"]
    return {f"+unit:{k}": torch.where(due, x[k] - x[f"unit:{k}"], 0.0) for k in REFERENCE}
