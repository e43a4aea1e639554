"""What a handler raises to steer a dispatch."""

__all__ = ["CancelException", "MatcherException", "PassException"]


class MatcherException(Exception):
    """The base of the two below. A subclass of your own ends the dispatch, and is raised."""


class CancelException(MatcherException):
    """Ends the dispatch: no further handler runs."""


class PassException(MatcherException):
    """Ends this handler and lets the next one run, even if this one blocks."""
