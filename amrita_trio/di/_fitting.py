"""Testing values against annotations.

A value *fits* an annotation if it is of the annotated type as far as can be told at run time. The
contents of a container are never looked at. A generic's arguments count only if the value declares
its own, as a subclass of ``Table[Message]`` does, and they are plainly unrelated to those wanted.
"""

from __future__ import annotations

import abc
import itertools
from collections.abc import Iterator
from typing import Any, ForwardRef, Generic, Literal, TypeVar, get_args, get_origin

from ._aliases import alternatives, is_alias
from ._annotations import Unknown, is_typed_dict, lazy_attribute
from ._internals import bases_as_written, class_as_instantiated, variables_of


def fits(value: object, annotation: Any) -> bool:
    """Whether ``value`` is of the annotated type."""
    if type(annotation) is type and not issubclass(annotation, dict):
        return isinstance(value, annotation)  # A plain class is by far the most usual annotation.
    return any(_fits_alternative(value, option) for option in alternatives(annotation))


def _fits_alternative(value: object, annotation: Any) -> bool:
    if annotation is Any:
        return True
    if annotation is None:
        return value is None
    # A name that is missing was most likely imported under TYPE_CHECKING, and so names a class.
    if isinstance(annotation, Unknown):
        return has_a_class_named(type(value), annotation.__name__)
    if isinstance(annotation, ForwardRef):
        return has_a_class_named(type(value), annotation.__forward_arg__)
    origin = get_origin(annotation)
    if origin is Literal:
        return any(_is_literally(value, option) for option in get_args(annotation))
    if origin is not None:
        return fits(value, origin) and not _contradicts(value, origin, get_args(annotation))
    if isinstance(annotation, TypeVar):
        return any(fits(value, option) for option in limits_of(annotation))
    if is_typed_dict(annotation):
        return isinstance(value, dict)
    try:
        return isinstance(value, annotation)
    except TypeError:  # This is no type at all, or a protocol that only subclassing can prove.
        return annotation in type(value).__mro__


def has_a_class_named(kind: type, name: str) -> bool:
    return any(base.__name__ == name for base in kind.__mro__)


def _is_literally(value: object, option: Any) -> bool:
    if is_alias(option):  # A Literal may list the alias of another one among its values.
        return fits(value, option)
    return type(value) is type(option) and value == option


def limits_of(variable: TypeVar) -> tuple[Any, ...]:
    """The types of which a value must have one, to fit a type variable."""
    constraints = lazy_attribute(variable, "constraints", missing=[])
    if isinstance(constraints, Unknown):
        return (constraints,)
    if constraints:
        return tuple(constraints)
    bound = lazy_attribute(variable, "bound", missing=[])
    return (bound or Any,)


def converts(value: object, annotation: Any) -> bool:
    """Whether a value fits by the rule that an int will do for a float, and both for a complex."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return False
    return any(option in (float, complex) for option in alternatives(annotation))


def goes_by_class(annotation: Any) -> bool:
    """Whether ``fits`` is sure to say the same of any two values of one class."""
    return all(map(_alternative_goes_by_class, alternatives(annotation)))


def _alternative_goes_by_class(annotation: Any) -> bool:
    if annotation is Any:
        return True
    origin = get_origin(annotation)
    if origin is type or (isinstance(origin, type) and issubclass(origin, Generic)):
        # Two classes, or two instances of a user's generic, may differ in their type arguments.
        return all(argument is Any for argument in get_args(annotation))
    # Any other metaclass, such as that of a protocol, may look at the instance in isinstance().
    return type(origin or annotation) in (type, abc.ABCMeta, Unknown)


# The arguments of generics


def _contradicts(value: object, origin: Any, wanted: tuple[Any, ...]) -> bool:
    """Whether ``value`` is declared as ``origin[...]`` with other arguments than those wanted."""
    if origin is type:
        return any(_unrelated(value, argument) for argument in wanted)
    return class_contradicts(class_as_instantiated(value), origin, wanted)


def class_contradicts(kind: Any, origin: Any, wanted: tuple[Any, ...]) -> bool:
    """``_contradicts`` for a class, which may be subscripted.

    A class may derive from ``origin`` by several ways. It is enough that one of them agrees.
    """
    declarations = list(_arguments_for(kind, origin))
    if not declarations:
        return False
    return all(_any_unrelated(declared, wanted) for declared in declarations)


def _arguments_for(kind: Any, origin: Any) -> Iterator[tuple[Any, ...]]:
    """Yield the arguments of ``origin`` for each way in which ``kind`` derives from it.

    ``kind`` is a class, and may be subscripted.
    """
    bare_class = get_origin(kind) or kind
    if bare_class is origin:
        yield get_args(kind)
        return
    if not isinstance(bare_class, type):
        return
    given = dict(zip(variables_of(bare_class), get_args(kind), strict=False))

    def filled_in(argument: Any) -> Any:
        return given.get(argument, argument) if isinstance(argument, TypeVar) else argument

    for base in bases_as_written(bare_class):
        for arguments in _arguments_for(base, origin):
            yield tuple(map(filled_in, arguments))


def _any_unrelated(
    firsts: tuple[Any, ...], seconds: tuple[Any, ...], within: tuple[Any, ...] = ()
) -> bool:
    """Whether two lists of type arguments have unrelated types at some position."""
    pairs = zip(firsts, seconds, strict=False)
    return any(_unrelated(first, second, within) for first, second in pairs)


def _unrelated(first: Any, second: Any, within: tuple[Any, ...] = ()) -> bool:
    """Whether neither type could stand for the other. What cannot be told counts as related.

    ``within`` are the pairs whose arguments are being compared. Recursive aliases come back to one.
    """
    if (first, second) in within:
        return False
    within = (*within, (first, second))
    pairs = itertools.product(alternatives(first), alternatives(second))
    return all(_unrelated_alternatives(one, other, within) for one, other in pairs)


def _unrelated_alternatives(first: Any, second: Any, within: tuple[Any, ...]) -> bool:
    first_class = get_origin(first) or first
    second_class = get_origin(second) or second
    if not (_is_known_class(first_class) and _is_known_class(second_class)):
        return False
    if {first_class, second_class} <= {int, float, complex}:
        return False
    if first_class is second_class:
        return _any_unrelated(get_args(first), get_args(second), within)
    try:
        return not (issubclass(first_class, second_class) or issubclass(second_class, first_class))
    except TypeError:  # One is a protocol or a TypedDict, which issubclass() refuses.
        return False


def _is_known_class(kind: Any) -> bool:
    return isinstance(kind, type) and not isinstance(kind, Unknown) and kind is not Any
