"""Keeping generator providers open, so that they see what nested ``async with`` blocks would.

Each open provider lives in a task of its own. It may hold a nursery or cancel scope across its
``yield``, and Trio requires those to close in the task and the order in which they were opened.
The task that asks for the value cannot promise that: it may be inside a TIMEOUT that ends first.

The provider's task is shielded, so it stays open for as long as its users need it. When the scope
ends, the exception that ended it, the *cause*, is raised at the ``yield``. A nursery would take a
``Cancelled`` that is raised like this for its own and swallow it, so a provider that holds one is
cancelled for real.

A provider *breaks* if one of its own cancel scopes is cancelled while its value is in use, as when
a task in its nursery fails. Its users are then cancelled, and it closes only after they have ended.
"""

from __future__ import annotations

from collections.abc import AsyncIterable, Awaitable, Callable, Iterator
from contextlib import AsyncExitStack
from contextvars import ContextVar
from typing import Any

import attrs
import outcome
import trio

from .._errors import combine, reraise
from .._logger import logger
from .._nursery import FlatNursery, without_cancellations
from .._shield import Shield
from ..exceptions import DependsInjectFailed, search_exceptions
from ._managers import enter_either

DEFAULT_CLEANUP_TIMEOUT = 10.0  # In seconds, for providers that run outside any interpreter.


class _ProviderTask:
    """Owns one generator provider, from its opening to its close. ``hold`` is the task.

    ``ready`` is set once the provider has a value or has ended, and ``closed`` once it has ended.
    ``hold`` never raises. An error before the ``yield`` goes to ``opening``, and a later one to
    ``error``.
    """

    def __init__(self, name: str, manager: Any, on_broken: Callable[[], None]) -> None:
        self.name = name
        self.shield = trio.CancelScope(shield=True)
        self.ready = trio.Event()
        self.closed = trio.Event()
        # The value or the error of opening. It stays None if ``shield`` cancels the opening.
        self.opening: outcome.Outcome[Any] | None = None
        self.broken_by: BaseException | None = None  # The Cancelled of a scope of its own.
        self.error: BaseException | None = None
        self._manager = manager
        self._on_broken = on_broken
        self._released = trio.Event()
        self._cause: BaseException | None = None

    def release(self, cause: BaseException | None) -> None:
        """Let the provider close, and see ``cause`` at its ``yield``."""
        self._cause = cause
        self._released.set()

    async def hold(self) -> None:
        try:
            with self.shield:
                await self._open_and_close()
                if self.broken_by is not None:  # The provider has swallowed its own cancellation.
                    raise DependsInjectFailed(
                        f"provider {self.name!r} closed while its value was in use, because a "
                        "cancel scope around its yield was cancelled; use TIMEOUT to limit a "
                        "node's time"
                    )
        except BaseException as error:
            if self.opening is None:
                self.opening = outcome.Error(error)
            else:
                self.error = error
        finally:
            self.ready.set()
            self.closed.set()

    @trio.lowlevel.disable_ki_protection
    async def _open_and_close(self) -> None:
        async with AsyncExitStack() as stack:
            value = await enter_either(stack, self._manager)
            await self._stay_open(value)

    @trio.lowlevel.enable_ki_protection
    async def _stay_open(self, value: object) -> None:
        """Be the body of the provider's block. What this raises, it sees at its ``yield``."""
        self.opening = outcome.Value(value)
        self.ready.set()
        try:
            await self._released.wait()
        except trio.Cancelled as cancelled:
            if not self._released.is_set():  # Whoever uses the value has to end first.
                self.broken_by = cancelled
                self._on_broken()
                with trio.CancelScope(shield=True):
                    await self._released.wait()
            if self._cause is None:
                raise
        if self._cause is None:
            return
        is_only_a_cancellation = without_cancellations(self._cause) is None
        holds_a_nursery = bool(trio.lowlevel.current_task().child_nurseries)
        if is_only_a_cancellation and holds_a_nursery:
            if self.broken_by is None:
                self.shield.cancel("the work that used this provider was cancelled")
            await trio.lowlevel.checkpoint()
        raise self._cause


class _ClosingShield(Shield):
    """Shields the wait for a provider to close. A cancellation leaves the provider ``seconds``."""

    def __init__(self, provider: _ProviderTask, seconds: float) -> None:
        super().__init__()
        self._provider_scope = provider.shield
        self._seconds = seconds

    def on_cancel(self) -> None:
        scope = self._provider_scope
        scope.deadline = min(scope.deadline, trio.current_time() + self._seconds)


@attrs.define
class Cache:
    """Kept values, by ``Provision.key``. Each is made under its lock, so that it is made once."""

    values: dict[object, Any] = attrs.Factory(dict)
    locks: dict[object, trio.Lock] = attrs.Factory(dict)


