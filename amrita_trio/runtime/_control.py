"""How the outside world gets a word in between two steps."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import TracebackType

import trio

from .._errors import reraise, split
from .._threads import Wakeup
from ..exceptions import InterruptNotice


@contextmanager
def notices_to(request: Callable[[InterruptNotice], None]) -> Iterator[None]:
    """Turn an ``InterruptNotice`` raised outside a step into a request. Other errors go on."""
    try:
        yield
    except BaseException as error:
        notices, rest = split(error, (InterruptNotice,))
        for notice in notices:
            assert isinstance(notice, InterruptNotice)
            request(notice)
        if rest is not None:
            reraise(rest)


class Control:
    """Requests to one interpreter. They may be made from any thread."""

    __slots__ = (
        "alert",
        "stop",
        "pending_stop",
        "notice",
        "stale",
        "busy",
        "pauses",
        "lock",
        "_listeners",
    )

    def __init__(self) -> None:
        self.alert = False  # Something below may be set. The one test on the driver's fast path.
        self.stop = False
        self.pending_stop = False  # Unlike ``stop``, outlasts the run that obeyed it.
        self.notice: InterruptNotice | None = None
        self.stale = False  # The notice came while idle: it ends the last run, and not this one.
        self.busy = False  # The driver is in a step, or on its way to one.
        self.pauses = 0
        self.lock: StepLock | None = None
        self._listeners: set[Wakeup] = set()

    @property
    def halting(self) -> bool:
        return self.stop or self.notice is not None

    def changed(self) -> None:
        self.alert = True
        for wakeup in self._listeners.copy():
            wakeup.set()

    def request(self, notice: InterruptNotice | None) -> None:
        """Ask for an interrupt or, without a notice, for a stop."""
        if notice is None:
            self.stop = self.pending_stop = True
        else:
            self.notice, self.stale = notice, False
        self.changed()

    def clear(self) -> None:
        self.stop = False
        self.notice = None
        self.stale = False

    def set_busy(self, busy: bool) -> None:
        self.busy = busy
        if self._listeners:
            self.changed()

    @contextmanager
    def listening(self, wakeup: Wakeup) -> Iterator[Wakeup]:
        self._listeners.add(wakeup)
        try:
            yield wakeup
        finally:
            self._listeners.discard(wakeup)

    @contextmanager
    def paused(self, wakeup: Wakeup) -> Iterator[None]:
        self.pauses += 1
        self.changed()
        try:
            with self.listening(wakeup):
                yield
        finally:
            self.pauses -= 1

    def step_lock(self) -> StepLock:
        self.lock = self.lock or StepLock(self)
        return self.lock

    async def give_way(self) -> None:
        """Let everyone who is waiting for the step lock have their turn."""
        if self.lock is not None and self.lock.wanted:
            self.set_busy(False)
            try:
                async with self.lock.queue:
                    pass
            finally:
                self.set_busy(True)


class StepLock:
    """Held while a node runs. Whoever acquires it has the interpreter standing between steps.

    The driver does not take a real lock at each step, which would cost twenty times the step.
    It counts as the holder while it is busy, and queues up only when someone else is waiting.
    """

    def __init__(self, control: Control) -> None:
        self.queue = trio.Lock()
        self._control = control

    @property
    def wanted(self) -> bool:
        return self.queue.locked()

    @property
    def _in_step(self) -> bool:
        return self._control.busy and not self._control.pauses

    def locked(self) -> bool:
        return self.wanted or self._in_step

    async def acquire(self) -> None:
        await self.queue.acquire()
        try:
            self._control.changed()
            with self._control.listening(Wakeup()) as wakeup:
                while self._in_step:
                    await wakeup.wait()
        except BaseException:
            self.queue.release()
            raise

    def release(self) -> None:
        self.queue.release()

    async def __aenter__(self) -> None:
        await self.acquire()

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self.release()
