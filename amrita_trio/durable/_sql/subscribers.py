"""The callbacks of this process that a notifier calls, by topic."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager

Callback = Callable[[], None]


class Subscribers:
    """Owns the callbacks of each topic, and keeps no entry for a topic that has none.

    Any thread may use it. No callback is called under its lock, so a callback may subscribe.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        # Each subscription has a key of its own, because one callback may subscribe twice.
        self._callbacks: dict[Hashable, dict[object, Callback]] = {}

    @contextmanager
    def subscribe(self, topic: Hashable, callback: Callback) -> Iterator[None]:
        key = object()
        with self._lock:
            callbacks = self._callbacks.setdefault(topic, {})
            callbacks[key] = callback
        try:
            yield
        finally:
            with self._lock:
                del callbacks[key]
                if not callbacks:
                    self._callbacks.pop(topic, None)

    def call(self, topic: Hashable) -> None:
        with self._lock:
            callbacks = list(self._callbacks.get(topic, {}).values())
        for callback in callbacks:
            callback()

    def everyone(self) -> list[Callback]:
        """The callbacks of all topics."""
        found: list[Callback] = []
        with self._lock:
            for callbacks in self._callbacks.values():
                found.extend(callbacks.values())
        return found

    def reset_after_fork(self) -> None:
        """Forget the parent's callbacks, and its lock, which a thread that is gone may hold."""
        self._lock = threading.Lock()
        self._callbacks = {}
