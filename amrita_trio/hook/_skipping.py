"""Telling a handler that does not apply to this trigger from one that has failed."""

from __future__ import annotations

import logging
from weakref import WeakSet

from .._logger import logger
from .._util import name_of
from ..di._injector import Injector, ProvidedNone
from ._registry import FunctionData

_warned_of: WeakSet[FunctionData] = WeakSet()


def skips(handler: FunctionData, error: Exception, injector: Injector) -> bool:
    """Whether ``error`` only says that ``injector`` has no value for the handler. Logs it if so."""
    # The class cannot tell: a handler or a provider may run a workflow that fails the same way.
    if error is not injector.no_value_error:
        return False
    if isinstance(error, ProvidedNone):
        level = logging.DEBUG
    else:
        # A filter and a misspelt parameter look the same: the one must not flood the log, and the
        # other must be seen.
        level = logging.DEBUG if handler in _warned_of else logging.WARNING
        _warned_of.add(handler)
    name, event_type = name_of(handler.function), handler.matcher.event_type
    logger.log(level, "handler %r skipped for event %r: %s", name, event_type, error)
    return True
