"""Clean-up that is shielded from cancellation, with a time limit that counts from it.

Shielded code cannot see the cancellation that it is spared, so a second task stays outside and
watches. A plain deadline would be simpler, but would also cut short a long clean-up that nobody
is hurrying. A task costs as much as ten steps, so it starts only once the work really waits.
"""

from __future__ import annotations

import types
from collections.abc import Callable, Coroutine, Generator
from contextlib import suppress
from math import inf
from typing import Any

import trio

from ._nursery import FlatNursery
from ._threads import Wakeup

Work = Callable[[], Coroutine[Any, Any, Any]]


class Shield:
    """For one piece of work. A subclass says what a cancellation, or ``deadline``, sets off."""

    __slots__ = ("scope", "_deadline", "_dismissal")

    def __init__(self, deadline: float = inf) -> None:
        self.scope = trio.CancelScope(shield=True)
        self._deadline = deadline
        self._dismissal: Wakeup | None = None

    def on_cancel(self) -> None:
        raise NotImplementedError

    def on_cut_short(self) -> None:
        """Called if the work was ended by ``scope``."""

    async def run(self, work: Work) -> Any:
        async with FlatNursery() as nursery:
            return await self.run_within(nursery, work)

    @trio.lowlevel.enable_ki_protection
    @types.coroutine
    def run_within(self, nursery: FlatNursery, work: Work) -> Generator[Any, Any, Any]:
        """``run``, given a nursery with no cancel scope between it and the caller."""
        deadline = self._deadline
        if trio.current_effective_deadline() == -inf or (
            deadline < inf and deadline <= trio.current_time()
        ):
            self.on_cancel()
        with self.scope:
            coroutine = work()
            try:  # This is `await coroutine`, spelled out in order to see its first wait.
                message = coroutine.send(None)
                self._dismissal = Wakeup()
                nursery.start_soon(self._watch, name="amrita_trio clean-up watcher")
                while True:  # Trio sends errors as values too, so there is no throw() to pass on.
                    message = coroutine.send((yield message))
            except StopIteration as done:
                return done.value
            finally:
                if (dismissal := self._dismissal) is not None:
                    self._dismissal = None
                    dismissal.set()
                    coroutine.close()
        self.on_cut_short()

    async def _watch(self) -> None:
        if self._dismissal is not None:
            with suppress(trio.Cancelled):  # Whoever is inside the shield meets it on coming out.
                await self._dismissal.wait(self._deadline)
        if self._dismissal is not None:
            self.on_cancel()
