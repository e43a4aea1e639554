"""Running the handlers of one event. A dispatch shares nothing, so it needs no lock."""

from __future__ import annotations

from contextvars import ContextVar
from functools import partial
from typing import Any

import trio

from .._errors import ErrorTypes, add_note, combine, reraise, split
from .._threads import call_inline, require_trio
from .._unsafe import __flags__
from .._util import name_of
from ..di._binding import Values
from ..di._injector import Injector
from ..di._lifetime import DEFAULT_CLEANUP_TIMEOUT, open_lifetime
from ..di._signature import Scope, is_async
from ..exceptions import BreakLoop
from ._registry import FunctionData, error_callback, live_handlers, signature_of
from ._skipping import skips
from .event import BaseEvent
from .exception import CancelException, MatcherException, PassException

# An event that the error callback triggers must not lead back to that callback.
_in_error_callback = ContextVar("amrita_trio.in_error_callback", default=False)


async def dispatch(
    event: BaseEvent[Any], extras: Values, ignored: ErrorTypes, workflow: Injector | None = None
) -> None:
    """Run the event's handlers in order, and then raise their errors as one group.

    An error of an ``ignored`` type ends the dispatch at once. ``workflow`` is the injector of the
    interpreter that triggers the event, if one does. Handlers can use its open scopes.
    """
    require_trio()
    await trio.lowlevel.checkpoint()
    handlers = live_handlers(event.get_event_type())
    if not handlers:
        return
    if __flags__.DISABLE_EXC_IGNORED:
        ignored = ()
    timeout = DEFAULT_CLEANUP_TIMEOUT if workflow is None else workflow.cleanup_timeout
    injector = Injector(Values((event, *extras.args), extras.kwargs), Scope.DISPATCH, timeout)
    if workflow is not None:
        injector.lifetimes.update(workflow.lifetimes)
    async with open_lifetime(timeout) as lifetime:
        injector.lifetimes[Scope.DISPATCH] = lambda: lifetime
        await injector.resolve_extras()
        await _Dispatch(event, injector, ignored).run(handlers)


class _Dispatch:
    """One event on its way through the handlers. It owns the errors that they have raised so far.

    One handler's error does not keep the event from the others, so errors are raised at the end.
    """

    def __init__(self, event: BaseEvent[Any], injector: Injector, ignored: ErrorTypes) -> None:
        self._event = event
        self._injector = injector
        self._extras = injector.extras
        self._ends_the_dispatch: ErrorTypes = (MatcherException, BreakLoop, *ignored)
        self._errors: list[BaseException] = []

    async def run(self, handlers: list[FunctionData]) -> None:
        try:
            for handler in handlers:
                if handler.matcher.dead:  # It has expired while earlier handlers ran.
                    continue
                goes_on = await self._run_handler(handler)
                if not goes_on:
                    break
        except BaseException as error:
            if not self._errors:
                raise
            # A cancellation can be dropped, since Trio raises it again at the next checkpoint.
            if not isinstance(error, trio.Cancelled):
                self._errors.append(error)
        failure = combine(None, self._errors)
        if failure is not None:
            reraise(failure)

    async def _run_handler(self, handler: FunctionData) -> bool:
        """Call one handler, and return whether the next one is to run."""
        await trio.lowlevel.checkpoint_if_cancelled()
        injector = self._injector
        injector.offer(Values((handler.matcher, *self._extras.args), self._extras.kwargs))
        func = handler.function
        start = partial(injector.start, func, signature_of(handler), threaded=not is_async(func))
        try:
            await call_inline(start)
        except Exception as error:
            # A nursery in the handler wraps what it raises, which must not change the meaning.
            steering, failure = split(error, (PassException, CancelException))
            if failure is not None and not skips(handler, error, injector):
                if isinstance(failure, self._ends_the_dispatch):
                    raise
                add_note(failure, f"in handler {name_of(func)!r}")
                self._errors.append(failure)
                ending_leaves, _ = split(failure, self._ends_the_dispatch)
                if ending_leaves:
                    return False
                await self._offer_last_error(handler)
            return not any(isinstance(leaf, CancelException) for leaf in steering)
        return not handler.matcher.block

    async def _offer_last_error(self, handler: FunctionData) -> None:
        """Give the last error to the registry's callback. It is dropped if that call succeeds."""
        callback = error_callback()
        if callback is None or _in_error_callback.get():
            return
        token = _in_error_callback.set(True)
        try:
            await call_inline(partial(callback, self._errors[-1], self._event, handler.function))
        except Exception as error:
            self._errors.append(error)
        else:
            self._errors.pop()
        finally:
            _in_error_callback.reset(token)
