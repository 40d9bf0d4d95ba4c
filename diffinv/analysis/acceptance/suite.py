"""The entry point for the acceptance tests."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch

from diffinv.analysis.acceptance.bench import Bench
from diffinv.analysis.acceptance.island import loss_of_last_machine
from diffinv.analysis.acceptance.one_inverter import frequency_ramps, phase_jumps, weakening_grid
from diffinv.analysis.acceptance.result import Acceptance, AcceptanceTest
from diffinv.controllers.base import Controller, check_controller
from diffinv.model.plant import Plant, plant_values
from diffinv.simulation.requirements import Requirements, as_requirements
from diffinv.values import Batch, as_number, check_below, choose

TESTS: dict[str, Callable[[Bench], AcceptanceTest]] = {
    "frequency ramps": frequency_ramps,
    "phase jumps": phase_jumps,
    "a weakening grid": weakening_grid,
    "loss of the last machine": loss_of_last_machine,
}
_OPTIONS = ("dt", "rtol", "engine", "solver", "max_steps")


@torch.no_grad()
def acceptance_tests(
    inverter: Plant,
    controller: Controller,
    tests: str | Sequence[str] = tuple(TESTS),
    *,
    max_power_pu: float = 1.0,
    frequency_droop: float | None = None,
    requirements: Requirements | None = None,
    **options: Any,
) -> Acceptance:
    """Screen a controller with the grid-forming tests of MISO's BPM-015, which we have second-hand.

    Each test puts the inverter's filter on a grid of its own, and sets the dispatch. An inverter
    with no `scr` or `L_grid` counts as all filter.

    Args:
        inverter: The inverter, or a batch of them.
        controller: Any `Controller` that tracks P. Its gains may be batched.
        tests: Some of "frequency ramps", "phase jumps", "a weakening grid" and "loss of the last
            machine".
        max_power_pu: The plant's full active power, per unit of its rating: a dispatch of 100%.
        frequency_droop: The droop that P must follow, in percent on the rating. The default is
            the one measured at 0.05 Hz from nominal.
        requirements: Those on the current and synchronism apply to every test.
        **options: For `simulate`: `dt`, `rtol`, `engine`, `solver` and `max_steps`.
    """
    check_controller(controller)
    batch = Batch.of(plant_values(inverter))
    names = [tests] if isinstance(tests, str) else tests
    if not isinstance(names, list | tuple) or not names:
        raise ValueError(f"tests must name some of: {', '.join(TESTS)}; got {tests!r:.60}.")
    chosen = [choose("Each of tests", name, TESTS) for name in names]
    for name in options:
        choose("Each option of acceptance_tests", name, _OPTIONS)
    if as_number("dt", options.get("dt", 1e-4), "seconds") > 1e-3:
        raise ValueError(f"dt must be at most 0.001 s to time a response; got {options['dt']:g}.")
    full = as_number("max_power_pu", max_power_pu, "per unit of the rating")
    check_below("max_power_pu", full, 2, "It is per unit of the rating, not in watts or percent.")
    if frequency_droop is not None:
        frequency_droop = as_number("frequency_droop", frequency_droop, "percent")
    mode = next((mode for mode in controller.modes if "P" in mode), None)
    if mode is None:
        raise ValueError(f"The tests dispatch P, which {type(controller).__name__} does not track.")
    local = inverter.as_tensors(batch).local()
    asked = as_requirements(requirements, controller)
    bench = Bench(local, controller, mode, full, frequency_droop, asked, options)
    return Acceptance({name: TESTS[name](bench) for name in chosen})
