"""Nodes, and the compositions that ``>>`` makes of them.

    Composable                      anything that can stand in a workflow
        NodeCompose                 items to run in order
        IntoChain                   items that each give their value to the next
        SelfCompileInstruction      see ``self_compile.py``
        BaseNode                    what takes a single address
            Node                    a step: the driver calls its function
            Op                      control flow: the machine carries it out between steps

Users subclass several of these, so what only the package needs of them has a private name.
Functions such as ``shape_of`` and ``halts`` give the other layers access to those members.
"""

from __future__ import annotations

import copy
import functools
import reprlib
from collections.abc import Awaitable, Callable, Iterator, Mapping
from itertools import groupby
from operator import attrgetter
from types import FrameType, FunctionType
from typing import (
    TYPE_CHECKING,
    Any,
    ClassVar,
    Concatenate,
    Generic,
    NoReturn,
    ParamSpec,
    Self,
    cast,
    overload,
)

from typing_extensions import TypeVar

from .._util import name_of, shown, written
from ..di._bound import bind_arguments, function_in, has_parameter
from ..di._signature import BoundFunction, Signature, is_async, is_generator, read_signature
from ..exceptions import GraphBuildError
from ._builder import Builder
from ._fields import gives_way_to_fields
from ._graph import NodeComposeRendered

if TYPE_CHECKING:
    from ._types import (
        Bind,
        TakesFifth,
        TakesFirst,
        TakesFourth,
        TakesMany,
        TakesSecond,
        TakesThird,
        Typed,
    )

__all__ = ["BaseNode", "Composable", "Node", "NodeCompose", "NodeComposeRendered", "NodeType"]

T = TypeVar("T")
R = TypeVar("R")
S = TypeVar("S")
P = ParamSpec("P")
T_co = TypeVar("T_co", covariant=True)
F_co = TypeVar("F_co", covariant=True, default=Any)

# A node that is given no tag has this prefix and its name. Stored shapes contain it.
_DEFAULT_TAG_PREFIX = "NodeSuspend::"

# What ``BaseNode._init`` sets, and what an ALIAS therefore shows of its node, apart from the tag.
NODE_ATTRIBUTES = ("func", "wrap_to_async", "address_able", "is_coro", "fun_sign")

# The most items that the ``repr`` of a composition shows.
_ITEMS_SHOWN = 20


class Composable:
    """Anything that can stand in a workflow: a node, an instruction or a composition."""

    __slots__ = ()

    def __rshift__(self, other: Composable) -> NodeCompose:
        return NodeCompose(self, other)

    # This method only gives a better error. It is hidden from mypy, which would try it before
    # ``__rshift__`` whenever the right side is of a subclass.
    if not TYPE_CHECKING:

        def __rrshift__(self, other: object) -> NoReturn:
            raise _not_composable("the left side of >>", other)

    # ``_types.pyi`` explains these two.
    if TYPE_CHECKING:

        @property
        def _value_type(self) -> Any: ...
        @property
        def _function_type(self) -> Any: ...

    @overload
    def into(self: Typed[T, Any], target: Typed[R, TakesFirst[T]], /) -> IntoChain[R]: ...
    @overload
    def into(self: Typed[T, Any], target: Typed[R, TakesSecond[T]], /) -> IntoChain[R]: ...
    @overload
    def into(self: Typed[T, Any], target: Typed[R, TakesThird[T]], /) -> IntoChain[R]: ...
    @overload
    def into(self: Typed[T, Any], target: Typed[R, TakesFourth[T]], /) -> IntoChain[R]: ...
    @overload
    def into(self: Typed[T, Any], target: Typed[R, TakesFifth[T]], /) -> IntoChain[R]: ...
    @overload
    def into(self, target: Typed[R, TakesMany], /) -> IntoChain[R]: ...
    @gives_way_to_fields
    def into(self, target: Any, /) -> IntoChain[Any]:
        """Run this, and then ``target`` with its value as the operand.

        The value of the whole is that of ``target``, so ``a.into(b).into(c)`` gives c that of b.
        """
        return IntoChain(self, target)

    def as_compose(self) -> NodeCompose:
        return NodeCompose(self)

    def render(self) -> NodeComposeRendered:
        """Compile into a graph that any number of interpreters can run."""
        return Builder.render(self.as_compose())

    def _place(self, builder: Builder) -> None:
        """Add this item to the graph that is being rendered."""
        raise NotImplementedError


def check_composable(where: str, item: object) -> Composable:
    """Returns ``item``, or raises a ``TypeError`` that begins with ``where``."""
    if not isinstance(item, Composable):
        raise _not_composable(where, item)
    return item


def _not_composable(where: str, item: object) -> TypeError:
    """The error for something that cannot stand in a workflow. It names the likely mistake."""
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
    """Render ``graph`` unless it is rendered already. ``where`` is as for ``check_composable``."""
    if isinstance(graph, NodeComposeRendered):
        return graph
    return check_composable(where, graph).render()


