"""What a function asks for: its parameters, and the providers that they name.

A signature is read once, when a node, a handler or a ``Depends`` is made. An annotation may then
use a name that is defined further down its module. Such a signature is read a second time, when
its parameters are first needed.
"""

from __future__ import annotations

import enum
import functools
import inspect
from collections.abc import Callable, Collection, Hashable, Iterator
from operator import attrgetter
from typing import Annotated, Any, TypeGuard, TypeVar, get_origin

import attrs

from .._util import name_of
from ..exceptions import DependsDeclarationError
from ._aliases import alternatives, unalias
from ._annotations import Namespace, Unknown, declared_signature, is_quoted

F = TypeVar("F", bound=Callable[..., Any])
EMPTY: Any = inspect.Parameter.empty  # In place of an annotation or a default that is not there.


class Scope(enum.StrEnum):
    """How long a generator provider stays open."""

    CALL = "call"
    WORKFLOW = "workflow"
    DISPATCH = "dispatch"


# Providers


@attrs.frozen(eq=False)
class Provision:
    """What has been found out about a provider, as opposed to what its ``Depends`` says."""

    signature: Signature
    key: object  # This is equal for two markers of one provider, even an unhashable one.
    yields: bool  # Whether the provider is a generator.
    passes_on: bool  # Whether the provider only gives its one argument back.


@attrs.frozen(eq=False, repr=False)
class Dependency:
    """What a ``Depends`` says. Users see the subclass ``DependsFactory``, the *marker*."""

    provider: Callable[..., Any]
    use_cache: bool
    scope: Scope | None
    wrap_to_async: bool
    optional: bool
    _provision: Provision

    def __repr__(self) -> str:
        return f"Depends({name_of(self.provider)})"


# A function and not a property, so that it is no part of the public marker.
provision_of: Callable[[Dependency], Provision] = attrgetter("_provision")

_providers_that_pass_on: set[object] = set()


def passes_on(provider: F) -> F:
    """Mark a provider that gives its one argument back, so that it need not be called."""
    _providers_that_pass_on.add(provider)
    return provider


def examine_provider(provider: Callable[..., Any]) -> Provision:
    key = provider if isinstance(provider, Hashable) else id(provider)
    return Provision(
        signature=read_signature(provider),
        key=key,
        yields=is_generator(provider),
        passes_on=key in _providers_that_pass_on,
    )


# Kinds of function


def is_async(func: object) -> bool:
    """Whether calling it gives a coroutine, by the way that it is defined."""
    return any(map(inspect.iscoroutinefunction, _implementations(func)))


def is_generator(func: object) -> bool:
    """True for generator functions, sync or async, also under ``@contextmanager``."""
    return any(
        inspect.isgeneratorfunction(inner) or inspect.isasyncgenfunction(inner)
        for inner in map(inspect.unwrap, _implementations(func))
    )


def is_async_generator(func: object) -> bool:
    """True for async generator functions, also under ``@asynccontextmanager``."""
    return any(map(inspect.isasyncgenfunction, map(inspect.unwrap, _implementations(func))))


def _implementations(func: Any) -> tuple[Any, ...]:
    """Where the code of a callable may be: in itself, or in the ``__call__`` of its class."""
    while isinstance(func, functools.partial):
        func = func.func
    return func, type(func).__call__


# Signatures


@attrs.frozen
class Parameter:
    """One parameter, with its annotation evaluated as far as it can be."""

    name: str
    kind: enum.Enum  # One of the kinds of ``inspect.Parameter``.
    annotation: Any
    default: Any
    depends: Dependency | None
    missing_names: tuple[str, ...]  # Those that the annotation uses, and that are not defined.


def is_marker(extra: object) -> TypeGuard[Dependency]:
    # isinstance() would read __class__, which makes a lazy proxy load its object, or fail.
    return issubclass(type(extra), Dependency)


