"""TRIGGER_EVENT. It is one step, which calls the event's constructor and then its handlers."""

from __future__ import annotations

from typing import Any

from .._util import written
from ..hook._dispatch import dispatch
from ..hook.event import BaseEvent, ConstructableEvent
from ..node.core import Node
from ..node.self_compile import BuiltIn
from ..runtime._children.step import InstructionStep
from ._into import StepWithParts


async def _trigger_event() -> None:
    step = InstructionStep(_trigger_event)

    async def run_handlers(event: object) -> None:
        if not isinstance(event, BaseEvent):
            raise TypeError(f"an event's constructor() must return the event, not {event!r}")
        await dispatch(event, step.injector.extras, step.ignored, step.injector)

    # The step's helper is the event's constructor, so one node serves for every class of event.
    await step.with_input(run_handlers)


# A node takes its name and its tag from its function, and stored shapes contain the tag.
_trigger_event.__name__ = "TRIGGER_EVENT"
_TRIGGER_STEP = Node(_trigger_event)


def TRIGGER_EVENT(event: type[ConstructableEvent[Any]]) -> BuiltIn:
    """Build an event with its injected ``constructor()``, and run its handlers, as one step."""
    if not (isinstance(event, type) and issubclass(event, ConstructableEvent)):
        raise TypeError(
            f"TRIGGER_EVENT takes a subclass of ConstructableEvent, not {event!r}; "
            "for an event that exists already, use MatcherFactory.trigger_event()"
        )
    constructor = Node(event.constructor, f"TriggerEvent::{event.__name__}", wrap_to_async=False)
    return StepWithParts(
        _TRIGGER_STEP, helper=constructor, text=lambda: written("TRIGGER_EVENT", event)
    )
