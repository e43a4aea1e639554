"""How the outside world gets a word in between two steps."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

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
    """Gets the driver's attention, and is the lock that it holds while a node runs.

    A real lock would cost twenty times the step. So the driver counts as the holder while it is
    under way, and queues up only when someone else is waiting. Whoever acquires the lock has the
    interpreter standing between steps.
    """

    __slots__ = ("alert", "standing", "driving", "_queue", "_listeners")

    def __init__(self) -> None:
        self.alert = False  # Something may have changed. The driver tests it before each step.
        self.standing = 0  # How many pauses hold the driver up.
        self.driving = False
        self._queue: trio.Lock | None = None
        self._listeners: tuple[Callable[[], None], ...] = ()

    def changed(self) -> None:
        """From any thread: have the driver, and whoever is listening, look again."""
        self.alert = True
        for listener in self._listeners:
            listener()

    @contextmanager
    def listening(self, listener: Callable[[], None]) -> Iterator[None]:
        self._listeners += (listener,)
        try:
            yield
        finally:
            self._listeners = tuple(other for other in self._listeners if other is not listener)

    # The driver's side

    def stop_driving(self) -> None:
        self.driving = False
        if self._listeners:
            self.changed()

    @contextmanager
    def stand(self) -> Iterator[None]:
        self.standing += 1
        self.changed()
        try:
            yield
        finally:
            self.standing -= 1

    @property
    def wanted(self) -> bool:
        return self._queue is not None and self._queue.locked()

    async def give_way(self) -> None:
        """Let everyone who is waiting for the lock have their turn."""
        if self._queue is not None and self._queue.locked():
            with self.stand():
                async with self._queue:
                    pass

    # Everyone else's

    @property
    def _in_step(self) -> bool:
        return self.driving and not self.standing

    def locked(self) -> bool:
        return self.wanted or self._in_step

    async def acquire(self) -> None:
        self._queue = self._queue or trio.Lock()
        await self._queue.acquire()
        try:
            self.changed()
            wakeup = Wakeup()
            with self.listening(wakeup.set):
                while self._in_step:
                    await wakeup.wait()
        except BaseException:
            self._queue.release()
            raise

    def release(self) -> None:
        if self._queue is None:
            raise RuntimeError("the interpreter's lock is not held; acquire it first")
        self._queue.release()

    async def __aenter__(self) -> None:
        await self.acquire()

    async def __aexit__(self, *exception: object) -> None:
        self.release()
