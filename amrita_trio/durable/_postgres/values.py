"""Python's values as the parameters of a statement, and the columns of an answer as values.

libpq quotes all text, and psycopg's loaders read numbers and booleans. What is left here is what
they do not do: a literal that carries its type, and the escape for NUL.

PostgreSQL's text cannot hold NUL, which a run id may contain. So NUL is stored as U+0001 U+0001,
and U+0001 as U+0001 U+0002. That keeps both equality and order. It is part of the stored format.
"""

from __future__ import annotations

import binascii
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple

import psycopg
from psycopg.adapt import AdaptersMap, Loader
from psycopg.pq import Format
from psycopg.pq.abc import Escaping
from psycopg.types import numeric
from psycopg.types.bool import BoolBinaryLoader, BoolLoader

ColumnReader = Callable[[bytes], object]

_ESCAPE_PAIR = re.compile("\1[\1\2]")
_UNESCAPED = {"\1\1": "\0", "\1\2": "\1"}


class Expression(NamedTuple):
    """A parameter that the server works out. The text is ours, never a user's."""

    sql: str


def escape_nul(text: str) -> str:
    # The method is taken from ``str`` because a subclass may have overridden it.
    return str.replace(text, "\1", "\1\2").replace("\0", "\1\1")


def read_text(data: bytes) -> str:
    text = data.decode()
    if "\1" in text:
        return _ESCAPE_PAIR.sub(lambda pair: _UNESCAPED[pair[0]], text)
    return text


# Parameters


def to_parameter(value: object) -> object:
    """``value`` in the form that ``to_literal`` takes: of an exact built-in type, and with no NUL.

    This is a stage of its own because quoting happens when a whole batch is sent. A value that
    cannot be sent has to raise earlier, in the one job that gave it.
    """
    if value is None or value is True or value is False:
        return value
    if isinstance(value, int):
        if not -(2**63) <= value < 2**63:
            raise OverflowError("a store's integers have 64 bits, and this one needs more")
        return int(value)
    if isinstance(value, str):
        str.encode(value)  # Raises for a lone surrogate.
        return escape_nul(value)
    if isinstance(value, float):
        return float(value)
    if isinstance(value, bytes):
        return bytes(value)
    if isinstance(value, list):
        return list(map(to_parameter, value))
    if isinstance(value, Expression):
        return value
    raise TypeError(f"a {type(value).__name__} cannot be a statement's parameter")


def to_literal(parameter: Any, escaping: Escaping) -> bytes:
    """The SQL for a result of ``to_parameter``. It reads the same under any server settings.

    psycopg's dumpers are not used, because their literals lose the type: a float would arrive as a
    numeric, and a list as a string of unknown type.
    """
    if parameter is None:
        return b"NULL"
    kind = type(parameter)
    if kind is int:
        return b"(%d)" % parameter  # Without brackets, "-?" could begin a comment.
    if kind is str:
        return escaping.escape_literal(parameter.encode())
    if kind is float:
        return b"'%r'::float8" % parameter
    if kind is bytes:
        return b"E'\\\\x%b'::bytea" % binascii.hexlify(parameter)
    if kind is bool:
        return b"TRUE" if parameter else b"FALSE"
    if kind is list:
        items = [to_literal(item, escaping) for item in parameter]
        return b"ARRAY[%b]::text[]" % b", ".join(items)
    expression: Expression = parameter
    return expression.sql.encode()


# Columns

# For each type that psycopg reads for us, its loaders for the text and for the binary format.
_LOADERS: dict[str, tuple[type[Loader], type[Loader]]] = {
    "bool": (BoolLoader, BoolBinaryLoader),
    "int2": (numeric.IntLoader, numeric.Int2BinaryLoader),
    "int4": (numeric.IntLoader, numeric.Int4BinaryLoader),
    "int8": (numeric.IntLoader, numeric.Int8BinaryLoader),
    "float4": (numeric.FloatLoader, numeric.Float4BinaryLoader),
    "float8": (numeric.FloatLoader, numeric.Float8BinaryLoader),
    "numeric": (numeric.NumericLoader, numeric.NumericBinaryLoader),
}
_VOID = 2278  # The type of a function with no result. psycopg's registry does not list it.


def _oid(type_name: str) -> int:
    """The number by which PostgreSQL names a type in an answer."""
    return psycopg.postgres.types[type_name].oid


def _readers(column_format: Format, read_bytes: ColumnReader) -> dict[int, ColumnReader]:
    """The reader of each type that a store's queries give, by the type's number."""
    # A map hands out the compiled version of a loader, if there is one. This map is our own, since
    # the program around us may have changed psycopg's global one.
    adapters = AdaptersMap()
    readers: dict[int, Callable[[bytes], Any]] = {}
    for type_name, loader_classes in _LOADERS.items():
        oid = _oid(type_name)
        for loader_class in loader_classes:
            adapters.register_loader(oid, loader_class)
        chosen = adapters.get_loader(oid, column_format)
        assert chosen is not None
        readers[oid] = chosen(oid).load

    read_decimal = readers[_oid("numeric")]
    readers[_oid("numeric")] = lambda data: _plain_number(read_decimal(data))
    readers[_oid("bytea")] = read_bytes
    for oid in (_oid("text"), _oid("varchar"), _oid("name"), _VOID):
        readers[oid] = read_text
    return readers


def _plain_number(number: Decimal) -> int | float:
    """PostgreSQL gives a sum of integers as a numeric, where SQLite gives an integer."""
    has_fraction = number.as_tuple().exponent != 0
    return float(number) if has_fraction else int(number)


def _read_hexadecimal(data: bytes) -> bytes:
    return binascii.unhexlify(memoryview(data)[len(rb"\x") :])


# Bytes are not left to psycopg, whose loaders make one more copy of what may be a whole state.
TEXT_READERS = _readers(Format.TEXT, read_bytes=_read_hexadecimal)
BINARY_READERS = _readers(Format.BINARY, read_bytes=lambda data: data)
