import logging
import os

import pytest

from spatialme.numerics import blas_threads
from tests.support.stack import Stack

# The tests start hundreds of processes, in each of which OpenBLAS's idle threads would spin for a fifth of a second.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "10")


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    with blas_threads(1):
        yield


@pytest.fixture(autouse=True)
def method_faults():
    """A fault in a method only fails its fit, which a test could overlook. A test that expects one clears this list."""
    faults = []

    def keep(record):
        faults.extend([record.fault] if hasattr(record, "fault") else [])
        return True

    logging.getLogger("spatialme").addFilter(keep)
    yield faults
    logging.getLogger("spatialme").removeFilter(keep)
    assert faults == []


@pytest.fixture(scope="session")
def stack():
    """A whole service without keys, for tests that break nothing."""
    with Stack() as running:
        yield running.start_all()


@pytest.fixture(scope="session")
def client(stack):
    with stack.client() as opened:
        yield opened
