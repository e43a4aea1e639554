"""Nodes, and the compositions that ``>>`` makes of them."""

from __future__ import annotations

import copy
import functools
from collections.abc import Awaitable, Callable, Iterator
from itertools import groupby
from operator import attrgetter
from types import FrameType
from typing import TYPE_CHECKING, Any, Concatenate, Generic, NoReturn, ParamSpec, Self, overload

from typing_extensions import TypeVar

from .._util import name_of, shown, written
from ..di._signature import Signature, is_async, is_generator, read_signature
from ..exceptions import GraphBuildError
from ._builder import Builder
from ._graph import NodeComposeRendered

__all__ = ["BaseNode", "Composable", "Node", "NodeCompose", "NodeComposeRendered", "NodeType"]

T = TypeVar("T")
R = TypeVar("R")
S = TypeVar("S")
P = ParamSpec("P")
T_co = TypeVar("T_co", covariant=True)
F_co = TypeVar("F_co", covariant=True, default=Any)
_DEFAULT_TAG = "NodeSuspend::"


class Composable:
    """Anything that can stand in a workflow: a node, an instruction or a composition."""

    __slots__ = ()

    def __rshift__(self, other: Composable) -> NodeCompose:
        return NodeCompose(self, other)

    if not TYPE_CHECKING:  # mypy would try it first whenever the right side is of a subclass.

        def __rrshift__(self, other: object) -> NoReturn:
            raise _not_composable("the left side of >>", other)

    def as_compose(self) -> NodeCompose:
        return NodeCompose(self)

    def render(self) -> NodeComposeRendered:
        """Compile into a graph that any number of interpreters can run."""
        return Builder.render(self.as_compose())

    def _place(self, builder: Builder) -> None:
        raise NotImplementedError


def check_composable(where: str, item: object) -> Composable:
    if not isinstance(item, Composable):
        raise _not_composable(where, item)
    return item


def _not_composable(where: str, item: object) -> TypeError:
    name = name_of(item)
    if isinstance(item, NodeComposeRendered):
        problem = "a rendered graph; use it unrendered, or wrap it in FUN_BLOCK()"
    elif callable(item) and (name.isupper() or isinstance(item, type)):
        problem = f"{name} itself; call it: {name}(...)"
    elif callable(item):
        problem = f"the plain function {name!r}; decorate it with @Node()"
    else:
        problem = repr(item)
    return TypeError(f"{where} must be a node, an instruction or a composition, but is {problem}")


def rendered(where: str, graph: NodeComposeRendered | Composable) -> NodeComposeRendered:
    if isinstance(graph, NodeComposeRendered):
        return graph
    return check_composable(where, graph).render()


class BaseNode(Composable):
    """What takes a single address: a user's node, or a one-slot instruction such as GOTO.

    For a node class of your own, subclass this and call ``_init`` in the constructor.
    """

    __slots__ = ("__dict__",)
    tag: str
    _halts = False  # A SUSPEND, WAIT or SLEEP, or a parent of one.

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {getattr(self, 'tag', None)!r}>"

    def _init(
        self,
        func: Callable[..., Any],
        tag: str | None = None,
        wrap_to_async: bool = True,
        address_able: bool = True,
        frame: FrameType | None = None,
    ) -> None:
        """Have ``func`` injected and run as this node's step. The rest is as for ``Node``."""
        node = Node(func, tag, wrap_to_async, address_able)
        for name in ("func", "tag", "wrap_to_async", "address_able", "is_coro", "fun_sign"):
            setattr(self, name, getattr(node, name))
        setattr(self, "fun_frame", frame)  # noqa: B010 - an instruction has no such attribute

    def _post_compile(self, graph: NodeComposeRendered) -> None:
        """Called once for each place in a graph, when all its addresses and aliases exist."""

    def _pre_check(self, pointer: Any) -> None:
        """Called with the interpreter before each run of the node, ahead of injection."""

    def _place(self, builder: Builder) -> None:
        own: Any = self
        if not hasattr(own, "func"):
            raise GraphBuildError(
                f"the {type(self).__name__} at {list(builder.address)} has no function; "
                "call self._init(function) in its constructor"
            )
        step = Node(own.func, own.tag, own.wrap_to_async)
        if step.name == "__call__":
            step.name = type(self).__name__
        self._place_step(step, builder)

    def _place_step(self, step: Node[Any], builder: Builder) -> None:
        start, kind = builder.here, type(self)
        if kind._post_compile is not BaseNode._post_compile:
            builder.link_later(self._post_compile)
        if kind._pre_check is not BaseNode._pre_check:
            step = Prechecked(step, self._pre_check)
        builder.leaves([step])
        builder.restate(start, self)

    def _shape(self) -> str:
        """What a snapshot remembers of this item. Stored data depends on it: never change it."""
        return str.__str__(self.tag)

    def _unaliased(self) -> object:
        return self


