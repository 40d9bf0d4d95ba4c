"""Inverters to put in place of a case's generators, since case files describe none."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from diffinv.controllers.base import Controller
from diffinv.controllers.droop import PQDroop
from diffinv.controllers.firmware import Firmware
from diffinv.controllers.limiter import CurrentLimiter
from diffinv.model.lcl import LCLInverter
from diffinv.model.plant import Plant
from diffinv.network.layout import listed
from diffinv.network.network import Network

HIGHEST_LOADING = 0.9  # of its rating, at which a unit starts
SHEET = {
    "line_voltage": 690.0,
    "r_pu": 0.01,
    "x_pu": 0.1,
    "c_pu": 0.05,
    "damping_pu": 0.1,
    "r_out_pu": 0.005,
    "x_out_pu": 0.06,
    "current_limit_pu": 1.2,
}


def replaceable(network: Network) -> Any:
    """The buses with a generator, but for the slack bus."""
    return np.setdiff1d(network.generators.buses, [network.slack])


def inverters_at(network: Network, buses: Any, **changes: float) -> LCLInverter:
    """Rated as the generators at each bus, or higher if the power flow asks too much of those."""
    own = network.generators.buses
    if len(bare := np.setdiff1d(buses, own)):
        raise ValueError(
            f"A unit takes the place and rating of a generator, and bus {bare[0]} has none. The "
            f"buses that have one are {listed(np.unique(own), 20)}."
        )
    flow, at = network.power_flow(), np.asarray(buses)[:, None] == own
    rated = at @ network.ratings_pu(torch.device("cpu")).numpy() * network.base_power
    needed = abs(at @ torch.complex(flow.p, flow.q).numpy()) / HIGHEST_LOADING
    return LCLInverter.from_datasheet(
        rating=np.maximum(rated, needed), frequency=network.frequency, **SHEET | changes
    )


def limited_droop(
    inverters: Plant, frequency_droop: Any = 1.0, voltage_droop: Any = 5.0
) -> Controller:
    droop = PQDroop.from_percent(
        inverters, frequency_droop, voltage_droop, base="rating", omega_c=100.0
    )
    return Firmware(CurrentLimiter(droop))
