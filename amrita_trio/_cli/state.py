"""Making a run's first state from JSON. Needs the ``durable`` extra.

cattrs alone would take "false" for True, null for "None" and "abc" for a list of three. What a
person has typed gets stricter hooks, wherever the workflow's converter has none of its own.
"""

from __future__ import annotations

import collections
import datetime
import decimal
import fractions
import ipaddress
import json
import pathlib
import typing
import uuid
from collections.abc import Callable
from typing import Any

import cattrs
from cattrs.cols import list_structure_factory
from cattrs.preconf.json import make_converter
from cattrs.v import format_exception

from .status import Problem

Hook = Callable[[Any, Any], Any]


class _Misfit(Exception):
    pass


def _from(*accepted: type, make: Hook = lambda value, kind: kind(value)) -> Hook:
    def hook(value: Any, kind: Any) -> Any:
        if type(value) not in accepted:
            raise _Misfit(f"expected {kind.__name__}, not {type(value).__name__}")
        return make(value, kind)

    return hook


_ISO = _from(str, make=lambda value, kind: kind.fromisoformat(value))
_EXACT = _from(str, int, float, make=lambda value, kind: kind(str(value)))
_ADDRESSES = [f"IPv{version}{it}" for version in "46" for it in ("Address", "Network", "Interface")]
_LEAVES: dict[type, Hook] = {
    str: _from(str),
    bool: _from(bool),
    int: _from(int, str),  # The keys of a JSON object are always text.
    float: _from(float, int, str),
    complex: _EXACT,
    decimal.Decimal: _EXACT,
    fractions.Fraction: _EXACT,
    datetime.datetime: _ISO,
    datetime.date: _ISO,
    datetime.time: _ISO,
    datetime.timedelta: _from(int, float, make=lambda value, kind: kind(seconds=value)),
    uuid.UUID: _from(str),
    pathlib.PurePath: _from(str),
    **{getattr(ipaddress, name): _from(str) for name in _ADDRESSES},
}


def state_from(data: Any, kind: type, converter: cattrs.BaseConverter | None) -> Any:
    try:
        if not isinstance(data, dict) and converter is None and not _is_pydantic(kind):
            raise _Misfit("expected a JSON object with its fields")
        return _stricter(converter or make_converter(forbid_extra_keys=True)).structure(data, kind)
    except Exception as error:
        if isinstance(error, cattrs.BaseValidationError):
            reasons = "; ".join(cattrs.transform_error(error, format_exception=_reason))
        else:
            reasons = _reason(error, kind)
        raise Problem(f"the state does not fit {kind.__name__}: {reasons}") from error


def _stricter(given: cattrs.BaseConverter) -> cattrs.BaseConverter:
    def is_free(kind: Any) -> bool:
        try:
            hook = given.get_structure_hook(kind)
        except Exception:  # It has none.
            return True
        return (getattr(hook, "__module__", None) or "cattrs").partition(".")[0] == "cattrs"

    def collection(kind: Any) -> Hook:
        as_list: Any = list[(*typing.get_args(kind), Any)[0]]  # type: ignore[misc]
        items, origin = list_structure_factory(as_list, converter), typing.get_origin(kind) or kind
        return lambda value, _: origin(items(_from(list)(value, list), as_list))

    converter = given.copy()
    for kind, hook in _LEAVES.items():
        if is_free(kind):
            converter.register_structure_hook(kind, hook)
    converter.register_structure_hook_func(lambda it: _is_pydantic(it) and is_free(it), _validated)
    converter.register_structure_hook_factory(
        lambda it: _is_collection(it) and is_free(it), collection
    )
    return converter


def _is_collection(kind: Any) -> bool:
    origin = typing.get_origin(kind) or kind
    open_tuple = origin is tuple and typing.get_args(kind)[1:] == (...,)
    return open_tuple or origin in (list, set, frozenset, collections.deque)


def _is_pydantic(kind: Any) -> bool:
    return isinstance(kind, type) and hasattr(kind, "__pydantic_validator__")


def _validated(value: Any, kind: Any) -> Any:
    try:  # As JSON, or a strict model would refuse a date that is written as text.
        return kind.__pydantic_validator__.validate_json(json.dumps(value))
    except ValueError as error:  # Its own text quotes the input, which may hold a secret.
        found: list[Any] = getattr(error, "errors", list)()
        reasons = [f"{'.'.join(map(str, it['loc'])) or kind.__name__}: {it['msg']}" for it in found]
        raise _Misfit("; ".join(reasons)) from error


def _reason(error: BaseException, kind: type | None) -> str:
    if isinstance(error, cattrs.StructureHandlerNotFoundError):
        return f"JSON cannot give a {error.type_}; give the workflow a converter with a hook for it"
    if isinstance(error, _Misfit) or (kind is None and isinstance(error, ValueError)):
        return str(error)
    return format_exception(error, kind)
