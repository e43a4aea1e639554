"""An interpreter's machine, with its children and its inbox, as plain data, and back.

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

import uuid
from collections.abc import Iterator, Mapping
from typing import Any, Literal, get_args

from ..exceptions import NullPointerException, SnapshotError
from ..node._graph import NodeComposeRendered
from ..types import Stack
from ._children import NO_RESULT, ChildTable
from ._codec import ValueCodec
from ._contexts import Registers
from ._exits import Finish
from ._follow import Relocation
from ._follow_keys import follow_keys
from ._inbox import Inbox, Signal
from ._machine import Machine, new_child
from ._record import Record, load_record, record_of
from ._shape import Shape, differences, digest_in_format_1, shape_of_graph

FORMAT = 3
OnChange = Literal["refuse", "follow"]
_ITEMS_PER_ENTRY = 1000
_DAMAGE = (LookupError, NullPointerException, OverflowError, TypeError, ValueError, AttributeError)


def take(
    machine: Machine, inbox: Inbox | None, value_codec: ValueCodec, with_stack: bool
) -> Record:
    shape = shape_of_graph(machine.graph)
    snapshot = {"format": FORMAT, "graph": shape.digest, "shape": shape.text}
    snapshot |= record_of(machine, value_codec, with_stack=with_stack)
    if children := dict(entries_below(machine, value_codec)):
        snapshot["children"] = children
    if inbox is not None and (contents := inbox_entry(inbox, value_codec)) is not None:
        snapshot["inbox"] = contents
    if machine.key_log.size:
        snapshot["key_log"] = machine.key_log.rows()
    return snapshot


def entries_below(machine: Machine, value_codec: ValueCodec) -> Iterator[tuple[str, Any]]:
    for parent in machine.family():
        if (child_table := parent.frame.child_table) is not None:
            yield from item_entries(child_table, value_codec)
            for index in (*child_table.results, *child_table.begun):
                yield child_entry(child_table, index, value_codec)


def item_entries(child_table: ChildTable, value_codec: ValueCodec) -> Iterator[tuple[str, Any]]:
    if (items := child_table.items) is not None:
        for start in range(0, len(items) or 1, _ITEMS_PER_ENTRY):
            some = enumerate(items[start : start + _ITEMS_PER_ENTRY], start)
            saved = [value_codec.encode(item, f"item {index} of a MAP") for index, item in some]
            yield f"{child_table.id}/items/{start // _ITEMS_PER_ENTRY}", saved


def child_entry(
    child_table: ChildTable, index: int, value_codec: ValueCodec, going_on: bool = False
) -> tuple[str, Record]:
    key, machine = f"{child_table.id}/{index}", child_table.begun.get(index)
    if machine is None or type(machine.halt) is Finish:
        result = (
            child_table.results[index] if machine is None else child_table.counted(machine.value)
        )
        if result is NO_RESULT:
            return key, {}
        what = f"the result of {'item' if child_table.mapped else 'body'} {index}"
        return key, {
            "result": value_codec.encode(result, what) if child_table.wants_values else None
        }
    record = record_of(
        machine, value_codec, going_on=going_on, gives_value=child_table.wants_values
    )
    entry: Record = {"machine": record}
    if index in child_table.unwound:
        entry["unwound"] = True
    if child_table.items is not None:  # Its steps may have edited it.
        entry["item"] = value_codec.encode(child_table.items[index], f"item {index} of a MAP")
    return key, entry


def inbox_entry(inbox: Inbox, value_codec: ValueCodec) -> Record | None:
    signals, keys = inbox.contents()
    saved = [
        [
            it.name,
            payload_of(it, value_codec),
            it.wait_id,
            value_codec.save_timer(it.arrived),
            it.traceparent,
        ]
        for it in signals
    ]
    return {"signals": saved, "keys": keys} if saved or keys else None


def payload_of(signal: Signal, value_codec: ValueCodec) -> Any:
    return value_codec.encode(signal.value, f"the payload of signal {signal.name!r}")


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


def restore(
    live: Machine,
    inbox: Inbox,
    snapshot: Mapping[str, Any],
    value_codec: ValueCodec,
    on_change: OnChange,
) -> None:
    check_format(snapshot, "the snapshot")
    graph, own = live.graph if live.table.host is None else live.table.host, live.registers
    # On a spare machine first, so that bad data leaves the live one as it was.
    spare = Registers(Stack(own.stack.ovf), own.ignored, own.offered, Stack(own.contexts.ovf))
    machine = Machine(graph, spare)
    machine.holds = live.holds
    try:
        entries: dict[str, dict[str, Any]] = {}
        for key, entry in snapshot.get("children", {}).items():
            child_table_id, _, rest = key.partition("/")
            entries.setdefault(child_table_id, {})[rest] = entry
        relocation = _relocation(graph, snapshot, on_change)
        todo = [(machine, snapshot, relocation)]
        for child, record, moved in todo:
            load_record(child, record if moved is None else moved.record(record), value_codec)
            if (child_table := child.frame.child_table) is not None:
                bodies = None if moved is None else moved.bodies(record["position"][0])
                saved_children = entries.get(child_table.id, {})
                if moved is not None and not child_table.mapped:
                    _check_bodies_under_way(saved_children, moved, record["position"][0])
                todo += _load_child_table(child_table, saved_children, bodies, child, value_codec)
                if moved is not None and bodies is not None:
                    _keep_origins_apart(child, child_table, bodies, moved.count_bodies(record))
        rows = snapshot.get("key_log", [])
        if relocation is None:
            machine.key_log.load(rows)
        else:
            followed = [(child, record, moved) for child, record, moved in todo if moved]
            follow_keys(followed, rows)
        saved = snapshot.get("inbox", {"signals": [], "keys": []})
        signals = [
            Signal(
                str(name),
                value_codec.decode(value, "a signal"),
                value_codec.load_timer(at),
                wait_id,
                None,
                sender,
            )
            for name, value, wait_id, at, sender in saved["signals"]
        ]
        keys = [*map(str, saved["keys"])]
        waits = sorted(machine.open_waits(), key=lambda wait: wait.age_on(value_codec.wall))
    except _DAMAGE as error:
        raise SnapshotError(f"the snapshot is damaged ({error!r}); use an intact copy") from error
    live.take_over(machine)
    inbox.refill()
    for wait in waits:
        wait.listen_at([inbox])
    inbox.refill(signals, keys)


def _check_bodies_under_way(entries: dict[str, Any], moved: Relocation, address: list[int]) -> None:
    for key, entry in entries.items():
        if "machine" in entry and int(key) not in moved.bodies(address):
            raise moved.lost_body(address, int(key))


def _keep_origins_apart(
    parent: Machine,
    child_table: ChildTable,
    bodies: dict[int, tuple[int, Relocation]],
    count_before: int,
) -> None:
    """A new body must not get the step keys of the one that had its index in the old graph."""
    moves = {was: now for was, (now, _) in bodies.items()}
    if child_table.mapped or all(moves.get(index) == index for index in range(count_before)):
        return
    for was, now in moves.items():
        if now not in child_table.results and now not in child_table.begun:
            # A crash may have cut its first step short, so it keeps its origin too.
            child_table.begun[now] = new_child(parent, child_table, now)
            child_table.begun[now].count_from(child_table.origin_of(was))
    child_table.id = uuid.uuid4().hex


def _relocation(
    graph: NodeComposeRendered, snapshot: Mapping[str, Any], on_change: OnChange
) -> Relocation | None:
    """None if the graph is as it was."""
    old_format, new = snapshot["format"] == 1, shape_of_graph(graph)
    if snapshot.get("graph") == (digest_in_format_1(graph) if old_format else new.digest):
        return None
    if old_format:
        raise SnapshotError(
            "the graph's shape has changed since the snapshot, whose format 1 does not say how; "
            "go on with the old graph once, which saves its shape, or start afresh"
        )
    old = Shape(snapshot["shape"])
    if old.digest != snapshot["graph"]:
        raise ValueError("its shape does not match its digest")
    if on_change == "refuse":
        raise SnapshotError(
            f"the graph's shape has changed since the snapshot: {differences(old, new)}. Finish "
            "the run with the old graph, pass on_change='follow', or start it afresh"
        )
    return Relocation(old.tree, new.tree, graph)


def _load_child_table(
    child_table: ChildTable,
    entries: dict[str, Any],
    bodies: dict[int, tuple[int, Relocation]] | None,
    parent: Machine,
    value_codec: ValueCodec,
) -> Iterator[tuple[Machine, Any, Relocation | None]]:
    """Gives each child that has begun, with the record that is still to be loaded into it."""
    while (
        some := entries.pop(f"items/{len(child_table.items or ()) // _ITEMS_PER_ENTRY}", 0)
    ) != 0:
        child_table.items = child_table.items or []
        child_table.items += [value_codec.decode(item, "an item of a MAP") for item in some]
    for key, entry in entries.items():
        index, moved = int(key), None
        if bodies is not None and child_table.mapped:
            moved = bodies[0][1]
        elif bodies is not None and index in bodies:
            index, moved = bodies[index]
        elif bodies is not None:
            continue
        if not 0 <= index < child_table.size:
            raise ValueError(f"there is no child {index}")
        if "machine" not in entry:
            has_one = "result" in entry
            child_table.results[index] = (
                value_codec.decode(entry["result"], "a child's result") if has_one else NO_RESULT
            )
            continue
        if child_table.items is not None:
            child_table.items[index] = value_codec.decode(entry["item"], "an item of a MAP")
        if entry.get("unwound"):
            child_table.unwound.add(index)
        machine = new_child(parent, child_table, index)
        child_table.begun[index] = machine
        yield machine, entry["machine"], moved
