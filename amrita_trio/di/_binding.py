"""The rule that picks a value for each parameter. Nothing here calls or awaits anything."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs

from ..exceptions import DependsResolveFailed
from ._annotations import fits
from ._signature import EMPTY, DependsFactory, Parameter, Signature

_Kind = inspect.Parameter


@attrs.define
class Values:
    """Values on offer: a call's operands, or an interpreter's extras."""

    args: tuple[Any, ...] = ()
    kwargs: Mapping[str, Any] = attrs.Factory(dict)


NO_VALUES = Values()


@attrs.define
class Binding:
    args: list[Any] = attrs.Factory(list)
    kwargs: dict[str, Any] = attrs.Factory(dict)
    # Places in args or kwargs that wait for a provider.
    pending: list[tuple[Any, Any, DependsFactory]] = attrs.Factory(list)


def bind(owner: str, signature: Signature, operands: Values, extras: Values) -> Binding:
    binding = Binding()
    unused = list(operands.args)
    for parameter in signature.parameters:
        name, kind = parameter.name, parameter.kind
        if kind is _Kind.VAR_POSITIONAL:
            binding.args += unused
            unused.clear()
        elif kind is _Kind.VAR_KEYWORD:
            named = {other.name for other in signature.parameters}
            binding.kwargs |= {k: v for k, v in operands.kwargs.items() if k not in named}
        else:
            by_name = kind is _Kind.KEYWORD_ONLY
            value = None
            if name in operands.kwargs:
                value = operands.kwargs[name]
            elif parameter.depends is not None:
                holder, key = (
                    (binding.kwargs, name) if by_name else (binding.args, len(binding.args))
                )
                binding.pending.append((holder, key, parameter.depends))
            elif (value := _choose(parameter, unused, extras)) is _NOTHING:
                raise DependsResolveFailed(_explain(owner, parameter, operands, extras))
            if by_name:
                binding.kwargs[name] = value
            else:
                binding.args.append(value)
    return binding


_NOTHING = object()


def _choose(parameter: Parameter, unused: list[Any], extras: Values) -> Any:
    annotation = parameter.annotation
    for index, operand in enumerate(unused):
        if annotation is EMPTY or fits(operand, annotation):
            return unused.pop(index)
    if parameter.name in extras.kwargs:
        return extras.kwargs[parameter.name]
    if parameter.default is not EMPTY:
        return parameter.default
    if annotation is not EMPTY:
        for extra in extras.args:
            if fits(extra, annotation):
                return extra
    return unused.pop(0) if unused else _NOTHING


def _explain(owner: str, parameter: Parameter, operands: Values, extras: Values) -> str:
    if parameter.problem:
        wanted = f"its annotation uses {parameter.problem}, which is not defined at run time"
    elif parameter.annotation is EMPTY:
        wanted = "it has no annotation to match by"
    else:
        wanted = f"nothing is of type {inspect.formatannotation(parameter.annotation)}"
    return (
        f"no value for parameter {parameter.name!r} of {owner!r}: {wanted}. "
        f"On offer by type: {_types([*operands.args, *extras.args])}; "
        f"by name: {_listed([*operands.kwargs, *extras.kwargs])}. "
        "Pass it in extra_args, in extra_kwargs or as an operand, or give it a default or a Depends"
    )


def _types(values: Sequence[object]) -> str:
    return ", ".join(type(value).__name__ for value in values) or "nothing"


def _listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names)) or "nothing"
