"""What a flow needs to know about a function, read from its signature."""

from __future__ import annotations

import functools
import inspect
import typing
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import attrs

from .._util import name_of
from ..di._annotations import Namespace, declared_signature
from ..di._signature import is_async, is_generator
from ..exceptions import GraphBuildError
from ..node.core import Node, is_threaded

P = ParamSpec("P")
R = TypeVar("R")


def inline(func: Callable[P, R]) -> Callable[P, R]:
    """Mark a quick sync function, so that a flow calls it without a worker thread."""
    return functools.update_wrapper(_InlineFunction(func), func)


class _InlineFunction(functools.partial[Any]):
    """The mark is this wrapper's type, so the function itself stays usable without the mark."""


@attrs.frozen
class ProcessFunction:
    """A function that has been added to a flow, and how to call it."""

    func: Callable[..., Any]
    inputs: tuple[str, ...]
    optional_inputs: frozenset[str]  # These have defaults, and need not be fed.
    result_keys: tuple[str, ...] | None  # None if the annotation of the result does not tell.
    is_source: bool  # An async generator, which gives any number of results for one firing.
    threaded: bool
    abandon_on_cancel: bool = False


def read_function(name: str, func: Callable[..., Any]) -> ProcessFunction:
    """Describe a function or a ``Node``. ``name`` is that of its process, for errors."""
    if isinstance(func, Node):
        return attrs.evolve(
            read_function(name, func.func),
            threaded=is_threaded(func),
            abandon_on_cancel=func.abandon_on_cancel,
        )
    try:
        signature = declared_signature(func)
    except ValueError:
        raise GraphBuildError(
            f"process {name!r}: {name_of(func)!r} has no signature; wrap it in a lambda"
        ) from None

    inputs = []
    optional_inputs = set()
    for parameter in signature.parameters.values():
        if parameter.kind is parameter.POSITIONAL_ONLY:
            raise GraphBuildError(
                f"process {name!r}: {name_of(func)!r} has positional-only parameters, and inputs "
                "are passed by name; wrap it in a lambda"
            )
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        inputs.append(parameter.name)
        if parameter.default is not parameter.empty:
            optional_inputs.add(parameter.name)

    if inspect.isgeneratorfunction(inspect.unwrap(func)):
        raise GraphBuildError(f"process {name!r}: a source must be an async generator")
    is_source = is_generator(func)
    result_type = Namespace(func).evaluate(signature.return_annotation)
    return ProcessFunction(
        func,
        inputs=tuple(inputs),
        optional_inputs=frozenset(optional_inputs),
        result_keys=None if is_source else _keys_of(result_type),
        is_source=is_source,
        threaded=not (is_async(func) or is_source or isinstance(func, _InlineFunction)),
    )


def _keys_of(result_type: Any) -> tuple[str, ...] | None:
    """The keys that a connection may ask of such a result, or None if any might be there."""
    if typing.is_typeddict(result_type):
        return tuple(sorted(result_type.__required_keys__ | result_type.__optional_keys__))
    if result_type in (int, float, bool, str):
        return ()
    return None
