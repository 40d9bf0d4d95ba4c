"""Inverters at a network's buses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from diffinv.controllers.base import Controller, check_controller, gains
from diffinv.model.circuit import MODES
from diffinv.model.plant import Plant, plant_values
from diffinv.network.elements import as_list, check_last
from diffinv.network.events import Joinable
from diffinv.simulation.loop import Loop
from diffinv.simulation.weights import mark_weights
from diffinv.values import choose


@dataclass(frozen=True, eq=False)
class Units(Joinable):
    """Inverters of one kind, with one kind of controller. Join several kinds with +.

    A unit replaces the generators at its bus, and starts at rest on what they deliver in the
    power flow: nothing, if there are none. Units that share a bus share that by their ratings.
    An ideal transformer joins the inverter's `E` to 1 per unit of the bus.

    Attributes:
        buses: The number of each unit's bus.
        inverters: An `Inverter` or `LCLInverter`, whose last batch dimension counts the units. Its
            grid impedance, if it has one, lies between its terminal and the bus.
        controller: Any `Controller`. The last dimension of its gains counts the units too.
        mode: Which outputs the setpoints hold. The default is the first that the controller tracks.
    """

    buses: Any
    inverters: Plant
    controller: Controller
    mode: Any = None

    def __post_init__(self) -> None:
        check_controller(self.controller)
        self.__dict__["buses"] = as_list("Units.buses", self.buses)
        if not len(self):
            raise ValueError("Units needs a bus; for a network with no units, pass units=None.")
        modes = self.controller.modes
        self.__dict__["mode"] = modes[0] if self.mode is None else choose("mode", self.mode, MODES)
        if self.mode not in modes:
            name = type(self.controller).__name__
            raise ValueError(f"{name} tracks mode {' or '.join(modes)}; got {self.mode}.")
        circuit = plant_values(self.inverters)
        mark_weights(Loop(self.controller, self.inverters, self.inverters, self.mode))
        for name, value in (circuit | gains(self.controller)).items():
            check_last(name, value, len(self), "units")

    def __len__(self) -> int:
        return len(self.buses)