def shape_of(item: BaseNode) -> str:
    return item._shape()


def short_tag(tag: str) -> str:
    """A default tag goes by the name of its node."""
    return str.removeprefix(tag, _DEFAULT_TAG)


def halts(item: BaseNode) -> bool:
    return item._halts


def unaliased(item: BaseNode) -> object:
    return item._unaliased()


class _Undecorated:
    """The result type of a ``Node(...)`` that has yet to be given its function."""


class Node(BaseNode, Generic[T_co, F_co]):
    """One step of a workflow. Use as ``@Node``, ``@Node(...)`` or ``Node(function, ...)``.

    ``tag`` names the pause point in front of the node. A sync function runs in a worker thread
    unless ``wrap_to_async`` is false. A node that is not ``address_able`` refuses an ALIAS.
    With ``abandon_on_cancel``, a cancellation does not wait for the thread.
    Calling a node calls its function, with nothing injected.

    ``Node[T]`` is any node whose value is a ``T``. A second argument is the type of its function.
    """

    func: Callable[..., Any]
    fun_frame: FrameType | None = None  # A frame would keep all its variables alive.
    _declared: Any  # The function, or the classmethod or staticmethod around it.

    @overload
    def __init__(
        self: Node[T, Callable[P, Awaitable[T]]],
        func: Callable[P, Awaitable[T]],
        /,
        tag: str | None = None,
        wrap_to_async: bool = True,
        address_able: bool = True,
        *,
        abandon_on_cancel: bool = False,
    ) -> None: ...
    @overload
    def __init__(
        self: Node[T, Callable[P, T]],
        func: Callable[P, T],
        /,
        tag: str | None = None,
        wrap_to_async: bool = True,
        address_able: bool = True,
        *,
        abandon_on_cancel: bool = False,
    ) -> None: ...
    @overload  # For a lambda where a Node[int] is expected, which mypy cannot fit to the above.
    def __init__(
        self: Node[T],
        func: Callable[..., T],
        /,
        tag: str | None = None,
        wrap_to_async: bool = True,
        address_able: bool = True,
        *,
        abandon_on_cancel: bool = False,
    ) -> None: ...
    @overload
    def __init__(
        self: Node[_Undecorated, _Undecorated],
        tag: str | None = None,
        wrap_to_async: bool = True,
        address_able: bool = True,
        *,
        abandon_on_cancel: bool = False,
    ) -> None: ...
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        if args and not isinstance(args[0], str | None):
            self._set_up(*args, **kwargs)
        else:
            self._set_up(None, *args, **kwargs)

    def _set_up(
        self,
        func: Any,
        /,
        tag: str | None = None,
        wrap_to_async: bool = True,
        address_able: bool = True,
        *,
        abandon_on_cancel: bool = False,
    ) -> None:
        if not isinstance(tag, str | None):
            raise TypeError(f"a node's tag must be a string, not {tag!r}")
        if isinstance(func, Node):
            func = func._declared
        inner: Any = func.__func__ if isinstance(func, classmethod | staticmethod) else func
        if not (func is None or callable(inner)):
            raise TypeError(f"Node takes a function, not {func!r}; pass it without calling it")
        self.func = self.__wrapped__ = inner
        self.name = self.__name__ = name_of(inner)
        self.tag = tag or _DEFAULT_TAG + self.name
        self.wrap_to_async = wrap_to_async
        self.address_able = address_able
        self.abandon_on_cancel = abandon_on_cancel
        self._declared = func
        self._given_tag = tag
        self.is_coro = is_async(inner)
        self._unusual = inner is None or is_generator(inner)
        if inner is not None:
            self.wrap_to_async = wrap_to_async and not self._unusual  # A generator starts lazily.
            self._signature = read_signature(inner)
            self.__doc__, self.__module__ = inner.__doc__, getattr(inner, "__module__", __name__)
            if abandon_on_cancel and not is_threaded(self):
                raise ValueError(
                    f"abandon_on_cancel= is for nodes that run in a worker thread, and "
                    f"{self.name!r} does not; leave it out"
                )

    def _init(
        self,
        func: Callable[..., Any],
        tag: str | None = None,
        wrap_to_async: bool = True,
        address_able: bool = True,
        frame: FrameType | None = None,
    ) -> None:
        self._set_up(func, tag, wrap_to_async, address_able)
        self.fun_frame = frame

    @functools.cached_property
    def fun_sign(self) -> dict[str, Any]:
        """The parameters, as AmritaSense describes them."""
        return self._signature.described()

    @property
    def _written_as(self) -> str | None:
        return self.name

    def __repr__(self) -> str:
        named = "" if self._given_tag is None else f" of {self.name!r}"
        return f"<{type(self).__name__} {self.tag!r}{named}>"

    @overload
    def __call__(self: Node[Any, Callable[P, R]], /, *args: P.args, **kwargs: P.kwargs) -> R: ...
    @overload
    def __call__(
        self: Node[Any, _Undecorated], func: Callable[P, Awaitable[T]], /
    ) -> Node[T, Callable[P, Awaitable[T]]]: ...
    @overload
    def __call__(
        self: Node[Any, _Undecorated], func: Callable[P, T], /
    ) -> Node[T, Callable[P, T]]: ...
    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if self._declared is None:
            options = self._given_tag, self.wrap_to_async, self.address_able
            return Node(*args, *options, abandon_on_cancel=self.abandon_on_cancel)  # type: ignore[call-overload]
        return self.func(*args, **kwargs)

    @overload
    def __get__(self, instance: None, owner: type | None = None) -> Self: ...
    @overload
    def __get__(
        self: Node[T, Callable[Concatenate[S, P], R]], instance: S, owner: type | None = None
    ) -> Node[T, Callable[P, R]]: ...
    @overload
    def __get__(self, instance: object, owner: type | None = None) -> Self: ...
    def __get__(self, instance: object, owner: type | None = None) -> Any:
        """Bind a node that was written as a method. One that a class merely keeps stays as is."""
        *scopes, _ = getattr(self.func, "__qualname__", "").split(".")
        if not scopes or scopes[-1] == "<locals>" or not hasattr(self._declared, "__get__"):
            return self
        method = self._declared.__get__(instance, owner)
        if method is self.func or method == self._declared:
            return self
        node = copy.copy(self)
        node.func = node.__wrapped__ = node._declared = method
        node._signature = self._signature.bound()
        return node

    def _place(self, builder: Builder) -> None:
        if self._declared is None:
            raise GraphBuildError(
                f"the Node() at {list(builder.address)} has no function; use it as a decorator"
            )
        self._place_step(self, builder)


