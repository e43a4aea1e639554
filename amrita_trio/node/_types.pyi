"""The types of ``into`` and ``bind``. Only type checkers read this file.

To a type checker, each composable has a ``_value_type`` and a ``_function_type``, which are Any
unless they are known better. ``into`` asks for them through a protocol, for two reasons. A generic
``Composable`` would change the bases of users' classes. And an overload for a plain ``Composable``
would also accept the nodes that do not fit.

``tests/typing/user_code.py`` has what must be accepted and what must be rejected.
"""

from collections.abc import Callable
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, TypeAlias, TypeVar, overload

from .core import Node

A = TypeVar("A")
B = TypeVar("B")
C = TypeVar("C")
D = TypeVar("D")
F = TypeVar("F")
R = TypeVar("R")
T = TypeVar("T")
P = ParamSpec("P")
F_co = TypeVar("F_co", covariant=True)
G_co = TypeVar("G_co", covariant=True)
T_co = TypeVar("T_co", covariant=True)

class Typed(Protocol[T_co, F_co]):
    """A composable whose value is a ``T_co``, and whose function is an ``F_co``."""

    @property
    def _value_type(self) -> T_co: ...
    @property
    def _function_type(self) -> F_co: ...

# The functions that have a parameter for a T. The injector goes by type and not by position, so any
# of the first five will do. ``into`` has an overload for each, since mypy would reduce their union
# to its last member.
TakesFirst: TypeAlias = Callable[Concatenate[T, ...], Any]
TakesSecond: TypeAlias = Callable[Concatenate[Any, T, ...], Any]
TakesThird: TypeAlias = Callable[Concatenate[Any, Any, T, ...], Any]
TakesFourth: TypeAlias = Callable[Concatenate[Any, Any, Any, T, ...], Any]
TakesFifth: TypeAlias = Callable[Concatenate[Any, Any, Any, Any, T, ...], Any]
# A function that has more parameters gets the benefit of the doubt.
TakesMany: TypeAlias = Callable[Concatenate[Any, Any, Any, Any, Any, Any, ...], Any]

class BoundByName(Node[T_co, F_co]):
    """A node that may have keywords fixed. No type can drop those, so ``F_co`` still has them."""

    def __call__(self: Node[Any, Callable[..., R]], /, *args: Any, **kwargs: Any) -> R: ...

class _BindAny(Generic[T_co, F_co]):
    """``bind`` in general. No type can say "some of these keywords", so those go unchecked."""

    # Only a function of the type Any fits this, as in a plain ``Node[int]``.
    @overload
    def __call__(self: _BindAny[T, None], /, *args: Any, **kwargs: Any) -> Node[T]: ...
    @overload
    def __call__(
        self: _BindAny[T, Callable[Concatenate[A, P], R]], a: A, /
    ) -> Node[T, Callable[P, R]]: ...
    @overload
    def __call__(
        self: _BindAny[T, Callable[Concatenate[A, P], R]], a: A, /, **kwargs: Any
    ) -> BoundByName[T, Callable[P, R]]: ...
    @overload
    def __call__(
        self: _BindAny[T, Callable[Concatenate[A, B, P], R]], a: A, b: B, /, **kwargs: Any
    ) -> BoundByName[T, Callable[P, R]]: ...
    @overload
    def __call__(
        self: _BindAny[T, Callable[Concatenate[A, B, C, P], R]], a: A, b: B, c: C, /, **kwargs: Any
    ) -> BoundByName[T, Callable[P, R]]: ...
    @overload
    def __call__(
        self: _BindAny[T, Callable[Concatenate[A, B, C, D, ...], R]],
        a: A,
        b: B,
        c: C,
        d: D,
        /,
        *args: Any,
        **kwargs: Any,
    ) -> Node[T, Callable[..., R]]: ...
    @overload
    def __call__(self, /, **kwargs: Any) -> BoundByName[T_co, F_co]: ...

class _BindOne(Generic[T_co, F_co]):
    """``bind`` for a function of one positional parameter, which needs no other argument.

    Every valid choice of arguments is then a whole call, with or without that parameter. So the
    keywords can be checked too.
    """

    @overload
    def __call__(
        self: _BindOne[T, Callable[P, R]], /, *args: P.args, **kwargs: P.kwargs
    ) -> BoundByName[T, Callable[P, R]]: ...
    @overload
    def __call__(
        self: _BindOne[T, Callable[Concatenate[A, P], R]], /, *args: P.args, **kwargs: P.kwargs
    ) -> BoundByName[T, Callable[Concatenate[A, P], R]]: ...
    @overload
    def __call__(
        self, /, *args: Any, tag: str | None, **kwargs: Any
    ) -> BoundByName[T_co, F_co]: ...

class _NodeOfForm(Typed[T_co, F_co], Protocol[T_co, F_co, G_co]):
    """A node whose function has the form ``G_co``, with its exact type kept in ``F_co``."""

    @property
    def _function_form(self) -> G_co: ...

class Bind(Protocol):
    """Picks the type of ``bind`` by the node. Plain overloads would fall through to the laxest."""

    @overload
    def __get__(self, node: None, owner: Any, /) -> Callable[..., Node[Any]]: ...
    @overload
    def __get__(
        self, node: _NodeOfForm[T, F, Callable[Concatenate[Any, Any, ...], Any]], owner: Any, /
    ) -> _BindAny[T, F]: ...
    @overload
    def __get__(
        self, node: _NodeOfForm[T, F, Callable[[Any], Any]], owner: Any, /
    ) -> _BindOne[T, F]: ...
    @overload
    def __get__(self, node: Typed[T, F], owner: Any, /) -> _BindAny[T, F]: ...
