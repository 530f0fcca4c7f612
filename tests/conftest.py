import gc
import signal
import time

import pytest
from hypothesis import HealthCheck, settings

from app.stack.embedded_redis import embedded_redis

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """All that has been imported stays, so no search for garbage needs to go through it."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def children_hear_ctrl_c():
    """A shell starts a background job with SIGINT ignored, and every child would inherit that.

    A handler is not inherited. With one that does nothing, the suite still ignores the signal,
    and the commands that it starts take it as they would in a terminal.
    """
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, lambda *_: None)


@pytest.fixture(scope="module")
def redis_url(tmp_path_factory):
    with embedded_redis(tmp_path_factory.mktemp("redis")) as (_, url):
        yield url


@pytest.fixture(scope="session")
def eventually():
    """Waits for a condition and returns its value. The deadline only keeps a failure finite."""

    def wait(condition):
        deadline = time.monotonic() + 120
        while not (value := condition()):
            assert time.monotonic() < deadline, "the condition never came true"
            time.sleep(0.02)
        return value

    return wait
