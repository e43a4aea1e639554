"""What a function asks for: its parameters, and the providers that they name."""

from __future__ import annotations

import enum
import functools
import inspect
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Annotated, Any, TypeVar, get_origin

import attrs

from .._util import name_of
from ..exceptions import DependsDeclarationError
from ._aliases import alternatives, unalias
from ._annotations import Namespace, Unknown, declared_signature, is_quoted

F = TypeVar("F", bound=Callable[..., Any])
EMPTY: Any = inspect.Parameter.empty


class Scope(enum.StrEnum):
    """How long a generator provider stays open."""

    CALL = "call"
    WORKFLOW = "workflow"
    DISPATCH = "dispatch"


@attrs.frozen(eq=False)
class Provision:
    """What has been found out about a provider."""

    signature: Signature
    key: object  # Equal for two markers of one provider, also if that is an unhashable object.
    yields: bool
    passes_on: bool


@attrs.frozen(eq=False, repr=False)
class Dependency:
    """What a ``Depends`` says."""

    provider: Callable[..., Any]
    use_cache: bool
    scope: Scope | None
    wrap_to_async: bool
    optional: bool
    _provision: Provision

    def __repr__(self) -> str:
        return f"Depends({name_of(self.provider)})"


provision_of: Callable[[Dependency], Provision] = attrgetter("_provision")
passing_on: set[object] = set()


def passes_on(provider: F) -> F:
    """Mark a provider that gives its one argument back, so that it need not be called."""
    passing_on.add(provider)
    return provider


def implementations(func: Any) -> tuple[Any, ...]:
    while isinstance(func, functools.partial):
        func = func.func
    return func, type(func).__call__


def is_async(func: object) -> bool:
    return any(map(inspect.iscoroutinefunction, implementations(func)))


def is_generator(func: object) -> bool:
    """True for generator functions, sync or async, also under ``@contextmanager``."""
    return any(
        inspect.isgeneratorfunction(inner) or inspect.isasyncgenfunction(inner)
        for inner in map(inspect.unwrap, implementations(func))
    )


@attrs.frozen
class Parameter:
    name: str
    kind: inspect._ParameterKind
    annotation: Any
    default: Any
    depends: Dependency | None
    problem: str | None  # The names in the annotation that could not be evaluated.


class Signature:
    """The parameters of a function. Compared by identity, so that it is a cheap cache key."""

    __slots__ = ("plans", "_parameters", "_retry")

    def __init__(
        self, parameters: tuple[Parameter, ...], retry: Callable[[], Signature] | None = None
    ) -> None:
        self.plans: dict[object, Any] = {}  # By the shape of what is on offer.
        self._parameters = parameters
        self._retry = retry

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        # Names that were missing at definition may have been further down the module.
        if (retry := self._retry) is not None:
            self._parameters = retry()._parameters
            self._retry = None
        return self._parameters

    def bound(self) -> Signature:
        """The signature of the same function as a method."""
        return Signature(self._parameters[1:], lambda: Signature(self.parameters[1:]))

    def providers(self) -> Iterator[Dependency]:
        """Every provider that a call may need, at any depth."""
        seen = set()
        todo = [self]
        while todo:
            for parameter in todo.pop().parameters:
                if (depends := parameter.depends) is not None:
                    yield depends
                    if (provision := depends._provision).key not in seen:
                        seen.add(provision.key)
                        todo.append(provision.signature)

    def described(self) -> dict[str, Any]:
        def kind(it: Parameter) -> str:
            return "factory" if it.depends else "required" if it.default is EMPTY else "optional"

        return {
            "params": {
                it.name: {"type_hint": it.annotation, "kind": kind(it), "default": it.default}
                for it in self.parameters
            },
            "factory_map": {it.name: it.depends for it in self.parameters if it.depends},
        }

    def runs_providers(self) -> bool:
        for parameter in self.parameters:
            if parameter.depends is not None and not parameter.depends._provision.passes_on:
                return True
        return False


NO_PARAMETERS = Signature(())
_being_read: set[int] = set()


def read_signature(func: Callable[..., Any], namespace: Namespace | None = None) -> Signature:
    if id(func) in _being_read:  # Providers in a cycle. It is reported if anything calls them.
        return Signature((), lambda: _read_signature(func, namespace))
    _being_read.add(id(func))
    try:
        return _read_signature(func, namespace)
    finally:
        _being_read.discard(id(func))


def _read_signature(func: Callable[..., Any], namespace: Namespace | None) -> Signature:
    missing: list[str] = []
    try:
        declared = list(declared_signature(func, missing).parameters.values())
    except ValueError:  # Some builtins have no signature. They are called with nothing.
        declared = []
    if not declared:
        return NO_PARAMETERS
    if namespace is None and any(is_quoted(item.annotation) for item in declared):
        namespace = Namespace(func)
    # A decorator's wrapper may well look its arguments up by name, as AmritaSense passes them.
    by_name = hasattr(func, "__wrapped__") and not any(
        item.kind is item.VAR_POSITIONAL for item in declared
    )
    parameters = tuple(_read_parameter(func, item, namespace, by_name) for item in declared)
    if missing or any(parameter.problem for parameter in parameters):
        return Signature(parameters, lambda: _read_signature(func, namespace))
    if all(item.default is EMPTY and isinstance(item.annotation, type) for item in parameters):
        return _shared(parameters)
    return Signature(parameters)


@functools.lru_cache(maxsize=256)
def _shared(parameters: tuple[Parameter, ...]) -> Signature:
    """Nodes that ask for the same things share a signature, and with it their plans."""
    return Signature(parameters)


def _read_parameter(
    func: object, declared: inspect.Parameter, namespace: Namespace | None, by_name: bool
) -> Parameter:
    annotation = declared.annotation
    default = declared.default
    missing: list[str] = []
    if namespace is not None:
        namespace.missing = missing
        annotation = namespace.evaluate(annotation)
    annotation = unalias(annotation, missing)
    providers = _providers_of(annotation, default, missing)
    if len(providers) > 1:
        raise DependsDeclarationError(
            f"parameter {declared.name!r} of {name_of(func)!r} has more than one Depends; keep one"
        )
    depends = providers[0] if providers else None
    if depends is not None and isinstance(depends.provider, Unknown):
        annotation, default, depends = depends.provider, EMPTY, None
    if not missing and type(annotation) is not type:
        # Python 3.14 evaluates a function's annotations together, so only the result can tell.
        missing = [it.__name__ for it in alternatives(annotation) if isinstance(it, Unknown)]
    problem = ", ".join(map(repr, missing)) or None
    kind = declared.kind
    if by_name and kind is inspect.Parameter.POSITIONAL_OR_KEYWORD:
        kind = inspect.Parameter.KEYWORD_ONLY
    return Parameter(declared.name, kind, annotation, default, depends, problem)


def _providers_of(annotation: Any, default: Any, missing: list[str]) -> list[Dependency]:
    """A parameter's ``Depends`` markers. Those around an alias override those within it."""
    marks = [default]
    seen = []
    while get_origin(annotation) is Annotated and annotation.__origin__ not in seen:
        marks += annotation.__metadata__
        if any(isinstance(mark, Dependency) for mark in marks):
            break
        seen.append(annotation.__origin__)
        annotation = unalias(annotation.__origin__, missing)
    return [mark for mark in marks if isinstance(mark, Dependency)]
