"""Checking a stored payload against a schema of ``_schema.py``, with none of the user's code.

The payload is data as ``_values.encode`` gives it, and is not decoded. So a Python object within it
is only a tag, which is given the benefit of the doubt. A keyword that is not known here is ignored,
as a later release may have written the schema.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from ._choices import read_choice
from ._misfit import MISSING_FIELD, Misfit, Mismatch, Path
from ._scalars import SCALAR_FORMATS
from ._schema import PORTABLE_SCALARS, TYPE_NAMES, Schema
from ._unions import nearest_miss

_LONGEST_OUTLINE = 300


def why_unfit(data: Any, schema: Schema) -> str | None:
    """What a sender is told if the data is certain not to fit. Otherwise None."""
    mismatches = list(_mismatches(data, schema, ()))
    if not mismatches:
        return None
    return explain(schema, str(Misfit(mismatches)))


def explain(schema: Schema, problem: str) -> str:
    """Say what is expected, what is wrong with a payload, and what to send in its place."""
    outline = _outline(schema)
    if outline == "..." or len(outline) > _LONGEST_OUTLINE:
        outline = "a payload of that type"
    return f"the WAIT expects {schema['title']} ({problem}); send {outline}"


def _mismatches(data: Any, schema: Schema, path: Path) -> Iterator[Mismatch]:
    if "anyOf" in schema:
        yield from _mismatches_in_a_union(data, schema["anyOf"], path)
        return
    if isinstance(data, dict) and "$" in data:
        if data["$"] == "decimal":
            data = Decimal(data["v"])
        elif schema.get("type") not in ("boolean", "null"):  # These two have no subclasses.
            return

    try:
        if "enum" in schema:
            read_choice(data, schema["enum"], path)
        kind = PORTABLE_SCALARS.get(schema.get("pythonType", ""))
        if kind is not None and kind is not type(data):
            SCALAR_FORMATS[kind].read(kind, data, path)
    except Misfit as misfit:
        yield from misfit.mismatches
        return

    if "type" in schema and TYPE_NAMES[type(data)] not in _type_names(schema):
        yield Mismatch(path, f"expected a JSON {' or '.join(_type_names(schema))}")
    elif isinstance(data, dict):
        yield from _mismatches_in_an_object(data, schema, path)
    elif isinstance(data, list):
        yield from _mismatches_in_a_list(data, schema, path)


def _type_names(schema: Schema) -> list[str]:
    names = schema.get("type", [])
    return [names] if isinstance(names, str) else list(names)


def _mismatches_in_a_union(data: Any, members: list[Schema], path: Path) -> list[Mismatch]:
    misfits = []
    for member in members:
        mismatches = list(_mismatches(data, member, path))
        if not mismatches:
            return []
        misfits.append(Misfit(mismatches))
    return nearest_miss(misfits, path).mismatches


def _mismatches_in_an_object(
    data: dict[str, Any], schema: Schema, path: Path
) -> Iterator[Mismatch]:
    properties = schema.get("properties", {})
    for key in schema.get("required", ()):
        if key not in data:
            yield Mismatch((*path, key), MISSING_FIELD)
    for key, item in data.items():
        item_schema = properties.get(key, schema.get("additionalProperties", {}))
        if item_schema is False:
            yield Mismatch((*path, key), f"there is no such field, only: {', '.join(properties)}")
        elif item_schema:
            yield from _mismatches(item, item_schema, (*path, key))


def _mismatches_in_a_list(data: list[Any], schema: Schema, path: Path) -> Iterator[Mismatch]:
    item_schemas = schema.get("prefixItems", [schema.get("items", {})] * len(data))
    if len(item_schemas) != len(data):
        yield Mismatch(path, f"expected a list of {len(item_schemas)} items")
        return
    for index, item in enumerate(data):
        if item_schemas[index]:
            yield from _mismatches(item, item_schemas[index], (*path, index))


def _outline(schema: Schema) -> str:
    """The JSON that is wanted, with blanks to fill in, such as ``{"amount": <Decimal>}``."""
    names = _type_names(schema)
    if "anyOf" in schema:
        return " or ".join(map(_outline, schema["anyOf"]))
    if "enum" in schema:
        return " or ".join(map(_as_json, schema["enum"]))
    if names == ["boolean"]:
        return "true or false"
    if names == ["null"]:
        return "null"
    if "pythonType" in schema:
        blank = f"<{schema['pythonType']}>"
        return _as_json(blank) if names == ["string"] else blank
    if "required" in schema:
        fields = schema.get("properties") or {key: {} for key in schema["required"]}
        entries = [f"{_as_json(key)}: {_outline(field)}" for key, field in fields.items()]
        return f"{{{', '.join(entries)}}}"
    if "additionalProperties" in schema:
        return f'{{"<key>": {_outline(schema["additionalProperties"])}}}'
    if "prefixItems" in schema:
        return f"[{', '.join(map(_outline, schema['prefixItems']))}]"
    if schema.get("items"):
        return f"[{_outline(schema['items'])}, ...]"
    return "..."


def _as_json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)
