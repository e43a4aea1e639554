"""What a record's fields and a collection's items are, as far as reading JSON needs to know."""

from __future__ import annotations

import collections
import dataclasses
import typing
from collections.abc import Callable, Iterator
from typing import Any

import attrs

from .._values._hints import (
    Option,
    evaluate,
    field_hints,
    is_typed_dict,
    layers,
    member_hints,
    options,
)
from .._values._internals import pydantic_classes
from ..di._annotations import declared_annotations, type_parameters
from ._misfit import Path

# A function that is given data and its path, and returns a value or raises ``Misfit``.
ReadFunction = Callable[[Any, Path], Any]


@attrs.frozen
class InputField:
    """A field that the data for a record may give."""

    name: str
    hint: Any
    is_required: bool
    parameter: str  # The field's name in the call that makes the record.
    keys: tuple[str, ...]  # What the JSON may call the field. The first key is the usual one.
    has_converter: bool = False  # An attrs converter or a pydantic validator sees the data first.
    reader: ReadFunction | None = None  # If given, this reads the field in place of its annotation.

    @property
    def usual_key(self) -> str:
        return self.keys[0]


def is_named_tuple(kind: type) -> bool:
    return issubclass(kind, tuple) and hasattr(kind, "_fields")


def fields_of(option: Option) -> list[InputField] | None:
    """The fields that the class's constructor takes, or None if the class is no record."""
    kind = option.kind
    if pydantic_classes.is_model_or_dataclass(kind):
        return _pydantic_fields(kind)
    if attrs.has(kind):
        return _attrs_fields(option)
    required_by_name = _required_by_name(kind)
    if required_by_name is None:
        return None
    hints = _hints_with_inherited_arguments(option)
    return [
        InputField(name, hints.get(name, Any), is_required, parameter=name, keys=(name,))
        for name, is_required in required_by_name.items()
    ]


def _required_by_name(kind: Any) -> dict[str, bool] | None:
    """Whether each field is required, for the records of the standard library. Otherwise None."""
    if dataclasses.is_dataclass(kind):
        missing = dataclasses.MISSING
        return {
            field.name: field.default is missing and field.default_factory is missing
            for field in dataclasses.fields(kind)
            if field.init
        }
    if is_typed_dict(kind):
        return {name: _is_required_key(kind, name) for name in field_hints(kind)}
    if is_named_tuple(kind):
        return {name: name not in kind._field_defaults for name in kind._fields}
    return None


def _is_required_key(typed_dict: Any, name: str) -> bool:
    hint = field_hints(typed_dict)[name]
    # ``__required_keys__`` overlooks these markers in an annotation that is a string.
    markers = {getattr(typing.get_origin(layer), "__name__", "") for layer, _ in layers(hint)}
    if "NotRequired" in markers:
        return False
    return "Required" in markers or name in typed_dict.__required_keys__


def _attrs_fields(option: Option) -> list[InputField]:
    hints = _hints_with_inherited_arguments(option)
    return [
        InputField(
            name=field.name,
            hint=hints.get(field.name, Any),
            is_required=field.default is attrs.NOTHING,
            parameter=field.alias,
            keys=(field.name, field.alias),
            has_converter=field.converter is not None,
        )
        for field in attrs.fields(option.kind)
        if field.init
    ]


def _pydantic_fields(kind: type) -> list[InputField]:
    infos, config = pydantic_classes.fields_and_config(kind)
    fields = []
    for name, info in infos.items():
        aliases = _aliases_of(info) if config.get("validate_by_alias", True) else []
        has_early_method = pydantic_classes.has_early_validator_method(kind, name)
        field = InputField(
            name=name,
            hint=info.annotation,
            is_required=info.is_required(),
            parameter=name,
            keys=(*aliases, name),
            has_converter=has_early_method or any(map(_is_early_validator, info.metadata)),
        )
        fields.append(field)
    return fields


def _aliases_of(info: Any) -> list[str]:
    """The aliases of a pydantic field that are plain keys. An ``AliasPath`` is not one."""
    aliases = getattr(info.validation_alias, "choices", [info.validation_alias])
    return [alias for alias in aliases if isinstance(alias, str)]


def has_early_validator(hint: Any) -> bool:
    """Whether the annotation has a function that sees the data before pydantic does."""
    for layer, _ in layers(hint):
        if any(map(_is_early_validator, getattr(layer, "__metadata__", ()))):
            return True
    return False


def _is_early_validator(metadata: Any) -> bool:
    return type(metadata).__name__ in ("BeforeValidator", "PlainValidator", "WrapValidator")


def undefined_name(kind: type, field: InputField) -> str | None:
    """The name that is not defined, if the field's annotation cannot be read for lack of one.

    Such an annotation counts as ``Any``, and would let text into a field that wants a Decimal.
    """
    if field.hint is not Any:
        return None
    for base in kind.__mro__:
        declared = declared_annotations(base)
        if field.name in declared:
            try:
                evaluate(declared[field.name], base, type_parameters(base))
            except (AttributeError, NameError) as error:
                return error.name
            return None
    return None


def item_hints(option: Option, length: int) -> list[Any]:
    """The annotation of each item of a sequence or a set that has so many items.

    A tuple may have a length of its own, and then the result has that length.
    """
    arguments = _collection_arguments(option)
    if not arguments:
        return [Any] * length
    if issubclass(option.kind, tuple) and ... not in arguments:
        return list(arguments)
    return [arguments[0]] * length


def key_and_value_hints(option: Option) -> tuple[Any, Any]:
    arguments = _collection_arguments(option)
    if issubclass(option.kind, collections.Counter):
        key_hint = arguments[0] if arguments else Any
        return key_hint, int
    if len(arguments) == 2:
        return arguments
    return Any, Any


def _collection_arguments(option: Option) -> tuple[Any, ...]:
    """The type arguments of a collection: ``(str,)`` for ``list[str]`` and for its subclasses."""
    for base in _bases(option):
        arguments = _collection_arguments(base)
        if arguments:
            return arguments
    return option.arguments


def _hints_with_inherited_arguments(option: Option) -> dict[str, Any]:
    """The annotations of a record's fields, with the arguments that it has given its bases."""
    hints = dict(member_hints(option))
    declared = field_hints(option.kind)
    for base in _bases(option):
        for name, hint in _hints_with_inherited_arguments(base).items():
            # A field that the class has declared again, with another type, keeps that type.
            if name in declared and declared[name] == field_hints(base.kind)[name]:
                hints[name] = hint
    return hints


def _bases(option: Option) -> Iterator[Option]:
    """The direct bases with their arguments, as ``Box[int]`` for ``class IntBox(Box[int])``."""
    kind = option.kind
    parameters = getattr(kind, "__parameters__", ())
    bound = dict(zip(parameters, option.arguments, strict=False))
    for base in vars(kind).get("__orig_bases__", kind.__bases__):
        [base_option] = options(base)
        if base_option.kind not in (object, typing.Generic):
            arguments = [_substitute(argument, bound) for argument in base_option.arguments]
            yield Option(base_option.kind, tuple(arguments))


def _substitute(argument: Any, bound: dict[Any, Any]) -> Any:
    if isinstance(argument, typing.TypeVar):
        return bound.get(argument, argument)
    return argument
