"""Who in this process is to be called when an backend has a hint."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager


class Subscribers:
    """For any thread. No call is made under the lock."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._calls: dict[Hashable, dict[object, Callable[[], None]]] = {}

    @contextmanager
    def heeding(self, topic: Hashable, call: Callable[[], None]) -> Iterator[None]:
        with self._lock:
            (calls := self._calls.setdefault(topic, {}))[key := object()] = call
        try:
            yield
        finally:
            with self._lock:
                del calls[key]
                if not calls:
                    self._calls.pop(topic, None)

    def call(self, topic: Hashable) -> None:
        with self._lock:
            calls = list(self._calls.get(topic, {}).values())
        for call in calls:
            call()

    def everyone(self) -> list[Callable[[], None]]:
        with self._lock:
            return [call for calls in self._calls.values() for call in calls.values()]

    def disown(self) -> None:
        """In a forked child, where a thread that no longer exists may have the lock."""
        self._lock, self._calls = threading.Lock(), {}
