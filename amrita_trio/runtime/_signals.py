"""``pc.send()`` and ``pc.waits``: an inbox as it looks from any thread."""

from __future__ import annotations

import math
import time

import trio

from .._traceparent import current_traceparent
from .._util import check_text
from ..machine._env import Clock
from ..machine._inbox import Inbox, Signal, WaitState, now_on
from ..types import Wait


def clock_of(inbox: Inbox) -> Clock:
    """A store's, or else Trio's. In another thread, that of the last run will do."""
    if inbox.watcher is None and trio.lowlevel.in_trio_run():
        inbox.clock = trio.lowlevel.current_clock().current_time
    return inbox.clock or time.time


def send(inbox: Inbox, name: str, value: object, key: str | None, wait_id: str | None) -> bool:
    name = check_text("the name of a signal", name)
    key = None if key is None else check_text("key=", key)
    wait_id = None if wait_id is None else check_text("wait_id=", wait_id)
    now = now_on(clock_of(inbox))
    return inbox.send(Signal(name, value, now, wait_id, None, current_traceparent()), key)


def open_waits(inbox: Inbox) -> list[Wait]:
    in_trio = trio.lowlevel.in_trio_run()
    clock = trio.lowlevel.current_clock().current_time if in_trio else clock_of(inbox)
    return [shown(wait, clock) for wait in inbox.waits if wait.is_open and not wait.withdrawn]


def shown(wait: WaitState, clock: Clock) -> Wait:
    if (timer := wait.timer) is None:
        return Wait(wait.id, wait.name, None)
    deadline = timer.deadline if timer.clock == clock else timer.remaining() + clock()
    return Wait(wait.id, wait.name, deadline if math.isfinite(deadline) else None)
