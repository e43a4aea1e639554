"""Deciding whether a value is plain data, which can be stored as JSON with no encoding."""

from __future__ import annotations

import math
import sys
from typing import Any

# The limit also ends the search in a value that contains itself.
_MAX_DEPTH = 100

# By default Python refuses to read an integer of this size from a string.
_TOO_LARGE = 10**sys.int_info.default_max_str_digits


def is_plain(value: object) -> bool:
    """Whether ``value`` comes back from JSON as it went in.

    Types are compared exactly, since an instance of a subclass would come back as its base.
    """
    stack: list[tuple[Any, int]] = [(value, 0)]
    while stack:
        item, depth = stack.pop()
        if type(item) is list:
            parts = item
        elif type(item) is dict and all(type(key) is str for key in item):
            parts = list(item.values())
        elif _is_plain_scalar(item):
            continue
        else:
            return False
        if depth > _MAX_DEPTH:
            return False
        stack += [(part, depth + 1) for part in parts]
    return True


def _is_plain_scalar(value: Any) -> bool:
    if type(value) is int:
        return bool(abs(value) < _TOO_LARGE)
    if type(value) is float:
        return math.isfinite(value)
    return value is None or type(value) in (bool, str)
