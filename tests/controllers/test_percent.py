"""Droops in percent: their base, and the filter that keeps them stable."""

import numpy as np
import pytest
import torch

import diffinv as di
from tests.real import RATING, l_filter, lcl_filter

pytestmark = pytest.mark.usefixtures("no_grad")
IDLE = di.Step("PQ", (0, 0), (0, 0))


@pytest.mark.parametrize("make", [di.PQDroop, di.VirtualSynchronousMachine])
@pytest.mark.parametrize(("base", "share"), [("rating", 1.0), ("limit", 1.2)])
def test_one_percent_of_frequency_draws_a_quarter_of_the_base_at_four_percent(make, base, share):
    inverter = l_filter(current_limit_pu=1.2)
    controller = make.from_percent(inverter, 4, 5, base=base)
    grid = di.Grid.frequency_ramp(-1.0, 0.0, 0.5)
    run = di.simulate(inverter, controller, IDLE, 3, save_every=None, grid=grid)
    assert run.p[-1] == pytest.approx(share * RATING / 4, rel=1e-4)
    sagged = run.v2[-1].sqrt() / inverter.E - 1
    assert sagged == pytest.approx(-0.05 * run.q[-1].item() / (share * RATING), rel=1e-3)


def test_a_machine_on_the_rating_does_not_depend_on_the_limit_and_is_saved_so(tmp_path):
    di.save_gains(di.VirtualSynchronousMachine(t_a=8, base="rating"), tmp_path / "gains.json")
    machine = di.load_gains(tmp_path / "gains.json")
    inverter = l_filter(current_limit_pu=np.array([1.0, 1.5]))
    first, second = di.small_signal(inverter, machine, IDLE).eigenvalues.abs().sort().values
    torch.testing.assert_close(first, second)
    with pytest.raises(ValueError, match="base must be one of limit, rating"):
        di.VirtualSynchronousMachine(base="rated")


@pytest.mark.parametrize("plant", [l_filter, lcl_filter])
@pytest.mark.parametrize(("make", "mode"), [(di.PQDroop, "PQ"), (di.PV2Droop, "PV2")])
def test_the_default_filter_is_stable_on_any_grid(plant, make, mode):
    rng = np.random.default_rng(0)
    spans = (0.002, 0.05), (0.5, 6), (2, 100)
    r_pu, percent, scr = (np.exp(rng.uniform(*np.log(x), 200)) for x in spans)
    inverter = plant(r_pu=r_pu, scr=scr, x_over_r=15)
    target = (0.7 * RATING, 0 if mode == "PQ" else inverter.E**2)
    step = di.Step(mode, target, target)
    chosen, usual = (make.from_percent(inverter, percent, **x) for x in ({}, {"omega_c": 377}))
    assert (di.small_signal(inverter, chosen, step).margin > 0).all()
    assert (di.small_signal(inverter, usual, step).margin < 0).sum() > 10


def test_the_usual_filter_stays_where_it_is_stable(inverter):
    assert di.PQDroop.from_percent(inverter, 1, 3).omega_c == di.PQDroop().omega_c
    assert di.PQDroop.from_percent(l_filter(), 4, 5, omega_c=377).omega_c == 377


def test_a_lossless_circuit_is_warned_of():
    inverter = l_filter(r_pu=np.array([0.01, 0.0]), scr=None, x_over_r=None)
    with pytest.warns(UserWarning, match="No omega_c keeps this droop stable.*batch index 1"):
        di.PQDroop.from_percent(inverter, 4, 5)
