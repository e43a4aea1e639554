"""What can be told, before a run, about the annotations that a value will fit.

``_fitting`` judges a value that exists. A ``Forecast`` stands for one of which only the declared
type may be known, and so has two answers: whether it *might* fit, and whether it *must*. Every
doubt is settled so that the first says yes and the second says no.

A value that is declared as a class may be of any subclass. But if a class that is yet to be written
counted, a subclass of both ``Order`` and ``Invoice`` would let any type pass for any other. So a
forecast goes by the classes that exist when it is made.
"""

from __future__ import annotations

import abc
import collections.abc
import functools
from collections.abc import Callable
from contextlib import suppress
from types import NoneType
from typing import Any, Literal, NewType, TypeVar, get_args, get_origin

import attrs
from typing_extensions import is_protocol

from ._aliases import alternatives, is_alias
from ._annotations import Namespace, Unknown, declared_signature, is_typed_dict
from ._fitting import class_contradicts, fits, goes_by_class, has_a_class_named, limits_of
from ._internals import format_annotation
from ._signature import EMPTY, is_generator

# Whether the instances of a class fit an annotation. It is None if that depends on the instance.
_Verdict = bool | None

# The metaclasses of these packages answer isinstance() by the class alone, except for a protocol.
_GO_BY_CLASS = {"builtins", "abc", "typing", "typing_extensions", "pydantic"}

# A type checker lets these pass for a float or a complex, so a value declared as one may be them.
_ALSO_ALLOWED: dict[type, list[type]] = {float: [int], complex: [int, float]}

# The first type argument of each of these is the type of its items.
_ITERABLES = (
    list,
    set,
    frozenset,
    collections.abc.Collection,
    collections.abc.Sequence,
    collections.abc.Iterable,
    collections.abc.Iterator,
    collections.abc.Generator,
    collections.abc.AsyncIterable,
    collections.abc.AsyncIterator,
    collections.abc.AsyncGenerator,
)


@attrs.frozen(eq=False)
class Forecast:
    """A value that will be on offer. It is one of ``values``, or of exactly one of ``classes``."""

    name: str  # Its type, as a message shows it.
    values: tuple[Any, ...] = ()
    classes: tuple[type, ...] | None = ()  # With None it could be anything.

    def might_fit(self, annotation: Any) -> bool:
        return any(verdict is not False for verdict in self._verdicts(annotation))

    def must_fit(self, annotation: Any) -> bool:
        return all(self._verdicts(annotation))

    def _verdicts(self, annotation: Any) -> list[_Verdict]:
        if self.classes is None:
            return [None]
        options = alternatives(annotation)
        try:
            verdicts = [_verdict(kind, options) for kind in self.classes]
            return verdicts + [fits(value, annotation) for value in self.values]
        except Exception:  # A lazy proxy, for one, may have nothing behind it until the run.
            return [None]


UNFORESEEN = Forecast("a value of unknown type", classes=None)


def of_value(value: object) -> Forecast:
    return Forecast(type(value).__name__, values=(value,))


def of_type(annotation: Any) -> Forecast:
    """The forecast for a value that is declared with this annotation."""
    classes: list[type] = []
    for option in alternatives(annotation):
        bases = _classes_named_by(option)
        if bases is None:
            return UNFORESEEN
        for base in bases:
            classes += _subclasses_of(base)
    name = annotation.__name__ if isinstance(annotation, type) else format_annotation(annotation)
    return Forecast(name, classes=tuple(classes))


def of_type_or_value(given: object) -> Forecast:
    """The forecast for what a user has written: a type, or else the value itself."""
    if issubclass(type(given), type):
        # A class can be an extra too, for a parameter such as ``kind: type[Order]``.
        return attrs.evolve(of_type(given), values=(given,))
    if get_origin(given) is not None or is_alias(given) or isinstance(given, NewType | TypeVar):
        return of_type(given)
    return of_value(given)


# What a function gives


def result_type(func: Callable[..., Any]) -> Any:
    """The declared type of the value of a node or a provider. It is ``Any`` if there is none."""
    while isinstance(func, functools.partial):
        func = func.func
    if isinstance(get_origin(func) or func, type):
        return func
    if hasattr(func, "__wrapped__") and not is_generator(func):
        return Any  # The annotation is that of the inner function, and a decorator may change it.
    try:
        annotation = Namespace(func).evaluate(declared_signature(func).return_annotation)
    except Exception:  # Some builtins have no signature, and a run never evaluates this annotation.
        return Any
    if annotation is EMPTY:
        return Any
    for option in alternatives(annotation):
        if (get_origin(option) or option) in (collections.abc.Awaitable, collections.abc.Coroutine):
            return Any  # The value is what awaiting that gives.
    return annotation


