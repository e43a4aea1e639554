"""The JSON text of one value that is stored whole, and so has a limit on its size."""

from __future__ import annotations

import json

from ..exceptions import SnapshotError


def bounded_json(data: object, what: str, megabytes: int, advice: str) -> str:
    """``data`` is what ``encode`` has given. ``what`` and ``advice`` are for the error."""
    try:
        text = json.dumps(data)
    except (TypeError, ValueError, RecursionError) as error:
        raise SnapshotError(f"{what} cannot be saved: {error}") from error
    if len(text) > megabytes * 2**20:  # The text is ASCII, so its length is its size in bytes.
        raise SnapshotError(
            f"{what} is {len(text):,} bytes as JSON, and the limit is {megabytes} MB; {advice}"
        )
    return text
