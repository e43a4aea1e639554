"""A debugger, made of middleware and a pause point. It uses only public names, as yours could.

The run is a task of its own. Before each node the middleware decides whether to stop, and stops by
waiting at a pause point. A move, such as ``step()``, lets the run go on from there and waits until
it stops again or ends.

All moves differ only in the *depth* at which the run is to stop next. An interpreter's depth counts
its open calls, and those of the interpreters above it, and each of those interpreters itself.
"""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import asynccontextmanager
from math import inf
from typing import Any

import attrs
import trio

from .exceptions import search_exceptions
from .instructions import AliasNode
from .node.core import Node, NodeComposeRendered
from .runtime.workflow import Middleware, WorkflowInterpreter
from .streaming import SuspendObjectStream

__all__ = ["Breakpoint", "Debugger", "Stop", "backtrace", "debug", "listing", "tree", "where"]

Interpreter = WorkflowInterpreter[Any]
Condition = Callable[[Interpreter], object]


@attrs.define(eq=False)
class Breakpoint:
    """Stops at ``tag`` in any interpreter of the tree, or at ``address`` in the debugged graph."""

    tag: str | None
    address: list[int] | None
    condition: Condition | None = None
    hits: int = 0


@attrs.frozen
class Stop:
    """The place where the run stands. ``node`` has not run yet."""

    interpreter: Interpreter
    node: Node[Any]
    address: list[int]
    breakpoint: Breakpoint | None


