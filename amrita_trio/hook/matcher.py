"""Triggering events, and the names that handlers need."""

from __future__ import annotations

from typing import Any

from .._util import check_error_types
from ..di import Depends, DependsFactory
from ..di._binding import Values
from ._dispatch import dispatch
from ._registry import EventRegistry, FunctionData, Matcher
from .event import BaseEvent

__all__ = [
    "Depends",
    "DependsFactory",
    "EventRegistry",
    "FunctionData",
    "Matcher",
    "MatcherFactory",
]


class MatcherFactory:
    """Triggers events from outside a workflow. It is a class because AmritaSense has one."""

    @staticmethod
    async def trigger_event(
        event: BaseEvent[Any],
        *args: Any,
        exception_ignored: tuple[type[BaseException], ...] = (),
        **kwargs: Any,
    ) -> None:
        """Run the event's handlers in order. ``args`` are injected by type, ``kwargs`` by name.

        A handler's error does not stop the others; all are raised at the end, as one group,
        unless the registry has an error callback. An error in ``exception_ignored`` ends the
        dispatch and is raised as it is.
        """
        if not isinstance(event, BaseEvent):
            raise TypeError(
                f"trigger_event takes an instance of BaseEvent, not {event!r}; "
                "to build one by injection, use TRIGGER_EVENT in a workflow"
            )
        ignored = check_error_types("exception_ignored", exception_ignored)
        await dispatch(event, Values(args, kwargs), ignored)
