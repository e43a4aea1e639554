"""Telling a handler that does not apply to this trigger from one that has failed."""

from __future__ import annotations

import logging
from traceback import walk_tb
from weakref import WeakSet

from .. import di
from .._util import name_of
from ..di._injector import Injector, ProvidedNone
from ..exceptions import DependsException, DependsResolveFailed
from ._registry import Handler

logger = logging.getLogger("amrita_trio")
_warned_of: WeakSet[Handler] = WeakSet()


def skips(handler: Handler, error: Exception, injector: Injector) -> bool:
    """Whether ``error`` only says that ``injector`` has no value for the handler. Logs it if so."""
    if not (isinstance(error, DependsException) and _raised_by(injector, error)):
        return False
    if isinstance(error, ProvidedNone):
        level = logging.DEBUG
    elif isinstance(error.__cause__ or error, DependsResolveFailed):
        # A filter and a misspelt parameter look the same: the one must not flood the log, and the
        # other must be seen.
        level = logging.DEBUG if handler in _warned_of else logging.WARNING
        _warned_of.add(handler)
    else:
        return False
    name, event_type = name_of(handler.function), handler.matcher.event_type
    logger.log(level, "handler %r skipped for event %r: %s", name, event_type, error)
    return True


def _raised_by(injector: Injector, error: Exception) -> bool:
    """The class cannot tell: a handler or a provider may run a workflow that fails the same way."""
    for frame, _ in reversed(list(walk_tb(error.__traceback__))):
        if frame.f_globals.get("__package__") != di.__name__:
            break
        if isinstance(raiser := frame.f_locals.get("self"), Injector):
            return raiser is injector
    return False
