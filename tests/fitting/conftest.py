import pytest

from tests.support.tank_runs import simulate, write_tank


@pytest.fixture(scope="session")
def tank(tmp_path_factory):
    return write_tank(tmp_path_factory.mktemp("tank"))


@pytest.fixture(scope="session")
def tank_runs(tank):
    return [simulate(tank, tank.parent / f"run{seed}", seed) for seed in range(4)]


@pytest.fixture(scope="session")
def short_runs(tank):
    return [simulate(tank, tank.parent / "short" / f"run{i}", i, {"simulation.duration": "1 h"}) for i in range(8)]
