"""Matchers, and the process-wide table of their handlers."""

from __future__ import annotations

import datetime
import threading
from collections.abc import Callable
from typing import Any, ClassVar, NoReturn, TypeVar

from .._util import check_count, name_of
from ..di._signature import Signature, is_generator, read_signature
from .exception import CancelException, PassException

F = TypeVar("F", bound=Callable[..., Any])
ErrorCallback = Callable[[Exception, Any, Callable[..., Any]], object]


class Matcher:
    """A group of handlers for one type of event.

    Lower ``priority`` numbers run first. After a handler of a matcher that ``block``s has
    finished, no other runs. From ``dead_at`` on, its handlers are dropped.
    """

    def __init__(
        self,
        event_type: str,
        priority: int = 10,
        block: bool = True,
        dead_at: datetime.datetime | None = None,
    ) -> None:
        if not isinstance(event_type, str):
            raise TypeError(f"give the string that get_event_type() returns, not {event_type!r}")
        self.event_type = event_type
        self.priority = check_count("priority", priority)
        self.block = block
        self.dead_at = _check_dead_at(dead_at)

    @property
    def _dead_at(self) -> datetime.datetime | None:
        """AmritaSense's name for ``dead_at``. Programs write it to take their handlers away."""
        return self.dead_at

    @_dead_at.setter
    def _dead_at(self, dead_at: datetime.datetime | None) -> None:
        self.dead_at = _check_dead_at(dead_at)

    @property
    def dead(self) -> bool:
        if self.dead_at is None:
            return False
        return self.dead_at < datetime.datetime.now(self.dead_at.tzinfo)

    def handle(self) -> Callable[[F], F]:
        """A decorator that registers a handler."""

        def register(func: F) -> F:
            self.append_handler(func)
            return func

        return register

    def append_handler(self, func: Callable[..., Any]) -> None:
        EventRegistry().register_handler(self.event_type, FunctionData(func, matcher=self))

    def set_block(self, block: bool) -> None:
        self.block = block

    def stop_process(self) -> NoReturn:
        """From a handler: end the dispatch."""
        raise CancelException

    def pass_event(self) -> NoReturn:
        """From a handler: end it, and let the next one run even if this matcher blocks."""
        raise PassException


def _check_dead_at(dead_at: object) -> datetime.datetime | None:
    if dead_at is None or isinstance(dead_at, datetime.datetime):
        return dead_at
    raise TypeError(f"dead_at must be a datetime, not {dead_at!r}")


class FunctionData:
    """A handler: a function, and the matcher that it belongs to.

    Without a ``priority`` of its own, it has the matcher's. ``signature`` and ``frame`` are
    accepted for AmritaSense's sake, and unused.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        signature: object = None,
        frame: object = None,
        priority: int | None = None,
        matcher: Matcher | None = None,
    ) -> None:
        if is_generator(function):
            raise TypeError(f"handler {name_of(function)!r} is a generator, so it would never run")
        self.function = function
        self.matcher = Matcher("") if matcher is None else matcher
        self._priority = None if priority is None else check_count("priority", priority)
        self._signature = read_signature(function)

    def __repr__(self) -> str:
        return f"<handler {name_of(self.function)!r}>"

    @property
    def priority(self) -> int:
        if self._priority is None:
            return self.matcher.priority
        return self._priority


def signature_of(handler: FunctionData) -> Signature:
    """This is a function, so that the signature is no part of the public class."""
    return handler._signature


class EventRegistry:
    """A view of the process's one table of handlers, and of its error callback.

    The state is in the class, so every instance shows the same. The table changes only under the
    lock, and keeps the handlers of each event type in the order in which they were registered.
    """

    _handlers: ClassVar[dict[str, list[FunctionData]]] = {}
    _lock: ClassVar[threading.Lock] = threading.Lock()
    _on_error: ClassVar[ErrorCallback | None] = None

    def register_handler(self, event_type: str, data: FunctionData) -> None:
        if not isinstance(data, FunctionData):
            raise TypeError(f"give a FunctionData, not {data!r}; or use on_event(...).handle()")
        with self._lock:
            self._handlers.setdefault(event_type, []).append(data)

    def get_handlers(self, event_type: str) -> dict[int, list[FunctionData]]:
        """The live handlers by priority, in the order in which they run."""
        by_priority: dict[int, list[FunctionData]] = {}
        for handler in live_handlers(event_type):
            by_priority.setdefault(handler.priority, []).append(handler)
        return by_priority

    def get_all(self) -> dict[str, dict[int, list[FunctionData]]]:
        return {event_type: self.get_handlers(event_type) for event_type in list(self._handlers)}

    def set_error_callback(self, callback: ErrorCallback | None) -> None:
        """Have ``callback(error, event, handler)`` take what handlers raise.

        A trigger then does not raise those errors. The callback may be async. ``None`` brings the
        default back.
        """
        if callback is not None and (not callable(callback) or is_generator(callback)):
            raise TypeError(
                f"give a function of (error, event, handler), or None, not {callback!r}"
            )
        EventRegistry._on_error = callback

    def clear(self, event_type: str | None = None) -> None:
        """Remove the handlers of one type of event, or all of them and the error callback."""
        with self._lock:
            if event_type is None:
                self._handlers.clear()
                EventRegistry._on_error = None
            else:
                self._handlers.pop(event_type, None)


def live_handlers(event_type: str) -> list[FunctionData]:
    """The handlers of an event type, in the order in which they run. Dead ones leave the table."""
    table = EventRegistry._handlers
    with EventRegistry._lock:
        # ``dead`` can raise, and the handlers must then still be in the table.
        live = [handler for handler in table.get(event_type, []) if not handler.matcher.dead]
        table.pop(event_type, None)
        if live:
            table[event_type] = live.copy()
    return sorted(live, key=lambda handler: handler.priority)


def error_callback() -> Callable[..., object] | None:
    return EventRegistry._on_error
