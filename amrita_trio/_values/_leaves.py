"""The forms of immutable values that are stored in one piece, as text that a person can read."""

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
from ._internals import pydantic_classes
from ._references import reference_to
from ._refusal import Refusal

# Python limits the digits of an int in decimal, and a process may lower that limit down to this
# number. An int of this size or more is stored in hexadecimal, which has no limit.
HEX_THRESHOLD = 10**sys.int_info.str_digits_check_threshold
# JSON would join two lone surrogates, if they stand in this order, into one character.
_BETWEEN_SURROGATES = re.compile("(?<=[\ud800-\udbff])(?=[\udc00-\udfff])")
_MICROSECOND = dt.timedelta(microseconds=1)


def write_text(text: str) -> Any:
    """The text itself, or the text in pieces if JSON would not give it back as it is."""
    try:
        text.encode()
    except UnicodeEncodeError:
        pieces = _BETWEEN_SURROGATES.split(text)
        if len(pieces) > 1:
            return {"$": "text", "v": pieces}
    return text


def read_text(data: Any) -> str:
    return data if type(data) is str else "".join(data["v"])


class LeafForm(Form):
    """A standard class whose values one function writes as data, and another reads back."""

    is_leaf = True
    is_constant = True

    def __init__(
        self, tag: str, kind: Any, write: Callable[[Any], Any], read: Callable[[Any], Any]
    ) -> None:
        self.tag = tag
        self.kind = kind
        self._write = write
        self._read = read

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        return {"$": self.tag, "v": self._write(value)}, None

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        return self._read(head["v"])


class PrintedForm(Form):
    """A class, such as a path's or a URL's, that makes an instance again from its ``str``."""

    tag = "worded"
    is_leaf = True

    def __init__(self, kind: type, parse: Callable[[str], Any] | None = None) -> None:
        self.kind = kind
        self._parse = parse or kind
        self._reference = reference_to(kind)
        # These packages' classes are immutable. A user's subclass of one need not be.
        package = kind.__module__.partition(".")[0]
        self.is_constant = package in ("ipaddress", "pathlib", "pydantic", "pydantic_core")

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        text = str(value) if self.is_constant else reader.probe(value, str)
        return {"$": self.tag, "class": self._reference, "v": write_text(text)}, None

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        return self._parse(read_text(head["v"]))


class TimeForm(Form):
    """A datetime or a time. Its ISO text has only an offset, so the head has the zone as well."""

    is_leaf = True
    is_constant = True

    def __init__(self, kind: type[dt.datetime | dt.time]) -> None:
        self.tag = kind.__name__
        self.kind = kind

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


class ZoneForm(Form):
    """A time zone that stands by itself."""

    tag = "zone"
    kind = dt.tzinfo
    is_leaf = True
    is_constant = True

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        return {"$": self.tag, "v": _write_zone(value, reader)}, None

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        return _read_zone(head["v"])


