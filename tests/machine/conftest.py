"""Fixtures that the tests of step keys share."""

import pytest

from tests.support.payments import Payments


@pytest.fixture
def pay():
    return Payments()


@pytest.fixture
def fail_once(log):
    return log.raising("fail", OSError())
