"""The layout of an instruction that is one body inside one frame, as RETRY and TIMEOUT are."""

from __future__ import annotations

from collections.abc import Callable

import attrs

from .._errors import ErrorTypes
from ..machine._machine import Machine
from ..node._builder import Builder
from ..node._graph import Region
from ..node.core import NOP, Composable, Op
from ..node.self_compile import BuiltIn


class Enter(Op):
    """Pushes the frame of the region that follows it.

    Whoever places this operation sets ``region`` afterwards, once the region has been laid out.
    """

    __slots__ = ("region",)
    region: Region

    def execute(self, machine: Machine) -> None:
        self.region.enter(machine)
        machine.ip += 1


@attrs.frozen(eq=False, repr=False)
class Framed(BuiltIn):
    """An instruction with three items: a head that pushes the frame, the body, and a NOP."""

    name: str
    # The region has the instruction's settings. It is only a pattern: one instruction can stand in
    # several places, and each place gets a copy that knows its own slots.
    region: Region
    body: Composable
    text: Callable[[], str]  # Gives the ``repr``, which is the instruction as its author wrote it.
    error_types: ErrorTypes = ()  # The classes of the errors that the frame can take.

    def __repr__(self) -> str:
        return self.text()

    def _lay_out(self, builder: Builder) -> None:
        builder.table.error_types += self.error_types
        head = builder.scaffold(Enter(self.name))
        head.region = builder.body(attrs.evolve(self.region), self.body)
        builder.scaffold(NOP)
