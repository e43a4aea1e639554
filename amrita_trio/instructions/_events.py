"""TRIGGER_EVENT."""

from __future__ import annotations

from typing import Any

from .._util import written
from ..hook._dispatch import dispatch
from ..hook.event import BaseEvent, ConstructableEvent
from ..node.core import Node
from ..node.self_compile import BuiltIn
from ..runtime._children.step import Step
from ._into import Feed


async def _trigger() -> None:
    step = Step(_trigger)

    async def send(event: object) -> None:
        if not isinstance(event, BaseEvent):
            raise TypeError(f"an event's constructor() must return the event, not {event!r}")
        await dispatch(event, step.injector.extras, step.ignored, step.injector)

    await step.with_helper(send)


_trigger.__name__ = "TRIGGER_EVENT"
_DISPATCHER = Node(_trigger)


def TRIGGER_EVENT(event: type[ConstructableEvent[Any]]) -> BuiltIn:
    """Build an event with its injected ``constructor()``, and run its handlers, as one step."""
    if not (isinstance(event, type) and issubclass(event, ConstructableEvent)):
        raise TypeError(
            f"TRIGGER_EVENT takes a subclass of ConstructableEvent, not {event!r}; "
            "for an event that exists already, use MatcherFactory.trigger_event()"
        )
    constructor = Node(event.constructor, f"TriggerEvent::{event.__name__}", wrap_to_async=False)
    return Feed(_DISPATCHER, constructor, text=lambda: written("TRIGGER_EVENT", event))