def _write_zone(zone: Any, reader: ObjectReader) -> Any:
    """The data for a time zone. Its JSON type tells which class the zone has.

    A ``ZoneInfo`` is its key. A fixed offset is a list of its microseconds and, if it was given
    one, its name. Pydantic's zone is a number of seconds.
    """
    kind = type(zone)
    if kind is zoneinfo.ZoneInfo and zone.key is not None:
        return zone.key
    if kind is dt.timezone:
        offset = zone.utcoffset(None)
        name = zone.tzname(None)
        if name == dt.timezone(offset).tzname(None):
            return [offset // _MICROSECOND]
        return [offset // _MICROSECOND, write_text(name)]
    if pydantic_classes.is_time_zone(kind):
        return int(zone.utcoffset(None).total_seconds())
    # Another library's zone with a fixed offset, such as dateutil's UTC, has no rules to lose, and
    # release 1.0.0 accepted it. A zone with rules has no such offset, and fails here.
    with contextlib.suppress(Exception):
        return [reader.probe(zone, _fixed_offset_in_microseconds)]
    raise Refusal(
        f"has a time zone of type {kind.__qualname__}, which cannot be found again. Use "
        "zoneinfo.ZoneInfo(key) or datetime.timezone"
    )


def _fixed_offset_in_microseconds(zone: Any) -> Any:
    return zone.utcoffset(None) // _MICROSECOND


def _read_zone(data: Any) -> Any:
    if isinstance(data, str):
        return zoneinfo.ZoneInfo(data)
    if isinstance(data, list):
        return dt.timezone(data[0] * _MICROSECOND, *map(read_text, data[1:]))
    zone = pydantic_classes.make_time_zone(data)
    if zone is None:
        raise Refusal("has one of pydantic's time zones. Import pydantic before loading it")
    return zone


class EnumForm(Form):
    """A member of an enum, with its name in the head and its value as the one item of the body.

    A load goes by the name, since ``auto()`` renumbers the members when one is added. Failing that
    it goes by the value, since members are renamed too.
    """

    tag = "enum"
    is_constant = True

    def __init__(self, kind: type[enum.Enum]) -> None:
        self.kind = kind
        self._reference = reference_to(kind)

    def open(self, value: Any, reader: ObjectReader) -> tuple[Head, Body]:
        head = {"$": self.tag, "class": self._reference}
        if self.kind.__members__.get(value.name) is not value:
            # A combination of flags has no name by which it could be found.
            return head, [value.value]
        head["name"] = value.name
        if reader.can_save(value.value):
            return head, [value.value]
        return head, [value.name]

    def build(self, head: Head, body: Any, reader: ObjectReader) -> Any:
        if head.get("name") in self.kind.__members__:
            return self.kind[head["name"]]
        try:
            # Given more than one argument, an enum would make a new class.
            return self.kind(*body[:1])
        except ValueError:
            raise Refusal(
                f"is {head.get('name', body[0])!r}, which {self.kind.__name__} no longer has. "
                "Keep old members"
            ) from None

    def accessor(self, body: Any, index: int) -> str:
        return ".value"


def _write_int(number: int) -> Any:
    return number if -HEX_THRESHOLD < number < HEX_THRESHOLD else hex(number)


def _read_int(data: Any) -> int:
    return data if type(data) is int else int(data, 16)


def _path_form(tag: str, kind: type) -> Form:
    """The tag stands for the class, because pathlib's classes have moved between Pythons."""
    return LeafForm(
        tag,
        kind,
        write=lambda path: write_text(str(path)),
        read=lambda data: kind(read_text(data)),
    )


ZONE = ZoneForm()
LEAVES: list[Form] = [
    ZONE,
    # The encoder tags only those ints and floats that JSON cannot hold.
    LeafForm("int", int, write=hex, read=_read_int),
    LeafForm("float", float, write=repr, read=float),
    LeafForm(
        "complex",
        complex,
        write=lambda number: [repr(number.real), repr(number.imag)],
        read=lambda data: complex(*map(float, data)),
    ),
    LeafForm("decimal", Decimal, write=str, read=Decimal),
    LeafForm(
        "fraction",
        Fraction,
        write=lambda fraction: list(map(_write_int, fraction.as_integer_ratio())),
        read=lambda data: Fraction(*map(_read_int, data)),
    ),
    LeafForm(
        "range",
        range,
        write=lambda numbers: list(map(_write_int, (numbers.start, numbers.stop, numbers.step))),
        read=lambda data: range(*map(_read_int, data)),
    ),
    LeafForm(
        "bytes",
        bytes,
        write=lambda content: base64.b64encode(content).decode(),
        read=lambda data: base64.b64decode(data, validate=True),
    ),
    LeafForm("uuid", uuid.UUID, write=str, read=uuid.UUID),
    LeafForm("date", dt.date, write=dt.date.isoformat, read=dt.date.fromisoformat),
    LeafForm(
        "timedelta",
        dt.timedelta,
        write=lambda duration: [duration.days, duration.seconds, duration.microseconds],
        read=lambda data: dt.timedelta(*data),
    ),
    TimeForm(dt.datetime),
    TimeForm(dt.time),
    _path_form("path", type(pathlib.Path())),
    _path_form("posix path", pathlib.PurePosixPath),
    _path_form("windows path", pathlib.PureWindowsPath),
]

# These classes and their subclasses get a ``PrintedForm``, unless they are in ``LEAVES``.
PRINTED_CLASSES = (
    pathlib.PurePath,
    ipaddress.IPv4Address,
    ipaddress.IPv6Address,
    ipaddress.IPv4Network,
    ipaddress.IPv6Network,
)
