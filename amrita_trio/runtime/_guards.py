"""Turns the machine's TIMEOUT and FINALLY frames into real cancel scopes, one step at a time.

The scopes are entered anew for each step, from deadlines that the frames keep. So nothing is held
open between steps, and a body under a time limit can be stepped, abandoned and saved.
"""

from __future__ import annotations

import logging
from collections.abc import Awaitable, Callable
from math import inf
from typing import Any

import attrs
import trio

from .._nursery import run_shielded
from ._exits import Timer
from ._machine import Env

logger = logging.getLogger("amrita_trio")
Work = Callable[[], Awaitable[Any]]


class Expired(BaseException):
    """A step was cancelled by one of the machine's own timers."""

    def __init__(self, timer: Timer) -> None:
        self.timer = timer


def deadline_of(timer: Timer) -> float:
    return timer.deadline_on(trio.lowlevel.current_clock().current_time)


def during_backoff(env: Env, backoff: Timer) -> Env:
    """Drop a back-off that is over. Until then, a TIMEOUT inside the RETRY must not start."""
    if deadline_of(backoff) <= trio.current_time():
        return attrs.evolve(env, backoff=None)
    return attrs.evolve(env, timers=tuple(timer for timer in env.timers if timer.clock))


async def guarded(env: Env, work: Work, cleanup_timeout: float, hurry: Callable[[], None]) -> Any:
    """Run one step's ``work``. ``hurry`` is called if a FINALLY finds itself under cancellation."""
    try:
        if env.cleanup is None:
            return await _timed(env.timers, work)
        env.cleanup.seconds = cleanup_timeout
        return await _shielded(env, env.cleanup, work, hurry)
    finally:
        # A worker thread cannot be cancelled, so a step can end late and yet in good order.
        for timer in (*env.timers, *env.outer_timers):
            timer.expired = deadline_of(timer) <= trio.current_time()


async def _timed(timers: tuple[Timer, ...], work: Work) -> Any:
    if not timers:
        return await work()
    first = min(timers, key=deadline_of)
    with trio.move_on_at(deadline_of(first)):
        return await work()
    raise Expired(first)


async def _shielded(env: Env, allowance: Timer, work: Work, hurry: Callable[[], None]) -> Any:
    shield = trio.CancelScope(shield=True)

    def on_cancel() -> None:
        is_news = allowance.clock is None
        shield.deadline = deadline_of(allowance)
        if is_news:  # Only once, or a back-off in the FINALLY would never get to sleep.
            hurry()

    outer_deadline = min(map(deadline_of, env.outer_timers), default=inf)
    value = await run_shielded(lambda: _timed(env.timers, work), shield, on_cancel, outer_deadline)
    if shield.cancelled_caught:
        logger.warning("a FINALLY was cut short after cleanup_timeout=%s s", allowance.seconds)
        raise Expired(allowance)
    return value
