"""Pausing: an operator asks for a pause at some tags, and the tasks that pass one of them stop.

1. The operator calls ``Gate.wait_for_pause``, which opens a request and sleeps.
2. A task that reaches a tag calls ``Gate.enter``. If the request matches, it is *met*, and the task
   gets a ``Pause`` to wait on.
3. The pause lets other tasks run, and then *announces* itself. That closes the request and wakes
   the operator.
4. ``Gate.resume`` releases every pause.

Trio runs the tasks of one tick in random order, so none of them is "the first" to reach a tag. That
is why the request stays open in step 3, until they have all run. Keeping it open until ``resume()``
would also pause the operator's own sends and injected calls, for ever.

The operator and the paused tasks may each be in a different thread, with a ``trio.run`` of its own.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Protocol

import attrs
import trio

from .._nursery import let_others_start
from .._threads import LoopHandle, Wakeup, deadline_after
from ..exceptions import StreamStateError

# How long a task that is resumed from another thread waits for the operator's next checkpoint.
_HANDOVER_SECONDS = 0.1


@attrs.define(eq=False)
class Pause:
    """One task's stop at a gate. Only that task waits on it, and any thread may resume it.

    An operator often resumes and at once asks for the next pause. In one thread, the task cannot
    run in between. A task in another thread could, and would miss that request. So it holds on for
    a *handover*: until the operator's next checkpoint, or for a moment if there never is one.
    """

    announce: Callable[[], None]  # Tells the operator. Calling it again does no harm.
    wakeup: Wakeup = attrs.Factory(Wakeup)
    resumed: bool = False
    handing_over: bool = False

    async def wait(self, unless: Callable[[], bool] = lambda: False) -> None:
        """Wait until resumed, or until ``unless()``, which is asked whenever ``wakeup`` is set."""
        await let_others_start()
        self.announce()
        while not (self.resumed or unless()):
            await self.wakeup.wait()
        deadline = trio.current_time() + _HANDOVER_SECONDS
        while self.handing_over and trio.current_time() < deadline:
            await self.wakeup.wait(deadline)

    def resume(self) -> None:
        if trio.lowlevel.in_trio_task() and not self.wakeup.loop.is_current:
            self.handing_over = True
            LoopHandle().defer(self._end_handover)  # The operator's loop runs this at a checkpoint.
        self.resumed = True
        self.wakeup.set()

    def _end_handover(self) -> None:
        self.handing_over = False
        self.wakeup.set()


class PauseHost(Protocol):
    """The driver whose node is running. It carries out any pause inside that node.

    The driver has to know of the pause, so that a stop can end it and injected calls can be made.
    """

    async def pause_at(self, gate: Gate, tags: Collection[str | None]) -> bool: ...


current_host: ContextVar[PauseHost | None] = ContextVar("amrita_trio.host", default=None)


@attrs.define(eq=False)
class _PauseRequest:
    """One call of ``wait_for_pause``."""

    tags: tuple[str, ...]  # If there are none, any tag matches.
    wakeup: Wakeup = attrs.Factory(Wakeup)  # Wakes the operator.
    met: bool = False  # Whether some task has paused for it.


class Gate:
    """Owns the open request of one stream, if there is one, and the pauses that are in force.

    Both change only under the lock. ``request`` may be read without it, and while it is None nobody
    needs to call ``enter``. Every step and every send checks that.
    """

    __slots__ = ("request", "_sleepers", "_pauses", "_lock")

    def __init__(self) -> None:
        self.request: _PauseRequest | None = None
        self._sleepers: list[Wakeup] = []
        self._pauses: list[Pause] = []
        self._lock = threading.Lock()

    # For the operator

    @trio.lowlevel.enable_ki_protection
    async def wait_for_pause(self, tags: tuple[str, ...], timeout: float | None) -> None:
        """Return once a task has paused at one of the tags. If this raises, none has."""
        await trio.lowlevel.checkpoint_if_cancelled()
        request = _PauseRequest(tags)
        with self._lock:
            if self.request is not None and not self.request.met:
                raise StreamStateError(
                    "another task is already in wait_to_suspend() on this stream; "
                    "use one call with several tags"
                )
            self.request = request
        for sleeper in self._sleepers.copy():
            sleeper.set()
        try:
            await request.wakeup.wait(deadline_after(timeout))
        except trio.Cancelled:
            self._close(request)
            # Once a task has paused for us we must say so, or nobody would ever resume it.
            if not request.met:
                raise
        finally:
            self._close(request)
        if not request.met:
            where = " or ".join(map(repr, tags)) or "any tag"
            raise TimeoutError(f"nothing paused at {where} within {timeout} s")

    @trio.lowlevel.enable_ki_protection
    def resume(self) -> None:
        """Release every pause. A request that has not been met stays open."""
        with self._lock:
            if self.request is not None and self.request.met:
                self.request = None  # Or a task that is released here could pause for it again.
            pauses = self._pauses
            self._pauses = []
        for pause in pauses:
            pause.resume()

    def _close(self, request: _PauseRequest) -> None:
        """Let no further task pause for this request, so that its ``met`` is final."""
        with self._lock:
            if self.request is request:
                self.request = None

    # For the tasks that pause

    def is_requested(self, tags: Collection[str | None]) -> bool:
        """Whether an operator has named one of these tags. A request for any tag does not count."""
        request = self.request
        return request is not None and any(tag in request.tags for tag in tags)

    @trio.lowlevel.enable_ki_protection
    def enter(self, tags: Collection[str | None]) -> Pause | None:
        """Begin a pause, if one is wanted at any of these tags. Then ``leave`` must follow."""
        with self._lock:
            request = self.request
            if request is None:
                return None
            if request.tags and not self.is_requested(tags):
                return None
            request.met = True
            pause = Pause(announce=partial(self._announce, request))
            self._pauses.append(pause)
        return pause

    def _announce(self, request: _PauseRequest) -> None:
        self._close(request)
        request.wakeup.set()

    @trio.lowlevel.enable_ki_protection
    def leave(self, pause: Pause) -> None:
        pause.announce()  # The task may have been interrupted before it could wait.
        with self._lock:
            if pause in self._pauses:
                self._pauses.remove(pause)

    @trio.lowlevel.enable_ki_protection
    async def pause_at(self, tags: Collection[str | None]) -> bool:
        """Pause a task that has no ``PauseHost``, if that is wanted. Return whether it paused."""
        pause = self.enter(tags)
        if pause is None:
            return False
        try:
            await pause.wait()
        finally:
            self.leave(pause)
        return True

    @contextmanager
    def sleeping(self, wakeup: Wakeup) -> Iterator[None]:
        """Within the block, set ``wakeup`` at each new request.

        This is for a run in a RETRY's back-off, which is between steps and so could pause at once.
        """
        self._sleepers.append(wakeup)
        try:
            yield
        finally:
            self._sleepers.remove(wakeup)
