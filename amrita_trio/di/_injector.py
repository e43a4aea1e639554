"""Calling a function with injected arguments, running its providers first."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from types import CoroutineType
from typing import Any

import trio

from .._threads import call_in_thread
from .._unsafe import __flags__
from .._util import name_of
from ..exceptions import DependsInjectFailed, DependsResolveFailed
from ._binding import NO_VALUES, Offer, Plan, Values
from ._lifetime import LifetimeSource, open_lifetime
from ._signature import (
    NO_PARAMETERS,
    DependsFactory,
    Scope,
    Signature,
    provision_of,
    read_signature,
)

Lifetimes = dict[Scope, LifetimeSource]
Path = tuple[object, ...]  # A function, and the chain of providers that it is waiting for.


class ProvidedNone(DependsInjectFailed):
    """A provider gave ``None``. That fails a node, but only skips an event handler."""


class Injector:
    """Injects one set of extras. ``lifetimes`` says which scopes generators can live in."""

    __slots__ = (
        "given",
        "extras",
        "has_providers",
        "lifetimes",
        "cleanup_timeout",
        "_default_scope",
        "_offer",
        "_values",
        "_locks",
    )

    def __init__(self, given: Values, default_scope: Scope, cleanup_timeout: float) -> None:
        self.given = given
        self.extras = given  # The same, once each ``Depends`` among them has been resolved.
        self.has_providers = False
        for extra in (*given.args, *given.kwargs.values()) if given.kwargs else given.args:
            if type(extra) is DependsFactory:
                self.has_providers = True
        self.lifetimes: Lifetimes = {}
        self.cleanup_timeout = cleanup_timeout
        self._default_scope = default_scope
        self._offer: Offer | None = None
        self._values: dict[object, Any] = {}
        self._locks: dict[object, trio.Lock] = {}

    def offer(self, extras: Values) -> None:
        self.extras, self._offer = extras, None

    def start_over(self) -> None:
        """Drop all that providers have given."""
        if self._locks:
            self._values.clear()
            self._locks.clear()
        if self.extras is not self.given:
            self.offer(self.given)

    async def resolve_extras(self) -> None:
        """Replace each ``Depends`` among the extras by its value, in order."""
        args, kwargs = list(self.extras.args), dict(self.extras.kwargs)
        places: list[tuple[Any, Any]] = [(args, index) for index in range(len(args))]
        for holder, key in places + [(kwargs, name) for name in kwargs]:
            if isinstance(depends := holder[key], DependsFactory):
                (holder[key],) = await self._provide(
                    (depends,), Offer(self.extras), self.lifetimes, ()
                )
                self.offer(Values(tuple(args), dict(kwargs)))

    def start(
        self,
        func: Callable[..., Any],
        signature: Signature,
        operands: Values = NO_VALUES,
        threaded: bool = False,
    ) -> Any:
        """Call ``func``. If the result is a coroutine, the call is done once that is awaited."""
        if __flags__.NO_DEPENDENCY_META_CACHE:
            signature = read_signature(func)
        if signature is NO_PARAMETERS and not threaded:
            return func()
        offer = self._offer
        if offer is None:
            offer = self._offer = Offer(self.extras)
        if operands is not NO_VALUES:
            offer = Offer(operands, offer)
        plan = signature.plans.get(offer.shape) or offer.plan(func, signature)
        if plan.direct and not threaded:
            return func(*plan.pick(offer.row))
        if plan.call_scoped:
            return self._call_in_scope(func, plan, offer, threaded)
        if plan.needs or threaded:
            return self._call(func, plan, offer, threaded, self.lifetimes)
        return plan.call(func, offer.row + plan.constants)

    async def _call_in_scope(
        self, func: Callable[..., Any], plan: Plan, offer: Offer, threaded: bool
    ) -> Any:
        async with open_lifetime(self.cleanup_timeout) as lifetime:
            lifetimes = {**self.lifetimes, Scope.CALL: lambda: lifetime}
            return await self._call(func, plan, offer, threaded, lifetimes)

    @trio.lowlevel.disable_ki_protection
    async def _call(
        self,
        func: Callable[..., Any],
        plan: Plan,
        offer: Offer,
        threaded: bool,
        lifetimes: Lifetimes,
    ) -> Any:
        row = (
            offer.row + plan.constants + await self._provide(plan.needs, offer, lifetimes, (func,))
        )
        if threaded:
            return await call_in_thread(partial(plan.call, func, row), name_of(func))
        result = plan.call(func, row)
        return await result if type(result) is CoroutineType else result

    async def _provide(
        self, needs: tuple[DependsFactory, ...], offer: Offer, lifetimes: Lifetimes, path: Path
    ) -> tuple[Any, ...]:
        values: tuple[Any, ...] = ()
        for depends in needs:
            if depends.provider in path:
                raise DependsInjectFailed(f"{_trail(*path, depends.provider)} is a cycle; break it")
            kept = depends.use_cache or provision_of(depends).yields
            obtain = self._run_once if kept else self._run
            values += (await obtain(depends, offer, lifetimes, (*path, depends.provider)),)
        return values

    async def _run_once(
        self, depends: DependsFactory, offer: Offer, lifetimes: Lifetimes, path: Path
    ) -> Any:
        """The value that is kept for this run, dispatch or call, made by whoever asks first."""
        provision = provision_of(depends)
        values, locks, enter = self._values, self._locks, None
        if provision.yields:
            scope = depends.scope or self._default_scope
            if scope not in lifetimes:
                raise DependsInjectFailed(
                    f"{_trail(*path)}: no {scope.value} is in progress here to keep it open; "
                    "use scope='call', which a longer-lived provider cannot depend on"
                )
            lifetime = lifetimes[scope]()
            values, locks, enter = lifetime.values, lifetime.locks, lifetime.enter
            if scope is not Scope.CALL:  # It would outlive a call-scoped value that it held.
                lifetimes = {key: value for key, value in lifetimes.items() if key != Scope.CALL}
        if (key := provision.key) not in values:
            async with locks.setdefault(key, trio.Lock()):
                if key not in values:
                    values[key] = await self._run(depends, offer, lifetimes, path, enter)
        return values[key]

    @trio.lowlevel.disable_ki_protection
    async def _run(
        self,
        depends: DependsFactory,
        offer: Offer,
        lifetimes: Lifetimes,
        path: Path,
        enter: Callable[[str, Any], Any] | None = None,
    ) -> Any:
        provider = depends.provider
        try:
            plan = offer.plan(provider, provision_of(depends).signature)
        except DependsResolveFailed as error:
            raise DependsInjectFailed(f"{_trail(*path)}: {error}") from error
        row = offer.row + plan.constants
        if plan.needs:
            row += await self._provide(plan.needs, offer, lifetimes, path)
        value = plan.call(provider, row)
        if enter is not None:
            value = await enter(name_of(provider), value)
        elif type(value) is CoroutineType:
            value = await value
        if value is None:
            raise ProvidedNone(
                f"{_trail(*path)}: the provider gave None; make it give a value, or raise"
            )
        return value


def _trail(*path: object) -> str:
    return " needs ".join(repr(name_of(func)) for func in path)
