"""CALL and the return stack, and the blocks that hold subroutines."""

from __future__ import annotations

import warnings
from functools import partial
from types import EllipsisType
from typing import Any

import attrs

from .._util import also_named, caller_level, written
from ..exceptions import NullPointerException
from ..machine._exits import Exit, Jump, Return
from ..machine._machine import CallFrame, Machine
from ..node._builder import Builder
from ..node._graph import (
    Address,
    NodeComposeRendered,
    Region,
    address_of,
    callee_at,
    locate,
    table_of,
)
from ..node.core import NOP, BaseNode, Composable, NodeCompose, Op, check_composable
from ..node.self_compile import BuiltIn
from ..types import PointerVector
from ._jumps import AliasNode, Goto, Linked, Skip, Target, as_target


def _overflow(machine: Machine, op: Op) -> Exit:
    return machine.fail(
        OverflowError(
            f"{op.tag} overflows the return stack of {machine.registers.stack.ovf} addresses; "
            "end the recursion, pop what was pushed, or pass a larger addr_stack"
        )
    )


@attrs.define(eq=False)
class _Callee(Region):
    kind = "call"

    def enter(self, machine: Machine, level: int | None = None, **state: Any) -> None:
        CallFrame(
            machine,
            self,
            PointerVector() if level is None else machine.registers.stack.stack[level],
        )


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
        stack, callee = machine.registers.stack, self._callee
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


class _CheckedCall(_Call):
    """In AmritaSense 1.x a CALL is a jump, and runs on through the next items to a RET."""

    __slots__ = ()

    def _place(self, builder: Builder) -> None:
        super()._place(builder)
        builder.on_success(partial(self._warn_if_cut_off, builder.address))

    def _warn_if_cut_off(self, here: Address, graph: NodeComposeRendered) -> None:
        target, seen = self._find(graph, self._targets[0], here), table_of(graph).call_targets
        if target not in seen and _runs_on_to_a_ret(graph, target):
            warnings.warn(
                f"{self.tag} at {list(here)} runs its target alone, and not the items between that "
                "and the RET after it, as AmritaSense 1.x would; put them in an FN, write "
                "CALL(..., from_adr=None) to run on, or INVOKE if the target alone is meant",
                stacklevel=caller_level(),
            )
        seen.add(target)


def _runs_on_to_a_ret(graph: NodeComposeRendered, target: Address) -> bool:
    table, between = table_of(graph), False
    start, end = callee_at(graph, target)
    if not table.slots[start:end] or isinstance(table.slots[end - 1], _Return):
        return False
    while target:
        target, index = target[:-1], target[-1]
        container = locate(graph, target)[0] if target else graph
        if not isinstance(container.source, NodeCompose | SubprogramStorage):
            return False
        for later in map(container.__getitem__, range(index + 1, len(container))):
            while isinstance(later, AliasNode):
                later = later.node
            if isinstance(later, _Return):
                return between and later.tag == "RET"
            if isinstance(later, Goto):
                return False
            between |= later is not NOP
        if isinstance(container.source, SubprogramStorage):
            return False
    return False


@also_named(to_adr="alias")
def CALL(alias: Target, *, from_adr: Target | EllipsisType | None = ...) -> BaseNode:
    """Run the node or container with this alias or address, then go on after the CALL.

    With ``from_adr`` it is AmritaSense 1.x's CALL instead, which is ``PUSH_AND_GOTO``.
    """
    if from_adr is not ...:
        return PUSH_AND_GOTO(from_adr, alias)
    return _CheckedCall("CALL", as_target(alias))


def INVOKE(alias: Target) -> BaseNode:
    """``CALL``, without its warning."""
    return _Call("CALL", as_target(alias))


