"""Handing the value of a step to a body, as its operand."""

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


@attrs.define(eq=False)
class _Into(Region):
    kind = "into= body"

    def enter(self, machine: Machine, **state: Any) -> None:
        _IntoFrame(machine, self, state.get("results", machine.value))


class _IntoFrame(Frame):
    __slots__ = ("_results",)

    def __init__(self, machine: Machine, region: Region, results: object) -> None:
        outer = machine.frame.env
        operands = Values((results,), outer.operands.kwargs)
        super().__init__(machine, region, Env(operands, outer.guard, outer.handling))
        self._results = results

    def state(self, machine: Machine) -> dict[str, Any]:
        return {"results": Operand(self._results)}

    def finish(self, machine: Machine) -> None:
        machine.value = self._results


class Aside(Skip):
    """Skips what the step before it has already called."""

    __slots__ = ()


@attrs.frozen(eq=False, repr=False)
class Feed(BuiltIn):
    """``step``, which calls ``helper`` at the next address; then ``into``, given its value."""

    step: Composable
    helper: Composable | None = None
    into: Composable | None = None
    text: Callable[[], str] | None = None  # As its author wrote it.

    def __repr__(self) -> str:
        return shown(self.step) if self.text is None else self.text()

    def _lay_out(self, builder: Builder) -> None:
        builder.place(self.step)
        if self.helper is not None:
            skip = builder.hidden(Aside("aside"))
            builder.place(self.helper)
            skip.target = builder.here
        if self.into is not None:
            enter = builder.hidden(Enter("into"))
            enter.region = builder.body(_Into(), self.into)
        builder.scaffold(NOP)