class Prechecked(Node[Any]):
    """Stands in the table for a node with a ``_pre_check``, so that no other node pays for that."""

    def __init__(self, node: Node[Any], check: Callable[[Any], None]) -> None:
        vars(self).update(vars(node), is_coro=False, wrap_to_async=False)
        self.node, self.check = node, check


class Parent(Node[Any]):
    """A step that runs ``graphs`` in children. If ``resumable``, their progress is kept."""

    graphs: tuple[NodeComposeRendered, ...]
    resumable: bool


def signature_of(node: Node[Any]) -> Signature:
    return node._signature


def is_threaded(node: Node[Any]) -> bool:
    return node.wrap_to_async and not node.is_coro


NodeType = Node  # AmritaSense's name for the class, as opposed to the decorator.
_ITEMS_SHOWN = 20
_is_unusual = attrgetter("_unusual")


class NodeCompose(Composable):
    """Items to run in order. ``x >> y`` makes a new composition and leaves ``x`` alone."""

    __slots__ = ("_items", "_size")

    def __init__(self, *nodes: Composable) -> None:
        self._items = [check_composable("each item of a composition", node) for node in nodes]
        self._size = len(nodes)

    def __rshift__(self, other: Composable) -> NodeCompose:
        if not isinstance(other, Composable):
            raise _not_composable("the right side of >>", other)
        # Copying would make a chain quadratic. So compositions share one list, each seeing its
        # own prefix, and only a second continuation of the same prefix has to copy.
        items, size = self._items, self._size
        if len(items) == size:
            items.append(other)
        longer = object.__new__(NodeCompose)
        longer._items = items if items[size] is other else [*items[:size], other]
        longer._size = size + 1
        return longer

    def __repr__(self) -> str:
        items = self._items[: min(self._size, _ITEMS_SHOWN)]
        if self._size < 2:
            return written("NodeCompose", *items)
        if items[0] is NOP and not isinstance(items[1], BaseNode | NodeCompose):
            del items[0]  # An instruction on the left of the first >> gains it.
        parts = [f"({item!r})" if type(item) is NodeCompose else shown(item) for item in items]
        return " >> ".join(parts + ["..."] * (self._size > _ITEMS_SHOWN))

    def __iter__(self) -> Iterator[Composable]:
        return iter(self._items[: self._size])

    def as_compose(self) -> NodeCompose:
        return self

    def _place(self, builder: Builder) -> None:
        with builder.container(self, scaffolded=False):
            place_items(self, builder)


