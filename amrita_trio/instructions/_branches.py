"""IF, ELIF and ELSE, and the test of a condition, which the loops use too."""

from __future__ import annotations

import attrs

from .._util import also_named, written
from ..exceptions import GraphBuildError
from ..machine._exits import Raise
from ..machine._machine import Machine
from ..node._builder import Builder
from ..node.core import NOP, Composable, Op, check_composable
from ..node.self_compile import BuiltIn
from ._jumps import UNKNOWN_SLOT, Skip
from ._waiting import check_condition


class ConditionTest(Op):
    """Stands right after a condition, and goes to one of two slots by the condition's value."""

    __slots__ = ("if_true", "if_false")

    def __init__(self, if_true: int) -> None:
        super().__init__("the test of the condition")
        self.if_true = if_true
        self.if_false = UNKNOWN_SLOT

    def execute(self, machine: Machine) -> Raise | None:
        try:
            machine.ip = self.if_true if machine.value else self.if_false
        except Exception as error:
            # The value has no truth. The condition is at fault, and a later run must repeat it.
            machine.ip -= 1
            return machine.fail(error)
        return None

    def edges(self, slot: int) -> list[tuple[int, str]]:
        return [(self.if_true, "yes"), (self.if_false, "no")]


@attrs.frozen(eq=False, repr=False)
class IFClause(BuiltIn):
    """What ``IF`` returns. Each method gives a new instruction."""

    # The condition and the body of the IF, and then of each ELIF.
    _branches: tuple[tuple[Composable, Composable], ...] = ()
    _otherwise: Composable | None = None

    def __repr__(self) -> str:
        calls = []
        for index, (condition, body) in enumerate(self._branches):
            calls.append(written(_keyword_of_branch(index), condition, body))
        if self._otherwise is not None:
            calls.append(written("ELSE", self._otherwise))
        return ".".join(calls)

    @also_named(body="do")
    def ELIF(self, condition: Composable, do: Composable) -> IFClause:
        """Run ``do`` if no earlier condition was true, and this one is."""
        self._check_no_else_before("ELIF")
        keyword = _keyword_of_branch(len(self._branches))
        branch = (
            check_condition(f"the condition of {keyword}", condition),
            check_composable(f"the body of {keyword}", do),
        )
        return IFClause((*self._branches, branch))

    @also_named(body="do")
    def ELSE(self, do: Composable | None = None) -> IFClause:
        """Run ``do`` if no condition was true."""
        self._check_no_else_before("ELSE")
        body = NOP if do is None else check_composable("the body of ELSE", do)
        return IFClause(self._branches, body)

    def _check_no_else_before(self, keyword: str) -> None:
        if self._otherwise is not None:
            raise GraphBuildError(f"{keyword} cannot follow ELSE; put one ELSE last")

    def _lay_out(self, builder: Builder) -> None:
        # IF, condition, (test), body, (skip), ELIF, ..., (skip), ELSE, body, NOP
        # The slots in parentheses are hidden.
        skips_to_the_end = []
        for index, (condition, body) in enumerate(self._branches):
            builder.scaffold(Op(_keyword_of_branch(index)))
            builder.place(condition)
            test = builder.hidden(ConditionTest(if_true=builder.here + 1))
            builder.place(body)
            skips_to_the_end.append(builder.hidden(Skip("END IF")))
            test.if_false = builder.here
        if self._otherwise is not None:
            builder.scaffold(Op("ELSE"))
            builder.place(self._otherwise)
        for skip in skips_to_the_end:
            skip.target = builder.here
        builder.scaffold(NOP)


def _keyword_of_branch(index: int) -> str:
    return "IF" if index == 0 else "ELIF"


@also_named(body="do")
def IF(condition: Composable, do: Composable) -> IFClause:
    """Run ``do`` if the value of ``condition`` is true. Goes on with ``.ELIF`` and ``.ELSE``."""
    return IFClause().ELIF(condition, do)


# AmritaSense's other name for it.
NATIVE_IF = IF
