"""``Depends``, and the marker that it gives."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import Any, Literal

from .._threads import call_inline
from .._util import also_named, name_of
from ..exceptions import DependsDeclarationError, DependsException, DependsInjectFailed
from ._binding import Values
from ._injector import Injector
from ._lifetime import DEFAULT_CLEANUP_TIMEOUT
from ._managers import as_manager, enter_either
from ._signature import (
    Dependency,
    Scope,
    examine_provider,
    is_async,
    is_async_generator,
    is_generator,
    provision_of,
)


class DependsFactory(Dependency):
    """The marker that ``Depends`` returns. This class takes the same arguments."""

    __slots__ = ()

    @also_named(depency="dependency")  # AmritaSense spells it so.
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
        if scope is not None:
            scope = _checked_scope(scope, dependency)
        if wrap_to_async and (is_async(dependency) or is_async_generator(dependency)):
            raise DependsDeclarationError(
                f"wrap_to_async= is for sync providers, and {name_of(dependency)!r} is async; "
                "leave it out"
            )
        super().__init__(
            provider=dependency,
            use_cache=bool(use_cache or cacheable),
            scope=scope,
            wrap_to_async=wrap_to_async,
            optional=optional,
            provision=examine_provider(dependency),
        )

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
        return "async" if is_async_generator(self.provider) else "sync"

    @asynccontextmanager
    async def make_context_manager(self, values: Mapping[str, Any]) -> AsyncIterator[Any]:
        """Open a generator provider with these arguments, for the length of a block."""
        if not self.is_lifecycle:
            raise DependsInjectFailed(f"{self!r} is no generator; use `await factory.resolve()`")
        async with AsyncExitStack() as stack:
            yield await enter_either(stack, as_manager(self.provider(**values)))

    async def resolve(self, /, *args: Any, **kwargs: Any) -> Any:
        """Call the provider, injected from these values.

        Returns None if a parameter cannot be filled.
        """
        if self.is_lifecycle:
            raise DependsInjectFailed(
                f"{self!r} is a generator, which resolve() would close at once; "
                "use `async with factory.make_context_manager(values)`"
            )
        injector = Injector(Values(args, kwargs), Scope.CALL, DEFAULT_CLEANUP_TIMEOUT)
        signature = provision_of(self).signature
        start = partial(injector.start, self.provider, signature, threaded=self.wrap_to_async)
        try:
            return await call_inline(start)
        except DependsException as error:
            if error is not injector.no_value_error:
                raise
        return None


def _checked_scope(scope: Scope | str, provider: Callable[..., Any]) -> Scope:
    if scope not in list(Scope):
        raise DependsDeclarationError(
            f"there is no scope {scope!r}; use 'call', 'workflow' or 'dispatch'"
        )
    if not is_generator(provider):
        raise DependsDeclarationError(
            f"scope= is for generator providers, and {name_of(provider)!r} is not one; "
            "use_cache=True reuses a plain provider's value"
        )
    return Scope(scope)


def Depends(
    dependency: Callable[..., Any],
    use_cache: bool = False,
    scope: Scope | str | None = None,
    *,
    wrap_to_async: bool = False,
    optional: bool = False,
    cacheable: bool = False,
) -> Any:
    """Fill a parameter by calling ``dependency``, which is itself injected.

    Use the result as the parameter's default, or in its ``Annotated``.

    A generator is entered once per ``scope`` and closed when that ends. Any other provider is
    called every time, or with ``use_cache`` once per run or dispatch. ``wrap_to_async`` runs a
    sync provider in a worker thread. Only an ``optional`` one may give None. ``cacheable`` is
    AmritaSense's old name for ``use_cache``.
    """
    return DependsFactory(
        dependency, use_cache or cacheable, scope, wrap_to_async=wrap_to_async, optional=optional
    )
