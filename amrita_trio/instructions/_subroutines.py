"""CALL and the return stack, and the blocks that hold subroutines.

There are two ways to run a subroutine, and both put an address on the return stack:

- A CALL pushes a frame around the slots of its callee. It returns when the run reaches the end of
  those slots, or a RET. The frames around the CALL stay open meanwhile.
- PUSH_AND_GOTO is only a jump, and the RET or RET_FAR that pops its address is only another.

A RET tells the two apart by whether the top of the stack is the very entry of the innermost call.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from types import EllipsisType
from typing import Any, ClassVar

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
    container_at,
    table_of,
)
from ..node.core import NOP, BaseNode, Composable, NodeCompose, Op, check_composable
from ..node.self_compile import BuiltIn
from ..types import PointerVector
from ._jumps import AliasNode, GotoOp, Linked, Skip, Target, as_optional_target, as_target


def _fail_for_full_stack(machine: Machine, op: Op) -> Exit:
    problem = (
        f"{op.tag} overflows the return stack of {machine.registers.stack.ovf} addresses; "
        "end the recursion, pop what was pushed, or pass a larger addr_stack"
    )
    return machine.fail(OverflowError(problem))


def fail_for_empty_stack(machine: Machine, op: Op) -> Exit:
    problem = f"{op.tag} found the return stack empty; push an address before it"
    return machine.fail(IndexError(problem))


# CALL


@attrs.define(eq=False)
class _CalleeRegion(Region):
    """The slots that one CALL runs. Its ``head`` is the slot of that CALL."""

    kind = "call"

    def enter(self, machine: Machine, level: int | None = None, **state: Any) -> None:
        # Only a restored frame comes this way. ``level`` is where its entry is on the return stack,
        # or None if the callee has popped that.
        entry = PointerVector() if level is None else machine.registers.stack.stack[level]
        CallFrame(machine, self, entry)


class _CallOp(Linked):
    """A CALL or an INVOKE."""

    __slots__ = ("_callee", "_own_address")
    drawn = True

    def _link(self, graph: NodeComposeRendered, slot: int, *addresses: Address) -> None:
        callee = _CalleeRegion()
        callee.head = slot
        callee.start, callee.end = callee_at(graph, addresses[0])
        table_of(graph).regions[slot] = [callee]
        self._callee = callee
        self._own_address = address_of(graph, slot)

    def execute(self, machine: Machine) -> Exit | None:
        stack = machine.registers.stack
        if len(stack.stack) >= stack.ovf:
            return _fail_for_full_stack(machine, self)
        entry = PointerVector(self._own_address)
        # ``Stack.push`` takes a lock, which would make a call a fifth slower. An append to a list
        # is atomic without it.
        stack.stack.append(entry)
        callee = self._callee
        CallFrame(machine, callee, entry)
        machine.ip = callee.start
        machine.value = None
        return None

    def called(self) -> tuple[int, int]:
        return self._callee.start, self._callee.end


class _CheckedCallOp(_CallOp):
    """A CALL that warns if it seems to have been written for AmritaSense 1.x.

    There a CALL is a jump, and the run goes on through the items after the target until a RET. Here
    it runs the target alone.
    """

    __slots__ = ()

    def _place(self, builder: Builder) -> None:
        super()._place(builder)
        builder.on_success(partial(self._warn_if_it_skips_items, builder.address))

    def _warn_if_it_skips_items(self, here: Address, graph: NodeComposeRendered) -> None:
        target = self._resolve(graph, self._targets[0], here)
        checked = table_of(graph).checked_call_targets
        if target not in checked and _has_items_before_a_ret(graph, target):
            warnings.warn(
                f"{self.tag} at {list(here)} runs its target alone, and not the items between that "
                "and the RET after it, as AmritaSense 1.x would; put them in an FN, write "
                "CALL(..., from_adr=None) to run on, or INVOKE if the target alone is meant",
                stacklevel=caller_level(),
            )
        checked.add(target)


def _has_items_before_a_ret(graph: NodeComposeRendered, target: Address) -> bool:
    """Whether a jump to ``target`` would go on through more items than a call, and reach a RET."""
    start, end = callee_at(graph, target)
    if start == end or isinstance(table_of(graph).slots[end - 1], _ReturnOp):
        return False
    has_passed_an_item = False
    for item in _items_after(graph, target):
        while isinstance(item, AliasNode):
            item = item.node
        if isinstance(item, _ReturnOp):
            return has_passed_an_item and item.tag == "RET"
        if isinstance(item, GotoOp):
            return False
        if item is not NOP:
            has_passed_an_item = True
    return False


def _items_after(graph: NodeComposeRendered, address: Address) -> Iterator[Any]:
    """Yield the items that follow ``address``, in its container and then in those around it.

    The walk leaves only plain compositions. It ends at an instruction, or with an ARCHIVED_NODES.
    """
    while address:
        container = container_at(graph, address[:-1])
        if not isinstance(container.source, NodeCompose | SubprogramStorage):
            return
        for index in range(address[-1] + 1, len(container)):
            yield container[index]
        if isinstance(container.source, SubprogramStorage):
            return
        address = address[:-1]


@also_named(to_adr="alias")
def CALL(alias: Target, *, from_adr: Target | EllipsisType | None = ...) -> BaseNode:
    """Run the node or container with this alias or address, then go on after the CALL.

    With ``from_adr`` it is AmritaSense 1.x's CALL instead, which is ``PUSH_AND_GOTO``.
    """
    if from_adr is not ...:
        return PUSH_AND_GOTO(from_adr, alias)
    return _CheckedCallOp("CALL", as_target(alias))


def INVOKE(alias: Target) -> BaseNode:
    """``CALL``, without its warning."""
    return _CallOp("CALL", as_target(alias))


# The return stack


class _PushOp(Linked):
    """Pushes the address of its first target, and jumps to the second if it has one."""

    __slots__ = ("_address", "_jump")
    drawn = True

    def _link(self, graph: NodeComposeRendered, slot: int, *addresses: Address) -> None:
        self._address = addresses[0]
        self._jump = Jump.to(graph, addresses[1]) if len(addresses) > 1 else None

    def execute(self, machine: Machine) -> Exit | None:
        stack = machine.registers.stack
        if len(stack) >= stack.ovf:
            return _fail_for_full_stack(machine, self)
        stack.push(PointerVector(self._address))
        if self._jump is None:
            machine.ip += 1
        return self._jump

    def edges(self, slot: int) -> list[tuple[int, str]]:
        following = slot + 1 if self._jump is None else self._jump.start
        return [(following, "")]


@also_named(alias_or_idata="target")
def PUSH_STACK(target: Target) -> BaseNode:
    """Push an address on the return stack, for RET_FAR or RET."""
    return _PushOp("PUSH_STACK", as_target(target))


def PUSH_AND_GOTO(from_adr: Target | None, to_adr: Target) -> BaseNode:
    """Push ``from_adr``, or for None its own address, and go on at ``to_adr``."""
    return _PushOp("PUSH_AND_GOTO", as_optional_target(from_adr), as_target(to_adr))


class _ReturnOp(Op):
    """A RET, which goes on ``after`` the popped address, or a RET_FAR, which goes on at it."""

    __slots__ = ("_after",)
    drawn = True

    def __init__(self, tag: str, after: bool) -> None:
        super().__init__(tag)
        self._after = after

    def __repr__(self) -> str:
        return f"{self.tag}()"

    def execute(self, machine: Machine) -> Exit:
        stack = machine.registers.stack
        if not stack:
            return fail_for_empty_stack(machine, self)
        top = stack.stack[-1]
        if self._after and top is _entry_of_innermost_call(machine):
            return Return()  # The call's frame pops the entry.
        # A node may have pushed a bad address. It is popped last, so that a failure leaves it
        # there.
        try:
            jump = Jump.to(machine.graph, tuple(top), self._after)
        except (NullPointerException, TypeError) as error:
            return machine.fail(error)
        stack.pop()
        return jump

    def edges(self, slot: int) -> list[tuple[int, str]]:
        return []


def _entry_of_innermost_call(machine: Machine) -> PointerVector | None:
    """What the innermost CALL, or else the machine's ``call_sub``, has put on the return stack."""
    for frame in (*machine.frames(), machine.root):
        # A restored call whose entry had been popped has an empty one, which does not count.
        if frame.entry:
            return frame.entry
    return None


