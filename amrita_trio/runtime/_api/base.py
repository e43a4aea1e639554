"""What the base classes of ``WorkflowInterpreter`` share."""

from __future__ import annotations

from .._core import InterpreterCore


class InterpreterBase:
    """The public methods check their arguments and then use the core, which holds the state."""

    _core: InterpreterCore


def core_of(pc: InterpreterBase) -> InterpreterCore:
    """The way for the rest of the package to get behind a public interpreter."""
    return pc._core
