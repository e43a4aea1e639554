"""What the parts of ``WorkflowInterpreter`` share. The face holds no state of its own."""

from __future__ import annotations

from .._core import Member


class Face:
    _member: Member


def member_of(pc: Face) -> Member:
    return pc._member
