"""The payload of a signal as it was typed, and how any payload is stored.

Whoever types 9.90 cannot know whether the wait that takes it will want a float or a Decimal. So
such a payload is stored with its digits, and is converted only by that wait.
"""

from __future__ import annotations

from typing import Any

import attrs

from .._values import decode, encode
from ._decimals import written_numbers

_TAG = "written"  # This is stored, and is none of the tags of ``_values``.


@attrs.frozen
class WrittenJSON:
    """``data`` is what ``parse`` has given. A Decimal in it is a number of no type as yet."""

    data: Any


def as_payload(data: Any) -> Any:
    """What to send for the data that ``parse`` has given."""
    if any(written_numbers(data, ())):
        return WrittenJSON(data)
    return data


def encode_payload(value: object, what: str) -> Any:
    if isinstance(value, WrittenJSON):
        return {"$": _TAG, "v": encode(value.data, what)}
    return encode(value, what)


def decode_payload(data: Any, what: str) -> Any:
    value = decode(content_of(data), what)
    if _is_written(data):
        return WrittenJSON(value)
    return value


def content_of(data: Any) -> Any:
    """The encoded value within what ``encode_payload`` has given."""
    return data["v"] if _is_written(data) else data


def _is_written(data: Any) -> bool:
    return isinstance(data, dict) and data.get("$") == _TAG
