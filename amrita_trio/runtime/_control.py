"""How the outside world gets the driver's attention, and holds it between two steps."""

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
    """Owns the flag that alerts an interpreter's driver, and the lock on its steps.

    Whoever has acquired the lock finds the interpreter between two steps, and no step begins until
    the lock is released. An injected call uses that, and so may a ported program, to which this
    object is ``_interpret_lock``.

    For the driver to take a real lock would cost twenty times the step. So the driver counts as the
    holder while it is ``driving`` and not ``standing``. Anyone else takes a real lock, alerts the
    driver, and waits for it to stand still. The driver does so at its next boundary, by queuing up
    for the real lock itself.
    """

    __slots__ = ("alert", "standing", "driving", "_lock", "_listeners")

    def __init__(self) -> None:
        # Set when something may have changed. The driver tests it before each step, and clears it.
        self.alert = False
        self.standing = 0  # How many ``stand`` blocks are open, as for a pause.
        self.driving = False  # Whether the main driver is under way.
        self._lock: trio.Lock | None = None  # Made on first use, as most interpreters need none.
        # This is replaced and never changed in place, since other threads iterate over it.
        self._listeners: tuple[Callable[[], None], ...] = ()

    def changed(self) -> None:
        """Have the driver, and whoever is listening, look again. Any thread may call this."""
        self.alert = True
        for listener in self._listeners:
            listener()

    @contextmanager
    def listening(self, listener: Callable[[], None]) -> Iterator[None]:
        """Within the block, each ``changed`` calls ``listener``, in the thread that it is in."""
        self._listeners += (listener,)
        try:
            yield
        finally:
            self._listeners = tuple(other for other in self._listeners if other is not listener)

    # For the driver

    def stop_driving(self) -> None:
        self.driving = False
        if self._listeners:  # One of them may be waiting for the lock.
            self.changed()

    @contextmanager
    def stand(self) -> Iterator[None]:
        """Within the block the driver stands still, so others can have the lock."""
        self.standing += 1
        self.changed()
        try:
            yield
        finally:
            self.standing -= 1

    @property
    def wanted(self) -> bool:
        """Whether someone has acquired the lock, or is waiting for the driver to stand still."""
        return self._lock is not None and self._lock.locked()

    async def give_way(self) -> None:
        """Return once everyone who wants the lock by now has had it. If none does, do not yield."""
        if self._lock is not None and self._lock.locked():
            with self.stand():
                async with self._lock:  # A trio.Lock is fair, so this waits behind them all.
                    pass

    # For everyone else, with the methods of a lock

    @property
    def _is_held_by_the_driver(self) -> bool:
        return self.driving and not self.standing

    def locked(self) -> bool:
        return self.wanted or self._is_held_by_the_driver

    async def acquire(self) -> None:
        if self._lock is None:
            self._lock = trio.Lock()
        await self._lock.acquire()
        try:
            self.changed()
            wakeup = Wakeup()
            with self.listening(wakeup.set):
                while self._is_held_by_the_driver:
                    await wakeup.wait()
        except BaseException:
            self._lock.release()
            raise

    def release(self) -> None:
        if self._lock is None:
            raise RuntimeError("the interpreter's lock is not held; acquire it first")
        self._lock.release()

    async def __aenter__(self) -> None:
        await self.acquire()

    async def __aexit__(self, *exception: object) -> None:
        self.release()
