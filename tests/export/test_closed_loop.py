"""The limiter as C, against a three-phase plant that shares no code with the library."""

import numpy as np
import pytest
import torch

import diffinv as di
from experiments.firmware import cortex, rig
from experiments.firmware.rig import Case, Rig
from tests import real
from tests.kernels import gcc

FILTERS = {"L": (real.l_filter, rig.L_FILTER), "LCL": (real.lcl_filter, rig.LCL_FILTER)}


def built(folder, kind, dtype, controller=None):
    gcc.require("gcc")
    make, figures = FILTERS[kind]
    firmware = di.Firmware(controller or di.CurrentLimiter(real.droop()), v_max=1.3 * real.E)
    return Rig(di.export_c(firmware, make(), folder / "c.c", dtype=dtype).path, figures)


@pytest.fixture(scope="module", params=[("L", torch.float32), ("LCL", torch.float64)], ids=str)
def limited(request, tmp_path_factory):
    return built(tmp_path_factory.mktemp("rig"), *request.param)


def test_the_limiters_table_on_other_grids_angles_and_frequencies(limited):
    found = rig.scores(limited, rig.random_cases(60), seconds=2.0)
    assert found["bump"] < 0.04
    assert 1 < found["peak"] < 1.3
    assert found["above"] <= 5e-3
    assert found["in fault"] < 1.03
    assert found["reactive"] > 0.8
    assert (found["slipped"], found["back"]) == (0, 1)


@pytest.mark.parametrize("scr", [1.5, 20])
def test_on_its_setpoint_it_starts_without_a_bump_at_any_angle(limited, scr):
    runs = [limited.run(Case(scr=scr, angle=angle), 0.1) for angle in (0, 2, -np.pi)]
    assert np.ptp(runs[0].peak) < 2e-3
    np.testing.assert_allclose([x.peak for x in runs[1:]], [runs[0].peak] * 2, atol=1e-4)


@pytest.mark.parametrize("ramp", [-2, 2])
def test_it_stays_in_step_through_a_ramp(limited, ramp):
    found = rig.measures(limited, Case(scr=3, ramp=ramp), 3.0)
    assert found["peak"] < 1.05
    assert not found["slipped"]


def test_the_rig_sees_a_controller_fail(tmp_path):
    unlimited = built(tmp_path, "L", torch.float64, real.droop())
    found = rig.measures(unlimited, Case(scr=1.5, ramp=-2), 3.0)
    assert found["peak"] > 2
    assert (found["slipped"], found["back"]) == (True, False)


def test_float32_is_as_good_after_a_minute_off_the_nominal_frequency(tmp_path):
    """Unwrapped, the angle would be 190 rad, and its steps too coarse to hold the power."""
    waves = built(tmp_path, "L", torch.float32).run(Case(offset=0.5, power=0.3), 60.0)
    assert np.abs(waves.power[-20_000:] - 0.3).max() < 1e-3


def test_a_cortex_m4f_gives_the_same_commands_in_a_tenth_of_a_period(tmp_path):
    gcc.require(*cortex.TOOLS)
    on_host, case = built(tmp_path, "L", torch.float32), Case(voltage=0.2, kind="C", at=1e-3)
    waves = on_host.run(case, 0.005)
    cost = cortex.on_cortex(tmp_path / "c.c", on_host.records(case, waves).astype(np.float32))
    np.testing.assert_allclose(cost.v_abc[:-1], waves.v_abc[1:], atol=1e-4 * real.E)
    assert 300 < cost.instructions.min() <= cost.instructions.max() < 1680  # at 168 MHz
    assert cost.own_bytes < 8000
