"""The part of ``WorkflowInterpreter`` that reads and moves the position."""

from __future__ import annotations

from collections.abc import Iterable
from types import CoroutineType
from typing import Any, overload

from ...di._binding import NO_VALUES, Values
from ...exceptions import IllegalState
from ...machine._exits import Jump
from ...node._graph import Address, address_of, address_of_alias, as_address, table_of
from ...node.core import BaseNode, Node, NodeComposeRendered
from ...types import PointerVector, Stack
from .._driver import calling_driver
from . import calls
from .base import InterpreterBase


class NavigationMethods(InterpreterBase):
    """Reading the position, jumping and calling.

    Each ``call_sub`` has a machine of its own, so an interpreter can have several positions. These
    methods are about that of ``core.current_machine()``. A worker thread may be moving the machine
    at any time, so whatever reads the position or marks a jump holds the engine's lock.
    """

    def get_graph(self) -> NodeComposeRendered:
        machine = self._core.engine.machine
        # With swappable slots, the machine runs one version of the graph that the user gave.
        if machine.table.host is not None:
            return machine.table.host
        return machine.graph

    @property
    def pointer(self) -> PointerVector:
        """The address of the node that is running or comes next; empty once a run has ended.

        Editing it between steps redirects the run. It is a new vector after every step.
        """
        core = self._core
        with core.engine.lock:
            machine = core.current_machine()
            is_idle = core.run is None and machine is core.engine.machine
            if is_idle:
                if core.engine.state.starts_afresh:
                    return machine.lend([])
                if machine.ip == 0:  # The top is shown as [0], however deep its first node lies.
                    return machine.lend([0])
            return machine.lend(None)

    @pointer.setter
    def pointer(self, address: Iterable[int]) -> None:
        with self._core.engine.lock:
            self.pointer.far_to(as_address(address))

    @property
    def current_node(self) -> Node[Any] | None:
        """The node that is running or comes next, if the position is on one."""
        core = self._core
        with core.engine.lock:
            if not core.driving and core.engine.state.starts_afresh:
                return None
            return core.current_machine().node

    @property
    def current_tags(self) -> tuple[str, ...]:
        """The tags at which ``current_node`` can be paused: its own, and those of its aliases."""
        with self._core.engine.lock:
            return self._core.current_machine().tags_of(self.current_node)

    @property
    def return_stack(self) -> Stack[PointerVector]:
        """The addresses of the calls in progress, and whatever PUSH_STACK has added."""
        return self._core.engine.machine.registers.stack

    async def call_node(self) -> Any:
        """For middleware: run the current node, with injection, and give its value."""
        driver = calling_driver(self._core.engine)
        if driver is None or driver.machine.step != "running":
            raise IllegalState("call_node() is for middleware; elsewhere, use call_sub(address)")
        machine = driver.machine
        node = machine.slots[machine.ip]
        value = driver.call(node)
        if node.is_coro or type(value) is CoroutineType:
            return await value
        return value

    # Looking things up

    def find_addr_alias(self, alias: str) -> list[int]:
        """The address that an alias names."""
        return list(address_of_alias(self._core.current_machine().graph, alias))

    def find_addr(self, addr: Iterable[int]) -> BaseNode | NodeComposeRendered:
        """The node or container at an address."""
        machine = self._core.current_machine()
        graph = machine.graph
        # The containers of the user's graph follow later swaps of a DLLCompose. They will do unless
        # the run is still finishing a body that has been swapped.
        host = machine.table.host
        if host is not None and table_of(host) is machine.table:
            graph = host
        found: BaseNode | NodeComposeRendered = graph.calc.find_addr(addr)
        return found

    def find_node_alias(self, alias: str) -> BaseNode | NodeComposeRendered:
        """The node or container that an alias names."""
        return self.find_addr(self.find_addr_alias(alias))

    def advance_pointer(self, ptr: PointerVector | None = None) -> bool:
        """Move ``ptr``, or the pointer, to the next address in the text. False at the end."""
        graph = self._core.current_machine().graph
        if ptr is None:
            ptr = self.pointer
        return graph.calc.advance(ptr)

    def _here(self) -> Address:
        """The address from which relative jumps and calls count.

        During a run it is that of the node, even if a jump or an edit has moved the pointer.
        """
        core = self._core
        with core.engine.lock:
            if core.driving:
                machine = core.current_machine()
                return address_of(machine.graph, machine.ip)
            return tuple(self.pointer) or (0,)

    def _beside(self, offset: int) -> Address:
        """The address that is ``offset`` further on in the current container."""
        here = self._here()
        return (*here[:-1], here[-1] + offset)

    # Jumps. They take effect at the next step boundary, and the first of a step wins.

    def jump_to(self, addr: Iterable[int]) -> None:
        """Jump to an address."""
        with self._core.engine.lock:
            machine = self._core.current_machine()
            machine.mark(Jump.to(machine.graph, as_address(addr)))

    def jump_near(self, addr: int) -> None:
        """Jump to an index in the current container."""
        self.jump_to((*self._here()[:-1], addr))

    def jump_offset(self, offset: int) -> None:
        """Jump by ``offset`` items in the current container."""
        self.jump_to(self._beside(offset))

    def jump_to_top(self, addr: int) -> None:
        """Jump to an index in the outermost container."""
        self.jump_to([addr])

    def jump_offset_top(self, offset: int) -> None:
        """Jump by ``offset`` items in the outermost container."""
        self.jump_to([self._here()[0] + offset])

    def jump_far_ptr(self, offset: Iterable[int]) -> None:
        """Another name for ``jump_to``. Despite its name, ``offset`` is an address."""
        self.jump_to(offset)

    def jump_offset_far(self, offset: Iterable[int]) -> None:
        """Jump by a vector; see ``PointerVector.offset_far``."""
        self.jump_to(PointerVector(self._here()) + as_address(offset))

    # Calls

    async def call_sub(
        self, addr: Iterable[int], /, *args: Any, interrupt: bool = False, **kwargs: Any
    ) -> Any:
        """Run the node or container at ``addr`` with these operands, and give the last value.

        From outside the workflow pass ``interrupt=True``, which waits for a step boundary.
        """
        core = self._core
        address = as_address(addr)
        operands = Values(args, kwargs) if args or kwargs else NO_VALUES
        caller = calling_driver(core.engine)
        if caller is None:
            self.find_addr(address)  # A bad address must fail before anything waits or opens.
            return await calls.inject(core, address, operands, lock=interrupt)
        if interrupt:
            raise RuntimeError(
                "interrupt=True waits for the current step to end, so inside a step it would wait "
                "for ever; leave it out"
            )
        return await calls.call(core, address, operands, caller, caller.injector)

    # The target of these three may be given by keyword. It is positional-only all the same, so
    # that beside a positional target, a keyword of that name is an operand like any other.

    @overload
    async def call_near(self, addr: int, /, *args: Any, **kwargs: Any) -> Any: ...

    @overload
    async def call_near(self, /, *, addr: int, **kwargs: Any) -> Any: ...

    async def call_near(self, addr: int | None = None, /, *args: Any, **kwargs: Any) -> Any:
        """``call_sub`` to an index in the current container."""
        if addr is None:
            addr = _pop_target(kwargs, "addr", "call_near")
        return await self.call_sub((*self._here()[:-1], addr), *args, **kwargs)

    @overload
    async def call_offset(self, offset: int, /, *args: Any, **kwargs: Any) -> Any: ...

    @overload
    async def call_offset(self, /, *, offset: int, **kwargs: Any) -> Any: ...

    async def call_offset(self, offset: int | None = None, /, *args: Any, **kwargs: Any) -> Any:
        """``call_sub`` to the item that is ``offset`` further on in the current container."""
        if offset is None:
            offset = _pop_target(kwargs, "offset", "call_offset")
        return await self.call_sub(self._beside(offset), *args, **kwargs)

    @overload
    async def call_offset_far(self, offset: Iterable[int], /, *args: Any, **kwargs: Any) -> Any: ...

    @overload
    async def call_offset_far(self, /, *, offset: Iterable[int], **kwargs: Any) -> Any: ...

    async def call_offset_far(
        self, offset: Iterable[int] | None = None, /, *args: Any, **kwargs: Any
    ) -> Any:
        """``call_sub`` to the current address plus a vector."""
        if offset is None:
            offset = _pop_target(kwargs, "offset", "call_offset_far")
        address = PointerVector(self._here()) + as_address(offset)
        return await self.call_sub(address, *args, **kwargs)


def _pop_target(keywords: dict[str, Any], name: str, method: str) -> Any:
    """Take the target of a call out of its keywords, which leaves the operands."""
    if name not in keywords:
        raise TypeError(
            f"{method}() needs to know what to call; give {name} as its first argument, "
            f"or as {name}=..."
        )
    return keywords.pop(name)
