"""CALL and the return stack, and the blocks that hold subroutines."""

from __future__ import annotations

from typing import Any

import attrs

from .._util import written
from ..exceptions import NullPointerException
from ..machine._exits import Exit, Jump, Return
from ..machine._machine import CallFrame, Machine
from ..node._builder import Builder
from ..node._graph import Address, NodeComposeRendered, Region, address_of, callee_at, table_of
from ..node.core import NOP, BaseNode, Composable, Op, check_composable
from ..node.self_compile import BuiltIn
from ..types import PointerVector
from ._jumps import AliasNode, Linked, Skip, Target, as_target


def _overflow(machine: Machine, op: Op) -> Exit:
    return machine.fail(
        OverflowError(
            f"{op.tag} overflows the return stack of {machine.stack.ovf} addresses; end the "
            "recursion, pop what was pushed, or pass a larger addr_stack"
        )
    )


@attrs.define(eq=False)
class _Callee(Region):
    def enter(self, machine: Machine, level: int | None = None, **state: Any) -> None:
        CallFrame(machine, self, PointerVector() if level is None else machine.stack.stack[level])


class _Call(Linked):
    __slots__ = ("_callee", "_address")
    drawn = True

    def _link(self, graph: NodeComposeRendered, slot: int, *addresses: Address) -> None:
        self._address = address_of(graph, slot)
        self._callee = callee = _Callee()
        callee.head = slot
        callee.start, callee.end = callee_at(graph, addresses[0])
        table_of(graph).regions[slot] = [callee]

    def execute(self, machine: Machine) -> Exit | None:
        stack, callee = machine.stack, self._callee
        if len(stack.stack) >= stack.ovf:
            return _overflow(machine, self)
        entry = PointerVector(self._address)
        stack.stack.append(entry)  # Atomic as it is. The lock would add a fifth to a call.
        CallFrame(machine, callee, entry)
        machine.ip = callee.start
        machine.value = None
        return None

    def called(self) -> tuple[int, int]:
        return self._callee.start, self._callee.end


def CALL(alias: Target) -> BaseNode:
    """Run the node or container with this alias or address, then go on after the CALL."""
    return _Call("CALL", as_target(alias))


class _Push(Linked):
    __slots__ = ("_address", "_jump")
    drawn = True

    def _link(self, graph: NodeComposeRendered, slot: int, *addresses: Address) -> None:
        self._address, *then = addresses
        self._jump = Jump.to(graph, then[0]) if then else None

    def execute(self, machine: Machine) -> Exit | None:
        if len(machine.stack) >= machine.stack.ovf:
            return _overflow(machine, self)
        machine.stack.push(PointerVector(self._address))
        if self._jump is None:
            machine.ip += 1
        return self._jump

    def edges(self, slot: int) -> list[tuple[int, str]]:
        return [(slot + 1 if self._jump is None else self._jump.start, "")]


def PUSH_STACK(target: Target) -> BaseNode:
    """Push an address on the return stack, for RET_FAR or RET."""
    return _Push("PUSH_STACK", as_target(target))


def PUSH_AND_GOTO(from_adr: Target, to_adr: Target) -> BaseNode:
    """Push ``from_adr`` on the return stack and go on at ``to_adr``."""
    return _Push("PUSH_AND_GOTO", as_target(from_adr), as_target(to_adr))


class _Return(Op):
    __slots__ = ("_after",)
    drawn = True

    def __init__(self, tag: str, after: bool) -> None:
        self.tag = tag
        self._after = after

    def __repr__(self) -> str:
        return f"{self.tag}()"

    def execute(self, machine: Machine) -> Exit:
        if not machine.stack:
            problem = f"{self.tag} found the return stack empty; push an address before it"
            return machine.fail(IndexError(problem))
        top = machine.stack.stack[-1]
        entries = (frame.entry for frame in (*machine.frames(), machine.root))
        if self._after and top is next(filter(None, entries), None):
            return Return()
        try:
            jump = Jump.to(machine.graph, tuple(top), self._after)
        except (NullPointerException, TypeError) as error:
            return machine.fail(error)
        machine.stack.pop()
        return jump

    def edges(self, slot: int) -> list[tuple[int, str]]:
        return []


def RET_FAR() -> BaseNode:
    """Pop an address and go on **at** it."""
    return _Return("RET_FAR", after=False)


def RET() -> BaseNode:
    """Pop an address and go on **after** it. In a subroutine, this returns from the call."""
    return _Return("RET", after=True)


@attrs.frozen(eq=False, repr=False)
class _Archive(BuiltIn):
    name: str
    items: tuple[Composable, ...]

    def __repr__(self) -> str:
        return written(self.name, *self.items)

    def _lay_out(self, builder: Builder) -> None:
        skip = builder.scaffold(Skip("ARCHIVED_NODES"))
        for item in self.items:
            builder.place(item)
        skip.target = builder.here
        builder.scaffold(NOP)


def ARCHIVED_NODES(*nodes: Composable) -> BuiltIn:
    """Items that the normal flow skips. Give them aliases, and call or jump to them."""
    items = tuple(check_composable("each item of ARCHIVED_NODES", item) for item in nodes)
    return _Archive("ARCHIVED_NODES", items)


def ARCHIVED_SEGMENT(seg: Composable) -> BuiltIn:
    """``ARCHIVED_NODES`` for one composition."""
    return _Archive("ARCHIVED_SEGMENT", (check_composable("the body of ARCHIVED_SEGMENT", seg),))


@attrs.frozen(eq=False, repr=False)
class _Function(BuiltIn):
    entry: AliasNode
    body: Composable

    def __repr__(self) -> str:
        return written("FN", self.entry.alias, self.body)

    def _lay_out(self, builder: Builder) -> None:
        skip = builder.scaffold(Skip("FN"))
        start = builder.here
        builder.place(self.entry)
        builder.place(self.body)
        builder.table.callees[start] = (start, builder.here)
        builder.place(RET())  # Only for those who jump here. A call ends before it.
        skip.target = builder.here


def FN(entrypoint: str, block: Composable) -> BuiltIn:
    """A named subroutine that the normal flow skips. Run it with ``CALL(entrypoint)``."""
    return _Function(AliasNode(NOP, entrypoint), check_composable("the body of FN", block))


INVOKE = CALL
PUSH_RET = PUSH_STACK