class Lifetime:
    """Owns the generator providers that are open for one call, one run or one dispatch.

    Their tasks are in ``nursery``. They are shielded, so that nursery cannot end before ``aclose``
    has been called. Once that has begun, no further provider opens.
    """

    def __init__(self, nursery: FlatNursery, cleanup_timeout: float) -> None:
        self.cache = Cache()
        self._providers: list[_ProviderTask] = []  # Open or still opening, oldest first.
        self._is_closing = False
        self._cancel_users: Callable[[str], None] = nursery.cancel
        self._nursery = nursery
        self._cleanup_timeout = cleanup_timeout

    @property
    def has_been_used(self) -> bool:
        """Whether any provider has been asked for. Each leaves its lock in the cache."""
        return bool(self.cache.locks)

    def encloses_caller(self) -> bool:
        """Whether the calling task is sure to end before this lifetime's nursery does."""
        return self._nursery.encloses(trio.lowlevel.current_task())

    @trio.lowlevel.enable_ki_protection
    async def enter(self, name: str, manager: object) -> Any:
        """Run a context manager up to its value, keep it there, and return the value."""

        def on_broken() -> None:
            self._cancel_users(f"provider {name!r} has broken down")

        provider = _ProviderTask(name, manager, on_broken)
        if not self._is_closing:
            self._providers.append(provider)
            self._nursery.start_soon(provider.hold, name=f"provider {name!r}")
            await self._wait_until_ready(provider)
        if isinstance(provider.opening, outcome.Error):
            self._forget(provider)
        elif provider.opening is None or self._is_closing:
            raise DependsInjectFailed(
                f"provider {name!r} was closed before it could be used, because its scope has "
                "ended; ask for it earlier, or give it scope='call'"
            )
        return provider.opening.unwrap()

    async def _wait_until_ready(self, provider: _ProviderTask) -> None:
        """If the caller is cancelled meanwhile, nobody wants the provider, so it is closed."""
        try:
            await provider.ready.wait()
        except BaseException as error:
            self._forget(provider)
            providers_error = await self._close(provider, error)
            if isinstance(provider.opening, outcome.Error):
                providers_error = without_cancellations(provider.opening.error)
            if providers_error is not None:
                raise providers_error from None
            raise

    def _forget(self, provider: _ProviderTask) -> None:
        if provider in self._providers:  # ``aclose`` may have taken it already.
            self._providers.remove(provider)

    @trio.lowlevel.enable_ki_protection
    async def aclose(self, cause: BaseException | None) -> list[BaseException]:
        """Close the providers in reverse order, and return the errors that they add to ``cause``.

        As in nested blocks, what comes out of one provider is the cause for the next. Under
        cancellation each provider gets ``cleanup_timeout`` seconds.
        """
        self._is_closing = True
        errors = []
        while self._providers:
            if cause is None:
                cause = self._first_breakdown()
            provider = self._providers.pop()
            providers_error = await self._close(provider, cause)
            if providers_error is not None:
                errors.append(providers_error)
                cause = provider.error
        return errors

    def _first_breakdown(self) -> BaseException | None:
        for provider in self._providers:
            if provider.broken_by is not None:
                return provider.broken_by
        return None

    @trio.lowlevel.enable_ki_protection
    async def lend_to(self, call: Callable[[Lifetime], Awaitable[Any]]) -> Any:
        """Give ``call`` a lifetime of its own within our nursery, and return the call's result.

        An iterator still needs its providers while it is read. So if the result is one, this
        lifetime takes them over. Otherwise they close when the call ends, as usual.
        """
        inner = Lifetime(self._nursery, self._cleanup_timeout)
        value = None
        error = None
        with trio.CancelScope() as scope:
            inner._cancel_users = scope.cancel
            try:
                value = await call(inner)
            except BaseException as raised:
                error = raised
            if isinstance(value, Iterator | AsyncIterable) and not scope.cancel_called:
                inner._cancel_users = self._cancel_users
                self._providers += inner._providers
            else:
                providers_errors = await inner.aclose(error)
                if providers_errors:
                    error = combine(without_cancellations(error), providers_errors)
            if error is not None:
                reraise(error)
        return value

    async def _close(
        self, provider: _ProviderTask, cause: BaseException | None
    ) -> BaseException | None:
        """Close one provider, and return a group of the errors that it adds, if there are any.

        ``cause`` is not among them, because the task in which it arose is raising it already.
        """
        traceback = None if cause is None else cause.__traceback__
        if not provider.ready.is_set():
            provider.shield.cancel("nobody is left to use this provider")
        provider.release(cause)
        await _ClosingShield(provider, self._cleanup_timeout).run(provider.closed.wait)
        if provider.shield.cancelled_caught and provider.shield.deadline <= trio.current_time():
            logger.warning("provider %r was cut short by cleanup_timeout", provider.name)
        if cause is not None:  # Raising it in the provider's task has added that task's frames.
            BaseException.with_traceback(cause, traceback)
        if provider.error is None:
            return None
        known_ids = {id(leaf) for leaf in search_exceptions(cause)}
        raised = search_exceptions(without_cancellations(provider.error))
        added = [leaf for leaf in raised if id(leaf) not in known_ids]
        if not added:
            return None
        return BaseExceptionGroup(f"errors from provider {provider.name!r}", added)


class open_lifetime(FlatNursery):
    """For ``async with``: a lifetime as long as the block. Providers' errors arrive as a group."""

    __slots__ = ("_lifetime",)

    def __init__(self, cleanup_timeout: float) -> None:
        super().__init__()
        self._lifetime = Lifetime(self, cleanup_timeout)

    async def __aenter__(self) -> Lifetime:  # type: ignore[override]
        await super().__aenter__()
        return self._lifetime

    @trio.lowlevel.enable_ki_protection
    async def __aexit__(self, kind: Any, error: BaseException | None, traceback: Any) -> bool:
        self.errors += await self._lifetime.aclose(error)
        return await super().__aexit__(kind, error, traceback)


# A MAP sets this while it calls the node that gives its items. If that node returns an iterator,
# its call-scoped providers go to this lifetime, which lasts until the MAP has read the items.
lazy_reader: ContextVar[Lifetime | None] = ContextVar("amrita_trio.lazy_reader", default=None)
