"""IF, ELIF and ELSE."""

from __future__ import annotations

import attrs

from .._util import also_named, written
from ..exceptions import GraphBuildError
from ..machine._exits import Raise
from ..machine._machine import Machine
from ..node._builder import Builder
from ..node.core import NOP, Composable, Op, check_composable
from ..node.self_compile import BuiltIn
from ._jumps import Skip


class Branch(Op):
    """Follows a condition, and goes one of two ways by its value."""

    __slots__ = ("if_true", "if_false")

    def __init__(self, if_true: int) -> None:
        self.tag = "the test of the condition"
        self.if_true = if_true
        self.if_false = -1

    def execute(self, machine: Machine) -> Raise | None:
        try:
            machine.ip = self.if_true if machine.value else self.if_false
        except Exception as error:
            machine.ip -= 1  # The condition is at fault, and is what a later run() must repeat.
            return machine.fail(error)
        return None

    def edges(self, slot: int) -> list[tuple[int, str]]:
        return [(self.if_true, "yes"), (self.if_false, "no")]


@attrs.frozen(eq=False, repr=False)
class IFClause(BuiltIn):
    """What ``IF`` returns. Each method gives a new instruction."""

    _branches: tuple[tuple[Composable, Composable], ...] = ()
    _otherwise: Composable | None = None

    def __repr__(self) -> str:
        calls = [written("ELIF" if n else "IF", *branch) for n, branch in enumerate(self._branches)]
        return ".".join(calls + [written("ELSE", self._otherwise)] * (self._otherwise is not None))

    @also_named(body="do")
    def ELIF(self, condition: Composable, do: Composable) -> IFClause:
        self._check_open("ELIF")
        name = "ELIF" if self._branches else "IF"
        branch = (
            check_composable(f"the condition of {name}", condition),
            check_composable(f"the body of {name}", do),
        )
        return IFClause((*self._branches, branch))

    @also_named(body="do")
    def ELSE(self, do: Composable | None = None) -> IFClause:
        self._check_open("ELSE")
        body = NOP if do is None else check_composable("the body of ELSE", do)
        return IFClause(self._branches, body)

    def _check_open(self, clause: str) -> None:
        if self._otherwise is not None:
            raise GraphBuildError(f"{clause} cannot follow ELSE; put one ELSE last")

    def _lay_out(self, builder: Builder) -> None:
        exits = []
        for index, (condition, body) in enumerate(self._branches):
            builder.scaffold(Op("ELIF" if index else "IF"))
            builder.place(condition)
            branch = builder.hidden(Branch(builder.here + 1))
            builder.place(body)
            exits.append(builder.hidden(Skip("END IF")))
            branch.if_false = builder.here
        if self._otherwise is not None:
            builder.scaffold(Op("ELSE"))
            builder.place(self._otherwise)
        for exit in exits:
            exit.target = builder.here
        builder.scaffold(NOP)


@also_named(body="do")
def IF(condition: Composable, do: Composable) -> IFClause:
    """Run ``do`` if the value of ``condition`` is true. Goes on with ``.ELIF`` and ``.ELSE``."""
    return IFClause().ELIF(condition, do)


NATIVE_IF = IF
