import pytest

from spatialme.numerics import blas_threads
from tests.support.stack import Stack


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    with blas_threads(1):
        yield


@pytest.fixture(scope="session")
def stack():
    """A whole service without keys, for tests that break nothing."""
    with Stack() as running:
        yield running.start_all()


@pytest.fixture(scope="session")
def client(stack):
    with stack.client() as opened:
        yield opened
