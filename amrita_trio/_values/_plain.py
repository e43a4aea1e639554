"""The *plain view*: stored data for people, with no tags and no secrets.

It is made from the data alone, so no class has to be loaded. Where release 1.0.0 could store a
type, a value looks as it did then. This module also has what the view and the decoder both need
in order to take data apart.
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

# A function that gives the list of items for a body which is stored elsewhere, in parts.
Expand = Callable[[Any], Any]

MAPPING_TAGS = frozenset({"dict", "Counter", "OrderedDict", "defaultdict"})
RECORD_TAGS = ("record", "root", "row")
HIDDEN_SECRET = "**********"

# Damaged data can make the view fail with any of these.
_DAMAGE = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)


def plain(data: Any, expand: Expand | None = None) -> Any:
    """The plain view of the data. Raises ``SnapshotError`` if the data is damaged."""
    try:
        return _view(data, expand, 0)
    except (Refusal, *_DAMAGE) as error:
        raise SnapshotError(
            f"the stored value is damaged ({error!r}); restore a backup, or delete the run"
        ) from error


def body_of(data: dict[str, Any], expand: Expand | None) -> Any:
    """The body of tagged data, which is fetched if it is stored elsewhere."""
    body = data["v"]
    if expand and type(body) is dict and "$" in body:
        return expand(body)
    return body


def pairs_of(body: Any) -> list[tuple[Any, Any]]:
    """The keys and values of a body, which is a JSON object or a list that has them in turn."""
    if type(body) is dict:
        return list(body.items())
    if type(body) is not list:
        raise TypeError("a body is neither a list nor an object")
    return list(zip(body[::2], body[1::2], strict=True))


def _view(data: Any, expand: Expand | None, depth: int) -> Any:
    if type(data) not in (list, dict):
        return data
    if depth > MAX_DEPTH + 2:
        raise ValueError("it is nested too deeply")

    body: Any = data
    if type(data) is list:
        tag = "list"
    elif "$" not in data:
        tag = "dict"
    else:
        tag = data["$"]
        body = body_of(data, expand)

    if tag == "secret":
        return HIDDEN_SECRET
    if tag in MAPPING_TAGS or tag in RECORD_TAGS or tag in ("subclass", "converted"):
        return _view_of_entries(tag, body, expand, depth + 1)
    if tag in ("bytes", "binary"):
        pieces = [body] if tag == "bytes" else [piece["v"] for piece in body]
        return base64.b85encode(b"".join(map(base64.b64decode, pieces))).decode()
    if tag == "int":
        return _view_of_int(body)
    if type(body) is list:
        items = [_view(item, expand, depth + 1) for item in body]
        return _view_of_items(tag, items)
    if tag == "float":
        return float(body)
    return _view(body, expand, depth + 1)


def _view_of_entries(tag: str, body: Any, expand: Expand | None, depth: int) -> Any:
    """The view of a mapping, or of a value whose body has its attributes."""
    shown = {}
    for key, item in pairs_of(body):
        if type(key) is not str:
            key = _view(key, expand, depth)
        if type(key) is not str:
            key = json.dumps(key)
        if tag in MAPPING_TAGS:
            shown[key] = _view(item, expand, depth)
        elif not key.startswith("."):  # A dot marks what ``__init__`` does not take.
            shown[key.removeprefix("+")] = _view(item, expand, depth)
    if tag in MAPPING_TAGS or tag == "record":
        return shown
    if tag == "row":
        return list(shown.values())
    # A root model, a subclass of a collection and a converted value each wrap just one thing.
    if not shown:
        raise ValueError("its content is missing")
    return next(iter(shown.values()))


def _view_of_items(tag: str, items: list[Any]) -> Any:
    """The view of a value whose body is a list, given the view of each item in the list."""
    match tag:
        case "text":
            return "".join(items)
        case "enum" | "bytearray" | "pattern" | "proxy":
            return items[0]
        case "timedelta":
            return datetime.timedelta(*items).total_seconds()
        case "fraction":
            return "{}/{}".format(*map(_view_of_int, items))
        case "range":
            return list(map(_view_of_int, items))
        case "complex":
            return str(complex(*map(float, items)))
    return items


def _view_of_int(stored: Any) -> Any:
    """A large int stays in hexadecimal only if this process could not print it in decimal."""
    if type(stored) is not str:
        return stored
    number = int(stored, 16)
    max_digits = sys.get_int_max_str_digits() or sys.int_info.default_max_str_digits
    return number if abs(number) < 10**max_digits else stored
