"""Running the handlers of one event. A dispatch shares nothing, so it needs no lock."""

from __future__ import annotations

from functools import partial
from itertools import chain
from typing import Any

import trio

from .._errors import ErrorTypes, add_note, combine, reraise
from .._threads import call_inline
from .._unsafe import __flags__
from .._util import name_of
from ..di._binding import Values
from ..di._injector import Injector, ProvidedNone
from ..di._lifetime import open_lifetime
from ..di._signature import Scope, is_async
from ..exceptions import BreakLoop
from ._registry import EventRegistry, Handler, signature_of
from .event import BaseEvent
from .exception import CancelException, MatcherException, PassException

_CLEANUP_TIMEOUT = 10.0


async def dispatch(
    event: BaseEvent[Any], extras: Values, ignored: ErrorTypes, workflow: Injector | None = None
) -> None:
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
            await _run_handlers(handlers, injector, ignored, errors)
        except BaseException as error:
            if not errors:
                raise
            if not isinstance(error, trio.Cancelled):
                errors.append(error)
        if (failure := combine(None, errors)) is not None:
            reraise(failure)


async def _run_handlers(
    handlers: list[Handler], injector: Injector, ignored: ErrorTypes, errors: list[BaseException]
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
        except (PassException, ProvidedNone):
            continue
        except CancelException:
            return
        except passed_on:
            raise
        except Exception as error:  # One handler's fault does not keep the event from the others.
            add_note(error, f"in handler {name_of(func)!r}")
            errors.append(error)
            continue
        if matcher.block:
            return
