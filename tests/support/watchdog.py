"""A pytest plug-in that ends the process of a test that outlives its time-out.

The time-out is one exception, raised once. Hypothesis catches it and replays the example, and
clean-up code can wait for the very thing that hangs.
"""

import faulthandler
import os

import pytest

GRACE = 30
_STDERR = pytest.StashKey[int]()


def pytest_configure(config):
    config.stash[_STDERR] = stderr = os.dup(2)  # During a test, 2 itself is captured.
    config.add_cleanup(lambda: os.close(stderr))


@pytest.hookimpl(tryfirst=True)
def pytest_timeout_set_timer(item, settings):
    stderr = item.config.stash[_STDERR]
    faulthandler.dump_traceback_later(settings.timeout + GRACE, exit=True, file=stderr)


@pytest.hookimpl(tryfirst=True)
def pytest_timeout_cancel_timer():
    faulthandler.cancel_dump_traceback_later()
