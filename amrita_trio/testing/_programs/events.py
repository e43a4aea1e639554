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
from .providers import declare_parameters
from .syntax import HandlerSpec, TriggerItem
from .world import ERROR_CLASSES, World

# For each type of event, how many open ``handlers_registered`` blocks there are. Its handlers are
# registered exactly while it has an entry here.
_open_blocks: Counter[str] = Counter()
_open_blocks_lock = threading.Lock()


def _event_type(trigger: TriggerItem) -> str:
    """The registry is process-wide, and two programs may use the same names. So add an id."""
    return f"amrita_trio.testing {trigger.name} {id(trigger)}"


def make_event_class(trigger: TriggerItem) -> type[ConstructableEvent[str]]:
    class Event(ConstructableEvent[str]):
        """Prints as the trigger's name, which is what the model has as this event's value."""

        def get_event_type(self) -> str:
            return _event_type(trigger)

        def __str__(self) -> str:
            return trigger.name

        def __repr__(self) -> str:
            return repr(trigger.name)

        @classmethod
        def constructor(cls, world: World) -> Self:
            if _event_type(trigger) not in _open_blocks:
                raise IllegalState("a program with events runs inside `with program.listening():`")
            world.trace.append(f"{trigger.name} happens")
            return cls()

    return Event


@contextmanager
def handlers_registered(trigger: TriggerItem) -> Iterator[None]:
    """Keep the trigger's handlers registered. Blocks may overlap, and register them only once."""
    event_type = _event_type(trigger)
    try:
        with _open_blocks_lock:
            _open_blocks[event_type] += 1
            if _open_blocks[event_type] == 1:
                for handler in trigger.handlers:
                    matcher = Matcher(event_type, handler.priority, handler.block)
                    matcher.append_handler(_make_function(handler))
        yield
    finally:
        with _open_blocks_lock:
            _open_blocks[event_type] -= 1
            if not _open_blocks[event_type]:
                del _open_blocks[event_type]
                EventRegistry().clear(event_type)


def _make_function(handler: HandlerSpec) -> Callable[..., Any]:
    def handle(event: object, matcher: Matcher, world: World, **needs: str) -> None:
        world.trace.append(" ".join([f"{handler.name} handles {event}", *needs.values()]))
        if handler.effect == "pass":
            matcher.pass_event()
        elif handler.effect == "stop":
            matcher.stop_process()
        elif handler.effect is not None and world._burn_fuel():
            raise ERROR_CLASSES[handler.effect](handler.name)

    async def handle_async(**arguments: Any) -> None:
        handle(**arguments)

    func: Callable[..., Any] = handle_async if handler.is_async else handle
    func.__name__ = handler.name
    required = {"event": ConstructableEvent, "matcher": Matcher, "world": World}
    declare_parameters(func, required, handler.needs)
    return func
