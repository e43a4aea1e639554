"""An interpreter's machine, with its children and its inbox, as plain data.

``_restore.py`` reads it back.

Format 3 is the machine's record (see ``_record.py``), with these further keys:

    format      3
    graph       a digest of the shape
    shape       that shape, children included (see ``_shape.py``)
    children    for each resumable instruction under way at any depth, by the id of its frame:
                  "id/3"        {"result": value}, {} if it has none, or {"machine": record, ...}
                  "id/items/0"  the first thousand items of a MAP
    inbox       {"signals": [[name, value, wait id, arrival, traceparent], ...], "keys": [...]}
    key_log     the step keys that a restart may need again (see ``_key_log.py``), if there are any

``children`` is flat so that a store can write one entry at a time. Format 2 has no ``key_log``.
Format 1 has only ``format`` and ``graph``, whose digest leaves out the children.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, Literal, get_args

from ..exceptions import SnapshotError
from ._children import NO_RESULT, ChildTable
from ._codec import ValueCodec
from ._exits import Finish
from ._inbox import Inbox
from ._machine import Machine
from ._record import Record, record_of
from ._shape import shape_of_graph

FORMAT = 3
ITEMS_PER_ENTRY = 1000
OnChange = Literal["refuse", "follow"]


def take(
    machine: Machine, inbox: Inbox | None, value_codec: ValueCodec, with_stack: bool
) -> Record:
    """The whole snapshot. A key whose value would be empty is left out."""
    shape = shape_of_graph(machine.graph)
    snapshot = {"format": FORMAT, "graph": shape.digest, "shape": shape.text}
    snapshot |= record_of(machine, value_codec, with_stack=with_stack)
    children = dict(_entries_below(machine, value_codec))
    if children:
        snapshot["children"] = children
    signals = None if inbox is None else inbox_entry(inbox, value_codec)
    if signals is not None:
        snapshot["inbox"] = signals
    if machine.key_log.size:
        snapshot["key_log"] = machine.key_log.rows()
    return snapshot


def _entries_below(machine: Machine, value_codec: ValueCodec) -> Iterator[tuple[str, Any]]:
    for parent in machine.family():
        table = parent.frame.child_table
        if table is not None:
            yield from item_entries(table, value_codec)
            for index in (*table.results, *table.begun):
                yield child_entry(table, index, value_codec)


def item_entries(table: ChildTable, value_codec: ValueCodec) -> Iterator[tuple[str, Any]]:
    """The keys and entries of ``children`` that hold a MAP's items, once it has read them."""
    if table.items is None:
        return
    # A MAP with no items gets one empty entry, so that it does not read them again.
    for start in range(0, max(len(table.items), 1), ITEMS_PER_ENTRY):
        chunk = table.items[start : start + ITEMS_PER_ENTRY]
        entry = [
            value_codec.encode(item, f"item {index} of a MAP")
            for index, item in enumerate(chunk, start)
        ]
        yield f"{table.id}/items/{start // ITEMS_PER_ENTRY}", entry


def child_entry(
    table: ChildTable, index: int, value_codec: ValueCodec, going_on: bool = False
) -> tuple[str, Record]:
    """The key and the entry of ``children`` for one child that is not "new"."""
    key = f"{table.id}/{index}"
    machine = table.begun.get(index)
    if machine is None:
        return key, _result_entry(table, index, table.results[index], value_codec)
    if type(machine.halt) is Finish:  # Its last step is being saved, so it is about to be "done".
        return key, _result_entry(table, index, table.result_to_keep(machine.value), value_codec)
    record = record_of(machine, value_codec, going_on=going_on, gives_value=table.wants_values)
    entry: Record = {"machine": record}
    if table.has_unwound(index):
        entry["unwound"] = True
    if table.items is not None:  # The child's steps may have edited its item.
        entry["item"] = value_codec.encode(table.items[index], f"item {index} of a MAP")
    return key, entry


def _result_entry(table: ChildTable, index: int, result: Any, value_codec: ValueCodec) -> Record:
    if result is NO_RESULT:
        return {}
    if not table.wants_values:  # Nobody reads it, so it may be a value that cannot be saved.
        return {"result": None}
    kind = "item" if table.mapped else "body"
    return {"result": value_codec.encode(result, f"the result of {kind} {index}")}


def inbox_entry(inbox: Inbox, value_codec: ValueCodec) -> Record | None:
    """The value of the key ``inbox``, or None if the inbox has nothing to save."""
    signals, keys = inbox.contents()
    if not (signals or keys):
        return None
    rows = []
    for signal in signals:
        payload = value_codec.encode(signal.value, f"the payload of signal {signal.name!r}")
        arrival = value_codec.save_timer(signal.arrived)
        rows.append([signal.name, payload, signal.wait_id, arrival, signal.traceparent])
    entry: Record = {"signals": rows, "keys": keys}
    if any(signal.key is not None for signal in signals):
        entry["signal_keys"] = [signal.key for signal in signals]
    return entry


def check_format(data: object, what: str) -> None:
    version = data.get("format") if isinstance(data, Mapping) else None
    if type(version) is not int or version < 1:
        raise SnapshotError(f"{what} is damaged, or is not what was saved; use an intact copy")
    if version > FORMAT:
        raise SnapshotError(
            f"{what} has format {version} and this release reads up to {FORMAT}; "
            "upgrade amrita-trio"
        )


def check_on_change(on_change: OnChange) -> OnChange:
    if on_change not in get_args(OnChange):
        raise ValueError(f"on_change must be 'refuse' or 'follow', not {on_change!r}")
    return on_change
