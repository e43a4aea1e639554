"""The real providers of a generated program."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import contextmanager
from inspect import Parameter, Signature
from typing import Any
from weakref import WeakValueDictionary

import trio

from ...di import Depends
from .syntax import ProviderSpec
from .world import World

# A value is kept by its function, so a program's nodes and handlers must ask for the same one.
_functions: WeakValueDictionary[ProviderSpec, Callable[..., Any]] = WeakValueDictionary()


def ask(func: Callable[..., Any], needs: tuple[ProviderSpec, ...], **optional: Any) -> None:
    """Have ``func`` ask for its annotated parameters, ``needs``, and ``optional`` by type."""
    wanted: list[tuple[str, Any, Any]]
    wanted = [(name, Parameter.empty, kind) for name, kind in func.__annotations__.items()]
    wanted += [(name, None, kind) for name, kind in optional.items()]
    wanted += [(f"need{n}", _depends(need), str) for n, need in enumerate(needs)]
    func.__annotations__ = {name: kind for name, _, kind in wanted}
    vars(func)["__signature__"] = Signature(
        [
            Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=kind)
            for name, default, kind in wanted
        ]
    )


def _depends(provider: ProviderSpec) -> Any:
    if (func := _functions.get(provider)) is None:
        func = _function(provider)
        func.__name__, func.__annotations__ = provider.name, {"world": World}
        ask(func, provider.needs)
        func = _functions.setdefault(provider, func)
    scope: Any = provider.kind if provider.kind in ("call", "workflow") else None
    return Depends(func, use_cache=provider.kind == "cached", scope=scope)


def _function(provider: ProviderSpec) -> Callable[..., Any]:
    def give(world: World, **needs: str) -> str:
        if provider.fails and world._burn():
            world.trace.append(f"{provider.name} fails")
            raise ValueError(provider.name)
        value = world._numbered(provider.name)
        world.trace.append(
            " ".join([value, "opens" if provider.yields else "given", *needs.values()])
        )
        return value

    def hold(world: World, **needs: str) -> Iterator[str]:
        value = give(world, **needs)
        try:
            yield value
        except BaseException:
            world.trace.append(f"{value} rolls back")
            raise
        world.trace.append(f"{value} commits")

    async def give_async(world: World, **needs: str) -> str:
        await trio.lowlevel.checkpoint()
        return give(world, **needs)

    async def hold_async(world: World, **needs: str) -> AsyncIterator[str]:
        await trio.lowlevel.checkpoint()
        with contextmanager(hold)(world, **needs) as value:
            yield value
            await trio.lowlevel.checkpoint()

    if provider.yields:
        return hold_async if provider.is_async else hold
    return give_async if provider.is_async else give
