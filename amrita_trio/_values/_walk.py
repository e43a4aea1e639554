"""Listing the objects within a value, without encoding them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from ._forms import EXTRA_PREFIX, SCALARS, Form, Head, ObjectReader, flatten
from ._refusal import Refusal

# The way from a value to an object within it. Each element is the key of an attribute in a body,
# or else an index in the flattened body. The paths in a converted value's notes are stored.
ObjectPath = tuple[str | int, ...]


def walk(
    value: Any, reader: ObjectReader
) -> Iterator[tuple[ObjectPath, Any, Form | None, Head, Any]]:
    """Yield ``(path, object, native form, head, body)`` for each object that has a body, once.

    The walk is breadth-first, and begins with ``value`` itself. It refuses nothing. An object that
    only a converter knows has no form and an empty head, and its ``__dict__`` is its body.

    The walk keeps out of sets and of a record's extra attributes, since a path through those may
    lead elsewhere or nowhere after a load.
    """
    seen: set[int] = set()
    # The queue grows as the loop goes. It also keeps each object alive, and so its id its own.
    queue: list[tuple[ObjectPath, Any]] = [((), value)]
    for path, item in queue:
        if id(item) in seen:
            continue
        seen.add(id(item))

        kind = reader.kind_of(item)
        form = reader.catalog.native(kind)
        head: Head = {}
        body: Any = None
        if form is None:
            if reader.catalog.form(kind) and hasattr(item, "__dict__"):
                body = reader.entries(reader.attribute(item, vars))
        elif form.is_mutable or form.is_sized or form.keys_are_attributes:
            try:
                head, body = form.open(item, reader)
            except Refusal:
                continue
        if body is None:
            continue
        yield path, item, form, head, body

        if kind in (set, frozenset):
            continue
        members: Iterable[tuple[Any, Any]]
        if form is None:
            members = body.items()
        elif form.keys_are_attributes:
            members = [entry for entry in body.items() if not entry[0].startswith(EXTRA_PREFIX)]
        else:
            members = enumerate(flatten(body))
        for key, member in members:
            if type(member) not in SCALARS:
                queue.append(((*path, key), member))
