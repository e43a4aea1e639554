"""What a record's fields and a collection's items are, as far as reading JSON needs to know."""

from __future__ import annotations

import collections
import dataclasses
import sys
import types
import typing
from collections.abc import Callable, Iterator
from typing import Any

import attrs

from .._values._hints import Option, field_hints, is_typed_dict, layers, member_hints, options
from ..di._annotations import declared_annotations, type_parameters
from ._misfit import Path

Reader = Callable[[Any, Path], Any]


@attrs.frozen
class Field:
    name: str
    hint: Any
    required: bool
    parameter: str  # Its name in the call that makes the record.
    keys: tuple[str, ...]  # What the JSON may call it. The first is the usual one.
    has_converter: bool = False  # An attrs converter or a pydantic validator sees its data first.
    reader: Reader | None = None  # It reads the field in place of the annotation.


def is_named_tuple(kind: type) -> bool:
    return issubclass(kind, tuple) and hasattr(kind, "_fields")


def fields_of(option: Option) -> list[Field] | None:
    """The fields that the class's constructor takes, or None if the class is no record."""
    kind: Any = option.kind
    if hasattr(kind, "__pydantic_validator__"):
        return _pydantic_fields(kind)
    if attrs.has(kind):
        return _attrs_fields(option)
    if dataclasses.is_dataclass(kind):
        required = {
            it.name: it.default is dataclasses.MISSING and it.default_factory is dataclasses.MISSING
            for it in dataclasses.fields(kind)
            if it.init
        }
    elif is_typed_dict(kind):
        required = {name: _is_required_key(kind, name) for name in field_hints(kind)}
    elif is_named_tuple(kind):
        required = {name: name not in kind._field_defaults for name in kind._fields}
    else:
        return None
    hints = _hints_with_inherited_arguments(option)
    return [Field(name, hints.get(name, Any), required[name], name, (name,)) for name in required]


def undefined_name(kind: type, field: Field) -> str | None:
    """The name for want of which the field's annotation is unknown, if that is so.

    Such an annotation is read as ``Any``, and would let text into a field that wants a Decimal.
    """
    if field.hint is not Any:
        return None
    for base in kind.__mro__:
        declared = declared_annotations(base)
        if field.name in declared:
            return _first_undefined_name(declared[field.name], base)
    return None


def has_early_validator(hint: Any) -> bool:
    """Whether it is annotated with a function that sees the data before pydantic does."""
    for layer, _ in layers(hint):
        if any(map(_is_early_validator, getattr(layer, "__metadata__", ()))):
            return True
    return False


def item_hints(option: Option, length: int) -> list[Any]:
    """One for each item of a sequence or a set. A tuple may have a length of its own."""
    arguments = _collection_arguments(option)
    if issubclass(option.kind, tuple) and arguments and ... not in arguments:
        return list(arguments)
    return [(*arguments, Any)[0]] * length


def key_and_value_hints(option: Option) -> tuple[Any, Any]:
    arguments = _collection_arguments(option)
    if issubclass(option.kind, collections.Counter):
        return (*arguments, Any)[0], int
    if len(arguments) == 2:
        return arguments
    return Any, Any


def _attrs_fields(option: Option) -> list[Field]:
    hints = _hints_with_inherited_arguments(option)
    return [
        Field(
            name=it.name,
            hint=hints.get(it.name, Any),
            required=it.default is attrs.NOTHING,
            parameter=it.alias,
            keys=(it.name, it.alias),
            has_converter=it.converter is not None,
        )
        for it in attrs.fields(option.kind)
        if it.init
    ]


def _pydantic_fields(kind: Any) -> list[Field]:
    infos = getattr(kind, "__pydantic_fields__", None) or getattr(kind, "model_fields", {})
    config = getattr(kind, "model_config", None) or getattr(kind, "__pydantic_config__", {})
    fields = []
    for name, info in infos.items():
        keys = [name]
        if config.get("validate_by_alias", True):
            aliases = getattr(info.validation_alias, "choices", [info.validation_alias])
            keys = [*(alias for alias in aliases if isinstance(alias, str)), name]
        field = Field(
            name=name,
            hint=info.annotation,
            required=info.is_required(),
            parameter=name,
            keys=tuple(keys),
            has_converter=_is_validated_early(kind, name, info.metadata),
        )
        fields.append(field)
    return fields


def _is_validated_early(model: Any, name: str, metadata: list[Any]) -> bool:
    decorators = model.__pydantic_decorators__
    validators = [it.info for it in decorators.model_validators.values()]
    validators += [it.info for it in decorators.root_validators.values()]
    for decorator in (*decorators.field_validators.values(), *decorators.validators.values()):
        if name in decorator.info.fields or "*" in decorator.info.fields:
            validators.append(decorator.info)
    if any(validator.mode != "after" for validator in validators):
        return True
    return any(map(_is_early_validator, metadata))


def _is_early_validator(metadata: Any) -> bool:
    return type(metadata).__name__ in ("BeforeValidator", "PlainValidator", "WrapValidator")


def _first_undefined_name(annotation: Any, owner: type) -> str | None:
    holder = types.SimpleNamespace(__annotations__={"hint": annotation})
    module = getattr(sys.modules.get(owner.__module__), "__dict__", {})
    try:
        typing.get_type_hints(holder, module, type_parameters(owner))
    except (AttributeError, NameError) as error:
        return error.name
    return None


def _is_required_key(kind: Any, name: str) -> bool:
    hint = field_hints(kind)[name]
    # ``__required_keys__`` overlooks these markers in an annotation that is a string.
    markers = {getattr(typing.get_origin(layer), "__name__", "") for layer, _ in layers(hint)}
    if "NotRequired" in markers:
        return False
    return "Required" in markers or name in kind.__required_keys__


def _bases(option: Option) -> Iterator[Option]:
    """The direct bases with their arguments, as ``Box[int]`` for ``class IntBox(Box[int])``."""
    kind = option.kind
    given = dict(zip(getattr(kind, "__parameters__", ()), option.arguments, strict=False))
    for base in vars(kind).get("__orig_bases__", kind.__bases__):
        [found] = options(base)
        if found.kind not in (object, typing.Generic):
            arguments = [_fill(argument, given) for argument in found.arguments]
            yield Option(found.kind, tuple(arguments))


def _fill(argument: Any, given: dict[Any, Any]) -> Any:
    if isinstance(argument, typing.TypeVar):
        return given.get(argument, argument)
    return argument


def _hints_with_inherited_arguments(option: Option) -> dict[str, Any]:
    hints = dict(member_hints(option))
    declared = field_hints(option.kind)
    for base in _bases(option):
        for name, hint in _hints_with_inherited_arguments(base).items():
            if name in declared and declared[name] == field_hints(base.kind)[name]:
                hints[name] = hint
    return hints


def _collection_arguments(option: Option) -> tuple[Any, ...]:
    """Those of ``list[str]``, also for ``class Tags(list[str])``."""
    for base in _bases(option):
        arguments = _collection_arguments(base)
        if arguments:
            return arguments
    return option.arguments
