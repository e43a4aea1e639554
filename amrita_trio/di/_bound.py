"""A function with some of its arguments fixed, which is what ``Node.bind`` makes a node of."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from .._util import did_you_mean, name_of
from ._annotations import declared_signature
from ._signature import BoundFunction, Signature, is_marker

_Kind = inspect.Parameter


def bind_arguments(
    declared: Any, signature: Signature, args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> BoundFunction:
    """Fix these arguments, after any that are fixed already. A wrong one raises ``TypeError``.

    ``declared`` is a function, or a classmethod or staticmethod around one.
    """
    if isinstance(declared, BoundFunction):
        args = (*declared.args, *args)
        kwargs = {**declared.keywords, **kwargs}
        signature = declared.whole_signature
        declared = declared.declared
    func = function_in(declared)
    try:
        _check_arguments(func, args, kwargs)
    except TypeError as error:
        raise TypeError(f"cannot bind these arguments of {name_of(func)!r}: {error}") from None
    bound = BoundFunction(func, *args, **kwargs)
    bound.signature = signature.without(len(args), kwargs.keys())
    bound.whole_signature = signature
    bound.declared = declared
    bound.__doc__ = func.__doc__
    return bound


def function_in(declared: Any) -> Any:
    """The function in a classmethod or staticmethod. Anything else is returned as it is."""
    if isinstance(declared, classmethod | staticmethod):
        return declared.__func__
    return declared


def has_parameter(func: Callable[..., Any], name: str) -> bool:
    """Whether the function declares a parameter that can be passed under this name."""
    if isinstance(func, BoundFunction):
        func = func.func
    return name in _keywords_of(_python_signature(func))


def _python_signature(func: Callable[..., Any]) -> inspect.Signature:
    try:
        return declared_signature(func)
    except ValueError:  # Some builtins have no signature, so they have to be allowed anything.
        return inspect.signature(lambda *args, **kwargs: None)


def _keywords_of(declared: inspect.Signature) -> list[str]:
    kinds = (_Kind.POSITIONAL_OR_KEYWORD, _Kind.KEYWORD_ONLY)
    return [name for name, parameter in declared.parameters.items() if parameter.kind in kinds]


def _check_arguments(
    func: Callable[..., Any], args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> None:
    for value in (*args, *kwargs.values()):
        if is_marker(value):
            raise TypeError(
                f"the function would get {value!r} itself, and not its value; "
                "write the Depends in the function's parameters"
            )

    declared = _python_signature(func)
    parameters = declared.parameters
    kinds = {parameter.kind for parameter in parameters.values()}
    keywords = _keywords_of(declared)
    for name in kwargs:
        if name in keywords:
            # Python would leave no way to pass anything to the *args, so operands would be lost.
            if _Kind.VAR_POSITIONAL in kinds and parameters[name].kind is not _Kind.KEYWORD_ONLY:
                raise TypeError(f"{name!r} comes before a *args; give it by position")
        elif _Kind.VAR_KEYWORD not in kinds:
            if name in parameters:
                raise TypeError(f"{name!r} takes no keyword; give it by position")
            hint = did_you_mean(name, keywords, f"it has {list(parameters)}")
            raise TypeError(f"it has no parameter {name!r}; {hint}")
    try:
        declared.bind_partial(*args, **kwargs)
    except TypeError as error:
        raise TypeError(f"{error}; it has {list(parameters)}") from None
