"""The layout of an instruction that is one body inside one frame."""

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
    """Pushes the frame of the region that follows."""

    __slots__ = ("region",)
    region: Region

    def execute(self, machine: Machine) -> None:
        self.region.enter(machine)
        machine.ip += 1


@attrs.frozen(eq=False, repr=False)
class Framed(BuiltIn):
    name: str
    region: Region  # A pattern. Each place in a graph gets a copy.
    body: Composable
    text: Callable[[], str]  # As its author wrote it.
    error_types: ErrorTypes = ()

    def __repr__(self) -> str:
        return self.text()

    def _lay_out(self, builder: Builder) -> None:
        builder.table.error_types += self.error_types
        head = builder.scaffold(Enter(self.name))
        head.region = builder.body(attrs.evolve(self.region), self.body)
        builder.scaffold(NOP)
