"""What the parts of ``WorkflowInterpreter`` share. The face holds no state of its own."""

from __future__ import annotations

from typing import Any

from ._member import Member


class Face:
    _member: Member


def member_of(pc: Face) -> Member:
    return pc._member


def snapshot_going_on(pc: Face) -> dict[str, Any]:
    """``pc.snapshot()`` for a run that takes its next step at once, and may not survive it."""
    return pc._member.snapshot(going_on=True)
