"""The real providers of a generated program, and the signatures that ask for them."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import contextmanager
from inspect import Parameter, Signature
from typing import Any
from weakref import WeakValueDictionary

import trio

from ...di import Depends
from .syntax import ProviderSpec
from .world import World

# The injector keeps a provider's value under its function. So all of a program's nodes and handlers
# must get the same function for one provider, although they are built at different times.
_functions: WeakValueDictionary[ProviderSpec, Callable[..., Any]] = WeakValueDictionary()


def declare_parameters(
    func: Callable[..., Any],
    required: Mapping[str, Any],
    needs: tuple[ProviderSpec, ...],
    optional: Mapping[str, Any] | None = None,
) -> None:
    """Give ``func``, which takes ``**needs``, the signature that the injector is to see.

    ``required`` and ``optional`` map the names of parameters to their types. An optional one
    defaults to None. The values of the providers arrive as ``need0``, ``need1`` and so on.
    """
    parameters = []
    for name, annotation in required.items():
        parameters.append(_keyword_parameter(name, annotation, Parameter.empty))
    for name, annotation in (optional or {}).items():
        parameters.append(_keyword_parameter(name, annotation, None))
    for index, provider in enumerate(needs):
        parameters.append(_keyword_parameter(f"need{index}", str, _depends_on(provider)))
    func.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    vars(func)["__signature__"] = Signature(parameters)


def _keyword_parameter(name: str, annotation: Any, default: Any) -> Parameter:
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _depends_on(provider: ProviderSpec) -> Any:
    func = _functions.get(provider)
    if func is None:
        func = _make_function(provider)
        func.__name__ = provider.name
        declare_parameters(func, {"world": World}, provider.needs)
        func = _functions.setdefault(provider, func)  # Another thread may have been quicker.
    scope: Any = provider.kind if provider.kind in ("call", "workflow") else None
    return Depends(func, use_cache=provider.kind == "cached", scope=scope)


def _make_function(provider: ProviderSpec) -> Callable[..., Any]:
    def function(world: World, **needs: str) -> str:
        if provider.fails and world._burn_fuel():
            world.trace.append(f"{provider.name} fails")
            raise ValueError(provider.name)
        value = world._next_value(provider.name)
        verb = "opens" if provider.is_generator else "given"
        world.trace.append(" ".join([value, verb, *needs.values()]))
        return value

    def generator(world: World, **needs: str) -> Iterator[str]:
        value = function(world, **needs)
        try:
            yield value
        except BaseException:
            world.trace.append(f"{value} rolls back")
            raise
        world.trace.append(f"{value} commits")

    # The async forms pass checkpoints, so that a cancellation can land in them.
    async def async_function(world: World, **needs: str) -> str:
        await trio.lowlevel.checkpoint()
        return function(world, **needs)

    async def async_generator(world: World, **needs: str) -> AsyncIterator[str]:
        await trio.lowlevel.checkpoint()
        with contextmanager(generator)(world, **needs) as value:
            yield value
            await trio.lowlevel.checkpoint()

    if provider.is_generator:
        return async_generator if provider.is_async else generator
    return async_function if provider.is_async else function
