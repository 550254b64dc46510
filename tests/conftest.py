from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support import Child
from tests.support.broker import Mosquitto

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow])
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """Real captures and catalogues, which are kept beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real captures in ../shared/data are absent")
    return folder


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def mosquitto(tmp_path, cleanup):
    """A running broker on default limits, with no persistence."""
    return cleanup.enter_context(Mosquitto(tmp_path))


@pytest.fixture
def launch(tmp_path, cleanup):
    """`launch(name, *words, env=...)` starts a child that logs to NAME.log and ends with the test."""
    return lambda name, *words, env=None: cleanup.enter_context(Child(words, tmp_path / f"{name}.log", env))
