"""The usual way to register a handler."""

from ._registry import Matcher

__all__ = ["on_event"]


def on_event(event_type: str, priority: int = 10, block: bool = True) -> Matcher:
    """Make a ``Matcher``. Use as ``@on_event("name").handle()``."""
    return Matcher(event_type, priority, block)
