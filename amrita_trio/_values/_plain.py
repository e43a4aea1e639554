"""Stored data for people: no tags, no secrets, and no class loaded.

Where release 1.0.0 could store a type, it looks as it did then.
"""

from __future__ import annotations

import base64
import datetime
import json
import sys
from collections.abc import Callable
from typing import Any

from ..exceptions import SnapshotError
from ._refusal import MAX_DEPTH, Refusal

Expand = Callable[[Any], Any]  # Gives the list that stands for a body which is stored elsewhere.
MAPPING_TAGS = frozenset({"dict", "Counter", "OrderedDict", "defaultdict"})
RECORD_TAGS = ("record", "root", "row")
_DAMAGE = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)


def plain(data: Any, expand: Expand | None = None) -> Any:
    try:
        return _View(expand).of(data, 0)
    except (Refusal, *_DAMAGE) as error:
        raise SnapshotError(
            f"the stored value is damaged ({error!r}); restore a backup, or delete the run"
        ) from error


def body_of(data: dict[str, Any], expand: Expand | None) -> Any:
    body = data["v"]
    return expand(body) if expand and type(body) is dict and "$" in body else body


def pairs_of(body: Any) -> list[tuple[Any, Any]]:
    if type(body) is dict:
        return list(body.items())
    if type(body) is not list:
        raise TypeError("a body is neither a list nor an object")
    return list(zip(body[::2], body[1::2], strict=True))


def _number(stored: Any) -> Any:
    """A large int stays in hexadecimal only if this process could not print it in decimal."""
    if type(stored) is not str:
        return stored
    number = int(stored, 16)
    limit = sys.get_int_max_str_digits() or sys.int_info.default_max_str_digits
    return number if abs(number) < 10**limit else stored


class _View:
    def __init__(self, expand: Expand | None) -> None:
        self._expand = expand

    def of(self, data: Any, depth: int) -> Any:
        if type(data) not in (list, dict):
            return data
        if depth > MAX_DEPTH + 2:
            raise ValueError("it is nested too deeply")
        body: Any
        if type(data) is list:
            tag, body = "list", data
        elif "$" not in data:
            tag, body = "dict", data
        else:
            tag, body = data["$"], body_of(data, self._expand)
        if tag == "secret":
            return "**********"
        if tag in MAPPING_TAGS or tag in RECORD_TAGS or tag in ("subclass", "converted"):
            shown = {}
            for key, item in pairs_of(body):
                if type(key) is not str:
                    key = self.of(key, depth + 1)
                    key = key if type(key) is str else json.dumps(key)
                if tag in MAPPING_TAGS:
                    shown[key] = self.of(item, depth + 1)
                elif not key.startswith("."):
                    shown[key.removeprefix("+")] = self.of(item, depth + 1)
            if tag == "row":
                return list(shown.values())
            return shown if tag in MAPPING_TAGS or tag == "record" else next(iter(shown.values()))
        if tag in ("bytes", "binary"):
            pieces = [body] if tag == "bytes" else [piece["v"] for piece in body]
            return base64.b85encode(b"".join(map(base64.b64decode, pieces))).decode()
        if tag == "int":
            return _number(body)
        if type(body) is not list:
            return float(body) if tag == "float" else self.of(body, depth + 1)
        items = [self.of(item, depth + 1) for item in body]
        match tag:
            case "text":
                return "".join(items)
            case "enum" | "bytearray" | "pattern" | "proxy":
                return items[0]
            case "timedelta":
                return datetime.timedelta(*items).total_seconds()
            case "fraction":
                return "{}/{}".format(*map(_number, items))
            case "range":
                return list(map(_number, items))
            case "complex":
                return str(complex(*map(float, items)))
        return items
