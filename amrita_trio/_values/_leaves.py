"""Immutable values that are stored in one piece, with a text under "v" that a person can read."""

from __future__ import annotations

import base64
import contextlib
import datetime as dt
import enum
import ipaddress
import pathlib
import re
import sys
import uuid
import zoneinfo
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any

from ._forms import Body, Form, Head, ObjectReader
from ._names import reference_to
from ._refusal import Refusal

# Python limits the digits of a decimal number, and a process may lower that limit down to this.
# A larger number is stored in hexadecimal, which has no limit.
BIG = 10**sys.int_info.str_digits_check_threshold
# JSON would join two lone surrogates, if they stand in this order, into one character.
_FALSE_PAIR = re.compile("(?<=[\ud800-\udbff])(?=[\udc00-\udfff])")


def write_text(text: str) -> Any:
    try:
        text.encode()
    except UnicodeEncodeError:
        if len(pieces := _FALSE_PAIR.split(text)) > 1:
            return {"$": "text", "v": pieces}
    return text


def read_text(data: Any) -> str:
    return data if type(data) is str else "".join(data["v"])


class Leaf(Form):
    is_leaf = is_constant = True

    def __init__(
        self, tag: str, kind: Any, write: Callable[[Any], Any], read: Callable[[Any], Any]
    ) -> None:
        self.tag, self.kind, self._write, self._read = tag, kind, write, read

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        return {"$": self.tag, "v": self._write(value)}, None

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        return self._read(head["v"])


class Worded(Form):
    """A class, such as a path's or a URL's, that makes an instance again from its ``str``."""

    tag = "worded"
    is_leaf = True

    def __init__(self, kind: type, read: Callable[[str], Any] | None = None) -> None:
        self.kind, self._read, self._class = kind, read or kind, reference_to(kind)
        package = kind.__module__.partition(".")[0]
        self.is_constant = package in ("ipaddress", "pathlib", "pydantic", "pydantic_core")

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        text = str(value) if self.is_constant else reader.probe(value, str)
        return {"$": self.tag, "class": self._class, "v": write_text(text)}, None

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        return self._read(read_text(head["v"]))


class Moment(Form):
    is_leaf = is_constant = True

    def __init__(self, kind: type[dt.datetime | dt.time]) -> None:
        self.tag, self.kind = kind.__name__, kind

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        head = {"$": self.tag, "v": value.isoformat()}
        if value.tzinfo is not None:
            head["zone"] = _write_zone(value.tzinfo, reader)
        if value.fold:
            head["fold"] = 1
        return head, None

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        zone = _read_zone(head["zone"]) if "zone" in head else None
        return self.kind.fromisoformat(head["v"]).replace(tzinfo=zone, fold=head.get("fold", 0))


class Zone(Form):
    tag = "zone"
    kind = dt.tzinfo
    is_leaf = is_constant = True

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        return {"$": self.tag, "v": _write_zone(value, reader)}, None

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        return _read_zone(head["v"])


def _write_zone(zone: Any, reader: ObjectReader) -> Any:
    kind = type(zone)
    if kind is zoneinfo.ZoneInfo and zone.key is not None:
        return zone.key
    if kind is dt.timezone:
        offset, name = zone.utcoffset(None), zone.tzname(None)
        named = name != dt.timezone(offset).tzname(None)
        return [offset // dt.timedelta.resolution, *[write_text(name)] * named]
    if is_pydantic_zone(kind):
        return int(zone.utcoffset(None).total_seconds())
    with contextlib.suppress(Exception):
        # Such as dateutil's UTC. It has no rules to lose, and release 1.0.0 accepted it.
        return [reader.probe(zone, _microseconds_ahead)]
    raise Refusal(
        f"has a time zone of type {kind.__qualname__}, which cannot be found again. Use "
        "zoneinfo.ZoneInfo(key) or datetime.timezone"
    )


def _microseconds_ahead(zone: Any) -> Any:
    return zone.utcoffset(None) // dt.timedelta.resolution


def _read_zone(data: Any) -> Any:
    if isinstance(data, str):
        return zoneinfo.ZoneInfo(data)
    if isinstance(data, list):
        return dt.timezone(data[0] * dt.timedelta.resolution, *map(read_text, data[1:]))
    if "pydantic_core" not in sys.modules:
        raise Refusal("has one of pydantic's time zones. Import pydantic before loading it")
    return sys.modules["pydantic_core"].TzInfo(data)


def is_pydantic_zone(kind: type) -> bool:
    return kind.__name__ == "TzInfo" and kind.__module__.startswith("pydantic_core")


class Member(Form):
    """Found by name, since ``auto()`` renumbers; failing that by value, since names change too."""

    tag = "enum"
    is_constant = True

    def __init__(self, kind: type[enum.Enum]) -> None:
        self.kind, self._class = kind, reference_to(kind)

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        head = {"$": self.tag, "class": self._class}
        if self.kind.__members__.get(value.name) is not value:
            return head, [value.value]
        head["name"] = value.name
        return head, [value.value if reader.can_save(value.value) else value.name]

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        if head.get("name") in self.kind.__members__:
            return self.kind[head["name"]]
        try:
            return self.kind(*body[:1])
        except ValueError:
            raise Refusal(
                f"is {head.get('name', body[0])!r}, which {self.kind.__name__} no longer has. "
                "Keep old members"
            ) from None

    def accessor(self, body: Any, index: int) -> str:
        return ".value"


def _write_int(number: int) -> Any:
    return number if -BIG < number < BIG else hex(number)


def _read_int(data: Any) -> int:
    return data if type(data) is int else int(data, 16)


ZONE = Zone()
LEAVES: list[Form] = [
    ZONE,
    Leaf("int", int, hex, _read_int),
    Leaf("float", float, repr, float),
    Leaf(
        "complex",
        complex,
        lambda z: [repr(z.real), repr(z.imag)],
        lambda v: complex(*map(float, v)),
    ),
    Leaf("decimal", Decimal, str, Decimal),
    Leaf(
        "fraction",
        Fraction,
        lambda ratio: list(map(_write_int, ratio.as_integer_ratio())),
        lambda v: Fraction(*map(_read_int, v)),
    ),
    Leaf(
        "range",
        range,
        lambda span: list(map(_write_int, (span.start, span.stop, span.step))),
        lambda v: range(*map(_read_int, v)),
    ),
    Leaf(
        "bytes",
        bytes,
        lambda data: base64.b64encode(data).decode(),
        lambda v: base64.b64decode(v, validate=True),
    ),
    Leaf("uuid", uuid.UUID, str, uuid.UUID),
    Leaf("date", dt.date, dt.date.isoformat, dt.date.fromisoformat),
    Leaf(
        "timedelta",
        dt.timedelta,
        lambda span: [span.days, span.seconds, span.microseconds],
        lambda v: dt.timedelta(*v),
    ),
    Moment(dt.datetime),
    Moment(dt.time),
    # By tag and not by class, because pathlib's classes have moved between releases of Python.
    *(
        Leaf(tag, kind, lambda it: write_text(str(it)), lambda v, kind=kind: kind(read_text(v)))  # type: ignore[misc]
        for tag, kind in [
            ("path", type(pathlib.Path())),
            ("posix path", pathlib.PurePosixPath),
            ("windows path", pathlib.PureWindowsPath),
        ]
    ),
]
WORDED = (
    pathlib.PurePath,
    ipaddress.IPv4Address,
    ipaddress.IPv6Address,
    ipaddress.IPv4Network,
    ipaddress.IPv6Network,
)
