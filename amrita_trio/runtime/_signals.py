"""``pc.send()`` and ``pc.waits``: an inbox as it looks from any thread.

An ``Inbox`` knows nothing of Trio, so this module chooses its clock and checks the user's input.
"""

from __future__ import annotations

import math
import time

import trio

from .._traceparent import current_traceparent
from .._util import check_text
from ..machine._env import Clock
from ..machine._inbox import Inbox, InboxSignal, WaitState, now_on
from ..types import Wait


def clock_of(inbox: Inbox) -> Clock:
    """The clock for the inbox's signals and waits: its store's if it has one, or else Trio's.

    Trio's clock cannot be asked for in another thread. So the inbox remembers the one that it was
    last used with. Before there has been one, the wall clock serves.
    """
    has_a_store = inbox.watcher is not None
    if not has_a_store and trio.lowlevel.in_trio_run():
        inbox.clock = trio.lowlevel.current_clock().current_time
    return inbox.clock or time.time


def send(inbox: Inbox, name: str, value: object, key: str | None, wait_id: str | None) -> bool:
    """Do the work of ``pc.send``. Returns False if the key has been seen."""
    name = check_text("the name of a signal", name)
    if key is not None:
        key = check_text("key=", key)
    if wait_id is not None:
        wait_id = check_text("wait_id=", wait_id)
    arrived = now_on(clock_of(inbox))
    signal = InboxSignal(name, value, arrived, wait_id, traceparent=current_traceparent())
    return inbox.send(signal, key)


def open_waits(inbox: Inbox) -> list[Wait]:
    """Do the work of ``pc.waits``. Under Trio its deadlines are on Trio's clock, store or not."""
    if trio.lowlevel.in_trio_run():
        clock: Clock = trio.lowlevel.current_clock().current_time
    else:
        clock = clock_of(inbox)
    return [public_wait(wait, clock) for wait in inbox.waits if wait.is_open and not wait.withdrawn]


def public_wait(wait: WaitState, clock: Clock) -> Wait:
    """The public record of a wait, with its deadline on ``clock``. An infinite one becomes None."""
    timer = wait.timer
    if timer is None:
        deadline = math.inf
    elif timer.clock == clock:
        deadline = timer.deadline
    else:
        deadline = timer.remaining() + clock()
    finite_deadline = deadline if math.isfinite(deadline) else None
    expected = wait.expectation
    if expected is None:
        return Wait(wait.id, wait.name, finite_deadline)
    return Wait(wait.id, wait.name, finite_deadline, expect=expected.name, schema=expected.schema())
