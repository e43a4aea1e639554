"""Telling the saves from which a fork could only run its FINALLYs, and then fail or be cancelled.

This reads the frames in the top machine's record (see ``machine/_record.py``). A frame does not
show what its Try catches or its RETRY repeats. Within one of those, the later saves show what has
come of the error.
"""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any

from ...exceptions import BreakLoop

_MAY_CATCH = ("Try", "RETRY")  # These are kinds of frame.


def is_unwinding(document: str) -> bool:
    """Whether the save stands in a FINALLY that holds up an error or a cancellation."""
    return any(map(_holds_up_an_ending, _record_in(document).get("frames", ())))


def unwinds_to_the_end(document: str, later_documents: Iterable[str]) -> bool:
    """Whether the save is unwinding, and nothing will stop that. False if that cannot be told."""
    if not is_unwinding(document):
        return False
    if _is_past_catching(_record_in(document)):
        return True
    for later in later_documents:
        record = _record_in(later)
        if _is_past_catching(record) or _is_an_ending(record.get("halt")):
            return True
        if not is_unwinding(later):
            break
    return False


def _record_in(document: str) -> dict[str, Any]:
    return json.loads(document).get("machine") or {}


def _is_past_catching(record: dict[str, Any]) -> bool:
    may_be_caught = False
    for frame in record.get("frames", ()):  # The outermost comes first.
        if _holds_up_an_ending(frame):
            kind, _ = frame["state"]["pending"]
            if kind == "abort" or not may_be_caught:
                return True
        # The frames of format 1 have no kind.
        if "kind" not in frame or frame["kind"] in _MAY_CATCH:
            may_be_caught = True
    return False


def _holds_up_an_ending(frame: dict[str, Any]) -> bool:
    return _is_an_ending(frame["state"].get("pending"))


def _is_an_ending(stored_exit: Any) -> bool:
    match stored_exit:
        case ["raise", [error, _]]:
            return not _is_break(error)
        case ["abort", ["CANCEL", *_]]:
            return True
    return False


def _is_break(error: dict[str, Any]) -> bool:
    if "members" in error:
        return all(map(_is_break, error["members"]))
    return [BreakLoop.__module__, BreakLoop.__qualname__] in error["classes"]
