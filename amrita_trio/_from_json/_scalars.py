"""The JSON format of each type that is written in one piece: how it is read and described."""

from __future__ import annotations

import base64
import collections
import datetime as dt
import decimal
import ipaddress
import math
import pathlib
import re
import uuid
import zoneinfo
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any

import attrs

from ._misfit import Misfit, Path

# An exact value for 1e999999999 would take hours to work out.
MAX_EXPONENT = 10_000
_NUMBER = (int, float, Decimal)
_UNSIGNED_NUMBER = re.compile(r"(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:[eE][-+]?\d[\d_]*)?")
# ``fromisoformat`` alone would read "10.30" as 0.3 s past ten, and the offset in "2026-01-31+02:00"
# as a time of day.
_CLOCK = r"(?:\d\d(?::?\d\d)?|\d\d:?\d\d:?\d\d(?:[.,]\d+)?)"
_TIME = rf"{_CLOCK}(?: ?(?:Z|[-+]{_CLOCK}))?"
_DATE = r"\d{4}-?(?:\d\d-?\d\d|W\d\d(?:-?\d)?)"
_FINER_THAN_MICROSECONDS = re.compile(r"[.,]\d{6}0*[1-9]")
_BYTE_ENCODINGS: dict[str, Callable[[str], bytes]] = {
    "base64": lambda text: base64.b64decode(text, validate=True),
    "base85": base64.b85decode,
    "hex": bytes.fromhex,
    "utf8": str.encode,
}


class Inexact(Exception):
    """The data has the right format, but the type cannot hold all of it."""


@attrs.frozen
class ScalarFormat:
    """How the values of one class, and of its subclasses, are written in JSON."""

    wanted: str  # This text completes "expected ...", and has an example.
    accepted: tuple[type, ...]  # The types that the data may have.
    # This function is given the wanted class and the data. It raises if the data is no good.
    make: Callable[[Any, Any], Any] = lambda kind, data: kind(data)

    def read(self, kind: type, data: Any, path: Path) -> Any:
        """The value of class ``kind`` for the data. Raises ``Misfit`` if there is none."""
        if type(data) not in self.accepted:
            raise Misfit.at(path, f"expected {self.wanted}")
        try:
            return self.make(kind, data)
        except Inexact as error:
            raise Misfit.at(path, str(error)) from error
        except (ArithmeticError, LookupError, OSError, TypeError, ValueError, re.error) as error:
            raise Misfit.at(path, f"expected {self.wanted}") from error


def scalar_format_for(kind: type) -> ScalarFormat | None:
    """The format of the class, or else that of its nearest base that has one."""
    for base in kind.__mro__:
        if base in SCALAR_FORMATS:
            return SCALAR_FORMATS[base]
    return None


def decimal_from_text(text: str) -> Decimal:
    """Like ``Decimal(text)``, but bad text raises whatever the application's context says."""
    return Decimal(text, decimal.Context(traps=[decimal.InvalidOperation]))


def as_decimal(data: str | int | float | Decimal) -> Decimal:
    """The number as a Decimal. For a float, that has the digits with which Python prints it."""
    if isinstance(data, int | Decimal):
        return Decimal(data)
    return decimal_from_text(str(data))


def exact_float(data: str | int | float | Decimal) -> float:
    """The float that has these digits. Raises ``Inexact`` if there is none.

    0.1 has one, although no float is exactly a tenth, since the nearest float is printed as 0.1.
    """
    number = as_decimal(data)
    nearest = float(number)
    if not number.is_finite() or as_decimal(nearest) == number:
        return nearest
    if math.isinf(nearest):
        raise Inexact("the number is too large for a float, whose limit is about 1.8e308")
    # Other languages print more digits than Python does, as in 0.10000000000000001.
    digit_count = len(number.as_tuple().digits)
    if as_decimal(f"{nearest:.{digit_count - 1}e}") != number:
        raise Inexact(f"a float cannot hold this number exactly; write {nearest!r}, the nearest")
    return nearest


def refuse_nanoseconds(text: str) -> None:
    """Raise ``Inexact`` for a time with digits that ``fromisoformat`` would silently drop."""
    if _FINER_THAN_MICROSECONDS.search(text):
        raise Inexact('a time holds at most six decimals of a second, as in "09:30:00.123456"')


def _exact_fraction(data: str | int | float | Decimal) -> Fraction:
    number = as_decimal(data)
    if abs(number.adjusted()) > MAX_EXPONENT and not isinstance(data, int):
        raise Inexact(f"the number's exponent is beyond {MAX_EXPONENT}")
    return Fraction(number)


def _int_from_text(text: str) -> int:
    # The plain view writes a number with thousands of digits in hexadecimal.
    if text.startswith(("0x", "-0x")):
        return int(text, 16)
    return int(text)


def _make_int(kind: Any, data: int | str) -> Any:
    if isinstance(data, str):
        return kind(_int_from_text(data))
    return kind(data)


def _make_fraction(kind: Any, data: Any) -> Any:
    if isinstance(data, str) and "/" in data:
        numerator, denominator = data.split("/")
        return kind(_int_from_text(numerator), _int_from_text(denominator))
    return kind(_exact_fraction(data))


