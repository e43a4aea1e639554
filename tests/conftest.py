import pytest

from amrita_trio._unsafe import __flags__

from .support import Log


@pytest.fixture
def log():
    return Log()


@pytest.fixture
def flags():
    yield __flags__
    vars(__flags__).clear()
