"""The layout of a step that has a helper or an ``into=`` body, such as that of a MAP or a WAIT.

    step, (skip), helper, (enter), into, NOP

The slots in parentheses are hidden. The *helper* is an item that the step calls as a part of
itself, such as the node that gives a MAP its items. The normal flow skips it. The ``into`` body
runs after the step, with the step's value as its operand.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs

from .._util import shown
from ..di._binding import Values
from ..machine._codec import Operand
from ..machine._env import Env
from ..machine._machine import Frame, Machine
from ..node._builder import Builder
from ..node._graph import Region
from ..node.core import NOP, Composable
from ..node.self_compile import BuiltIn
from ._framed import Enter
from ._jumps import Skip


@attrs.frozen(eq=False, repr=False)
class StepWithParts(BuiltIn):
    """An instruction that is a step, with or without a helper and an ``into`` body."""

    step: Composable
    helper: Composable | None = None
    into: Composable | None = None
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
        if self.into is not None:
            enter = builder.hidden(Enter("into"))
            enter.region = builder.body(_IntoRegion(), self.into)
        builder.scaffold(NOP)


class SkipHelper(Skip):
    """Skips a step's helper. It is a class of its own so that a diagram can find the helper."""

    __slots__ = ()


@attrs.define(eq=False)
class _IntoRegion(Region):
    """An ``into`` body."""

    kind = "into= body"

    def enter(self, machine: Machine, **state: Any) -> None:
        # A restored frame is given its operand. A new one takes the value of the step before it.
        _IntoFrame(machine, self, state.get("results", machine.value))


class _IntoFrame(Frame):
    """Keeps the step's value: as the body's operand, and then as the value of the instruction."""

    __slots__ = ("_step_value",)

    def __init__(self, machine: Machine, region: Region, step_value: object) -> None:
        outer = machine.frame.env
        operands = Values((step_value,), outer.operands.kwargs)
        super().__init__(machine, region, Env(operands, outer.guard, outer.handling))
        self._step_value = step_value

    def state(self, machine: Machine) -> dict[str, Any]:
        return {"results": Operand(self._step_value)}

    def finish(self, machine: Machine) -> None:
        machine.value = self._step_value
