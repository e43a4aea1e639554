"""One call of a client, which is a task in the store's thread for as long as its caller waits.

The two sides share nothing but messages. The task *posts* to the caller, first any errands and at
last None, once ``outcome`` is set. An *errand* is a function that has to be called on the caller's
side, because it is the user's own or because it uses a connection that is bound to its thread.
"""

from __future__ import annotations

import contextvars
from collections.abc import Awaitable, Callable
from typing import Any, Generic, TypeVar

import attrs
import trio
from outcome import Error, Outcome, acapture

from ..._cutoff import store_cutoff, thread_cutoff
from ..._threads import LoopHandle, Wakeup
from .._sql.store import SQLStore
from .._store import StoreError

T = TypeVar("T")

# A store's job cannot be cancelled while it is being served, and its server may be frozen. So
# whoever cancels a call waits for its end for only this long.
CANCEL_SECONDS = 1.0

Work = Callable[[SQLStore], Awaitable[T]]


@attrs.define(eq=False)
class Errand:
    """A function for the caller to call. The caller gives ``answer`` what became of it."""

    function: Callable[[], Any]
    outcome: Outcome[Any] | None = None
    answered: Wakeup = attrs.Factory(Wakeup)

    def answer(self, outcome: Outcome[Any]) -> None:
        self.outcome = outcome
        self.answered.set()


_current_call: contextvars.ContextVar[Call[Any]] = contextvars.ContextVar("amrita_trio.call")


async def ask_caller(function: Callable[[], Any]) -> Any:
    """From a call's task, have its caller call ``function``. Returns or raises as that did."""
    errand = Errand(function)
    _current_call.get().post(errand)
    while errand.outcome is None:
        await errand.answered.wait()
    return errand.outcome.unwrap()


class Call(Generic[T]):
    """Make it on the caller's side. Its task gets a copy of the context there, and so the span."""

    def __init__(self, work: Work[T], post: Callable[[Errand | None], object]) -> None:
        self.post = post
        self.context = contextvars.copy_context()
        self.loop: LoopHandle | None = None  # Set when it is handed to the store's thread.
        self.outcome: Outcome[T] | None = None
        # Nothing but this scope cancels the call, so no ``Cancelled`` can reach the caller.
        self.scope = trio.CancelScope(shield=True)
        self._work = work

    def cancel(self) -> None:
        """Any thread may call this, and it does not wait."""
        if self.loop is not None:
            self.loop.defer(self.scope.cancel)

    @property
    def is_under_way(self) -> bool:
        return self.loop is not None and self.outcome is None

    @property
    def was_cut_short(self) -> bool:
        return self.outcome is None or self.scope.cancelled_caught

    def result(self) -> T:
        assert self.outcome is not None
        return self.outcome.unwrap()

    # In the store's thread

    async def run(self, open_store: Callable[[], Awaitable[SQLStore]]) -> None:
        _current_call.set(self)
        # The caller may be a sync node, whose worker must not reach into this other Trio run.
        store_cutoff.set(None)
        thread_cutoff.set(None)
        self.finish(await acapture(self._perform, open_store))

    async def _perform(self, open_store: Callable[[], Awaitable[SQLStore]]) -> T:
        with self.scope:
            return await self._work(await open_store())
        # A caller who has cancelled the call has an exception of its own, and never sees this one.
        raise StoreError("the client was closed during the call")

    def finish(self, outcome: Outcome[T]) -> None:
        self.outcome = outcome
        self.post(None)

    def refuse(self) -> None:
        self.finish(Error(closed_error()))


def closed_error() -> StoreError:
    return StoreError("the client is closed; use it inside its `with` block, or make another")


async def just_open(store: SQLStore) -> None:
    """The work of a call that is made only so that the store is opened."""
