import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import diffinv as di
from diffinv.simulation import repeated

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.register_profile("thorough", deadline=None, max_examples=500, database=None)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _afresh():
    torch.manual_seed(0)
    repeated.seen.clear()


@pytest.fixture
def inverter():
    """The paper's."""
    return di.Inverter(R=0.8, L=1.5e-3, E=120.0, i_max=10 / 3, frequency=60.0)


@pytest.fixture
def step():
    """The paper's infeasible step."""
    return di.Step(mode="PV2", before=(200, 14400), after=(850, 14400))


@pytest.fixture
def public_data():
    """The path of a third party's data file, which the repository does not carry."""
    folder = Path(os.environ.get("DIFFINV_DATA", Path(__file__).parents[2] / "shared" / "data"))

    def path(name):
        if not (folder / name).exists():
            pytest.skip(f"{name} is not in {folder}; set DIFFINV_DATA to a folder that holds it")
        return folder / name

    return path


@pytest.fixture
def no_grad():
    with torch.no_grad():
        yield