class Signature:
    """The parameters of a function, and the plans that have been made for calling it.

    A signature is compared by identity, so that it is a cheap cache key. Its parameters do not
    change once ``parameters`` has been read, so no plan is ever out of date.
    """

    __slots__ = ("plans", "_parameters", "_read_again", "_preview")

    def __init__(
        self,
        parameters: tuple[Parameter, ...],
        read_again: Callable[[], Signature] | None = None,
        preview: Callable[[], Signature] | None = None,
    ) -> None:
        self.plans: dict[object, Any] = {}  # The key is the shape of an ``Offer``.
        self._parameters = parameters
        self._read_again = read_again
        self._preview = preview  # Needed if ``read_again`` uses up another signature's reading.

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        read_again = self._read_again  # Another thread may clear the attribute meanwhile.
        if read_again is not None:
            self._parameters = read_again()._parameters
            self._read_again = None
        return self._parameters

    def parameters_so_far(self) -> tuple[Parameter, ...]:
        """The parameters, without using up the second reading, which may yet find more names."""
        read_again = self._read_again
        if read_again is None:
            return self._parameters
        return (self._preview or read_again)()._parameters

    def bound(self) -> Signature:
        """The signature of the same function as a method, which is without its first parameter."""
        return Signature(
            self._parameters[1:],
            lambda: Signature(self.parameters[1:]),
            lambda: Signature(self.parameters_so_far()[1:]),
        )

    def without(self, count: int, names: Collection[str]) -> Signature:
        """What is left to inject, once the first ``count`` arguments and those named are fixed."""
        return Signature(
            _unfixed(self._parameters, count, names),
            lambda: Signature(_unfixed(self.parameters, count, names)),
            lambda: Signature(_unfixed(self.parameters_so_far(), count, names)),
        )

    @property
    def is_empty(self) -> bool:
        """Whether there is no parameter. Asking this does not use up the second reading."""
        return not self._parameters

    def providers(self) -> Iterator[Dependency]:
        """Yield every marker that a call may need, at any depth. Providers may form a cycle."""
        seen_keys = set()
        to_visit = [self]
        while to_visit:
            for parameter in to_visit.pop().parameters:
                if parameter.depends is None:
                    continue
                yield parameter.depends
                provision = provision_of(parameter.depends)
                if provision.key not in seen_keys:
                    seen_keys.add(provision.key)
                    to_visit.append(provision.signature)

    def runs_providers(self) -> bool:
        """Whether a call needs a provider that does more than pass its argument on."""
        for parameter in self.parameters:
            if parameter.depends is not None and not parameter.depends._provision.passes_on:
                return True
        return False

    def described(self) -> dict[str, Any]:
        """The parameters as the dict that AmritaSense keeps for a node."""
        params = {}
        factory_map = {}
        for parameter in self.parameters:
            if parameter.depends is not None:
                kind = "factory"
                factory_map[parameter.name] = parameter.depends
            elif parameter.default is EMPTY:
                kind = "required"
            else:
                kind = "optional"
            params[parameter.name] = {
                "type_hint": parameter.annotation,
                "kind": kind,
                "default": parameter.default,
            }
        return {"params": params, "factory_map": factory_map}


NO_PARAMETERS = Signature(())


def _unfixed(
    parameters: tuple[Parameter, ...], count: int, names: Collection[str]
) -> tuple[Parameter, ...]:
    left = []
    by_name = False  # Whatever follows an argument that is passed by name has to be as well.
    for parameter in parameters:
        if parameter.kind in (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD):
            count = 0
            left.append(parameter)
        elif count:
            count -= 1
        elif parameter.name in names and parameter.kind is not inspect.Parameter.POSITIONAL_ONLY:
            by_name = True
        elif by_name:
            left.append(attrs.evolve(parameter, kind=inspect.Parameter.KEYWORD_ONLY))
        else:
            left.append(parameter)
    return tuple(left)


class BoundFunction(functools.partial[Any]):
    """A ``partial`` whose arguments are not injected. ``_bound.py`` makes it.

    In a plain ``partial`` a keyword is only a default, which an operand or an extra would replace.
    """

    signature: Signature  # The parameters that are left.
    whole_signature: Signature  # Those of ``func``.
    declared: Any  # ``func``, or the classmethod or staticmethod around it.


_ids_being_read: set[int] = set()


def read_signature(func: Callable[..., Any]) -> Signature:
    """Read what a function asks for. Raises ``DependsDeclarationError`` if that cannot work."""
    if isinstance(func, BoundFunction):
        return func.signature
    if id(func) in _ids_being_read:
        # Evaluating the annotations has made a Depends of this same function, so the providers
        # form a cycle. Reading on would never end. The cycle is reported if anything calls them.
        return Signature((), read_again=lambda: _read_signature(func, None))
    _ids_being_read.add(id(func))
    try:
        return _read_signature(func, None)
    finally:
        _ids_being_read.discard(id(func))


