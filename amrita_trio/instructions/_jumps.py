"""Names and one-way moves: ALIAS, GOTO, and the instructions that end a run."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import TypeAlias

from .._util import written
from ..exceptions import (
    AliasNotFoundError,
    GraphBuildError,
    NullPointerException,
)
from ..machine._exits import Abort, Halt, Jump, Suspend, Why
from ..machine._machine import Machine
from ..node._builder import Builder
from ..node._graph import Address, NodeComposeRendered, address_of_alias, as_address, locate
from ..node.core import BaseNode, Composable, Node, Op, check_composable, shape_of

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
        if isinstance(node, Node) and not node.address_able:
            raise GraphBuildError(
                f"node {node.name!r} has address_able=False, so it takes no ALIAS"
            )
        self.node = check_composable("the first argument of ALIAS", node)
        self.alias = str.__str__(alias)
        self.tag = f"Alias::{self.alias}"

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
        if isinstance(self.node, Node):
            table.alias_tags[start] = (self.tag,)
        else:
            builder.hidden(_Label(self.tag))
        builder.place(self.node)
        builder.restate(start, self)

    def _shape(self) -> str:
        return shape_of(self.node) if isinstance(self.node, BaseNode) else "alias"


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
        op = copy.copy(self)
        here, slot = builder.address, builder.here
        builder.leaves([op])
        builder.link_later(
            lambda graph: op._link(graph, slot, *(op._find(graph, t, here) for t in op._targets))
        )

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


class _Goto(Linked):
    __slots__ = ("_jump",)

    def _link(self, graph: NodeComposeRendered, slot: int, *addresses: Address) -> None:
        self._jump = Jump.to(graph, addresses[0])

    def execute(self, machine: Machine) -> Jump:
        return self._jump

    def edges(self, slot: int) -> list[tuple[int, str]]:
        return [(self._jump.start, "")]


def GOTO(target: Target) -> BaseNode:
    """Go on at an alias or address."""
    return _Goto("GOTO", as_target(target))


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
    drawn = True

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
