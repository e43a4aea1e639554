"""Turns the machine's TIMEOUT and FINALLY frames into real cancel scopes.

The scopes are made from deadlines that the frames keep, and last for as long as the driver runs
steps under one guard without stopping. So nothing is held open between runs, and a body under a
time limit can be stepped, abandoned and saved.
"""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from functools import partial
from math import inf
from typing import Any

import attrs
import trio

from .._nursery import FlatNursery
from .._shield import run_shielded
from ..machine._env import Guard, Timer
from ._log import logger

Work = Callable[[], Coroutine[Any, Any, Any]]


class Expired(BaseException):
    """A step was cancelled by one of the machine's own timers."""

    def __init__(self, timer: Timer) -> None:
        self.timer = timer


def deadline_of(timer: Timer) -> float:
    return timer.deadline_on(trio.lowlevel.current_clock().current_time)


def backing_off(guard: Guard) -> Guard | None:
    """The guard of a back-off that is not over: a TIMEOUT inside the RETRY must not start yet."""
    if guard.backoff is None or deadline_of(guard.backoff) <= trio.current_time():
        return None
    return attrs.evolve(guard, timers=tuple(timer for timer in guard.timers if timer.started))


async def timed(guard: Guard, work: Work) -> Any:
    if not guard.timers:
        return await work()
    first = min(guard.timers, key=deadline_of)
    with trio.CancelScope(deadline=first.deadline):
        return await work()
    raise Expired(first)


async def shielded(
    guard: Guard, work: Work, seconds: float, hurry: Callable[[], None], nursery: FlatNursery | None
) -> Any:
    """Run the ``work`` of a FINALLY. A cancellation calls ``hurry``, and leaves it ``seconds``."""
    allowance, shield = guard.cleanup, trio.CancelScope(shield=True)
    assert allowance is not None
    allowance.seconds = seconds

    def on_cancel() -> None:
        is_news = not allowance.started
        shield.deadline = deadline_of(allowance)
        if is_news:  # Only once, or a back-off in the FINALLY would never get to sleep.
            hurry()

    deadline = min(map(deadline_of, guard.outer_timers)) if guard.outer_timers else inf
    value = await run_shielded(partial(timed, guard, work), shield, on_cancel, deadline, nursery)
    if shield.cancelled_caught:
        logger.warning("a FINALLY was cut short after cleanup_timeout=%s s", seconds)
        raise Expired(allowance)
    return value
