"""Giving a stored position waits of its own, for a run that is forked from another.

A wait gets its id when its frame is pushed, which is before the save that precedes its step. So two
runs that went on from one save would hand out the same id. ``_record.py`` describes the records.
"""

from __future__ import annotations

import uuid
from collections.abc import Iterable
from typing import Any

from ._record import Record


def renew_waits(records: Iterable[Record], inbox: Record | None, now: float) -> None:
    """Change these records, and the snapshot's ``inbox``, in place.

    Each wait gets a new id. A WAIT whose timeout is running gets all of it again, from ``now``,
    since nobody has had the chance to answer the new run. A SLEEP keeps its end.
    """
    new_ids = {}
    for record in records:
        for frame in record.get("frames", ()):
            if frame.get("kind") == "wait":
                state = frame["state"]
                _, old_id = state["id"]
                new_ids[old_id] = uuid.uuid4().hex
                state["id"] = ["plain", new_ids[old_id]]
                _restart_timeout(state, now)
    if inbox is not None:
        inbox["signals"] = [
            [name, payload, new_ids.get(wait_id), *rest]
            for name, payload, wait_id, *rest in inbox["signals"]
        ]


def _restart_timeout(state: dict[str, Any], now: float) -> None:
    _, name = state["name"]
    _, timer = state["timer"]
    if name is None or timer is None:
        return
    seconds, deadline, _expired = timer
    if deadline is not None:
        state["timer"] = ["timer", [seconds, now + seconds, False]]
