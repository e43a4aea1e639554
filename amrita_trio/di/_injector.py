"""Calling a function with injected arguments, running its providers first.

``Injector.start`` is on the path of every step. It looks up the ``Plan`` for the function and the
values on offer. Most plans need no provider, and then it calls the function with no coroutine of
its own in between. Otherwise ``_provide`` gets each provider's value, which may need further
providers, and so on.

A value is *kept* if its provider is a generator or has ``use_cache``. A generator's value is kept
by the ``Lifetime`` of its scope, and a cached value by the injector, for one run or dispatch.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from types import CoroutineType
from typing import Any, Literal

import trio

from .._threads import call_in_thread
from .._unsafe import __flags__
from .._util import name_of
from ..exceptions import DependsInjectFailed, DependsResolveFailed, IllegalState
from ._binding import NO_VALUES, Offer, Plan, Values
from ._lifetime import Cache, Lifetime, lazy_reader, open_lifetime
from ._managers import InThreads, as_manager
from ._signature import (
    NO_PARAMETERS,
    Dependency,
    Scope,
    Signature,
    is_marker,
    provision_of,
    read_signature,
)

# The scopes that are open. Each has a function, because a run makes its lifetime on first use.
Lifetimes = dict[Scope, Callable[[], Lifetime]]

# Whether to call a function in a worker thread and, if so, whether a cancellation waits for it.
Threaded = bool | Literal["abandon on cancel"]

# A function, the provider that it is waiting for, the provider that this is waiting for, and so on.
Chain = tuple[object, ...]

# Nothing may outlive what it needs. So a value of each scope may use only these scopes.
_SCOPES_THAT_LAST_AS_LONG = {
    Scope.CALL: (Scope.CALL, Scope.DISPATCH, Scope.WORKFLOW),
    Scope.DISPATCH: (Scope.DISPATCH, Scope.WORKFLOW),
    Scope.WORKFLOW: (Scope.WORKFLOW,),
}


class ProvidedNone(DependsInjectFailed):
    """A provider gave ``None``. That fails a node, but only skips an event handler."""


class Injector:
    """Owns the extras of one interpreter or dispatch, and the values that providers have given.

    ``given`` are the extras as the user gave them, and ``extras`` are those on offer. The two
    differ only by ``Depends`` markers among them, which ``resolve_extras`` replaces by values. Such
    values hold from ``begin`` to ``end``, which is one run. The first positional extra of an
    interpreter is always the interpreter itself.

    The owner puts the scopes in which generators can live into ``lifetimes``.
    """

    __slots__ = (
        "given",
        "extras",
        "unresolved",
        "no_value_error",
        "lifetimes",
        "cleanup_timeout",
        "_parent",
        "_follows_parent",
        "_overrides",
        "_resolved_last",
        "_in_use",
        "_default_scope",
        "_offer",
        "_cache",
    )

    def __init__(self, given: Values, default_scope: Scope, cleanup_timeout: float) -> None:
        self.given = given
        self.extras = given
        self.unresolved = _has_markers(given)  # Whether ``extras`` still holds a marker.
        # The last error with which this injector said that it has no value for a parameter. A
        # caller can tell it, by identity, from one that the function or a provider has raised.
        self.no_value_error: Exception | None = None
        self.lifetimes: Lifetimes = {}
        self.cleanup_timeout = cleanup_timeout
        self._parent: Injector | None = None
        self._follows_parent = False  # Whether its providers have given some of our extras.
        self._overrides = NO_VALUES  # Those of our extras that are not the parent's.
        self._resolved_last: tuple[Dependency, ...] = ()  # Markers, in the order of their turns.
        self._in_use = False  # True from ``begin`` to ``end``.
        self._default_scope = default_scope
        self._offer: Offer | None = None  # The offer of ``extras``, made on first use.
        self._cache: Cache | None = None  # For use_cache providers, made on first use.

    # The extras

    def offer(self, extras: Values) -> None:
        """Put these extras on offer, until the next ``end``."""
        self.extras = extras
        self._offer = None

    def replace(self, extras: Values) -> None:
        """Change an interpreter's extras, for this run and the next.

        The caller has usually read the extras and changed a few. So a value that a provider gave
        stays that provider's, and the next run asks the provider again.
        """
        interpreter = self.given.args[0]
        others = [value for value in extras.args if value is not interpreter]
        extras = Values((interpreter, *others), extras.kwargs)
        if self._in_use and _has_markers(extras):
            raise IllegalState(
                "a Depends among the extras is resolved as a run begins; add it before"
            )
        markers = self._markers_by_id_of_value()
        self.given = Values(
            tuple(markers.get(id(value), value) for value in extras.args),
            {name: markers.get(id(value), value) for name, value in extras.kwargs.items()},
        )
        self._follows_parent = False
        if markers and self._in_use:
            self.offer(extras)
        else:
            self.offer(self.given)
        self.unresolved = _has_markers(self.extras)

    def _markers_by_id_of_value(self) -> dict[int, Dependency]:
        """For each extra on offer that stands for a marker in ``given``, that marker."""
        on_offer = (*self.extras.args, *self.extras.kwargs.values())
        as_given = (*self.given.args, *self.given.kwargs.values())
        markers = {}
        for value, original in zip(on_offer, as_given, strict=False):
            if is_marker(original):
                markers[id(value)] = original
        return markers

    def inherit_from(self, parent: Injector, overrides: Values | None = None) -> None:
        """Note that our extras are a copy of the parent's, with ``overrides`` in front.

        What the parent's providers have given holds for one of its runs only. If there are such
        values, each ``begin`` copies the extras again. Without ``overrides``, the last ones stay.
        """
        if overrides is not None:
            self._overrides = overrides
        self._parent = parent
        self._follows_parent = parent.extras is not parent.given or parent._follows_parent

    def resolve_after_inherited(self, extras: Iterable[object]) -> None:
        """Have the markers among these extras wait for the parent's, whose values they may need."""
        assert self._parent is not None
        self._resolved_last = (*self._parent._resolved_last, *filter(is_marker, extras))

    def _up_to_date_extras(self) -> Values:
        """The extras of the run in progress, or else those that a run would begin with now."""
        if self._in_use or not self._follows_parent:
            return self.extras
        assert self._parent is not None
        inherited = self._parent._up_to_date_extras()
        interpreter = self.given.args[0]
        args = (interpreter, *self._overrides.args, *inherited.args[1:])
        return Values(args, {**inherited.kwargs, **self._overrides.kwargs})

    def begin(self) -> None:
        """Take up the extras for a run. If ``unresolved``, ``resolve_extras`` has to follow."""
        if self._in_use:
            self.end()
        if self._follows_parent:
            self.offer(self._up_to_date_extras())
            self.unresolved = _has_markers(self.extras)
        self._in_use = True

    def end(self) -> None:
        """Drop all that providers have given."""
        self._in_use = False
        self._cache = None
        if self.extras is not self.given:
            self.offer(self.given)
            self.unresolved = _has_markers(self.given)

    def for_a_call(self, within_run: bool) -> Injector:
        """Return a copy, already begun, for an injected call, which may outlast the run.

        With ``within_run``, the copy shares the values that providers give to the run in progress.
        """
        copy = Injector(self.given, self._default_scope, self.cleanup_timeout)
        copy._parent = self._parent
        copy._follows_parent = self._follows_parent
        copy._overrides = self._overrides
        copy._resolved_last = self._resolved_last
        copy.begin()
        if within_run:
            copy._cache = self._run_cache()
            copy.offer(self.extras)
            copy.unresolved = False
        return copy

    def _run_cache(self) -> Cache:
        if self._cache is None:
            self._cache = Cache()
        return self._cache

    async def resolve_extras(self) -> None:
        """Replace each marker among the extras by its value. A provider sees the earlier values."""
        names = list(self.extras.kwargs)
        count = len(self.extras.args)
        values = [*self.extras.args, *self.extras.kwargs.values()]
        pending = [index for index, value in enumerate(values) if is_marker(value)]
        turns = {marker: turn for turn, marker in enumerate(self._resolved_last)}
        pending.sort(key=lambda index: turns.get(values[index], -1))
        for index in pending:
            values[index] = await self._provide_extra(values[index])
            self.offer(Values(tuple(values[:count]), dict(zip(names, values[count:], strict=True))))
        self.unresolved = False

    async def _provide_extra(self, depends: Dependency) -> Any:
        named = self._named_values()
        others = {name: value for name, value in named.items() if value is not depends}
        offer = Offer(Values(self.extras.args, others))
        (value,) = await self._provide((depends,), offer, self.lifetimes, chain=())
        return value

    def _named_values(self) -> dict[str, Any]:
        """The named extras, as a provider among the extras sees them.

        Until a marker has a value, its name stands for the parent's value. So a fork's provider can
        wrap the very extra that it replaces. If the parent has none, the marker stays: a provider
        may name a later extra without using it, and that must not fail the run.
        """
        values = dict(self._up_to_date_extras().kwargs)
        if self._parent is not None:
            for name, inherited in self._parent._named_values().items():
                if is_marker(values.get(name)) and not is_marker(inherited):
                    values[name] = inherited
        return values

    # Calling a function

    def start(
        self,
        func: Callable[..., Any],
        signature: Signature,
        operands: Values = NO_VALUES,
        threaded: Threaded = False,
    ) -> Any:
        """Call ``func``. If the result is a coroutine, the call is done once that is awaited.

        A worker thread may use this for a function that runs no providers.
        """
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
            # Offer.plan begins with the same lookup. Doing it here saves a call in every step.
            plan = signature.plans.get(offer.shape) or offer.plan(func, signature)
        except DependsResolveFailed as error:
            self.no_value_error = error
            raise
        if plan.direct and not threaded:
            return func(*plan.pick(offer.row))
        if plan.call_scoped:
            return self._call_in_scope(func, plan, offer, threaded)
        if plan.needs or threaded:
            return self._call(func, plan, offer, threaded, self.lifetimes)
        return plan.call(func, offer.row + plan.defaults)

    async def _call_in_scope(
        self, func: Callable[..., Any], plan: Plan, offer: Offer, threaded: Threaded
    ) -> Any:
        """Call ``func`` within a lifetime for its providers of ``Scope.CALL``."""

        def call(lifetime: Lifetime) -> Awaitable[Any]:
            lifetimes = {**self.lifetimes, Scope.CALL: lambda: lifetime}
            return self._call(func, plan, offer, threaded, lifetimes)

        readers_lifetime = lazy_reader.get()
        # A task keeps its context variables even if it is started in some outer nursery.
        if readers_lifetime is not None and readers_lifetime.encloses_caller():
            return await readers_lifetime.lend_to(call)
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
        provided = await self._provide(plan.needs, offer, lifetimes, (func,))
        row = offer.row + plan.defaults + provided
        if threaded:
            abandon = threaded == "abandon on cancel"
            call = partial(plan.call, func, row)
            return await call_in_thread(call, name_of(func), abandon=abandon)
        result = plan.call(func, row)
        if type(result) is CoroutineType:
            return await result
        return result

    # Running providers

    async def _provide(
        self, needs: tuple[Dependency, ...], offer: Offer, lifetimes: Lifetimes, chain: Chain
    ) -> tuple[Any, ...]:
        """Return the value of each of ``needs``, for the last function of ``chain``."""
        values: tuple[Any, ...] = ()
        for depends in needs:
            longer_chain = (*chain, depends.provider)
            if depends.provider in chain:
                raise DependsInjectFailed(f"{_describe(longer_chain)} is a cycle; break it")
            if depends.use_cache or provision_of(depends).yields:
                value = await self._kept_value(depends, offer, lifetimes, longer_chain)
            else:
                value = await self._run_provider(depends, offer, lifetimes, longer_chain)
            if value is None and not depends.optional:
                self.no_value_error = ProvidedNone(
                    f"{_describe(longer_chain)}: the provider gave None; make it give a value or "
                    "raise, or ask with Depends(..., optional=True)"
                )
                raise self.no_value_error
            values += (value,)
        return values

    async def _kept_value(
        self, depends: Dependency, offer: Offer, lifetimes: Lifetimes, chain: Chain
    ) -> Any:
        """The value that is kept for this run, dispatch or call. Whoever asks first makes it."""
        provision = provision_of(depends)
        scope = depends.scope or self._default_scope
        if provision.yields:
            self._require_open(scope, lifetimes, chain)
            lifetime = lifetimes[scope]()
            cache = lifetime.cache
        else:
            lifetime = None
            cache = self._cache or self._run_cache()
            if scope not in lifetimes:
                self._require_generators_open(provision.signature, scope, lifetimes, chain)
        key = provision.key
        if key in cache.values:
            return cache.values[key]
        usable = _SCOPES_THAT_LAST_AS_LONG[scope]
        lasting = {other: lifetimes[other] for other in usable if other in lifetimes}
        async with cache.locks.setdefault(key, trio.Lock()):
            if key in cache.values:  # Another task has made it while we waited for the lock.
                return cache.values[key]
            value = await self._run_provider(depends, offer, lasting, chain, lifetime)
            if value is not None or depends.optional:
                cache.values[key] = value
            return value

    def _require_generators_open(
        self, cached: Signature, cache_scope: Scope, lifetimes: Lifetimes, chain: Chain
    ) -> None:
        """Check a cached provider on behalf of a value that will outlive the cache.

        The provider may not run at all, if its value is there already. Yet that value may hold a
        generator's, which would be closed while the asking value still lives.
        """
        for inner in cached.providers():
            if provision_of(inner).yields:
                scope = inner.scope or cache_scope
                self._require_open(scope, lifetimes, (*chain, inner.provider))

    def _require_open(self, scope: Scope, lifetimes: Lifetimes, chain: Chain) -> None:
        """Raise unless the generator at the end of ``chain`` can live in ``scope``."""
        if scope in lifetimes:
            return
        # If the scope is in progress, then _kept_value has withheld it from a longer-lived value.
        is_in_progress = scope in self.lifetimes or (scope is Scope.CALL and len(chain) > 1)
        if is_in_progress:
            raise DependsInjectFailed(
                f"{_describe(chain)}: the last closes with the {scope.value}, and a value that is "
                "kept for longer would hold it after that; give it a longer scope, or what needs "
                "it the same scope and no use_cache"
            )
        raise DependsInjectFailed(
            f"{_describe(chain)}: no {scope.value} is in progress here to keep it open; "
            "give it another scope"
        )

    @trio.lowlevel.disable_ki_protection
    async def _run_provider(
        self,
        depends: Dependency,
        offer: Offer,
        lifetimes: Lifetimes,
        chain: Chain,
        lifetime: Lifetime | None = None,
    ) -> Any:
        """Call a provider, itself injected. A generator, and only that, needs its ``lifetime``."""
        provider = depends.provider
        provision = provision_of(depends)
        try:
            plan = offer.plan(provider, provision.signature)
        except DependsResolveFailed as error:
            self.no_value_error = DependsInjectFailed(f"{_describe(chain)}: {error}")
            raise self.no_value_error from error
        row = offer.row + plan.defaults
        if plan.needs:
            row += await self._provide(plan.needs, offer, lifetimes, chain)
        # Each threaded provider has a pool of threads to itself. One that blocks, as on a pool of
        # connections, is waiting for some node to finish, and must not take that node's thread.
        if lifetime is not None:
            manager = as_manager(plan.call(provider, row))
            if depends.wrap_to_async:
                manager = InThreads(manager, name_of(provider), pool=provision.key)
            return await lifetime.enter(name_of(provider), manager)
        if depends.wrap_to_async:
            call = partial(plan.call, provider, row)
            return await call_in_thread(call, name_of(provider), pool=provision.key)
        value = plan.call(provider, row)
        if type(value) is CoroutineType:
            return await value
        return value


def _has_markers(extras: Values) -> bool:
    values = extras.args
    if extras.kwargs:
        values = (*values, *extras.kwargs.values())
    # This runs for each new interpreter, and a loop is quicker than any() with ``is_marker``.
    for value in values:  # noqa: SIM110
        if issubclass(type(value), Dependency):
            return True
    return False


def _describe(chain: Chain) -> str:
    return " needs ".join(repr(name_of(func)) for func in chain)
