"""Stand-ins for the machine's clocks, for code that does not go by Trio's."""

import threading
import time

import pytest

MONOTONIC_START = 1024.0
WALL_START = 65536.0


class ManualTime:
    """Takes the place of the module ``time``. It moves only by ``sleep``, or if ``now`` is set."""

    def __init__(self):
        self.now = MONOTONIC_START
        self.pauses = []

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        assert len(self.pauses) < 10_000, "the pauses never end"
        self.pauses.append(seconds)
        self.now += seconds


class ManualEvent(threading.Event):
    """An event whose waits pass on a ``ManualTime``."""

    def __init__(self, clock):
        super().__init__()
        self._clock = clock

    def wait(self, timeout):
        self._clock.sleep(timeout)
        return self.is_set()


@pytest.fixture(name="virtual_time")
def virtual_time_fixture(autojump_clock, monkeypatch):
    """The machine's clocks follow Trio's virtual one. Each of the three has its own zero."""
    monkeypatch.setattr(time, "monotonic", lambda: MONOTONIC_START + autojump_clock.current_time())
    monkeypatch.setattr(time, "time", lambda: WALL_START + autojump_clock.current_time())
    return autojump_clock