def _make_complex(kind: Any, data: Any) -> Any:
    if not isinstance(data, str):
        return kind(exact_float(data))
    value = kind(data)
    for part in _UNSIGNED_NUMBER.findall(data):
        exact_float(part)  # This raises if the real or the imaginary part has lost digits.
    return value


def _make_bytes(kind: Any, text: str) -> Any:
    """The text must name its encoding, unless it is empty.

    Most people mean base64 or the text itself, while the plain view has base85. Many a text is
    valid in all three, so any default would silently give someone the wrong bytes.
    """
    if not text:
        return kind()
    encoding, content = text.split(":", 1)
    return kind(_BYTE_ENCODINGS[encoding](content))


def _iso_maker(pattern: str) -> Callable[[Any, str], Any]:
    """A function that makes a date or a time from ISO 8601 text, if that matches the pattern."""

    def make(kind: Any, text: str) -> Any:
        if not re.fullmatch(pattern, text):
            raise ValueError("not ISO 8601")
        refuse_nanoseconds(text)
        return kind.fromisoformat(text)

    return make


def _make_timedelta(kind: Any, data: Any) -> Any:
    microseconds = _exact_fraction(data) * 1_000_000
    if microseconds.denominator != 1:
        raise Inexact("a timedelta holds at most six decimals of a second, as in 0.123456")
    return kind(microseconds=microseconds.numerator)


def _make_range(kind: Any, bounds: list[Any]) -> range:
    if len(bounds) < 2 or any(type(bound) is not int for bound in bounds):
        raise ValueError("not the bounds of a range")
    return range(*bounds)


def _make_path(kind: Any, text: str) -> Any:
    if not text:
        raise ValueError("pathlib would take this for the current folder")
    return kind(text)


def _text_format(what: str, example: str) -> ScalarFormat:
    return ScalarFormat(f'{what}, such as "{example}"', (str,))


_TEXT = _text_format("text in double quotes", "tea")
_BYTES = ScalarFormat(
    'bytes as text that names its encoding, such as "base64:aGk=", "hex:6869" or "utf8:hi" '
    '(put "base85:" before bytes that were shown in a state)',
    (str,),
    _make_bytes,
)
SCALAR_FORMATS: dict[type, ScalarFormat] = {
    type(None): ScalarFormat("null", (type(None),), lambda kind, data: None),
    bool: ScalarFormat("true or false, without quotes", (bool,)),
    str: _TEXT,
    collections.UserString: _TEXT,
    int: ScalarFormat("a whole number in digits alone, such as 1200", (int, str), _make_int),
    float: ScalarFormat(
        'a number, such as 1234.5, or "inf", "-inf" or "nan"',
        (*_NUMBER, str),
        lambda kind, data: kind(exact_float(data)),
    ),
    Decimal: ScalarFormat(
        'a number with a point for decimals and no other separator, such as 1234.50 or "1234.50"',
        (*_NUMBER, str),
        lambda kind, data: kind(as_decimal(data)),
    ),
    Fraction: ScalarFormat('a fraction, such as "1/3" or 0.25', (*_NUMBER, str), _make_fraction),
    complex: ScalarFormat('a complex number, such as "1.5+2j"', (*_NUMBER, str), _make_complex),
    bytes: _BYTES,
    bytearray: _BYTES,
    dt.date: ScalarFormat(
        'a date as year-month-day, such as "2026-01-31"', (str,), _iso_maker(_DATE)
    ),
    dt.time: ScalarFormat('a time of day, such as "17:30:00"', (str,), _iso_maker(f"T?{_TIME}")),
    dt.datetime: ScalarFormat(
        'an ISO 8601 date and time, such as "2026-01-31T17:30:00+01:00"',
        (str,),
        _iso_maker(f"{_DATE}(?:[Tt _]{_TIME})?"),
    ),
    dt.timedelta: ScalarFormat("a number of seconds, such as 90 or 0.5", _NUMBER, _make_timedelta),
    zoneinfo.ZoneInfo: _text_format("the name of a time zone", "Europe/Berlin"),
    range: ScalarFormat("a range as [start, stop, step], such as [0, 10, 1]", (list,), _make_range),
    uuid.UUID: _text_format("a UUID", "123e4567-e89b-12d3-a456-426614174000"),
    pathlib.PurePath: ScalarFormat('a path, such as "data/orders.csv"', (str,), _make_path),
    re.Pattern: ScalarFormat(
        'a regular expression, such as "[a-z]+"', (str,), lambda kind, text: re.compile(text)
    ),
    ipaddress.IPv4Address: _text_format("an IPv4 address", "192.0.2.1"),
    ipaddress.IPv6Address: _text_format("an IPv6 address", "2001:db8::1"),
    ipaddress.IPv4Network: _text_format("an IPv4 network without host bits", "192.0.2.0/24"),
    ipaddress.IPv6Network: _text_format("an IPv6 network without host bits", "2001:db8::/32"),
    ipaddress.IPv4Interface: _text_format("an IPv4 address with its prefix", "192.0.2.1/24"),
    ipaddress.IPv6Interface: _text_format("an IPv6 address with its prefix", "2001:db8::1/32"),
}
