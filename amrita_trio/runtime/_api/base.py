"""What the parts of ``WorkflowInterpreter`` share. The face holds no state of its own."""

from __future__ import annotations

from .._core import InterpreterCore


class InterpreterBase:
    _core: InterpreterCore


def core_of(pc: InterpreterBase) -> InterpreterCore:
    return pc._core
