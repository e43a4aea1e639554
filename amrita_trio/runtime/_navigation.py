"""The part of ``WorkflowInterpreter`` that reads and moves the position."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import AsyncExitStack
from typing import Any

from ..di._binding import NO_VALUES, Values
from ..exceptions import IllegalState
from ..node._graph import address_of, address_of_alias, as_address, next_address
from ..node.core import BaseNode, Node, NodeComposeRendered
from ..types import PointerVector, Stack
from . import _calls
from ._control import StepLock, notices_to
from ._driver import Engine
from ._exits import Jump
from ._lifecycle import Lifecycle


class Navigation:
    _engine: Engine
    _life: Lifecycle

    def get_graph(self) -> NodeComposeRendered:
        return self._engine.machine.graph

    @property
    def pointer(self) -> PointerVector:
        """The address of the node that is running or comes next; empty once a run has ended.

        Editing it between steps redirects the run. It is a new vector after every step.
        """
        machine = self._engine.focus()
        if self._life.run is None and machine is self._engine.machine:
            if self._life.at_rest:
                return machine.lend([])
            if machine.ip == 0:
                return machine.lend([0])
        return machine.lend(None)

    @pointer.setter
    def pointer(self, address: Iterable[int]) -> None:
        self.pointer.far_to(as_address(address))

    @property
    def current_node(self) -> Node[Any] | None:
        """The node that is running or comes next, if the position is on one."""
        machine = self._engine.focus()
        if machine.ip == machine.frame.end or (self._life.at_rest and not self._engine.drivers):
            return None
        slot = machine.slots[machine.ip]
        return slot if isinstance(slot, Node) else None

    @property
    def current_tags(self) -> tuple[str, ...]:
        """The tags at which ``current_node`` can be paused: its own, and those of its aliases."""
        return self._engine.focus().tags_of(self.current_node)

    @property
    def return_stack(self) -> Stack[PointerVector]:
        """The addresses of the calls in progress, and whatever PUSH_STACK has added."""
        return self._engine.machine.stack

    async def call_node(self) -> Any:
        """For middleware: run the current node, with injection, and give its value."""
        driver = self._engine.calling_driver()
        if driver is None or not driver.in_flight:
            raise IllegalState("call_node() is for middleware; elsewhere, use call_sub(address)")
        return await driver.call_node()

    # Looking things up

    def find_addr_alias(self, alias: str) -> list[int]:
        return list(address_of_alias(self.get_graph(), alias))

    def find_addr(self, addr: Iterable[int]) -> BaseNode | NodeComposeRendered:
        found: BaseNode | NodeComposeRendered = self.get_graph()._locate(as_address(addr))[0]
        return found

    def find_node_alias(self, alias: str) -> BaseNode | NodeComposeRendered:
        return self.find_addr(self.find_addr_alias(alias))

    def advance_pointer(self, ptr: PointerVector | None = None) -> bool:
        """Move ``ptr``, or the pointer, to the next address in the text. False at the end."""
        vector = self.pointer if ptr is None else ptr
        return bool(vector and vector.far_to(next_address(self.get_graph(), tuple(vector))))

    def _here(self) -> PointerVector:
        """What a relative address is relative to."""
        if self._engine.drivers:
            return PointerVector(address_of(self.get_graph(), self._engine.focus().ip))
        return PointerVector(self.pointer or [0])

    # Jumps. They take effect at the next step boundary, and the first of a step wins.

    def jump_to(self, addr: Iterable[int]) -> None:
        self._engine.focus().mark(Jump.to(self.get_graph(), as_address(addr)))

    def jump_near(self, addr: int) -> None:
        """Jump to an index in the current container."""
        self.jump_to(self._here().near_to(addr))

    def jump_offset(self, offset: int) -> None:
        """Jump by ``offset`` places in the current container."""
        self.jump_to(self._here().offset(offset))

    def jump_to_top(self, addr: int) -> None:
        """Jump to an index in the outermost container."""
        self.jump_to([addr])

    def jump_offset_top(self, offset: int) -> None:
        """Jump by ``offset`` places in the outermost container."""
        self.jump_to([self._here()[0] + offset])

    def jump_far_ptr(self, offset: Iterable[int]) -> None:
        """The same as ``jump_to``."""
        self.jump_to(offset)

    def jump_offset_far(self, offset: Iterable[int]) -> None:
        """Jump by a vector; see ``PointerVector.offset_far``."""
        self.jump_to(self._here().offset_far(as_address(offset)))

    # Calls

    async def call_sub(
        self, addr: Iterable[int], /, *args: Any, interrupt: bool = False, **kwargs: Any
    ) -> Any:
        """Run the node or container at ``addr`` with these operands, and give the last value.

        From outside the workflow pass ``interrupt=True``, which waits for a step boundary.
        """
        engine, address = self._engine, as_address(addr)
        operands = Values(args, kwargs) if args or kwargs else NO_VALUES
        caller = engine.calling_driver()
        if caller is not None and not interrupt:
            return await _calls.call(engine, address, operands, caller)
        if caller is not None:
            raise RuntimeError(
                "interrupt=True waits for the current step to end, so inside a step it would wait "
                "for ever; leave it out"
            )
        self.find_addr(address)
        with notices_to(self._life.request):
            async with AsyncExitStack() as stack:
                if interrupt:
                    await stack.enter_async_context(engine.control.step_lock())
                if self._life.run is None:
                    await stack.enter_async_context(self._life.idle_call())
                return await _calls.call(engine, address, operands, None)

    async def call_near(self, addr: int, /, *args: Any, **kwargs: Any) -> Any:
        """``call_sub`` to an index in the current container."""
        return await self.call_sub(self._here().near_to(addr), *args, **kwargs)

    async def call_offset(self, offset: int, /, *args: Any, **kwargs: Any) -> Any:
        """``call_sub`` to the place ``offset`` further on in the current container."""
        return await self.call_sub(self._here().offset(offset), *args, **kwargs)

    async def call_offset_far(self, offset: Iterable[int], /, *args: Any, **kwargs: Any) -> Any:
        """``call_sub`` to the current address plus a vector."""
        return await self.call_sub(self._here().offset_far(as_address(offset)), *args, **kwargs)

    # The private names that AmritaSense documents

    _pointer = pointer
    _ret_addr_stack = return_stack
    _graph = property(get_graph)
    _call = call_node
    _advance_pointer = advance_pointer

    @property
    def _jump_marked(self) -> bool:
        return self._engine.focus().jump is not None

    @property
    def _interpret_lock(self) -> StepLock:
        return self._engine.control.step_lock()
