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

from .._values._internals import pydantic_classes
from ._handover import hand_over
from ._misfit import Misfit, Mismatch, Path
from ._scalars import SCALAR_FORMATS, scalar_format_for

# Pydantic's messages have no example, so for these errors the message of our own format is used.
# The keys are pydantic's error codes, less "_parsing" or "_type".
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
    """Whether the class is one that pydantic knows how to validate, and we do not."""
    if kind.__module__.startswith("pydantic_core"):  # Before pydantic 2.10, URLs are such classes.
        return True
    if pydantic_classes.is_model_or_dataclass(kind):
        return True
    return hasattr(kind, "__get_pydantic_core_schema__")


def required_keys(kind: Any) -> list[str] | None:
    """Some keys that the data for a model must have. None if it need not even be a JSON object.

    Only the model's core schema shows whether any code of the user's sees the data first.
    """
    schema = getattr(kind, "__pydantic_core_schema__", None)
    if not isinstance(schema, dict) or schema["type"] != "model" or schema.get("custom_init"):
        return None
    if schema["schema"]["type"] != "model-fields":
        return None
    return [
        name
        for name, field in schema["schema"]["fields"].items()
        if field["schema"]["type"] != "default" and "validation_alias" not in field
    ]


def validate(data: Any, hint: Any, path: Path, is_json: bool = True) -> Any:
    """The value that pydantic makes of the data. Raises ``Misfit`` if it or we refuse the data.

    Without ``is_json``, the data has Python objects in it.
    """
    import pydantic  # noqa: PLC0415 - optional, and the annotated class has loaded it

    ready = data
    if is_json:
        ready = hand_over(data, [hint], path, _refuse_mistaken)
    try:
        if not is_json:
            return pydantic.TypeAdapter(hint).validate_python(ready)
        # Only when it is given JSON does a strict model accept a date that is written as text.
        return pydantic.TypeAdapter(hint).validate_json(json.dumps(ready))
    except pydantic.ValidationError as error:
        # The error's own text quotes the input, which may hold a secret.
        mismatches = [_mismatch(details, path) for details in error.errors()]
        raise Misfit(mismatches) from error
    except Exception as error:
        raise Misfit.at(path, f"its validation raised {error!r}") from error


def _refuse_mistaken(data: Any, kinds: set[type], path: Path) -> None:
    """Refuse a scalar that pydantic would accept, but read as something that was not meant."""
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
    scalar_format = scalar_format_for(kind)
    if scalar_format is not None and re.fullmatch(_MISTAKEN[kind], str(data)):
        raise Misfit.at(path, f"expected {scalar_format.wanted}")


def _is_number_type(kind: type) -> bool:
    return kind is not bool and issubclass(kind, int | float | complex | dt.timedelta)


def _mismatch(details: Any, path: Path) -> Mismatch:
    """``details`` is one of the errors in a ``ValidationError``."""
    code = details["type"].removesuffix("_parsing").removesuffix("_type")
    if code in _KINDS_BY_ERROR:
        reason = f"expected {SCALAR_FORMATS[_KINDS_BY_ERROR[code]].wanted}"
    else:
        reason = str(details["msg"])
    return Mismatch((*path, *details["loc"]), reason)
