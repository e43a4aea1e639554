"""Helpers for the tests that pin the manual's statements to exact values and messages."""

from contextlib import contextmanager

import pytest
import trio

from amrita_trio import Node

resumable_or_not = pytest.mark.parametrize("resumable", [False, True], ids=["plain", "resumable"])


@contextmanager
def raises_exactly(kind, message):
    """Expect an error of this very class, whose text without its notes is ``message``."""
    with pytest.raises(kind) as caught:
        yield caught
    assert type(caught.value) is kind
    assert str(caught.value) == message


def inline(function, tag=None):
    """Make a node that runs on Trio's thread. A virtual clock would not wait for another thread."""
    return Node(function, tag, wrap_to_async=False)


def giving(value):
    """Make a node whose value is ``value``."""
    return inline(lambda: value)


def stamping(log):
    """Make a node that appends the time on Trio's clock to ``log``."""
    return inline(lambda: log.append(trio.current_time()))
