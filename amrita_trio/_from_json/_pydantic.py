"""Pydantic's models and field types, which pydantic validates."""

from __future__ import annotations

import datetime as dt
import ipaddress
import json
import pathlib
import re
import uuid
from decimal import Decimal
from fractions import Fraction
from typing import Any

from ._handover import hand_over
from ._misfit import Fault, Misfit, Path
from ._scalars import SCALARS, scalar_for

# Pydantic's messages have no example. The keys are its error codes, less "_parsing" or "_type".
_KINDS_BY_ERROR: dict[str, type] = {
    "bool": bool,
    "complex": complex,
    "complex_str": complex,
    "date": dt.date,
    "date_from_datetime": dt.date,
    "datetime": dt.datetime,
    "datetime_from_date": dt.datetime,
    "decimal": Decimal,
    "float": float,
    "fraction": Fraction,
    "int": int,
    "int_from_float": int,
    "ip_v4_address": ipaddress.IPv4Address,
    "ip_v4_interface": ipaddress.IPv4Interface,
    "ip_v4_network": ipaddress.IPv4Network,
    "ip_v6_address": ipaddress.IPv6Address,
    "ip_v6_interface": ipaddress.IPv6Interface,
    "ip_v6_network": ipaddress.IPv6Network,
    "string": str,
    "time": dt.time,
    "time_delta": dt.timedelta,
    "uuid": uuid.UUID,
}
# For each type, the text or number that pydantic reads as something which nobody means by it.
_MISTAKEN: dict[type, str] = {
    int: r"[-+]?[1-9]\d{0,2}\.000",  # "1.000" may be a thousand, and would be read as one.
    dt.datetime: r"\d{4}|\d{8}",  # A year or a day would be read as seconds since 1970.
    dt.time: r"\d+(\.\d+)?",  # 1030 would be read as seconds since midnight.
    pathlib.Path: "",  # An empty text would be read as the current folder.
}


def is_pydantic(kind: type) -> bool:
    if kind.__module__.startswith("pydantic_core"):  # Before pydantic 2.10, URLs are such classes.
        return True
    return hasattr(kind, "__pydantic_validator__") or hasattr(kind, "__get_pydantic_core_schema__")


def validate(data: Any, hint: Any, path: Path) -> Any:
    import pydantic  # noqa: PLC0415 - optional, and the annotated class has loaded it

    ready = hand_over(data, [hint], path, _refuse_mistaken)
    try:
        # It is given as JSON, or a strict model would refuse a date that is written as text.
        return pydantic.TypeAdapter(hint).validate_json(json.dumps(ready))
    except pydantic.ValidationError as error:
        # The error's own text quotes the input, which may hold a secret.
        faults = [Fault((*path, *it["loc"]), _reason(it)) for it in error.errors()]
        raise Misfit(faults) from error
    except Exception as error:
        raise Misfit.at(path, f"its validation raised {error!r}") from error


def _refuse_mistaken(data: Any, kinds: set[type], path: Path) -> None:
    if isinstance(data, bool):
        if kinds and all(map(_is_number_type, kinds)):
            raise Misfit.at(path, "expected a number, not true or false")
        return
    if len(kinds) != 1:
        return
    [kind] = kinds
    if kind not in _MISTAKEN:
        return
    if isinstance(data, int):
        data = Decimal(data)  # ``str`` refuses an int that has thousands of digits.
    scalar = scalar_for(kind)
    if scalar is not None and re.fullmatch(_MISTAKEN[kind], str(data)):
        raise Misfit.at(path, f"expected {scalar.wanted}")


def _is_number_type(kind: type) -> bool:
    return kind is not bool and issubclass(kind, int | float | complex | dt.timedelta)


def _reason(error: Any) -> str:
    code = error["type"].removesuffix("_parsing").removesuffix("_type")
    if code in _KINDS_BY_ERROR:
        return f"expected {SCALARS[_KINDS_BY_ERROR[code]].wanted}"
    return str(error["msg"])
