"""What a handler raises to steer a dispatch."""

__all__ = ["CancelException", "MatcherException", "PassException"]


class MatcherException(Exception):
    """Base of the two below. Any other subclass ends the dispatch and propagates."""


class CancelException(MatcherException):
    """Ends the dispatch: no further handler runs."""


class PassException(MatcherException):
    """Ends this handler and lets the next one run, even if this one blocks."""