class BaseNode(Composable):
    """What takes a single address: a user's node, or a one-slot instruction such as GOTO.

    For a node class of your own, subclass this and call ``_init`` in the constructor.
    """

    __slots__ = ("__dict__",)
    tag: str
    _halts = False  # See ``halts``.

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
        for name in ("tag", *NODE_ATTRIBUTES):
            setattr(self, name, getattr(node, name))
        # The class does not declare these attributes, because an instruction has none of them.
        setattr(self, "fun_frame", frame)  # noqa: B010

    def _post_compile(self, graph: NodeComposeRendered) -> None:
        """Called once for each place in a graph, when all its addresses and aliases exist."""

    def _pre_check(self, pointer: Any) -> None:
        """Called with the interpreter before each run of the node, ahead of injection."""

    def _place(self, builder: Builder) -> None:
        # The driver runs only ``Node``s, so one is made for a node of a user's class.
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
        """Put ``step`` into the table, and ``self`` at its address, with any hooks that it has."""
        cls = type(self)
        if cls._post_compile is not BaseNode._post_compile:
            builder.link_later(self._post_compile)
        if cls._pre_check is not BaseNode._pre_check:
            step = Prechecked(step, self._pre_check)
        slot = builder.here
        builder.leaves([step])
        builder.wrap_last_item(slot, self)

    def _shape(self) -> str:
        """What a snapshot remembers of this item. Stored data depends on it: never change it."""
        return str.__str__(self.tag)  # This gives a plain ``str`` for a member of an enum too.

    def _unaliased(self) -> object:
        return self


def shape_of(item: BaseNode) -> str:
    """The tag under which the item appears in the shape of a graph."""
    return item._shape()


def short_tag(tag: str) -> str:
    """The tag as messages show it. Of a default tag, that is just the name of its node."""
    return str.removeprefix(tag, _DEFAULT_TAG_PREFIX)


def halts(item: BaseNode) -> bool:
    """Whether the item is a SUSPEND, WAIT or SLEEP, or has one in a body that its children run."""
    return item._halts


def unaliased(item: BaseNode) -> object:
    """What an ALIAS names, or else the item itself."""
    return item._unaliased()


