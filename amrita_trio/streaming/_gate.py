"""Suspension: an operator arms a request, and the first task to pass a matching tag pauses.

Trio runs the tasks of one tick in random order, so none of them is "the first": the request stays
open until they have all had their turn, and only then is the operator told. Keeping it open until
``resume()`` would also hold the operator's own sends and injected calls, for ever.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from math import inf
from typing import Protocol

import attrs
import trio

from .._nursery import let_others_start
from .._threads import Loop, Wakeup
from ..exceptions import StreamStateError

_HANDOVER_SECONDS = 0.1


@attrs.define(eq=False)
class Pause:
    announce: Callable[[], None]
    wakeup: Wakeup = attrs.Factory(Wakeup)
    resumed: bool = False
    handing_over: bool = False

    async def wait(self, unless: Callable[[], bool] = bool) -> None:
        await let_others_start()
        self.announce()
        while not (self.resumed or unless()):
            await self.wakeup.wait()
        deadline = trio.current_time() + _HANDOVER_SECONDS
        while self.handing_over and trio.current_time() < deadline:
            await self.wakeup.wait(deadline)

    def resume(self) -> None:
        # A task in another thread would be off before the caller could arm its next request. So
        # it holds on until the caller's next checkpoint, or for a moment if there never is one.
        if trio.lowlevel.in_trio_task() and not self.wakeup.loop.is_current:
            self.handing_over = True
            Loop().defer(self._hand_over)
        self.resumed = True
        self.wakeup.set()

    def _hand_over(self) -> None:
        self.handing_over = False
        self.wakeup.set()


class PauseHost(Protocol):
    """The interpreter whose node is running. It wants a say in any pause inside that node."""

    async def pause_at(self, gate: Gate, tags: Collection[str | None]) -> bool: ...


current_host: ContextVar[PauseHost | None] = ContextVar("amrita_trio.host", default=None)


@attrs.define(eq=False)
class _Request:
    tags: tuple[str, ...]
    wakeup: Wakeup = attrs.Factory(Wakeup)
    met: bool = False


class Gate:
    __slots__ = ("request", "_sleepers", "_pauses", "_lock")

    def __init__(self) -> None:
        self.request: _Request | None = None
        self._sleepers: list[Wakeup] = []
        self._pauses: list[Pause] = []
        self._lock = threading.Lock()

    @trio.lowlevel.enable_ki_protection
    async def wait_for_pause(self, tags: tuple[str, ...], timeout: float | None) -> None:
        await trio.lowlevel.checkpoint_if_cancelled()
        request = _Request(tags)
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
            await request.wakeup.wait(inf if timeout is None else trio.current_time() + timeout)
        except trio.Cancelled:
            # Once a task has paused for us we must say so, or nobody would ever resume it.
            if not self._withdraw(request):
                raise
        finally:
            self._withdraw(request)
        if not request.met:
            where = " or ".join(map(repr, tags)) or "any tag"
            raise TimeoutError(f"nothing paused at {where} within {timeout} s")

    @contextmanager
    def sleeping(self, wakeup: Wakeup) -> Iterator[None]:
        """For a run in a back-off, which could pause right now: wake it at each new request."""
        self._sleepers.append(wakeup)
        try:
            yield
        finally:
            self._sleepers.remove(wakeup)

    def _withdraw(self, request: _Request) -> bool:
        with self._lock:
            if self.request is request:
                self.request = None
            return request.met

    def _announce(self, request: _Request) -> None:
        self._withdraw(request)
        request.wakeup.set()

    def names(self, tags: Collection[str | None]) -> bool:
        """Whether an operator has asked for one of these very tags."""
        request = self.request
        return request is not None and any(tag in request.tags for tag in tags)

    @trio.lowlevel.enable_ki_protection
    def enter(self, tags: Collection[str | None]) -> Pause | None:
        """Begin a pause, if one is wanted at any of these tags. ``leave`` must follow."""
        with self._lock:
            request = self.request
            if request is None or (request.tags and not self.names(tags)):
                return None
            request.met = True
            pause = Pause(partial(self._announce, request))
            self._pauses.append(pause)
        return pause

    @trio.lowlevel.enable_ki_protection
    def leave(self, pause: Pause) -> None:
        pause.announce()  # In case it never got to wait.
        with self._lock:
            if pause in self._pauses:
                self._pauses.remove(pause)

    @trio.lowlevel.enable_ki_protection
    async def pause_at(self, tags: Collection[str | None]) -> bool:
        """Pause a task that no interpreter is responsible for."""
        pause = self.enter(tags)
        if pause is None:
            return False
        try:
            await pause.wait()
        finally:
            self.leave(pause)
        return True

    @trio.lowlevel.enable_ki_protection
    def resume(self) -> None:
        with self._lock:
            if self.request is not None and self.request.met:
                self.request = None  # Or what is released here could stop for it again.
            pauses, self._pauses = self._pauses, []
        for pause in pauses:
            pause.resume()
