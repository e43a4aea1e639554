"""``Depends``, and the marker that it gives."""

from __future__ import annotations

import inspect
from collections.abc import AsyncIterator, Callable, Hashable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import Any, Literal

from .._threads import call_inline
from .._util import name_of
from ..exceptions import DependsDeclarationError, DependsException, DependsInjectFailed
from ._binding import Values
from ._injector import Injector
from ._lifetime import as_manager, enter_either
from ._signature import (
    Dependency,
    Provision,
    Scope,
    implementations,
    is_async,
    is_generator,
    passing_on,
    provision_of,
    read_signature,
)


class DependsFactory(Dependency):
    """What ``Depends`` returns. It takes the same arguments."""

    __slots__ = ()

    def __init__(
        self,
        dependency: Callable[..., Any],
        use_cache: bool = False,
        scope: Scope | str | None = None,
        *,
        wrap_to_async: bool = False,
        optional: bool = False,
        cacheable: bool = False,
    ) -> None:
        if not callable(dependency):
            raise TypeError(f"Depends takes the provider function itself, not {dependency!r}")
        yields = is_generator(dependency)
        if scope is not None:
            if scope not in list(Scope):
                raise DependsDeclarationError(
                    f"there is no scope {scope!r}; use 'call', 'workflow' or 'dispatch'"
                )
            if not yields:
                raise DependsDeclarationError(
                    f"scope= is for generator providers, and {name_of(dependency)!r} is not one; "
                    "use_cache=True reuses a plain provider's value"
                )
            scope = Scope(scope)
        if wrap_to_async and (is_async(dependency) or _yields_asynchronously(dependency)):
            raise DependsDeclarationError(
                f"wrap_to_async= is for sync providers, and {name_of(dependency)!r} is async; "
                "leave it out"
            )
        key = dependency if isinstance(dependency, Hashable) else id(dependency)
        provision = Provision(read_signature(dependency), key, yields, key in passing_on)
        options = bool(use_cache or cacheable), scope, wrap_to_async, optional
        Dependency.__init__(self, dependency, *options, provision)

    # The rest is for programs ported from AmritaSense.

    @property
    def cacheable(self) -> bool:
        return self.use_cache

    @property
    def is_lifecycle(self) -> bool:
        return provision_of(self).yields

    @property
    def generator_kind(self) -> Literal["sync", "async"] | None:
        if not self.is_lifecycle:
            return None
        return "async" if _yields_asynchronously(self.provider) else "sync"

    @asynccontextmanager
    async def make_context_manager(self, values: Mapping[str, Any]) -> AsyncIterator[Any]:
        """Open a generator provider with these arguments, for the length of a block."""
        if not self.is_lifecycle:
            raise DependsInjectFailed(f"{self!r} is no generator; use `await factory.resolve()`")
        async with AsyncExitStack() as stack:
            yield await enter_either(stack, as_manager(self.provider(**values)))

    async def resolve(self, /, *args: Any, **kwargs: Any) -> Any:
        """Call the provider, injected from these values. None if a parameter cannot be filled."""
        if self.is_lifecycle:
            raise DependsInjectFailed(
                f"{self!r} is a generator, which resolve() would close at once; "
                "use `async with factory.make_context_manager(values)`"
            )
        injector = Injector(Values(args, kwargs), Scope.CALL, cleanup_timeout=10.0)
        signature = provision_of(self).signature
        try:
            return await call_inline(
                partial(injector.start, self.provider, signature, threaded=self.wrap_to_async)
            )
        except DependsException as error:
            if error is not injector.lack:
                raise
        return None


def _yields_asynchronously(func: object) -> bool:
    return any(inspect.isasyncgenfunction(inspect.unwrap(it)) for it in implementations(func))


def Depends(
    dependency: Callable[..., Any],
    use_cache: bool = False,
    scope: Scope | str | None = None,
    *,
    wrap_to_async: bool = False,
    optional: bool = False,
    cacheable: bool = False,
) -> Any:
    """Fill a parameter by calling ``dependency``, itself injected. Use as a default or in
    ``Annotated``.

    A generator is entered once per ``scope`` and closed when that ends. Any other provider is
    called every time, or with ``use_cache`` once per run or dispatch. ``wrap_to_async`` runs a
    sync provider in a worker thread. Only an ``optional`` one may give None. ``cacheable`` is
    AmritaSense's old name for ``use_cache``.
    """
    return DependsFactory(
        dependency, use_cache or cacheable, scope, wrap_to_async=wrap_to_async, optional=optional
    )
