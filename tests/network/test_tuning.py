import numpy as np
import pytest
import torch

import diffinv as di
from tests.network import cases
from tests.real import LCL

BUSES = [120, 12]
FAULTS = di.Fault([53, 31, 64], 0.01, 0.04, 0.1, ["abc", "bc", "a"])
BRIEF = {"t_end": 0.2, "dt": 1e-4}


@pytest.fixture(scope="module")
def units():
    inverters = cases.inverters(**LCL)
    return di.Units(BUSES, inverters, cases.limited(inverters))


def droop_of(units):
    return units.controller.inner.inner


@torch.no_grad()
def test_each_unit_gets_the_gain_that_a_scan_finds_best(network, units):
    start, asked = droop_of(units).m_p.clone(), di.Requirements.only(peak_current=1.5)
    bounds = {"m_p": (start / 10, start * 10)}
    tuned = di.tune(network, units, FAULTS, bounds=bounds, requirements=asked, **BRIEF)
    assert tuned.feasible
    assert tuned.run.peak_current.shape == (3, 2)
    assert torch.equal(droop_of(units).m_p, start)

    scan = torch.cartesian_prod(*[torch.logspace(-1, 1, 9, dtype=torch.float64)] * 2)[:, None]
    controller = units.controller.map_tensors(lambda k, x: x * scan if k.endswith("m_p") else x)
    scanned = di.Units(BUSES, units.inverters, controller)
    errors = network.simulate(scanned, save_every=None, events=FAULTS, **BRIEF).tracking_error
    found = network.simulate(tuned.units, save_every=None, events=FAULTS, **BRIEF).tracking_error
    assert found.mean() <= errors.mean((1, 2)).min() * 1.0001
    assert found.mean() == pytest.approx(tuned.history["loss"][-1])


def test_a_requirement_holds_for_every_unit_and_fault(network, units):
    def tuned(recovery_time):
        asked = di.Requirements.only(recovery_time=recovery_time)
        start, loss = (
            droop_of(units).m_p.detach(),
            lambda run: run.peak_current.new_ones(3) + droop(run),
        )
        return di.tune(
            network,
            units,
            FAULTS,
            bounds={"m_p": (start / 10, start * 3)},
            requirements=asked,
            loss=loss,
            save_every=None,
            t_end=0.4,
            dt=1e-4,
            max_iterations=12,
        )

    def droop(run):
        return -run.tracking_error.mean(-1) * 100  # rewards a slow loop

    free, held = tuned(None), tuned(0.3)
    assert free.run.settling_time.max() > 0.3
    assert held.feasible
    assert held.run.settling_time.max() <= 0.3


def test_several_kinds_resume_and_minibatches(network):
    kinds = [
        di.Units([bus], inverter := cases.inverters([rating], **LCL), cases.limited(inverter))
        for bus, rating in zip(BUSES, (70e6, 55e6), strict=True)
    ]
    options = BRIEF | {"bounds": {"omega_c": (30, 300), "1.omega_c": (90, 110)}, "t_end": 0.1}
    options["requirements"], states = di.Requirements.only(), []
    whole = di.tune(
        network,
        kinds,
        FAULTS,
        max_iterations=3,
        callback=lambda p: states.append(p.state),
        **options,
    )
    first, second = (droop_of(kind).omega_c for kind in whole.units)
    assert 90 <= second <= 110
    assert not 90 <= first <= 110
    resumed = di.tune(network, kinds, FAULTS, max_iterations=3, resume=states[1], **options)
    assert resumed.history == whole.history
    batches = [di.Scenarios(network, FAULTS)]
    drawn = di.tune(network, kinds, FAULTS, max_iterations=5, batches=batches, **options)
    assert drawn.history["loss"][-1] < drawn.history["loss"][0]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"controller": di.PQDroop()}, "second argument must be diffinv.Units"),
        ({"controller": []}, "needs Units"),
        ({"step": []}, "needs events"),
        ({"step": di.Step("PQ", (0, 0), (1, 0))}, "must be a Fault"),
        ({"grid": di.Grid.sag(0.5, 0.1)}, "takes no grid"),
        ({"rtol": 1e-3}, "option of tune"),
        ({"stability_margin": 1}, "recovery_time"),
        ({"bounds": {"omega_c": (np.ones((3, 1)), 200)}}, "one for each unit"),
    ],
)
def test_bad_input(network, units, changes, words):
    with pytest.raises(ValueError, match=words):
        di.tune(**{"inverter": network, "controller": units, "step": FAULTS} | changes)
