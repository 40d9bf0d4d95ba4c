import pytest

from tests.network import cases


@pytest.fixture(scope="session")
def network(tmp_path_factory):
    return cases.read(tmp_path_factory.mktemp("case"))