def RET_FAR() -> BaseNode:
    """Pop an address and go on **at** it."""
    return _ReturnOp("RET_FAR", after=False)


def RET() -> BaseNode:
    """Pop an address and go on **after** it. In a subroutine, this returns from the call."""
    return _ReturnOp("RET", after=True)


# Blocks that the normal flow skips


@attrs.frozen(eq=False, repr=False)
class SubprogramStorage(BuiltIn):
    """What ``ARCHIVED_NODES`` and ``ARCHIVED_SEGMENT`` return."""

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
    body = check_composable("the body of ARCHIVED_SEGMENT", seg)
    return SubprogramStorage("ARCHIVED_SEGMENT", (body,))


@attrs.frozen(eq=False, repr=False)
class Subroutine(BuiltIn):
    """An FN or an INTER_FN. Its four items are a skip past the rest, and the last three fields."""

    ENTRY_INDEX: ClassVar[int] = 1
    RETURN_INDEX: ClassVar[int] = 3

    name: str
    entry: AliasNode  # A NOP that has the subroutine's name as its alias.
    body: Composable
    # The RET or IRET. It is for a run that has come by a jump, since a call ends before it.
    return_op: Composable

    def __repr__(self) -> str:
        return written(self.name, self.entry.alias, self.body)

    def _lay_out(self, builder: Builder) -> None:
        skip = builder.scaffold(Skip(self.name))
        entry_slot = builder.here
        builder.place(self.entry)
        builder.place(self.body)
        # The alias names only the NOP, but a call to it runs the body too.
        builder.table.callees[entry_slot] = (entry_slot, builder.here)
        builder.place(self.return_op)
        skip.target = builder.here


def FN(entrypoint: str, block: Composable) -> BuiltIn:
    """A named subroutine that the normal flow skips. Run it with ``CALL(entrypoint)``."""
    entry = AliasNode(NOP, entrypoint)
    return Subroutine("FN", entry, check_composable("the body of FN", block), RET())


# AmritaSense's other name for it.
PUSH_RET = PUSH_STACK
