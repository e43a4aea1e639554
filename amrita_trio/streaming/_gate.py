"""Suspension: an operator arms a request, and the first flow to pass a matching tag pauses."""

from __future__ import annotations

import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf
from typing import Protocol

import attrs
import trio

from .._threads import Loop, Wakeup
from ..exceptions import StreamStateError

_HANDOVER_SECONDS = 0.1


@attrs.define(eq=False)
class Pause:
    wakeup: Wakeup = attrs.Factory(Wakeup)
    resumed: bool = False
    handing_over: bool = False

    async def wait(self, unless: Callable[[], bool] = bool) -> None:
        while not (self.resumed or unless()):
            await self.wakeup.wait()
        deadline = trio.current_time() + _HANDOVER_SECONDS
        while self.handing_over and trio.current_time() < deadline:
            await self.wakeup.wait(deadline)

    def resume(self) -> None:
        # A flow in another thread would be off before the caller could arm its next request. So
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

    async def wait_for_pause(self, tags: tuple[str, ...], timeout: float | None) -> None:
        request = _Request(tags)
        with self._lock:
            if self.request is not None:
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
            # Once a flow has paused for us we must say so, or nobody would ever resume it.
            if not self._withdraw(request):
                raise
        finally:
            self._withdraw(request)
        if not request.met:
            where = " or ".join(map(repr, tags)) or "any tag"
            raise TimeoutError(f"nothing paused at {where} within {timeout} s")

    @contextmanager
    def sleeping(self, wakeup: Wakeup) -> Iterator[None]:
        """For a flow in a back-off, which could pause right now: wake it at each new request."""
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

    def enter(self, tags: Collection[str | None]) -> Pause | None:
        """Begin a pause, if one is wanted at any of these tags. ``leave`` must follow."""
        with self._lock:
            request = self.request
            if request is None or (request.tags and not any(tag in request.tags for tag in tags)):
                return None
            self.request = None
            request.met = True
            pause = Pause()
            self._pauses.append(pause)
        request.wakeup.set()
        return pause

    def leave(self, pause: Pause) -> None:
        with self._lock:
            if pause in self._pauses:
                self._pauses.remove(pause)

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

    def resume(self) -> None:
        with self._lock:
            pauses, self._pauses = self._pauses, []
        for pause in pauses:
            pause.resume()