def _read_signature(func: Callable[..., Any], namespace: Namespace | None) -> Signature:
    """``namespace`` is that of the first reading, if this is the second."""
    missing: list[str] = []
    try:
        declared = list(declared_signature(func, missing).parameters.values())
    except ValueError:  # Some builtins have no signature. They are called with nothing.
        declared = []
    is_a_wrapper = hasattr(func, "__wrapped__")
    if is_a_wrapper:
        declared = _without_bound_keywords(func, declared)
    if not declared:
        return NO_PARAMETERS
    if namespace is None and any(is_quoted(parameter.annotation) for parameter in declared):
        namespace = Namespace(func)
    # A decorator's wrapper may well look its arguments up by name, as AmritaSense passes them. But
    # the parameters in front of a *args cannot be passed by name.
    by_name = is_a_wrapper and not any(map(_is_var_positional, declared))
    parameters = tuple(_read_parameter(func, each, namespace, by_name) for each in declared)
    if missing or any(parameter.missing_names for parameter in parameters):
        return Signature(parameters, read_again=lambda: _read_signature(func, namespace))
    if all(map(_is_only_a_class, parameters)):
        return _shared_signature(parameters)
    return Signature(parameters)


def _without_bound_keywords(
    wrapper: Callable[..., Any], declared: list[inspect.Parameter]
) -> list[inspect.Parameter]:
    """``inspect`` lists the keywords of a bound node as defaults, which injection would replace.

    ``wrapper`` may be such a node that serves as a provider, or a decorator's wrapper around one.
    """
    inner = inspect.unwrap(wrapper, stop=lambda each: hasattr(each, "__signature__"))
    if not isinstance(inner, BoundFunction):
        return declared
    return [
        each
        for each in declared
        if each.kind is not inspect.Parameter.KEYWORD_ONLY or each.name not in inner.keywords
    ]


def _is_var_positional(parameter: inspect.Parameter) -> bool:
    return parameter.kind is inspect.Parameter.VAR_POSITIONAL


def _is_only_a_class(parameter: Parameter) -> bool:
    """Whether a parameter can be shared. Defaults cannot: 1 and True are equal, yet differ."""
    return parameter.default is EMPTY and isinstance(parameter.annotation, type)


@functools.lru_cache(maxsize=256)
def _shared_signature(parameters: tuple[Parameter, ...]) -> Signature:
    """Nodes that ask for the same things share a signature, and with it their plans."""
    return Signature(parameters)


def _read_parameter(
    func: object, declared: inspect.Parameter, namespace: Namespace | None, by_name: bool
) -> Parameter:
    """With ``by_name``, a parameter that can be passed by name always is."""
    annotation = declared.annotation
    default = declared.default
    missing: list[str] = []
    if namespace is not None:
        namespace.missing = missing
        annotation = namespace.evaluate(annotation)
    annotation = unalias(annotation, missing)

    markers = _markers_of(annotation, default, missing)
    if len(markers) > 1:
        raise DependsDeclarationError(
            f"parameter {declared.name!r} of {name_of(func)!r} has more than one Depends; keep one"
        )
    depends = markers[0] if markers else None
    if depends is not None and isinstance(depends.provider, Unknown):
        # The provider's own name is missing. Asking for a value of that name makes a call fail
        # with a message that names it, unless the second reading finds the provider.
        annotation = depends.provider
        default = EMPTY
        depends = None

    if not missing and type(annotation) is not type:
        # Python 3.14 evaluates a function's annotations together, so only the result can tell
        # which of them has used a missing name.
        options = alternatives(annotation)
        missing = [option.__name__ for option in options if isinstance(option, Unknown)]

    kind = declared.kind
    if by_name and kind is inspect.Parameter.POSITIONAL_OR_KEYWORD:
        kind = inspect.Parameter.KEYWORD_ONLY
    return Parameter(declared.name, kind, annotation, default, depends, tuple(missing))


def _markers_of(annotation: Any, default: Any, missing: list[str]) -> list[Dependency]:
    """A parameter's ``Depends`` markers. Those around an alias override those within it."""
    candidates = [default]
    seen = []  # An alias may refer to itself.
    while get_origin(annotation) is Annotated and annotation.__origin__ not in seen:
        candidates += annotation.__metadata__
        if any(isinstance(candidate, Dependency) for candidate in candidates):
            break
        seen.append(annotation.__origin__)
        annotation = unalias(annotation.__origin__, missing)
    return [candidate for candidate in candidates if isinstance(candidate, Dependency)]
