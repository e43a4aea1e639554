"""The real events and handlers of a generated program."""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

from ...exceptions import IllegalState
from ...hook.event import ConstructableEvent
from ...hook.matcher import EventRegistry, Matcher
from .providers import ask
from .syntax import HandlerSpec, TriggerItem
from .world import ERRORS, World

_listeners: Counter[str] = Counter()  # How many blocks want the handlers of each type of event.
_lock = threading.Lock()


def _type_of(trigger: TriggerItem) -> str:
    """The registry is process-wide, and two programs may use the same names."""
    return f"amrita_trio.testing {trigger.name} {id(trigger)}"


def event_class(trigger: TriggerItem) -> type[ConstructableEvent[str]]:
    class Event(ConstructableEvent[str]):
        def get_event_type(self) -> str:
            return _type_of(trigger)

        def __str__(self) -> str:
            return trigger.name

        def __repr__(self) -> str:
            return repr(trigger.name)

        @classmethod
        def constructor(cls, world: World) -> Self:
            if _type_of(trigger) not in _listeners:
                raise IllegalState("a program with events runs inside `with program.listening():`")
            world.trace.append(f"{trigger.name} happens")
            return cls()

    return Event


@contextmanager
def listening(trigger: TriggerItem) -> Iterator[None]:
    event_type = _type_of(trigger)
    try:
        with _lock:
            _listeners[event_type] += 1
            for handler in trigger.handlers if _listeners[event_type] == 1 else ():
                matcher = Matcher(event_type, handler.priority, handler.block)
                matcher.append_handler(_function(handler))
        yield
    finally:
        with _lock:
            _listeners[event_type] -= 1
            if not _listeners[event_type]:
                del _listeners[event_type]
                EventRegistry().clear(event_type)


def _function(handler: HandlerSpec) -> Callable[..., Any]:
    def handle(event: object, matcher: Matcher, world: World, **needs: str) -> None:
        world.trace.append(" ".join([f"{handler.name} handles {event}", *needs.values()]))
        if handler.effect == "pass":
            matcher.pass_event()
        if handler.effect == "stop":
            matcher.stop_process()
        if handler.effect is not None and world._burn():
            raise ERRORS[handler.effect](handler.name)

    async def handle_async(**arguments: Any) -> None:
        handle(**arguments)

    func: Callable[..., Any] = handle_async if handler.is_async else handle
    func.__name__ = handler.name
    func.__annotations__ = {"event": ConstructableEvent, "matcher": Matcher, "world": World}
    ask(func, handler.needs)
    return func