class Debugger:
    """What ``debug()`` gives. Each move returns the next ``Stop``, or None if the run has ended.

    If the run fails, the move raises its error, and the next move goes on from the crash site.

    ``stop`` is set exactly while an interpreter stands at a stop. Meanwhile no other interpreter of
    the tree starts a node.
    """

    def __init__(self, pc: Interpreter, nursery: trio.Nursery) -> None:
        self.breakpoints: list[Breakpoint] = []
        self.stop: Stop | None = None
        self._pc = pc
        self._nursery = nursery
        self._users_middleware: Middleware | None = pc.middleware
        self._is_attached = True
        self._unraised_errors: list[Exception] = []  # The run's errors, until a move raises them.
        # The debugger pauses on a stream of its own, so that the program keeps the use of its own.
        self._pauses: SuspendObjectStream[Any] = SuspendObjectStream()
        self._stop_lock = trio.Lock()  # Held by the interpreter that stands at a stop.
        self._move_scope = trio.CancelScope()  # The run's end cancels this, to end a move's wait.
        self._depth_of_last_stop = 0
        self._deepest_stop: float = inf  # The run stops at any node that is no deeper than this.

    def break_at_tag(self, tag: str, *, condition: Condition | None = None) -> Breakpoint:
        if not isinstance(tag, str):
            raise TypeError(f"a tag is a string, not {tag!r}; for a node, pass node.tag")
        return self._add(Breakpoint(tag, None, condition))

    def break_at_addr(
        self, addr: Iterable[int] | str, *, condition: Condition | None = None
    ) -> Breakpoint:
        """Stop at the node with this address or alias, or at the first node of a container."""
        if isinstance(addr, str):
            self._pc.find_addr_alias(addr)  # Raises if there is no such alias.
            return self.break_at_tag(f"Alias::{addr}", condition=condition)
        start = list(addr)
        for address, item in _walk(self._pc.find_addr(start), start):
            # A user's subclass of BaseNode is a step too, although it is no Node.
            if hasattr(_unaliased(item), "func"):
                return self._add(Breakpoint(None, address, condition))
        raise ValueError(f"there is no node at {start}, so no step; see listing()")

    async def step(self) -> Stop | None:
        """Go to the next node, into calls and children."""
        return await self._move(inf)

    async def step_over(self) -> Stop | None:
        """Go to the next node that is no deeper in calls and children than this one."""
        return await self._move(self._depth_of_last_stop)

    async def step_out(self) -> Stop | None:
        """Go on until the current call or child has ended."""
        return await self._move(self._depth_of_last_stop - 1)

    async def cont(self) -> Stop | None:
        """Go on to the next breakpoint."""
        try:
            return await self._move(-inf)
        except trio.Cancelled:
            # The run may be far from its last stop, so the next move goes by where it is now.
            self._depth_of_last_stop = _deepest_running(self._pc)
            raise

    def _add(self, point: Breakpoint) -> Breakpoint:
        self.breakpoints.append(point)
        return point

    async def _move(self, deepest_stop: float) -> Stop | None:
        self._deepest_stop = deepest_stop
        self.stop = None
        self._pauses.resume()
        if not self._pc.is_running:
            self._raise_error_of_run()  # The run may have failed after a move was cancelled.
            self._nursery.start_soon(self._run, name="amrita_trio debugged run")
        with trio.CancelScope() as self._move_scope:
            await self._pauses.wait_to_suspend()
            while self.stop is None:  # It was cancelled at its stop, as the loser of a RACE is.
                self._pauses.resume()
                await self._pauses.wait_to_suspend()
        self._raise_error_of_run()
        return self.stop

    async def _run(self) -> None:
        try:
            await self._pc.run()
        except Exception as error:
            self._unraised_errors.append(error)
        finally:
            self._move_scope.cancel()

    def _raise_error_of_run(self) -> None:
        if self._unraised_errors:
            raise self._unraised_errors.pop()

    async def _middleware(self, pc: Interpreter) -> Any:
        node = pc.current_node
        if self._is_attached and node is not None:
            address = list(pc.pointer)
            async with self._stop_lock:
                await self._stop_if_asked(pc, node, address)
            if pc.jump_marked or list(pc.pointer) != address:
                # The user has moved the position during the stop, so this node must not run.
                return pc.jump_to(pc.pointer)
        if self._users_middleware is None:
            return await pc.call_node()
        return await self._users_middleware(pc)

    async def _stop_if_asked(self, pc: Interpreter, node: Node[Any], address: list[int]) -> None:
        """If a breakpoint or the current move calls for a stop here, wait for the next move."""
        hit = self._first_hit(pc)
        depth = _depth(pc)
        if hit is None and depth > self._deepest_stop:
            return
        self._depth_of_last_stop = depth
        self.stop = Stop(pc, node, address, hit)
        try:
            await self._pauses.pause_point()
        finally:
            self.stop = None

    def _first_hit(self, pc: Interpreter) -> Breakpoint | None:
        """The first breakpoint that applies where ``pc`` stands. Only that one counts the hit."""
        for point in self.breakpoints:
            if self._is_at(point, pc) and (point.condition is None or point.condition(pc)):
                point.hits += 1
                return point
        return None

    def _is_at(self, point: Breakpoint, pc: Interpreter) -> bool:
        if point.tag in pc.current_tags:
            return True
        return pc.get_graph() is self._pc.get_graph() and point.address == list(pc.pointer)


@asynccontextmanager
async def debug(pc: Interpreter) -> AsyncIterator[Debugger]:
    """Start ``pc``, stopped before its next node. Leaving the block cancels what is left."""
    users_middleware = pc.middleware
    # The setter refuses a running interpreter. This makes it do so before anything has changed.
    pc.middleware = users_middleware
    errors: list[BaseException] = []
    try:
        async with trio.open_nursery() as nursery:
            debugger = Debugger(pc, nursery)
            pc.middleware = debugger._middleware
            try:
                await debugger.step()
                yield debugger
            except BaseException as error:  # Kept from the nursery, which would wrap it in a group.
                errors.append(error)
            debugger._is_attached = False  # The FINALLYs of the cancelled run must not stop.
            nursery.cancel_scope.cancel("the debugger's block has ended")
    except BaseExceptionGroup as group:  # The run has raised Ctrl-C, or the like.
        errors += group.exceptions
    finally:
        pc.middleware = users_middleware
    _raise_together([*errors, *debugger._unraised_errors])


