"""WHILE and DO, and the ways out of them.

A loop has no frame, because it has no state. It is only slots that lead back to earlier ones. The
test of the condition, which is in parentheses here, is a hidden slot:

    WHILE, condition, (test), body, REPEAT, NOP
    DO, body, WHILE, condition, (test), NOP
"""

from __future__ import annotations

import attrs

from .._util import also_named, written
from ..exceptions import GraphBuildError
from ..machine._exits import Jump
from ..machine._machine import Machine
from ..node._builder import Builder
from ..node._graph import Loop, NodeComposeRendered, address_of
from ..node.core import NOP, BaseNode, Composable, Op, check_composable
from ..node.self_compile import BuiltIn
from ._branches import ConditionTest
from ._jumps import Skip
from ._waiting import check_condition


@attrs.frozen(eq=False, repr=False)
class WhileClause(BuiltIn):
    """What ``WHILE`` returns. It cannot be rendered until ``ACTION`` has given it a body."""

    _condition: Composable
    _body: Composable | None = None

    def __repr__(self) -> str:
        text = written("WHILE", self._condition)
        if self._body is not None:
            text += "." + written("ACTION", self._body)
        return text

    @also_named(action="body")
    def ACTION(self, body: Composable) -> WhileClause:
        if self._body is not None:
            raise GraphBuildError("this WHILE already has an ACTION; join the two with >>")
        return WhileClause(self._condition, check_composable("the body of WHILE", body))

    def _lay_out(self, builder: Builder) -> None:
        if self._body is None:
            raise GraphBuildError(
                f"the WHILE at {list(builder.address[:-1])} has no body; "
                "write WHILE(condition).ACTION(body)"
            )
        builder.scaffold(Op("WHILE"))
        condition_slot = builder.here
        builder.place(self._condition)
        test = builder.hidden(ConditionTest(if_true=builder.here + 1))
        loop = builder.body(Loop(), self._body)
        loop.again = builder.here
        builder.scaffold(Skip("REPEAT", condition_slot))
        test.if_false = builder.here
        loop.exit = builder.here
        builder.scaffold(NOP)


@attrs.frozen(eq=False, repr=False)
class DoWhileClause(BuiltIn):
    """What ``DO`` returns. It cannot be rendered until ``WHILE`` has given it a condition."""

    _body: Composable
    _condition: Composable | None = None

    def __repr__(self) -> str:
        text = written("DO", self._body)
        if self._condition is not None:
            text += "." + written("WHILE", self._condition)
        return text

    def WHILE(self, condition: Composable) -> DoWhileClause:
        if self._condition is not None:
            raise GraphBuildError("this DO already has a WHILE; keep one")
        return DoWhileClause(self._body, check_condition("the condition of DO", condition))

    def _lay_out(self, builder: Builder) -> None:
        if self._condition is None:
            raise GraphBuildError(
                f"the DO at {list(builder.address[:-1])} has no condition; "
                "write DO(body).WHILE(condition)"
            )
        builder.scaffold(Op("DO"))
        loop = builder.body(Loop(), self._body)
        loop.again = builder.here
        builder.scaffold(Op("WHILE"))
        builder.place(self._condition)
        test = builder.hidden(ConditionTest(if_true=loop.start))
        test.if_false = builder.here
        loop.exit = builder.here
        builder.scaffold(NOP)


def WHILE(condition: Composable) -> WhileClause:
    """``WHILE(condition).ACTION(body)``: test, then run the body, until the test fails."""
    return WhileClause(check_condition("the condition of WHILE", condition))


@also_named(body="do")
def DO(do: Composable) -> DoWhileClause:
    """``DO(body).WHILE(condition)``: run the body, then test, until the test fails."""
    return DoWhileClause(check_composable("the body of DO", do))


class _LoopJump(Op):
    """A BREAK_LOOP or a CONTINUE, as its tag says. Each place in a graph gets one of its own.

    It gives a ``Jump``, and does not just skip, because a FINALLY may lie between it and its loop.
    """

    __slots__ = ("_jump",)
    _jump: Jump

    def __repr__(self) -> str:
        return f"{self.tag}()"

    def _place(self, builder: Builder) -> None:
        loop = builder.region
        while loop is not None and not isinstance(loop, Loop):
            loop = loop.outer
        if loop is None:
            raise GraphBuildError(
                f"{self.tag} at {list(builder.address)} is not in the body of a loop; "
                "from a subroutine or a child, raise BreakLoop"
            )
        op = _LoopJump(self.tag)

        def link(graph: NodeComposeRendered) -> None:
            # The loop's slots are known only now, for its body was still being laid out.
            slot = loop.again if op.tag == "CONTINUE" else loop.exit
            op._jump = Jump.to(graph, address_of(graph, slot))

        builder.leaves([op])
        builder.link_later(link)

    def execute(self, machine: Machine) -> Jump:
        return self._jump

    def edges(self, slot: int) -> list[tuple[int, str]]:
        return [(self._jump.start, "")]


def BREAK_LOOP() -> BaseNode:
    """Leave the loop in whose body this is written."""
    return _LoopJump("BREAK_LOOP")


def CONTINUE() -> BaseNode:
    """Go on with the next test of the loop in whose body this is written."""
    return _LoopJump("CONTINUE")


# AmritaSense's other names for these.
NATIVE_WHILE = WHILE
NATIVE_DO = DO
