import pytest

from solvers.parallel import set_thread_count


@pytest.fixture(scope="module", autouse=True)
def threads():
    """One thread, since small problems gain little from more and other tests need the cores.

    The contract's tests and those of the service use all threads.
    """
    set_thread_count(1)
    yield
    set_thread_count(None)
