"""Calling a function with injected arguments, running its providers first."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from functools import partial
from types import CoroutineType
from typing import Any, Literal

import trio

from .._threads import call_in_thread
from .._unsafe import __flags__
from .._util import name_of
from ..exceptions import DependsInjectFailed, DependsResolveFailed, IllegalState
from ._binding import NO_VALUES, Offer, Plan, Values
from ._lifetime import (
    Cache,
    InThreads,
    Lifetime,
    LifetimeSource,
    as_manager,
    lazy_reader,
    open_lifetime,
)
from ._signature import (
    NO_PARAMETERS,
    Dependency,
    Scope,
    Signature,
    provision_of,
    read_signature,
)

Lifetimes = dict[Scope, LifetimeSource]
Threaded = bool | Literal["abandon on cancel"]
Path = tuple[object, ...]  # A function, and the chain of providers that it is waiting for.

# Nothing may outlive what it needs: the scopes that last at least as long as each.
_AT_LEAST = {
    Scope.CALL: (Scope.CALL, Scope.DISPATCH, Scope.WORKFLOW),
    Scope.DISPATCH: (Scope.DISPATCH, Scope.WORKFLOW),
    Scope.WORKFLOW: (Scope.WORKFLOW,),
}


class ProvidedNone(DependsInjectFailed):
    """A provider gave ``None``. That fails a node, but only skips an event handler."""


class Injector:
    """Injects one set of extras. ``lifetimes`` says which scopes generators can live in."""

    __slots__ = (
        "extras",
        "unresolved",
        "lack",
        "lifetimes",
        "cleanup_timeout",
        "given",
        "_source",
        "_own",
        "_in_use",
        "_default_scope",
        "_offer",
        "_cache",
    )

    def __init__(self, given: Values, default_scope: Scope, cleanup_timeout: float) -> None:
        self.given = given
        self.extras = given  # The same, once each ``Depends`` among them has been resolved.
        self.unresolved = _has_providers(given)
        self.lack: Exception | None = None  # The last error that said only "there is no value".
        self.lifetimes: Lifetimes = {}
        self.cleanup_timeout = cleanup_timeout
        self._source: Injector | None = None  # Whose providers have given these extras.
        self._own = NO_VALUES
        self._in_use = False
        self._default_scope = default_scope
        self._offer: Offer | None = None
        self._cache: Cache | None = None

    # The extras, which start with the interpreter. Provided ones are good for one run only.

    def offer(self, extras: Values) -> None:
        self.extras, self._offer = extras, None

    def replace(self, extras: Values) -> None:
        """New extras, for this run and the next. One that a provider gave stays that provider's."""
        face, old, given = self.given.args[0], self.extras, self.given
        extras = Values((face, *(it for it in extras.args if it is not face)), extras.kwargs)
        if self._in_use and _has_providers(extras):
            raise IllegalState(
                "a Depends among the extras is resolved as a run begins; add it before"
            )
        pairs = zip(
            (*old.args, *old.kwargs.values()), (*given.args, *given.kwargs.values()), strict=False
        )
        markers = {id(value): it for value, it in pairs if issubclass(type(it), Dependency)}
        self.given = Values(
            tuple(markers.get(id(value), value) for value in extras.args),
            {name: markers.get(id(value), value) for name, value in extras.kwargs.items()},
        )
        self._source = None
        self.offer(extras if markers and self._in_use else self.given)
        self.unresolved = _has_providers(self.extras)

    def inherit_from(self, source: Injector, own: Values | None = None) -> None:
        """``own`` are extras that come before those of ``source``, or override them."""
        self._own = own or self._own
        provided = source.extras is not source.given or source._source is not None
        self._source = source if provided else None

    def _current(self) -> Values:
        if self._in_use or self._source is None:
            return self.extras
        inherited, own = self._source._current(), self._own
        args = (self.given.args[0], *own.args, *inherited.args[1:])
        return Values(args, {**inherited.kwargs, **own.kwargs})

    def begin(self) -> None:
        """Take up the values that hold now. ``resolve_extras`` has to follow if ``unresolved``."""
        if self._in_use:
            self.end()
        if self._source is not None:
            self.offer(self._current())
            self.unresolved = _has_providers(self.extras)
        self._in_use = True

    def end(self) -> None:
        """Drop all that providers have given."""
        self._in_use, self._cache = False, None
        if self.extras is not self.given:
            self.offer(self.given)
            self.unresolved = _has_providers(self.given)

    def for_a_call(self, within_run: bool) -> Injector:
        """A copy for an injected call, which may outlast the run whose values it shares."""
        copy = Injector(self.given, self._default_scope, self.cleanup_timeout)
        copy._source, copy._own = self._source, self._own
        copy.begin()
        if within_run:
            self._cache = copy._cache = self._cache or Cache()
            copy.offer(self.extras)
            copy.unresolved = False
        return copy

    async def resolve_extras(self) -> None:
        """Replace each ``Depends`` among the extras by its value, in order."""
        args, kwargs = list(self.extras.args), dict(self.extras.kwargs)
        places: list[tuple[Any, Any]] = [(args, index) for index in range(len(args))]
        for holder, key in places + [(kwargs, name) for name in kwargs]:
            if isinstance(depends := holder[key], Dependency):
                offer = Offer(self.extras)
                (holder[key],) = await self._provide((depends,), offer, self.lifetimes, ())
                self.offer(Values(tuple(args), dict(kwargs)))
        self.unresolved = False

    # Calling

    def start(
        self,
        func: Callable[..., Any],
        signature: Signature,
        operands: Values = NO_VALUES,
        threaded: Threaded = False,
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
        try:
            plan = signature.plans.get(offer.shape) or offer.plan(func, signature)
        except DependsResolveFailed as error:
            self.lack = error
            raise
        if plan.direct and not threaded:
            return func(*plan.pick(offer.row))
        if plan.call_scoped:
            return self._call_in_scope(func, plan, offer, threaded)
        if plan.needs or threaded:
            return self._call(func, plan, offer, threaded, self.lifetimes)
        return plan.call(func, offer.row + plan.constants)

    async def _call_in_scope(
        self, func: Callable[..., Any], plan: Plan, offer: Offer, threaded: Threaded
    ) -> Any:
        def call(lifetime: Lifetime) -> Awaitable[Any]:
            lifetimes = {**self.lifetimes, Scope.CALL: lambda: lifetime}
            return self._call(func, plan, offer, threaded, lifetimes)

        if (reader := lazy_reader.get()) is not None and reader.encloses_caller():
            return await reader.lend_to(call)
        async with open_lifetime(self.cleanup_timeout) as lifetime:
            return await call(lifetime)

    @trio.lowlevel.disable_ki_protection
    async def _call(
        self,
        func: Callable[..., Any],
        plan: Plan,
        offer: Offer,
        threaded: Threaded,
        lifetimes: Lifetimes,
    ) -> Any:
        row = (
            offer.row + plan.constants + await self._provide(plan.needs, offer, lifetimes, (func,))
        )
        if threaded:
            return await call_in_thread(
                partial(plan.call, func, row), name_of(func), abandon=threaded is not True
            )
        result = plan.call(func, row)
        return await result if type(result) is CoroutineType else result

    async def _provide(
        self, needs: tuple[Dependency, ...], offer: Offer, lifetimes: Lifetimes, path: Path
    ) -> tuple[Any, ...]:
        values: tuple[Any, ...] = ()
        for depends in needs:
            further = (*path, depends.provider)
            if depends.provider in path:
                raise DependsInjectFailed(f"{_trail(*further)} is a cycle; break it")
            kept = depends.use_cache or provision_of(depends).yields
            value = await (self._run_once if kept else self._run)(
                depends, offer, lifetimes, further
            )
            if value is None and not depends.optional:
                self.lack = ProvidedNone(
                    f"{_trail(*further)}: the provider gave None; make it give a value or raise, "
                    "or ask with Depends(..., optional=True)"
                )
                raise self.lack
            values += (value,)
        return values

    async def _run_once(
        self, depends: Dependency, offer: Offer, lifetimes: Lifetimes, path: Path
    ) -> Any:
        """The value that is kept for this run, dispatch or call, made by whoever asks first."""
        provision, scope = provision_of(depends), depends.scope or self._default_scope
        lifetime = None
        if provision.yields:
            self._check_open(scope, lifetimes, path)
            cache = (lifetime := lifetimes[scope]()).cache
        else:
            cache = self._cache = self._cache or Cache()
            if scope not in lifetimes:  # What asks outlives the cache, and so what that may hold.
                for inner in provision.signature.providers():
                    if provision_of(inner).yields:
                        self._check_open(inner.scope or scope, lifetimes, (*path, inner.provider))
        if (key := provision.key) in cache.values:
            return cache.values[key]
        lasting = {other: lifetimes[other] for other in _AT_LEAST[scope] if other in lifetimes}
        async with cache.locks.setdefault(key, trio.Lock()):
            if key in cache.values:
                return cache.values[key]
            value = await self._run(depends, offer, lasting, path, lifetime)
            if value is not None or depends.optional:
                cache.values[key] = value
            return value

    def _check_open(self, scope: Scope, lifetimes: Lifetimes, path: Path) -> None:
        if scope in lifetimes:
            return
        if scope in self.lifetimes or (scope is Scope.CALL and len(path) > 1):
            raise DependsInjectFailed(
                f"{_trail(*path)}: the last closes with the {scope.value}, and a value that is "
                "kept for longer would hold it after that; give it a longer scope, or what needs "
                "it the same scope and no use_cache"
            )
        raise DependsInjectFailed(
            f"{_trail(*path)}: no {scope.value} is in progress here to keep it open; "
            "give it another scope"
        )

    @trio.lowlevel.disable_ki_protection
    async def _run(
        self,
        depends: Dependency,
        offer: Offer,
        lifetimes: Lifetimes,
        path: Path,
        lifetime: Lifetime | None = None,
    ) -> Any:
        provider, provision = depends.provider, provision_of(depends)
        try:
            plan = offer.plan(provider, provision.signature)
        except DependsResolveFailed as error:
            self.lack = DependsInjectFailed(f"{_trail(*path)}: {error}")
            raise self.lack from error
        row = offer.row + plan.constants
        if plan.needs:
            row += await self._provide(plan.needs, offer, lifetimes, path)
        # A provider that blocks is waiting for a node to finish, so it must not take their threads.
        if lifetime is not None:
            manager = as_manager(plan.call(provider, row))
            if depends.wrap_to_async:
                manager = InThreads(manager, name_of(provider), lane=provision.key)
            return await lifetime.enter(name_of(provider), manager)
        if depends.wrap_to_async:
            call = partial(plan.call, provider, row)
            return await call_in_thread(call, name_of(provider), pool=provision.key)
        value = plan.call(provider, row)
        return await value if type(value) is CoroutineType else value


def _has_providers(extras: Values) -> bool:
    for extra in (*extras.args, *extras.kwargs.values()) if extras.kwargs else extras.args:
        if issubclass(type(extra), Dependency):
            return True
    return False


def _trail(*path: object) -> str:
    return " needs ".join(repr(name_of(func)) for func in path)
