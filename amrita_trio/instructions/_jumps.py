"""Names and one-way moves: ALIAS, GOTO, and the instructions that end a run."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any, TypeAlias

from .._util import also_named, written
from ..exceptions import (
    AliasNotFoundError,
    GraphBuildError,
    NullPointerException,
)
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
from ..node.core import BaseNode, Composable, Node, Op, check_composable, shape_of, unaliased

Target: TypeAlias = str | Iterable[int]


class Skip(Op):
    """A jump within one instruction, where no frame can be in the way."""

    __slots__ = ("target",)

    def __init__(self, tag: str, target: int = -1) -> None:
        self.tag = tag
        self.target = target

    def execute(self, machine: Machine) -> None:
        machine.ip = self.target

    def edges(self, slot: int) -> list[tuple[int, str]]:
        return [(self.target, "")]


class _Label(Op):
    """Stands before an aliased item that is not a node, and lends its tag to the next step."""

    __slots__ = ()

    def execute(self, machine: Machine) -> None:
        machine.tags += (self.tag,)
        machine.eventful = True
        machine.ip += 1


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
        self.alias = str.__str__(alias)
        self.tag = f"Alias::{self.alias}"

    def __getattr__(self, name: str) -> Any:
        if name not in (
            "func",
            "wrap_to_async",
            "address_able",
            "is_coro",
            "fun_sign",
            "fun_frame",
        ):
            raise AttributeError(f"an ALIAS has no attribute {name!r}; look in its .node")
        return getattr(self.node, name)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not callable(self.node):
            raise TypeError(f"{self!r} names no function; put it in a workflow and run that")
        return self.node(*args, **kwargs)

    def __repr__(self) -> str:
        return written("ALIAS", self.node, self.alias)

    def _place(self, builder: Builder) -> None:
        table, start = builder.table, builder.here
        if self.alias in table.aliases:
            raise GraphBuildError(
                f"alias {self.alias!r} is used at {list(table.aliases[self.alias])} and again at "
                f"{list(builder.address)}; rename one"
            )
        table.aliases[self.alias] = builder.address
        if not isinstance(self.node, Node):
            builder.hidden(_Label(self.tag))
        builder.place(self.node)
        if isinstance(self.node, Node):  # One with a frame has a slot in front that enters it.
            table.alias_tags[start + isinstance(table.slots[start], Op)] = (self.tag,)
        builder.restate(start, self)

    def _shape(self) -> str:
        return shape_of(self.node) if isinstance(self.node, BaseNode) else "alias"

    def _unaliased(self) -> object:
        return unaliased(self.node) if isinstance(self.node, BaseNode) else self.node


def ALIAS(node: Composable, alias: str) -> AliasNode:
    """Name a node, instruction or composition, so that jumps and calls can find it."""
    return AliasNode(node, alias)


class Linked(Op):
    """An operation with targets. Each place in a graph gets a copy that knows its own."""

    __slots__ = ("_targets",)

    def __init__(self, name: str, *targets: Target | None) -> None:
        self._targets = [
            target
            if target is None
            else str.__str__(target)
            if isinstance(target, str)
            else list(as_address(target))
            for target in targets
        ]
        self.tag = f"{name}({', '.join(map(repr, self._targets))})"

    def _place(self, builder: Builder) -> None:
        op, slot = copy.copy(self), builder.here
        builder.leaves([op])
        builder.link_later(lambda graph: op._resolve(graph, slot))

    def linked_in(self, graph: NodeComposeRendered, slot: int) -> Linked:
        """A copy for the same slot in a new version of the graph."""
        op = copy.copy(self)
        op._resolve(graph, slot)
        return op

    def _resolve(self, graph: NodeComposeRendered, slot: int) -> None:
        here = address_of(graph, slot)
        self._link(graph, slot, *(self._find(graph, target, here) for target in self._targets))

    def _find(self, graph: NodeComposeRendered, target: Target | None, here: Address) -> Address:
        try:
            if isinstance(target, str):
                return address_of_alias(graph, target)
            address = here if target is None else tuple(target)
            locate(graph, address)
            return address
        except NullPointerException as error:
            kind = AliasNotFoundError if isinstance(target, str) else NullPointerException
            raise kind(f"{self.tag} at {list(here)}: {error}") from None

    def _link(self, graph: NodeComposeRendered, slot: int, *addresses: Address) -> None:
        raise NotImplementedError


class Goto(Linked):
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
    return Goto("GOTO", as_target(target))


def as_target(target: Target) -> Target:
    return target if isinstance(target, str) else as_address(target)


class _Interrupt(Op):
    __slots__ = ()
    drawn = True

    def execute(self, machine: Machine) -> Abort:
        machine.touch()
        return Abort(Why.INTERRUPT)

    def edges(self, slot: int) -> list[tuple[int, str]]:
        return []


class _Suspend(Op):
    __slots__ = ()
    drawn = _halts = True

    def execute(self, machine: Machine) -> Halt:
        if (refusal := machine.refusal_to_suspend()) is not None:
            return machine.fail(refusal)
        machine.touch()
        machine.ip += 1
        return Suspend()


INTERRUPT: BaseNode = _Interrupt("INTERRUPT")
SUSPEND: BaseNode = _Suspend("SUSPEND")
JMP = GOTO
RESET = INTERRUPT
INTERRUPT_KEEP_CTX = SUSPEND
