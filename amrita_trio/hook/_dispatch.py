"""Running the handlers of one event. A dispatch shares nothing, so it needs no lock."""

from __future__ import annotations

from contextvars import ContextVar
from functools import partial
from itertools import chain
from typing import Any

import trio

from .._errors import ErrorTypes, add_note, combine, reraise, split
from .._threads import call_inline, require_trio
from .._unsafe import __flags__
from .._util import name_of
from ..di._binding import Values
from ..di._injector import Injector
from ..di._lifetime import open_lifetime
from ..di._signature import Scope, is_async
from ..exceptions import BreakLoop
from ._registry import EventRegistry, FunctionData, error_callback, signature_of
from ._skipping import skips
from .event import BaseEvent
from .exception import CancelException, MatcherException, PassException

_CLEANUP_TIMEOUT = 10.0
# An event that the error callback triggers must not lead back to it.
_reporting = ContextVar("amrita_trio.reporting", default=False)


async def dispatch(
    event: BaseEvent[Any], extras: Values, ignored: ErrorTypes, workflow: Injector | None = None
) -> None:
    require_trio()
    await trio.lowlevel.checkpoint()
    handlers = [*chain(*EventRegistry().get_handlers(event.get_event_type()).values())]
    if not handlers:
        return
    if __flags__.DISABLE_EXC_IGNORED:
        ignored = ()
    timeout = _CLEANUP_TIMEOUT if workflow is None else workflow.cleanup_timeout
    injector = Injector(Values((event, *extras.args), extras.kwargs), Scope.DISPATCH, timeout)
    errors: list[BaseException] = []
    async with open_lifetime(timeout) as lifetime:
        injector.lifetimes = {**(workflow.lifetimes if workflow else {})}
        injector.lifetimes[Scope.DISPATCH] = lambda: lifetime
        await injector.resolve_extras()
        try:
            await _run_handlers(handlers, event, injector, ignored, errors)
        except BaseException as error:
            if not errors:
                raise
            if not isinstance(error, trio.Cancelled):
                errors.append(error)
        if (failure := combine(None, errors)) is not None:
            reraise(failure)


async def _run_handlers(
    handlers: list[FunctionData],
    event: BaseEvent[Any],
    injector: Injector,
    ignored: ErrorTypes,
    errors: list[BaseException],
) -> None:
    extras = injector.extras
    passed_on: ErrorTypes = (MatcherException, BreakLoop, *ignored)
    for handler in handlers:
        func, matcher = handler.function, handler.matcher
        if matcher.dead:
            continue
        await trio.lowlevel.checkpoint_if_cancelled()
        injector.offer(Values((matcher, *extras.args), extras.kwargs))
        start = partial(injector.start, func, signature_of(handler), threaded=not is_async(func))
        try:
            await call_inline(start)
        except Exception as error:
            # A nursery in the handler wraps what it raises, which must not change the meaning.
            signals, failure = split(error, (PassException, CancelException))
            if failure is not None and not skips(handler, error, injector):
                if isinstance(failure, passed_on):
                    raise
                add_note(failure, f"in handler {name_of(func)!r}")
                errors.append(failure)  # One handler's fault does not keep the event from others.
                if split(failure, passed_on)[0]:
                    return
                await _report_last(errors, event, handler)
            if any(isinstance(signal, CancelException) for signal in signals):
                return
        else:
            if matcher.block:
                return


async def _report_last(
    errors: list[BaseException], event: BaseEvent[Any], handler: FunctionData
) -> None:
    """Offer the last error to the registry's callback. It stays unless that call succeeds."""
    callback = error_callback()
    if callback is None or _reporting.get():
        return
    token = _reporting.set(True)
    try:
        await call_inline(partial(callback, errors[-1], event, handler.function))
    except Exception as error:
        errors.append(error)
    else:
        errors.pop()
    finally:
        _reporting.reset(token)