def _raise_together(errors: list[BaseException]) -> None:
    """Raise the errors, if any. A lone error stays bare, and so does Ctrl-C or an exit."""
    if not errors:
        return
    # A cancellation gives way to any other error, since Trio repeats it at the next checkpoint.
    failures = [error for error in errors if not isinstance(error, trio.Cancelled)]
    if not failures:
        raise errors[0]
    for error in failures:
        if len(failures) == 1 or isinstance(error, KeyboardInterrupt | SystemExit):
            raise error
    raise BaseExceptionGroup("errors from concurrent work", search_exceptions(failures))


def _with_ancestors(pc: Interpreter | None) -> Iterator[Interpreter]:
    while pc is not None:
        yield pc
        pc = pc.parent


def _depth(pc: Interpreter) -> int:
    return sum(len(interpreter.return_stack) + 1 for interpreter in _with_ancestors(pc))


def _deepest_running(pc: Interpreter) -> int:
    """The greatest depth of ``pc`` and its running descendants."""
    children = [child for child in pc.sub_interpreters.values() if child.is_running]
    return max(map(_deepest_running, children), default=_depth(pc))


def _unaliased(item: object) -> object:
    while isinstance(item, AliasNode):
        item = item.node
    return item


def _walk(item: Any, address: list[int]) -> Iterator[tuple[list[int], Any]]:
    """The item at ``address`` and all that is inside it, with their addresses, in written order."""
    yield address, item
    if isinstance(item, NodeComposeRendered):
        for index, inner in enumerate(item):
            yield from _walk(inner, [*address, index])


def _describe(item: Any) -> str:
    item = _unaliased(item)
    if isinstance(item, NodeComposeRendered):
        return "block"
    if isinstance(item, Node):
        return f"node {item.name!r}"
    tag = str(item.tag)
    if not tag.isprintable():  # A user's subclass of BaseNode chooses its own tag.
        return repr(tag)
    return tag


def _custom_tag(item: object) -> str | None:
    """A node's tag, unless that is the one which a node gets by default."""
    node = _unaliased(item)
    if isinstance(node, Node) and node.tag != f"NodeSuspend::{node.name}":
        return str.__str__(node.tag)  # For a member of an enum, this gives the value.
    return None


def where(pc: Interpreter) -> str:
    """One line: the address and the node that is running or comes next."""
    if not pc.pointer:
        return "at the end"
    return f"{list(pc.pointer)} {_describe(pc.find_addr(pc.pointer))}"


def backtrace(pc: Interpreter) -> str:
    """The position, the calls that led to it, and the same for each parent. Innermost first."""
    lines = []
    for interpreter in _with_ancestors(pc):
        lines.append(f"{where(interpreter)} in {interpreter!r}")
        for address in reversed(list(interpreter.return_stack)):
            lines.append(f"  from {list(address)} {_describe(interpreter.find_addr(address))}")
    return "\n".join(lines)


def listing(pc: Interpreter) -> str:
    """The graph, an address a line, with aliases, custom tags and an arrow at the position."""
    graph = pc.get_graph()
    position = list(pc.pointer)
    aliases_at: dict[tuple[int, ...], list[str]] = {}
    for alias, address in graph.alias2vector_map.items():
        aliases_at.setdefault(tuple(address), []).append(alias)

    lines = []
    for address, item in _walk(graph, []):
        if not address:  # This is the graph itself.
            continue
        arrow = "=>" if address == position else "  "
        indent = "  " * (len(address) - 1)
        line = f"{arrow} {indent}{address} {_describe(item)}"
        tag = _custom_tag(item)
        if tag is not None:
            line += f" tag {tag!r}"
        for alias in aliases_at.get(tuple(address), []):
            line += f" alias {alias!r}"
        lines.append(line)
    return "\n".join(lines)


def tree(pc: Interpreter) -> str:
    """The interpreter and its descendants, each with its state and position."""
    lines = []
    todo = [(pc, 0)]
    while todo:
        interpreter, level = todo.pop()
        lines.append(f"{'  ' * level}{interpreter!r} {where(interpreter)}")
        for child in reversed(interpreter.sub_interpreters.values()):
            todo.append((child, level + 1))
    return "\n".join(lines)
