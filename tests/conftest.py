import os

# The tests already run one process a core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from helpers import SAMPLE, scenario
from hypothesis import HealthCheck, settings

import rsmaps

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def sample():
    with rsmaps.open_catalog(SAMPLE) as catalog:
        yield catalog


@pytest.fixture(scope="session")
def make(tmp_path_factory):
    """Builds `scenario(...)` and gives its catalog."""

    def build(*arguments, **keys):
        path = tmp_path_factory.mktemp("catalog") / "catalog.nc"
        return rsmaps.open_catalog(rsmaps.build(scenario(*arguments, **keys), path))

    return build


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "orbit.dat").write_text(text, encoding)
        return tmp_path / "orbit.dat"

    return save


def pytest_collection_modifyitems(items):
    """The slowest files start first, so that no worker is left alone with one at the end."""
    slowest = ["test_histories.py", "test_scale.py", "test_forces.py", "test_hard_cases.py"]
    ranks = {name: rank for rank, name in enumerate(slowest)}
    items.sort(key=lambda item: ranks.get(item.path.name, len(ranks)))
