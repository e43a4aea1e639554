"""Giving a value to a body as its operand: the ``into=`` of a step, and ``a.into(b)``.

A step that has a helper or an ``into=`` body, such as that of a MAP or a WAIT, has these slots:

    step, (skip), helper, (enter), into, NOP

The slots in parentheses are hidden. The *helper* is an item that the step calls as a part of
itself, such as the node that gives a MAP its items. The normal flow skips it. The ``into`` body
runs after the step, with the step's value as its operand. That stays the value of the instruction.

``a.into(b).into(c)`` has these slots, and its value is that of ``c``:

    INTO, a, (hand over), b, (hand over), c, NOP
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import attrs

from .._util import shown
from ..di._binding import Values
from ..machine._codec import Operand
from ..machine._env import Env
from ..machine._machine import Frame, Machine
from ..node._builder import Builder
from ..node._graph import Region, ValueSource
from ..node.core import NOP, Composable, IntoChain, Op
from ..node.self_compile import BuiltIn
from ._framed import Enter
from ._jumps import Skip


@attrs.frozen(eq=False, repr=False)
class StepWithParts(BuiltIn):
    """An instruction that is a step, with or without a helper and an ``into`` body."""

    step: Composable
    helper: Composable | None = None
    _into: Composable | None = None  # Without the underscore it would hide the method.
    # Gives the ``repr``, which is the instruction as its author wrote it.
    text: Callable[[], str] | None = None

    def __repr__(self) -> str:
        return shown(self.step) if self.text is None else self.text()

    def _lay_out(self, builder: Builder) -> None:
        builder.place(self.step)
        if self.helper is not None:
            # The step finds its helper at the address after its own.
            skip = builder.hidden(SkipHelper("aside"))
            builder.place(self.helper)
            skip.target = builder.here
        if self._into is not None:
            enter = builder.hidden(Enter("into"))
            enter.region = builder.body(_IntoRegion(), self._into)
        builder.scaffold(NOP)


class SkipHelper(Skip):
    """Skips a step's helper. It is a class of its own so that a diagram can find the helper."""

    __slots__ = ()


def _lay_out_chain(chain: IntoChain[Any], builder: Builder) -> None:
    source, *targets, last_target = chain.stages
    head = builder.here
    builder.scaffold(_ChainHead("INTO"))
    with builder.own_region(ValueSource(), head):
        builder.place(source)
        hand_over = builder.hidden(HandOver("into"))
        for target in targets:
            hand_over.region = builder.body(TargetRegion(), target)
            hand_over = builder.hidden(HandOver("into"))
    hand_over.region = builder.body(TargetRegion(), last_target)
    builder.scaffold(NOP)


IntoChain.lay_out = _lay_out_chain


class _ChainHead(Op):
    """Forgets the last value, so that a source which runs no step gives None."""

    __slots__ = ()

    def execute(self, machine: Machine) -> None:
        machine.value = None
        machine.ip += 1


class HandOver(Enter):
    """Enters the target of an ``into()``. It is a class of its own so that a diagram can say so."""

    __slots__ = ()


@attrs.define(eq=False)
class OperandRegion(Region):
    """A body whose positional operand is the value of what ran before it."""

    operand_name: ClassVar[str]  # What an error calls the operand.

    def enter(self, machine: Machine, **state: Any) -> None:
        # A restored frame is given its operand. A new one takes the value of the step before it.
        _IntoFrame(machine, self, state.get("results", machine.value))


@attrs.define(eq=False)
class _IntoRegion(OperandRegion):
    """An ``into=`` body."""

    kind = "into= body"
    operand_name = "the operand of an into= body"


@attrs.define(eq=False)
class TargetRegion(OperandRegion):
    """The argument of an ``into()``."""

    kind = "target of into()"
    operand_name = "the value that into() has passed on"


class _IntoFrame(Frame):
    """Keeps a value as the body's operand. After an ``into=`` body, that is the value again."""

    __slots__ = ("_operand",)
    region: OperandRegion

    def __init__(self, machine: Machine, region: OperandRegion, operand: object) -> None:
        outer = machine.frame.env
        operands = Values((operand,), outer.operands.kwargs)
        super().__init__(machine, region, Env(operands, outer.guard, outer.handling))
        self._operand = operand

    def state(self, machine: Machine) -> dict[str, Any]:
        return {"results": Operand(self._operand, self.region.operand_name)}

    def finish(self, machine: Machine) -> None:
        if isinstance(self.region, _IntoRegion):
            machine.value = self._operand