class _Push(Linked):
    __slots__ = ("_address", "_jump")
    drawn = True

    def _link(self, graph: NodeComposeRendered, slot: int, *addresses: Address) -> None:
        self._address, *then = addresses
        self._jump = Jump.to(graph, then[0]) if then else None

    def execute(self, machine: Machine) -> Exit | None:
        if len(machine.registers.stack) >= machine.registers.stack.ovf:
            return _overflow(machine, self)
        machine.registers.stack.push(PointerVector(self._address))
        if self._jump is None:
            machine.ip += 1
        return self._jump

    def edges(self, slot: int) -> list[tuple[int, str]]:
        return [(slot + 1 if self._jump is None else self._jump.start, "")]


@also_named(alias_or_idata="target")
def PUSH_STACK(target: Target) -> BaseNode:
    """Push an address on the return stack, for RET_FAR or RET."""
    return _Push("PUSH_STACK", as_target(target))


def PUSH_AND_GOTO(from_adr: Target | None, to_adr: Target) -> BaseNode:
    """Push ``from_adr``, or for None its own address, and go on at ``to_adr``."""
    back = None if from_adr is None else as_target(from_adr)
    return _Push("PUSH_AND_GOTO", back, as_target(to_adr))


class _Return(Op):
    __slots__ = ("_after",)
    drawn = True

    def __init__(self, tag: str, after: bool) -> None:
        self.tag = tag
        self._after = after

    def __repr__(self) -> str:
        return f"{self.tag}()"

    def execute(self, machine: Machine) -> Exit:
        if not machine.registers.stack:
            problem = f"{self.tag} found the return stack empty; push an address before it"
            return machine.fail(IndexError(problem))
        top = machine.registers.stack.stack[-1]
        entries = (frame.entry for frame in (*machine.frames(), machine.root))
        if self._after and top is next(filter(None, entries), None):
            return Return()
        try:
            jump = Jump.to(machine.graph, tuple(top), self._after)
        except (NullPointerException, TypeError) as error:
            return machine.fail(error)
        machine.registers.stack.pop()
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
class SubprogramStorage(BuiltIn):
    """What ``ARCHIVED_NODES`` returns."""

    _name: str
    _items: tuple[Composable, ...]

    def __repr__(self) -> str:
        return written(self._name, *self._items)

    def _lay_out(self, builder: Builder) -> None:
        skip = builder.scaffold(Skip("ARCHIVED_NODES"))
        for item in self._items:
            builder.place(item)
        skip.target = builder.here
        builder.scaffold(NOP)


def ARCHIVED_NODES(*nodes: Composable) -> BuiltIn:
    """Items that the normal flow skips. Give them aliases, and call or jump to them."""
    items = tuple(check_composable("each item of ARCHIVED_NODES", item) for item in nodes)
    return SubprogramStorage("ARCHIVED_NODES", items)


def ARCHIVED_SEGMENT(seg: Composable) -> BuiltIn:
    """``ARCHIVED_NODES`` for one composition."""
    return SubprogramStorage(
        "ARCHIVED_SEGMENT", (check_composable("the body of ARCHIVED_SEGMENT", seg),)
    )


@attrs.frozen(eq=False, repr=False)
class Function(BuiltIn):
    name: str
    entry: AliasNode
    body: Composable
    last: Composable  # Only for those who jump here. A call ends before it.

    def __repr__(self) -> str:
        return written(self.name, self.entry.alias, self.body)

    def _lay_out(self, builder: Builder) -> None:
        skip = builder.scaffold(Skip(self.name))
        start = builder.here
        builder.place(self.entry)
        builder.place(self.body)
        builder.table.callees[start] = (start, builder.here)
        builder.place(self.last)
        skip.target = builder.here


def FN(entrypoint: str, block: Composable) -> BuiltIn:
    """A named subroutine that the normal flow skips. Run it with ``CALL(entrypoint)``."""
    return Function(
        "FN", AliasNode(NOP, entrypoint), check_composable("the body of FN", block), RET()
    )


PUSH_RET = PUSH_STACK
