import os

import pytest
from hypothesis import HealthCheck, settings

from rangefeed import compiled
from tests.support.peers import Mosquitto

os.environ["NUMBA_BOUNDSCHECK"] = "1"  # for the commands that tests start, too

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_sessionstart():
    """Compiles once, before any worker starts or any test's clock runs."""
    compiled.target_cpu_family()  # so that the commands and the tests share one cache
    compiled.warm_up()


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture(autouse=True)
def clean_environment(monkeypatch):
    for name in [name for name in os.environ if name.startswith("RANGEFEED_")]:
        monkeypatch.delenv(name)
