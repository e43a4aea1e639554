"""Clean-up that is shielded from cancellation, with a time limit that counts from it.

Shielded code cannot see the cancellation that it is spared, so a second task stays outside and
watches. A plain deadline would be simpler, but would also cut short a long clean-up that nobody
is hurrying. A task costs several steps, so it starts only once the work really waits.
"""

from __future__ import annotations

import types
from collections.abc import Callable, Coroutine, Generator
from contextlib import suppress
from math import inf
from typing import Any, TypeVar

import trio

from ._nursery import FlatNursery
from ._threads import Wakeup

T = TypeVar("T")


@trio.lowlevel.enable_ki_protection
async def run_shielded(
    work: Callable[[], Coroutine[Any, Any, T]],
    shield: trio.CancelScope,
    on_cancel: Callable[[], None],
    deadline: float = inf,
    nursery: FlatNursery | None = None,
) -> T | None:
    """Run ``work`` inside ``shield``, and call ``on_cancel`` at a cancellation or at ``deadline``.

    ``nursery`` is for the watcher, and no cancel scope may lie between it and the caller.
    """
    if nursery is None:
        async with FlatNursery() as nursery:
            return await run_shielded(work, shield, on_cancel, deadline, nursery)
        return None
    watcher: Wakeup | None = None

    async def watch(dismissal: Wakeup) -> None:
        with suppress(trio.Cancelled):  # Whoever is inside the shield meets it on coming out.
            await dismissal.wait(deadline)
        if watcher is not None:
            on_cancel()

    def start_watching() -> None:
        nonlocal watcher
        watcher = Wakeup()
        nursery.start_soon(watch, watcher, name="amrita_trio clean-up watcher")

    if min(trio.current_effective_deadline(), deadline) <= trio.current_time():
        on_cancel()
    try:
        with shield:
            return await _noting_first_wait(work(), start_watching)
        return None
    finally:
        if watcher is not None:
            dismissal, watcher = watcher, None
            dismissal.set()


@types.coroutine
def _noting_first_wait(
    work: Coroutine[Any, Any, T], callback: Callable[[], None]
) -> Generator[Any, Any, T]:
    try:
        message = work.send(None)
        callback()
        while True:  # Trio sends errors as values too, so there is no throw() to pass on.
            message = work.send((yield message))
    except StopIteration as done:
        result: T = done.value
        return result
    finally:
        work.close()
