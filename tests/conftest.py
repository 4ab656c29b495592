import os
import time
from pathlib import Path

import patience
import pytest
from hypothesis import HealthCheck, settings
from virtual_clock import VARIABLE, VirtualClock

# Two test workers on two cores gain nothing from BLAS threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=3000)
settings.load_profile("seeded")


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    """A folder that the examples of a property test share."""
    return tmp_path_factory.mktemp("scratch")


@pytest.fixture(scope="session")
def shared_clock(tmp_path_factory):
    return VirtualClock(tmp_path_factory.mktemp("clock") / "count")


@pytest.fixture
def virtual_clock(request, shared_clock, monkeypatch):
    """Put the test and what it starts on the virtual clock. None if it is to run in real time."""
    if os.environ.get("SDR_SENSE_REAL_TIME") == "1":
        return None
    is_paced = request.node.get_closest_marker("paced") is not None
    shared_clock.rewind(is_paced)
    if not is_paced:
        monkeypatch.setenv(patience.VARIABLE, str(patience.EXTRA_MS))
    monkeypatch.setattr(time, "monotonic", shared_clock.monotonic)
    monkeypatch.setattr(time, "sleep", shared_clock.sleep)
    # This default argument was bound to the real sleep on import.
    monkeypatch.setattr("sdr_sense.radios.clock.Clock.wait_until.__defaults__", (shared_clock.sleep,))
    monkeypatch.setenv(VARIABLE, str(shared_clock.path))
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent / "virtual_time"), prepend=os.pathsep)
    return shared_clock
