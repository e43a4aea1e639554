"""A debugger: middleware and a pause point. It uses only public names, as yours could."""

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
    """

    def __init__(self, pc: Interpreter, nursery: trio.Nursery) -> None:
        self.breakpoints: list[Breakpoint] = []
        self.stop: Stop | None = None
        self._pc = pc
        self._inner: Middleware | None = pc.middleware
        self._errors: list[Exception] = []  # Of the run, until a move raises them.
        self._nursery = nursery
        self._gate: SuspendObjectStream[Any] = SuspendObjectStream()  # The program keeps its own.
        self._turn = trio.Lock()  # While one interpreter is stopped, none starts a node.
        self._waiting = trio.CancelScope()
        self._level = 0
        self._stop_within: float = inf
        self._attached = True

    def break_at_tag(self, tag: str, *, condition: Condition | None = None) -> Breakpoint:
        if not isinstance(tag, str):
            raise TypeError(f"a tag is a string, not {tag!r}; for a node, pass node.tag")
        self.breakpoints.append(Breakpoint(tag, None, condition))
        return self.breakpoints[-1]

    def break_at_addr(
        self, addr: Iterable[int] | str, *, condition: Condition | None = None
    ) -> Breakpoint:
        """Stop at the node with this address or alias, or at the first node of a container."""
        if isinstance(addr, str):
            self._pc.find_addr_alias(addr)
            return self.break_at_tag(f"Alias::{addr}", condition=condition)
        start = list(addr)
        found = self._pc.find_addr(start)
        nodes = (at for at, item in _walk(found, start) if hasattr(_unaliased(item), "func"))
        if (address := next(nodes, None)) is None:
            raise ValueError(f"there is no node at {start}, so no step; see listing()")
        self.breakpoints.append(Breakpoint(None, address, condition))
        return self.breakpoints[-1]

    async def step(self) -> Stop | None:
        """Go to the next node, into calls and children."""
        return await self._go(inf)

    async def step_over(self) -> Stop | None:
        """Go to the next node that is no deeper in calls and children than this one."""
        return await self._go(self._level)

    async def step_out(self) -> Stop | None:
        """Go on until the current call or child has ended."""
        return await self._go(self._level - 1)

    async def cont(self) -> Stop | None:
        """Go on to the next breakpoint."""
        return await self._go(-1)

    async def _go(self, stop_within: float) -> Stop | None:
        self._stop_within, self.stop = stop_within, None
        self._gate.resume()
        if not self._pc.is_running:
            self._raise_error()
            self._nursery.start_soon(self._run, name="amrita_trio debugged run")
        with trio.CancelScope() as self._waiting:
            await self._gate.wait_to_suspend()
        self._raise_error()
        return self.stop

    async def _run(self) -> None:
        try:
            await self._pc.run()
        except Exception as error:
            self._errors.append(error)
        finally:
            self._waiting.cancel()

    def _raise_error(self) -> None:
        if self._errors:
            raise self._errors.pop()

    async def _middleware(self, pc: Interpreter) -> Any:
        node, address = pc.current_node, list(pc.pointer)
        if self._attached and node is not None:
            async with self._turn:
                hit = next((point for point in self.breakpoints if self._hits(point, pc)), None)
                level = _level(pc)
                if hit is not None or level <= self._stop_within:
                    self._level = level
                    self.stop = Stop(pc, node, address, hit)
                    try:
                        await self._gate.pause_point()
                    finally:
                        self.stop = None
            if list(pc.pointer) != address:  # Redirected at the stop: the node must not run.
                return pc.jump_to(pc.pointer)
        return await (pc.call_node() if self._inner is None else self._inner(pc))

    def _hits(self, point: Breakpoint, pc: Interpreter) -> bool:
        same_graph = pc.get_graph() is self._pc.get_graph()
        here = point.tag in pc.current_tags or (same_graph and point.address == list(pc.pointer))
        hit = here and (point.condition is None or bool(point.condition(pc)))
        point.hits += hit
        return hit


@asynccontextmanager
async def debug(pc: Interpreter) -> AsyncIterator[Debugger]:
    """Start ``pc``, stopped before its next node. Leaving the block cancels what is left."""
    inner = pc.middleware
    pc.middleware = inner  # Refuses a running interpreter, before anything has changed.
    errors: list[BaseException] = []
    try:
        async with trio.open_nursery() as nursery:
            debugger = Debugger(pc, nursery)
            pc.middleware = debugger._middleware
            try:
                await debugger.step()
                yield debugger
            except BaseException as error:  # Kept from the nursery, which would wrap it.
                errors.append(error)
            debugger._attached = False
            nursery.cancel_scope.cancel("the debugger's block has ended")
    except BaseExceptionGroup as group:  # Ctrl-C, or the like, in the run.
        errors += group.exceptions
    finally:
        pc.middleware = inner
    _raise_together([*errors, *debugger._errors])


def _raise_together(errors: list[BaseException]) -> None:
    """A lone error stays bare, and so does Ctrl-C. A cancellation gives way: Trio repeats it."""
    errors = [error for error in errors if not isinstance(error, trio.Cancelled)] or errors[:1]
    for error in errors:
        if len(errors) == 1 or isinstance(error, KeyboardInterrupt | SystemExit):
            raise error
    if errors:
        raise BaseExceptionGroup("errors from concurrent work", search_exceptions(errors))


def _lineage(pc: Interpreter | None) -> Iterator[Interpreter]:
    while pc is not None:
        yield pc
        pc = pc.parent


def _level(pc: Interpreter) -> int:
    return sum(len(member.return_stack) + 1 for member in _lineage(pc))


def _unaliased(item: object) -> object:
    while isinstance(item, AliasNode):
        item = item.node
    return item


def _walk(item: Any, address: list[int]) -> Iterator[tuple[list[int], Any]]:
    yield address, item
    if isinstance(item, NodeComposeRendered):
        for index, inner in enumerate(item):
            yield from _walk(inner, [*address, index])


def _describe(item: Any) -> str:
    item = _unaliased(item)
    if isinstance(item, NodeComposeRendered):
        return "block"
    return f"node {item.name!r}" if isinstance(item, Node) else str(item.tag)


def where(pc: Interpreter) -> str:
    """One line: the address and the node that is running or comes next."""
    if not pc.pointer:
        return "at the end"
    return f"{list(pc.pointer)} {_describe(pc.find_addr(pc.pointer))}"


def backtrace(pc: Interpreter) -> str:
    """The position, the calls that led to it, and the same for each parent. Innermost first."""
    lines = []
    for member in _lineage(pc):
        lines.append(f"{where(member)} in {member!r}")
        for address in reversed(list(member.return_stack)):
            lines.append(f"  from {list(address)} {_describe(member.find_addr(address))}")
    return "\n".join(lines)


def listing(pc: Interpreter) -> str:
    """The graph, an address a line, with aliases, custom tags and an arrow at the position."""
    graph, position, lines = pc.get_graph(), list(pc.pointer), []
    names: dict[tuple[int, ...], str] = {}
    for name, at in graph.alias2vector_map.items():
        names[tuple(at)] = f"{names.get(tuple(at), '')} alias {name!r}"
    for address, item in _walk(graph, []):
        if address:
            arrow = "=>" if address == position else "  "
            node, tag = _unaliased(item), ""
            if isinstance(node, Node) and node.tag != f"NodeSuspend::{node.name}":
                tag = f" tag {str.__str__(node.tag)!r}"
            text = f"{address} {_describe(item)}{tag}{names.get(tuple(address), '')}"
            lines.append(f"{arrow} {'  ' * (len(address) - 1)}{text}")
    return "\n".join(lines)


def tree(pc: Interpreter) -> str:
    """The interpreter and its descendants, each with its state and position."""
    lines, todo = [], [(pc, 0)]
    while todo:
        member, depth = todo.pop()
        lines.append(f"{'  ' * depth}{member!r} {where(member)}")
        todo += [(child, depth + 1) for child in reversed(member.sub_interpreters.values())]
    return "\n".join(lines)
