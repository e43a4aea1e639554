"""Names and one-way moves: ALIAS, GOTO, and the instructions that end a run."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any, TypeAlias

from .._util import also_named, written
from ..exceptions import AliasNotFoundError, GraphBuildError, NullPointerException
from ..machine._exits import Abort, Halt, Jump, Suspend, Why
from ..machine._machine import Machine
from ..node._builder import Builder
from ..node._graph import (
    Address,
    NodeComposeRendered,
    address_of,
    address_of_alias,
    as_address,
    locate,
)
from ..node.core import (
    NODE_ATTRIBUTES,
    BaseNode,
    Composable,
    Node,
    Op,
    check_composable,
    shape_of,
    unaliased,
)

# An alias or an address.
Target: TypeAlias = str | Iterable[int]

# The target of a forward move, until the instruction has been laid out that far.
UNKNOWN_SLOT = -1


class Skip(Op):
    """A move to another slot of the same instruction.

    No frame can be in the way of such a move, so unlike a ``Jump`` it needs no unwinding.
    """

    __slots__ = ("target",)

    def __init__(self, tag: str, target: int = UNKNOWN_SLOT) -> None:
        self.tag = tag
        self.target = target

    def execute(self, machine: Machine) -> None:
        machine.ip = self.target

    def edges(self, slot: int) -> list[tuple[int, str]]:
        return [(self.target, "")]


# ALIAS


class AliasNode(BaseNode):
    """What ``ALIAS`` returns: ``node`` under the name ``alias``."""

    __slots__ = ("node", "alias", "tag")

    def __init__(self, node: Composable, alias: str) -> None:
        if not isinstance(alias, str):
            raise TypeError(f"an alias must be a string, not {alias!r}; write ALIAS(node, name)")
        if not getattr(node, "address_able", True):
            name = getattr(node, "name", type(node).__name__)
            raise GraphBuildError(f"node {name!r} has address_able=False, so it takes no ALIAS")
        self.node = check_composable("the first argument of ALIAS", node)
        self.alias = str.__str__(alias)  # This gives a plain ``str`` for a member of an enum too.
        self.tag = f"Alias::{self.alias}"

    def __getattr__(self, name: str) -> Any:
        if name not in (*NODE_ATTRIBUTES, "fun_frame"):
            raise AttributeError(f"an ALIAS has no attribute {name!r}; look in its .node")
        return getattr(self.node, name)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not callable(self.node):
            raise TypeError(f"{self!r} names no function; put it in a workflow and run that")
        return self.node(*args, **kwargs)

    def __repr__(self) -> str:
        return written("ALIAS", self.node, self.alias)

    def _place(self, builder: Builder) -> None:
        table = builder.table
        if self.alias in table.aliases:
            raise GraphBuildError(
                f"alias {self.alias!r} is used at {list(table.aliases[self.alias])} and again at "
                f"{list(builder.address)}; rename one"
            )
        table.aliases[self.alias] = builder.address

        # A run can pause on the tag of an alias. For a node, the table has that tag by the node's
        # slot, which costs a run nothing. Anything else gets an operation in front of it.
        start = builder.here
        if isinstance(self.node, Node):
            builder.place(self.node)
            # A step that has a frame begins with an operation, which enters that frame.
            node_slot = start + 1 if isinstance(table.slots[start], Op) else start
            table.alias_tags[node_slot] = (self.tag,)
        else:
            builder.hidden(_PassAlias(self.tag))
            builder.place(self.node)
        builder.wrap_last_item(start, self)

    def _shape(self) -> str:
        return shape_of(self.node) if isinstance(self.node, BaseNode) else "alias"

    def _unaliased(self) -> object:
        return unaliased(self.node) if isinstance(self.node, BaseNode) else self.node


class _PassAlias(Op):
    """Stands before an aliased item that is not a node, and lends its tag to the next step."""

    __slots__ = ()

    def execute(self, machine: Machine) -> None:
        machine.tags += (self.tag,)
        machine.eventful = True
        machine.ip += 1


def ALIAS(node: Composable, alias: str) -> AliasNode:
    """Name a node, instruction or composition, so that jumps and calls can find it."""
    return AliasNode(node, alias)


# Operations that have targets


def as_target(target: Target) -> Target:
    """Check a user's target. Unlike in ``Linked``, None is not one."""
    return target if isinstance(target, str) else as_address(target)


