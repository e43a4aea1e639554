"""One ``output`` block of a client.

One call holds the store's own block open, until it is cancelled. Each event is fetched by a call of
its own, so nothing is read ahead for a reader who is slow.
"""

from __future__ import annotations

import os
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AbstractAsyncContextManager, contextmanager

import trio

from ...exceptions import IllegalState
from .._output import OutputEvent
from .._sql.store import SQLStore
from .call import Call
from .link import StoreLink

OutputBlock = AbstractAsyncContextManager[AsyncIterator[OutputEvent]]


class EventFetcher:
    """Owns the store's iterator, and the event that has been fetched and not yet been taken.

    An event waits here and is not the result of its call, because a call may be cancelled when its
    result is on the way. So a caller who has stopped waiting can ask again, and misses nothing.
    """

    def __init__(self, link: StoreLink, open_block: Callable[[SQLStore], OutputBlock]) -> None:
        self.is_exhausted = False
        self._link = link
        self._open_block = open_block
        self._process_id = os.getpid()
        self._holder = Call(self._hold, post=self._holder_has_ended)
        self._is_held = False
        self._is_decided = trio.Event()  # Set once the block has been entered, or never will be.
        self._events: AsyncIterator[OutputEvent] | None = None
        self._fetching = trio.Lock()
        self._fetched: deque[OutputEvent] = deque()

    # On the caller's side

    @contextmanager
    def holding(self) -> Iterator[None]:
        """Leaving does not wait, since the collector may end a generator's block in any thread."""
        try:
            self._is_held = True
            self._link.submit(self._holder)
            yield
        finally:
            self._is_held = False
            if os.getpid() == self._process_id:
                self._holder.cancel()

    def take(self) -> OutputEvent | None:
        """The event that has been fetched. If there is none, ``fetch`` unless ``is_exhausted``."""
        if not self._is_held or os.getpid() != self._process_id:
            raise IllegalState(
                "the output is closed; read it inside its `with` block, and in the process that "
                "entered that"
            )
        try:
            return self._fetched.popleft()
        except IndexError:
            return None

    # The work of calls

    async def until_entered(self, store: SQLStore) -> None:
        await self._is_decided.wait()
        if self._events is None:
            self._holder.result()

    async def fetch(self, store: SQLStore) -> None:
        assert self._events is not None
        async with self._fetching:  # A fetch that has been cancelled may not have ended yet.
            if self._fetched:
                return
            try:
                self._fetched.append(await anext(self._events))
            except StopAsyncIteration:
                self.is_exhausted = True

    async def _hold(self, store: SQLStore) -> None:
        async with self._open_block(store) as self._events:
            self._is_decided.set()
            await trio.sleep_forever()

    def _holder_has_ended(self, _: object) -> None:
        self._is_decided.set()