def place_items(composition: NodeCompose, builder: Builder) -> None:
    if not composition._size:
        builder.hidden(NOP)
    for kind, run in groupby(composition, type):
        items: list[Any] = list(run)
        if kind is Node and not any(map(_is_unusual, items)):
            builder.leaves(items)
            continue
        for item in items:
            if isinstance(item, Node) and item._unusual and item._declared is not None:
                raise GraphBuildError(
                    f"node {item.name!r} is a generator, so running it would do nothing; "
                    "stream with yield_response(), or make it the items of a MAP"
                )
            item._place(builder)


class Op(BaseNode):
    """Control flow that the machine carries out itself, between steps. This one does nothing."""

    __slots__ = ("tag",)
    drawn = False  # Whether it gets a box in a diagram, or only bends an arrow.

    def __init__(self, tag: str) -> None:
        self.tag = tag

    def __repr__(self) -> str:
        return self.tag

    def _place(self, builder: Builder) -> None:
        builder.leaves([self])

    def execute(self, machine: Any) -> Any:
        """Move ``machine.ip``, or return an exit for the machine to unwind."""
        machine.ip += 1
        return None

    def edges(self, slot: int) -> list[tuple[int, str]]:
        """For diagrams: the slots to which control may go from here, each with a label."""
        return [(slot + 1, "")]

    def called(self) -> tuple[int, int] | None:
        """For diagrams: the slots that it runs as a subroutine."""
        return None

    def goto_target(self) -> int | None:
        """The slot at which a GOTO lands."""
        return None


NOP = Op("NOP")