def item_type(annotation: Any) -> Any:
    """The type of what iterating gives, for the usual containers and iterators, or else ``Any``."""
    if annotation is range:
        return int
    origin = get_origin(annotation)
    arguments = get_args(annotation)
    if origin is tuple and arguments[1:] == (...,):
        return arguments[0]
    if origin in _ITERABLES and arguments:
        return arguments[0]
    return Any


# The classes that a value may have


def _classes_named_by(option: Any) -> list[type] | None:
    """The classes of which a value of this type has one as a base. None if it need have none."""
    if option is None:
        return [NoneType]
    if get_origin(option) is Literal:
        values = get_args(option)
        return None if any(map(is_alias, values)) else [type(value) for value in values]
    # The arguments of a generic tell nothing, as a value need not carry them at run time.
    kind = get_origin(option) or option
    if is_typed_dict(kind):
        return [dict]
    if not isinstance(kind, type) or isinstance(kind, Unknown) or kind in (Any, object):
        return None
    if _looks_at_instances(kind):
        return None
    return [kind, *_ALSO_ALLOWED.get(kind, [])]


def _subclasses_of(base: type) -> list[type]:
    """``base`` and its subclasses. Those of an abstract class need not derive from it."""
    if isinstance(base, abc.ABCMeta):
        return [kind for kind in _derived_from(object) if _is_subclass(kind, base)]
    return _derived_from(base)


def _derived_from(base: type) -> list[type]:
    found = [base]
    seen = {id(base)}  # A metaclass can make its classes unhashable.
    for kind in found:
        subclasses: list[type] = type.__subclasses__(kind)
        for subclass in subclasses:
            if id(subclass) not in seen and type(subclass) is not Unknown:
                seen.add(id(subclass))
                found.append(subclass)
    return found


def _is_subclass(kind: type, base: type) -> bool:
    # An abstract class looks ``kind`` up in sets. That would run the ``__eq__`` of its metaclass,
    # and there is one in Python 3.14's own typing module that gives a warning.
    if type(kind).__eq__ is type.__eq__:
        with suppress(TypeError):
            return issubclass(kind, base)
    return type.__subclasscheck__(base, kind)


def names_of_classes() -> set[str]:
    """The name of every class that exists."""
    return {kind.__name__ for kind in _derived_from(object)}


# Judging a class. Each case has its counterpart in ``_fitting._fits_alternative``.


def _verdict(kind: type, options: list[Any]) -> _Verdict:
    """``options`` are the alternatives of an annotation."""
    if any("__class__" in vars(base) for base in kind.__mro__[:-1]):
        return None  # The instances are proxies, which can pose as any class.
    return _either([_verdict_on(kind, option) for option in options])


def _either(verdicts: list[_Verdict]) -> _Verdict:
    if True in verdicts:
        return True
    return None if None in verdicts else False


def _verdict_on(kind: type, option: Any) -> _Verdict:
    if option is Any:
        return True
    if option is None:
        return kind is NoneType
    if isinstance(option, Unknown):
        return has_a_class_named(kind, option.__name__)
    origin = get_origin(option)
    if origin is Literal:
        is_possible = any(type(value) is kind or is_alias(value) for value in get_args(option))
        return None if is_possible else False
    if origin is not None:
        return _verdict_on_generic(kind, option)
    if isinstance(option, TypeVar):
        return _either([_verdict(kind, alternatives(limit)) for limit in limits_of(option)])
    if is_typed_dict(option):
        return issubclass(kind, dict)
    if not isinstance(option, type):
        return None
    if _is_static_protocol(option):
        return option in kind.__mro__
    if _looks_at_instances(option):
        return None
    return _is_subclass(kind, option)


def _verdict_on_generic(kind: type, generic: Any) -> _Verdict:
    origin = get_origin(generic)
    verdict = _verdict_on(kind, origin)
    if verdict is False or class_contradicts(kind, origin, get_args(generic)):
        return False
    # An instance may carry type arguments that its class does not have.
    return verdict if goes_by_class(generic) else None


def _is_static_protocol(kind: type) -> bool:
    """Whether it is a protocol that ``isinstance`` refuses, and that only subclassing can prove."""
    if not is_protocol(kind):
        return False
    try:
        isinstance(None, kind)
    except TypeError:
        return True
    return False


def _looks_at_instances(kind: type) -> bool:
    """Whether two values of one class may differ in being of this type."""
    metaclass: type = type(kind)
    judge = next(base for base in metaclass.__mro__ if "__instancecheck__" in vars(base))
    return is_protocol(kind) or judge.__module__.partition(".")[0] not in _GO_BY_CLASS
