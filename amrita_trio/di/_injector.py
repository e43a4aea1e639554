"""Calling a function with injected arguments, running its providers first."""

from __future__ import annotations

import functools
from collections.abc import Awaitable, Callable
from types import CoroutineType
from typing import Any

import trio

from .._unsafe import __flags__
from .._util import name_of
from ..exceptions import DependsInjectFailed, DependsResolveFailed
from ._binding import NO_VALUES, Binding, Values, bind
from ._lifetime import LifetimeSource, open_lifetime
from ._signature import DependsFactory, Scope, Signature, read_signature

Lifetimes = dict[Scope, LifetimeSource]
Invoke = Callable[..., Awaitable[Any]]


class ProvidedNone(DependsInjectFailed):
    """A provider gave ``None``. That fails a node, but only skips an event handler."""


@trio.lowlevel.disable_ki_protection
async def call_inline(func: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    result = func(*args, **kwargs)
    return await result if type(result) is CoroutineType else result


async def call_in_thread(func: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    if __flags__.FORCE_NOT_WRAP_TO_ASYNC:
        return await call_inline(func, *args, **kwargs)
    # Boxed, since Trio refuses a coroutine as a thread's result and we want to await it.
    (result,) = await trio.to_thread.run_sync(
        lambda: (func(*args, **kwargs),), thread_name=f"amrita_trio {name_of(func)}"
    )
    return await result if type(result) is CoroutineType else result


class Injector:
    """Injects one set of extras. ``lifetimes`` says which scopes generators can live in."""

    __slots__ = (
        "extras",
        "lifetimes",
        "fixed",
        "_default_scope",
        "cleanup_timeout",
        "_values",
        "_locks",
    )

    def __init__(self, extras: Values, default_scope: Scope, cleanup_timeout: float) -> None:
        self.extras = extras
        self.lifetimes: Lifetimes = {}
        # Arguments that are the same at every call without operands; None if they are not.
        self.fixed: dict[Signature, tuple[tuple[Any, ...], dict[str, Any]] | None] = {}
        self._default_scope = default_scope
        self.cleanup_timeout = cleanup_timeout
        self._values: dict[object, Any] = {}
        self._locks: dict[object, trio.Lock] = {}

    def fix(self, signature: Signature) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
        """Work out the entry of ``fixed``. A failure is left for ``call`` to explain."""
        if not signature.parameters:
            return self.fixed.setdefault(signature, ((), {}))
        try:
            binding = bind("", signature, NO_VALUES, self.extras)
        except Exception:
            return None
        self.fixed[signature] = None if binding.pending else (tuple(binding.args), binding.kwargs)
        return self.fixed[signature]

    def offer(self, extras: Values) -> None:
        if extras is not self.extras:
            self.extras = extras
            self.fixed.clear()

    def start_over(self, extras: Values) -> None:
        """Drop all that providers have given."""
        if self._locks or extras is not self.extras:
            self._values.clear()
            self._locks.clear()
            self.offer(extras)

    async def resolve_extras(self) -> None:
        """Replace each ``Depends`` among the extras by its value, in order."""
        args, kwargs = list(self.extras.args), dict(self.extras.kwargs)
        places: list[tuple[Any, Any]] = [(args, index) for index in range(len(args))]
        for holder, key in places + [(kwargs, name) for name in kwargs]:
            if isinstance(holder[key], DependsFactory):
                holder[key] = await self._provide(holder[key], NO_VALUES, self.lifetimes, ())
                self.offer(Values(tuple(args), dict(kwargs)))

    async def call(
        self, func: Callable[..., Any], signature: Signature, operands: Values, invoke: Invoke
    ) -> Any:
        if __flags__.NO_DEPENDENCY_META_CACHE:
            signature = read_signature(func)
        binding = bind(name_of(func), signature, operands, self.extras)
        if binding.pending:
            if any(depends.scope is Scope.CALL for depends in signature.providers()):
                async with open_lifetime(self.cleanup_timeout) as lifetime:
                    lifetimes = {**self.lifetimes, Scope.CALL: lambda: lifetime}
                    await self._fill(binding, operands, lifetimes, (func,))
                    return await invoke(func, *binding.args, **binding.kwargs)
            await self._fill(binding, operands, self.lifetimes, (func,))
        return await invoke(func, *binding.args, **binding.kwargs)

    async def _fill(
        self, binding: Binding, operands: Values, lifetimes: Lifetimes, path: tuple[object, ...]
    ) -> None:
        for holder, key, depends in binding.pending:
            holder[key] = await self._provide(depends, operands, lifetimes, path)

    async def _provide(
        self,
        depends: DependsFactory,
        operands: Values,
        lifetimes: Lifetimes,
        path: tuple[object, ...],
    ) -> Any:
        provider = depends.provider
        if provider in path:
            raise DependsInjectFailed(f"{_trail(*path, provider)} is a cycle; break it")
        path = (*path, provider)
        invoke: Invoke = call_inline
        values, locks = self._values, self._locks
        if depends._yields:
            scope = depends.scope or self._default_scope
            if scope not in lifetimes:
                raise DependsInjectFailed(
                    f"{_trail(*path)}: no {scope.value} is in progress here to keep it open; "
                    "use scope='call', which a longer-lived provider cannot depend on"
                )
            lifetime = lifetimes[scope]()
            values, locks = lifetime.values, lifetime.locks
            invoke = functools.partial(_enter, lifetime.enter)
            if scope is not Scope.CALL:  # It would outlive a call-scoped value that it held.
                lifetimes = {key: value for key, value in lifetimes.items() if key != Scope.CALL}
        elif not depends.use_cache:
            return await self._run_provider(depends, operands, lifetimes, path, invoke)
        key = depends._key
        if key not in values:
            async with locks.setdefault(key, trio.Lock()):
                if key not in values:
                    values[key] = await self._run_provider(
                        depends, operands, lifetimes, path, invoke
                    )
        return values[key]

    async def _run_provider(
        self,
        depends: DependsFactory,
        operands: Values,
        lifetimes: Lifetimes,
        path: tuple[object, ...],
        invoke: Invoke,
    ) -> Any:
        try:
            binding = bind(name_of(depends.provider), depends._signature, operands, self.extras)
        except DependsResolveFailed as error:
            raise DependsInjectFailed(f"{_trail(*path)}: {error}") from error
        await self._fill(binding, operands, lifetimes, path)
        value = await invoke(depends.provider, *binding.args, **binding.kwargs)
        if value is None:
            raise ProvidedNone(
                f"{_trail(*path)}: the provider gave None; make it give a value, or raise"
            )
        return value


async def _enter(enter: Invoke, func: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    return await enter(name_of(func), func(*args, **kwargs))


def _trail(*path: object) -> str:
    return " needs ".join(repr(name_of(func)) for func in path)