def as_optional_target(target: Target | None) -> Target | None:
    return None if target is None else as_target(target)


class Linked(Op):
    """An operation with targets, which are looked up when its graph is rendered.

    The object that the user holds is never linked, because it may stand in several places. Each
    place gets a copy, on which ``_link`` is called. A target of None is the operation's own
    address.
    """

    __slots__ = ("_targets",)

    def __init__(self, name: str, *targets: Target | None) -> None:
        self._targets = [_in_plain_form(target) for target in targets]
        self.tag = f"{name}({', '.join(map(repr, self._targets))})"

    def _link(self, graph: NodeComposeRendered, slot: int, *addresses: Address) -> None:
        """Work out what ``execute`` needs. ``addresses`` has the address of each target."""
        raise NotImplementedError

    def _place(self, builder: Builder) -> None:
        op = copy.copy(self)
        slot = builder.here
        builder.leaves([op])
        builder.link_later(lambda graph: op._resolve_targets(graph, slot))

    def linked_in(self, graph: NodeComposeRendered, slot: int) -> Linked:
        """A copy for the same slot in a new version of the graph. ``Builder.revise`` calls this."""
        op = copy.copy(self)
        op._resolve_targets(graph, slot)
        return op

    def _resolve_targets(self, graph: NodeComposeRendered, slot: int) -> None:
        own_address = address_of(graph, slot)
        addresses = [self._resolve(graph, target, own_address) for target in self._targets]
        self._link(graph, slot, *addresses)

    def _resolve(
        self, graph: NodeComposeRendered, target: Target | None, own_address: Address
    ) -> Address:
        """The address of one target. If there is none, the error says where this operation is."""
        try:
            if isinstance(target, str):
                return address_of_alias(graph, target)
            address = own_address if target is None else tuple(target)
            locate(graph, address)  # This raises the error if nothing is there.
            return address
        except NullPointerException as error:
            error_class = AliasNotFoundError if isinstance(target, str) else NullPointerException
            raise error_class(f"{self.tag} at {list(own_address)}: {error}") from None


def _in_plain_form(target: Target | None) -> str | list[int] | None:
    """A target as a plain ``str`` or a list. Its ``repr`` goes into a tag, which shapes store."""
    if target is None:
        return None
    if isinstance(target, str):
        return str.__str__(target)
    return list(as_address(target))


class GotoOp(Linked):
    """A GOTO."""

    __slots__ = ("_jump",)

    def _link(self, graph: NodeComposeRendered, slot: int, *addresses: Address) -> None:
        self._jump = Jump.to(graph, addresses[0])

    def execute(self, machine: Machine) -> Jump:
        return self._jump

    def edges(self, slot: int) -> list[tuple[int, str]]:
        return [(self._jump.start, "")]

    def goto_target(self) -> int:
        return self._jump.start


@also_named(aliasOrIdata="target")
def GOTO(target: Target) -> BaseNode:
    """Go on at an alias or address."""
    return GotoOp("GOTO", as_target(target))


# Ending a run. Neither operation is a step, but a Try in which the run has come to one has been
# entered, and owes its FINALLY. ``Machine.touch`` records that.


class _InterruptOp(Op):
    """Ends the run by way of its FINALLYs. The next run starts from the top."""

    __slots__ = ()
    drawn = True

    def execute(self, machine: Machine) -> Abort:
        machine.touch()
        return Abort(Why.INTERRUPT)

    def edges(self, slot: int) -> list[tuple[int, str]]:
        return []


class _SuspendOp(Op):
    """Ends the run with every frame in place. The next run goes on after this slot."""

    __slots__ = ()
    drawn = True
    _halts = True

    def execute(self, machine: Machine) -> Halt:
        refusal = machine.refusal_to_suspend()
        if refusal is not None:
            return machine.fail(refusal)
        machine.touch()
        machine.ip += 1
        return Suspend()


INTERRUPT: BaseNode = _InterruptOp("INTERRUPT")
SUSPEND: BaseNode = _SuspendOp("SUSPEND")

# AmritaSense's other names for these.
JMP = GOTO
RESET = INTERRUPT
INTERRUPT_KEEP_CTX = SUSPEND
