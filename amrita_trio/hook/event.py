"""The base classes of events."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

__all__ = ["BaseEvent", "ConstructableEvent"]

Name_co = TypeVar("Name_co", bound=str, covariant=True)


class BaseEvent(ABC, Generic[Name_co]):
    """Something that happened. Handlers are chosen by its type name and get it by its class."""

    @abstractmethod
    def get_event_type(self) -> Name_co:
        """The name under which the handlers are registered."""

    @property
    def event_type(self) -> Name_co:
        return self.get_event_type()


class ConstructableEvent(BaseEvent[Name_co]):
    """An event that TRIGGER_EVENT can build."""

    if TYPE_CHECKING:  # Each subclass picks its own parameters.
        constructor: ClassVar[Callable[..., Any]]
    else:

        @classmethod
        @abstractmethod
        def constructor(cls):
            """Make the event. May be async, and is injected like a node."""
