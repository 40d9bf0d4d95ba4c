"""Check a network simulation's inputs, and choose its engine."""

from __future__ import annotations

import functools
import logging
import math
from typing import Any

import torch

from diffinv.controllers.firmware import is_firmware
from diffinv.kernels.aten import UntraceableError
from diffinv.kernels.passes import fused, plain
from diffinv.kernels.passes.plan import Outcome, Plan
from diffinv.network.assembly import Assembly
from diffinv.network.events import Event
from diffinv.network.fleet import Kind
from diffinv.network.layout import Layout, without_last
from diffinv.network.results import assemble
from diffinv.network.study import Study
from diffinv.network.trajectory import NetworkTrajectory
from diffinv.network.units import Units
from diffinv.simulation.fingerprint import fingerprint
from diffinv.simulation.memory import check_fits
from diffinv.simulation.requirements import as_requirements
from diffinv.simulation.settings import MOST_STEPS, Settings
from diffinv.values import Batch, choose

ENGINES = ("auto", "fused", "torch")
_FEWEST_STEPS = 16  # in a cycle
logger = logging.getLogger("diffinv")


def simulate(
    network: Layout,
    units: Any,
    t_end: float,
    dt: float,
    save_every: int | None,
    events: Any,
    engine: str,
    requirements: Any,
) -> NetworkTrajectory:
    choose("engine", engine, ENGINES)
    settings = Settings.checked(t_end, dt, save_every, None, None, MOST_STEPS)
    if settings.dt * network.frequency * _FEWEST_STEPS > 1:
        raise ValueError(
            f"dt must give a cycle at least {_FEWEST_STEPS} steps; got {settings.dt:g} s. It is in "
            "seconds, and peak currents need about 5e-5."
        )
    kinds = [Kind(x) for x in Units.each("units", units, "diffinv.Units")]
    sampled = (kind.controller for kind in kinds if is_firmware(kind.controller))
    asked = as_requirements(requirements, next(sampled, None))
    happening = Event.each("events", events, "a Fault, Trip, LoadStep or SetpointStep")
    batch = _batch(network, kinds, happening)
    numbers = (
        2 * len(network.buses) + len(network.generators) + 6 * sum(len(k.units) for k in kinds)
    )
    check_fits(
        f"{settings.samples:,} samples of {batch.size:,} scenarios",
        numbers * settings.samples * math.prod(batch.shape),
        Batch(batch.shape, torch.float64, batch.device),
        "Raise save_every, or pass save_every=None for the metrics alone.",
    )
    assembly = Assembly(Study(network, happening, settings, batch), kinds, asked)
    # The tests vouch for the library's own controllers on the CPU.
    vouched = batch.device.type == "cpu" and all(fingerprint(kind.controller) for kind in kinds)
    outcome, engine = _run(assembly.plan, engine, vouched)
    return assemble(assembly, outcome, asked, engine)


def _batch(network: Layout, kinds: list[Kind], events: list[Event]) -> Batch:
    def numbered(groups: list[dict[str, Any]], what: str) -> dict[str, Any]:
        return {
            f"{name} of {what} {i}" if len(groups) > 1 else name: x
            for i, group in enumerate(groups)
            for name, x in group.items()
        }

    values = without_last(network.values() | numbered([k.supplied for k in kinds], "units"))
    silent = without_last(numbered([k.silent for k in kinds], "units"))
    values |= numbered([event.sizes() for event in events], "event")
    return Batch.of(values, silent | numbered([event.labels() for event in events], "event"))


def _run(plan: Plan, engine: str, vouched: bool) -> tuple[Outcome, str]:
    if engine != "torch":
        try:
            kernels = fused.prepare(plan)
            if not (vouched or fused.passes_trial(kernels, plan)):
                raise UntraceableError("their kernel disagrees with plain PyTorch")
        except UntraceableError as error:
            reason = f"The fused engine cannot run these units: {error}."
            if engine == "fused":
                raise ValueError(f'{reason} Use engine="torch".') from error
            _log_once(f"{reason} Using the far slower torch engine.")
        else:
            return fused.run(kernels, plan), "fused"
    return plain.run(plan), "torch"


@functools.cache
def _log_once(message: str) -> None:
    logger.warning(message)
