"""TRIGGER_EVENT."""

from __future__ import annotations

from typing import Any

import attrs

from ..hook._dispatch import dispatch
from ..hook.event import BaseEvent, ConstructableEvent
from ..node._builder import Builder
from ..node.core import NOP, Node
from ..node.self_compile import BuiltIn
from ..runtime._children import Step
from ._jumps import Skip


async def _trigger() -> None:
    step = Step()
    event = await step.call_offset(1)
    if not isinstance(event, BaseEvent):
        raise TypeError(f"an event's constructor() must return the event, not {event!r}")
    await dispatch(event, step.injector.extras, step.ignored, step.injector)


_trigger.__name__ = "TRIGGER_EVENT"
_DISPATCHER = Node(_trigger)


@attrs.frozen(eq=False)
class _Trigger(BuiltIn):
    constructor: Node[Any]

    def _lay_out(self, builder: Builder) -> None:
        _DISPATCHER._place(builder)
        builder.hidden(Skip("TRIGGER_EVENT", builder.here + 2))
        self.constructor._place(builder)
        builder.scaffold(NOP)


def TRIGGER_EVENT(event: type[ConstructableEvent[Any]]) -> BuiltIn:
    """Build an event with its injected ``constructor()``, and run its handlers, as one step."""
    if not (isinstance(event, type) and issubclass(event, ConstructableEvent)):
        raise TypeError(
            f"TRIGGER_EVENT takes a subclass of ConstructableEvent, not {event!r}; "
            "for an event that exists already, use MatcherFactory.trigger_event()"
        )
    return _Trigger(Node(event.constructor, f"TriggerEvent::{event.__name__}", wrap_to_async=False))
