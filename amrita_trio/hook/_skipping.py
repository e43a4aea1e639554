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
    # The class of the error cannot tell, because a handler or a provider may run a workflow that
    # fails with the same class.
    if error is not injector.no_value_error:
        return False
    if isinstance(error, ProvidedNone) or handler in _warned_of:
        level = logging.DEBUG
    else:
        # A parameter that is meant as a filter looks the same as one that is misspelt. The first
        # must not flood the log, and the second must be seen, so each handler gets one warning.
        level = logging.WARNING
        _warned_of.add(handler)
    name = name_of(handler.function)
    event_type = handler.matcher.event_type
    logger.log(level, "handler %r skipped for event %r: %s", name, event_type, error)
    return True