def _typed_as_bind(method: Callable[..., Any]) -> Bind:
    """Returns the method as it is. Type checkers take it for a ``Bind``, which says more."""
    return cast("Bind", method)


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
    # AmritaSense keeps the Python frame in which a node was made. That would keep all the frame's
    # variables alive, so this is None unless a subclass passes a frame to ``_init``.
    fun_frame: FrameType | None = None
    # What the user gave: the function, or the classmethod or staticmethod around it. It is None for
    # the ``Node(...)`` of ``@Node(...)``, which makes the real node when it is called.
    _declared: Any

    if TYPE_CHECKING:

        @property
        def _value_type(self) -> T_co: ...
        @property
        def _function_type(self) -> F_co: ...
        @property
        def _function_form(self) -> F_co: ...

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
    # This one is for a lambda where a Node[int] is expected, which mypy cannot fit to those above.
    @overload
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
        begins_with_a_function = args and not isinstance(args[0], str | None)
        if begins_with_a_function:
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
        _check_tag(tag)
        if isinstance(func, Node):
            func = func._declared
        function = function_in(func)
        if func is not None and not callable(function):
            raise TypeError(f"Node takes a function, not {func!r}; pass it without calling it")

        # The attributes with double underscores let ``help`` and ``inspect`` see the function.
        self.func = self.__wrapped__ = function
        self.name = self.__name__ = name_of(function)
        self.tag = tag or _DEFAULT_TAG_PREFIX + self.name
        self.wrap_to_async = wrap_to_async
        self.address_able = address_able
        self.abandon_on_cancel = abandon_on_cancel
        self._declared = func
        self._given_tag = tag
        self.is_coro = is_async(function)
        # ``place_items`` refuses a node without a function, and a generator, as an ordinary step.
        self._is_no_plain_step = function is None or is_generator(function)
        if function is None:
            return

        # Calling a generator function runs none of its code, so that needs no thread.
        self.wrap_to_async = wrap_to_async and not self._is_no_plain_step
        self._signature = read_signature(function)
        self.__doc__ = function.__doc__
        self.__module__ = getattr(function, "__module__", __name__)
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
        """How the ``repr`` of a composition shows this node. With None, it uses the node's own."""
        if isinstance(self.func, BoundFunction):
            return f"{self.name}.bind({bound_arguments_of(self)})"
        return self.name

    def __repr__(self) -> str:
        text = f"{type(self).__name__} {self.tag!r}"
        if self._given_tag is not None:
            text += f" of {self.name!r}"
        arguments = bound_arguments_of(self)
        if arguments:
            text += f" with {arguments}"
        return f"<{text}>"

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
        if self._declared is None:  # This call is the decoration in ``@Node(...)``.
            options = (self._given_tag, self.wrap_to_async, self.address_able)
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
        fixed = self.func
        if isinstance(fixed, BoundFunction):
            if fixed.args:  # The first of these has taken the place of the instance.
                return self
            whole = self._copy_with(fixed.declared, fixed.whole_signature)
            method_node = whole.__get__(instance, owner)
            if method_node is whole:
                return self
            return method_node._with_arguments((), fixed.keywords)

        if not (_is_defined_in_a_class(self.func) and hasattr(self._declared, "__get__")):
            return self
        method = self._declared.__get__(instance, owner)
        # There is nothing to bind for a staticmethod, for access through the class, or for a method
        # that is bound already.
        if method is self.func or method == self._declared:
            return self
        return self._copy_with(method, self._signature.bound())

    @_typed_as_bind
    @gives_way_to_fields
    def bind(self, /, *args: Any, **kwargs: Any) -> Self:
        """A copy of this node with these arguments fixed. The other parameters are still injected.

        ``tag=`` gives the copy another tag, unless the function has a parameter of that name.
        """
        if self._declared is None:
            raise TypeError("this Node() has no function to bind; use it as a decorator first")
        if isinstance(self, StepWithChildren):
            raise TypeError(f"{self.name} has no arguments to bind; bind the nodes in its body")
        tag = None
        if "tag" in kwargs and not has_parameter(self.func, "tag"):
            tag = _check_tag(kwargs.pop("tag"))
        node = self._with_arguments(args, kwargs)
        if tag:
            node.tag = tag
            node._given_tag = tag
        return node

    def _with_arguments(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Self:
        function = bind_arguments(self._declared, self._signature, args, kwargs)
        node = self._copy_with(function, function.signature)
        # The function of a subclass may be its own method, and read what its hooks have stored. So
        # the hooks have to run on the same object as the function does.
        vars(node).update(_post_compile=self._post_compile, _pre_check=self._pre_check)
        return node

    def _copy_with(self, declared: Any, signature: Signature) -> Self:
        node = copy.copy(self)
        node.func = node.__wrapped__ = function_in(declared)
        node._declared = declared
        node._signature = signature
        vars(node).pop("fun_sign", None)  # The cached description is that of the old signature.
        return node

    def _place(self, builder: Builder) -> None:
        if self._declared is None:
            raise GraphBuildError(
                f"the Node() at {list(builder.address)} has no function; use it as a decorator"
            )
        self._place_step(self, builder)


def _check_tag(tag: object) -> str | None:
    if not isinstance(tag, str | None):
        raise TypeError(f"a node's tag must be a string, not {tag!r}")
    return tag


def _is_defined_in_a_class(function: object) -> bool:
    *scopes, _ = getattr(function, "__qualname__", "").split(".")
    return bool(scopes) and scopes[-1] != "<locals>"


class Prechecked(Node[Any]):
    """Stands in the table for a node with a ``_pre_check``, so that no other node pays for that.

    It has the attributes of ``node``, but claims to be neither async nor threaded. That keeps it
    off the driver's quick paths, so the driver calls ``check`` before it runs ``node`` itself.
    """

    def __init__(self, node: Node[Any], check: Callable[[Any], None]) -> None:
        vars(self).update(vars(node), is_coro=False, wrap_to_async=False)
        self.node = node
        self.check = check


class StepWithChildren(Node[Any]):
    """A step that runs ``graphs`` in children. If ``resumable``, their progress is kept."""

    graphs: tuple[NodeComposeRendered, ...]
    resumable: bool


def signature_of(node: Node[Any]) -> Signature:
    return node._signature


def bound_arguments_of(node: Node[Any]) -> str:
    """The arguments that ``bind`` has fixed, as they were written, but with long ones cut short."""
    if not isinstance(node.func, BoundFunction):
        return ""
    arguments = [_briefly(value) for value in node.func.args]
    arguments += [f"{name}={_briefly(value)}" for name, value in node.func.keywords.items()]
    return ", ".join(arguments)


def _briefly(value: object) -> str:
    if isinstance(value, type | FunctionType | Node):
        return shown(value)
    return reprlib.repr(value)


def is_threaded(node: Node[Any]) -> bool:
    """Whether the node asks to run in a worker thread."""
    return node.wrap_to_async and not node.is_coro


NodeType = Node  # AmritaSense's name for the class, as opposed to the decorator.


class NodeCompose(Composable):
    """Items to run in order. ``x >> y`` makes a new composition and leaves ``x`` alone."""

    # The composition is the first ``_size`` items of ``_items``, and those never change. Copying
    # the list at each ``>>`` would make a chain quadratic, so longer compositions share it.
    __slots__ = ("_items", "_size")

    def __init__(self, *nodes: Composable) -> None:
        self._items = [check_composable("each item of a composition", node) for node in nodes]
        self._size = len(nodes)

    def __rshift__(self, other: Composable) -> NodeCompose:
        if not isinstance(other, Composable):
            raise _not_composable("the right side of >>", other)
        items = self._items
        size = self._size
        if len(items) == size:
            items.append(other)
        # Only a second continuation of the same composition has to copy. The test comes after the
        # append, because another thread may have appended first.
        if items[size] is not other:
            items = [*items[:size], other]
        longer = object.__new__(NodeCompose)
        longer._items = items
        longer._size = size + 1
        return longer

    def __repr__(self) -> str:
        items = self._items[: min(self._size, _ITEMS_SHOWN)]
        if self._size < 2:
            return written("NodeCompose", *items)
        if items[0] is NOP and not isinstance(items[1], BaseNode | NodeCompose | IntoChain):
            del items[0]  # The user has not written this NOP. An instruction's ``>>`` has added it.
        parts = [_shown_as_one(item) for item in items]
        if self._size > _ITEMS_SHOWN:
            parts.append("...")
        return " >> ".join(parts)

    def __iter__(self) -> Iterator[Composable]:
        return iter(self._items[: self._size])

    def as_compose(self) -> NodeCompose:
        return self

    def _place(self, builder: Builder) -> None:
        with builder.container(self, scaffolded=False):
            place_items(self, builder)


class IntoChain(Composable, Generic[T_co]):
    """What ``into`` returns: ``stages`` that run in order, each with the last value as operand."""

    __slots__ = ("stages",)

    if TYPE_CHECKING:

        @property
        def _value_type(self) -> T_co: ...

    # The layout needs frames, of which this layer knows nothing. ``instructions/_into.py`` sets it.
    lay_out: ClassVar[Callable[[IntoChain[Any], Builder], None]]

    def __init__(self, source: Composable, target: Composable) -> None:
        check_composable("the argument of into()", target)
        if _takes_no_operand(target):
            raise TypeError(
                f"{shown(target)} has no parameter left for the value that into() would give it; "
                "add one, or join the two with >>"
            )
        earlier = source.stages if isinstance(source, IntoChain) else (source,)
        self.stages: tuple[Composable, ...] = (*earlier, target)

    def __repr__(self) -> str:
        source, *targets = self.stages
        calls = [written("into", target) for target in targets]
        return ".".join([_shown_as_one(source), *calls])

    def _place(self, builder: Builder) -> None:
        with builder.container(self):
            IntoChain.lay_out(self, builder)


def _takes_no_operand(item: Composable) -> bool:
    """Whether the item is a node that certainly has no use for an operand."""
    node = unaliased(item) if isinstance(item, BaseNode) else item
    if not isinstance(node, Node) or node._declared is None:
        return False
    return node._signature.is_empty and not isinstance(node, StepWithChildren)


def _shown_as_one(item: Composable) -> str:
    """The item as its author wrote it, in parentheses if it has a ``>>`` of its own."""
    return f"({item!r})" if type(item) is NodeCompose else shown(item)


_is_no_plain_step = attrgetter("_is_no_plain_step")


def place_items(composition: NodeCompose, builder: Builder) -> None:
    """Place the items of a composition in the container that is open."""
    if not composition._size:
        builder.hidden(NOP)  # A jump or a call needs a slot to go to, even in an empty container.
    for cls, group in groupby(composition, type):
        items: list[Any] = list(group)
        # Most of a large graph is plain nodes in a row, and it is much quicker to add them at once.
        if cls is Node and not any(map(_is_no_plain_step, items)):
            builder.leaves(items)
            continue
        for item in items:
            _refuse_a_generator(item)
            item._place(builder)


def _refuse_a_generator(item: Composable) -> None:
    """Nothing reads the value of an item of a composition, so that item must not be a generator."""
    while isinstance(item, IntoChain):
        item = item.stages[-1]
    # A node without a function raises an error of its own, in ``_place``.
    if isinstance(item, Node) and item._is_no_plain_step and item._declared is not None:
        raise GraphBuildError(
            f"node {item.name!r} is a generator, so running it would do nothing; "
            "stream with yield_response(), or make it the items of a MAP"
        )


class Op(BaseNode):
    """An operation: control flow that the machine carries out itself, between steps.

    An operation is shared by all the machines of its graph, so it keeps no state of a run. The base
    class does nothing, and serves as NOP and as the heads of IF and WHILE.
    """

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
        """For diagrams: the start and the end of the slots that it runs as a subroutine, if any."""
        return None

    def goto_target(self) -> int | None:
        """The slot at which the operation lands, if it is a GOTO. Step keys find loops by this."""
        return None


NOP = Op("NOP")
