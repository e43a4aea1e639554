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
from ._children import NO_RESULT, Brood
from ._codec import Medium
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


def take(machine: Machine, inbox: Inbox | None, medium: Medium, with_stack: bool) -> Record:
    shape = shape_of_graph(machine.graph)
    snapshot = {"format": FORMAT, "graph": shape.digest, "shape": shape.text}
    snapshot |= record_of(machine, medium, with_stack=with_stack)
    if children := dict(entries_below(machine, medium)):
        snapshot["children"] = children
    if inbox is not None and (contents := inbox_entry(inbox, medium)) is not None:
        snapshot["inbox"] = contents
    if machine.key_log.size:
        snapshot["key_log"] = machine.key_log.rows()
    return snapshot


def entries_below(machine: Machine, medium: Medium) -> Iterator[tuple[str, Any]]:
    for parent in machine.family():
        if (brood := parent.frame.brood) is not None:
            yield from item_entries(brood, medium)
            for index in (*brood.results, *brood.begun):
                yield child_entry(brood, index, medium)


def item_entries(brood: Brood, medium: Medium) -> Iterator[tuple[str, Any]]:
    if (items := brood.items) is not None:
        for start in range(0, len(items) or 1, _ITEMS_PER_ENTRY):
            some = enumerate(items[start : start + _ITEMS_PER_ENTRY], start)
            saved = [medium.encode(item, f"item {index} of a MAP") for index, item in some]
            yield f"{brood.id}/items/{start // _ITEMS_PER_ENTRY}", saved


def child_entry(
    brood: Brood, index: int, medium: Medium, going_on: bool = False
) -> tuple[str, Record]:
    key, machine = f"{brood.id}/{index}", brood.begun.get(index)
    if machine is None or type(machine.halt) is Finish:
        result = brood.results[index] if machine is None else brood.counted(machine.value)
        if result is NO_RESULT:
            return key, {}
        what = f"the result of {'item' if brood.mapped else 'body'} {index}"
        return key, {"result": medium.encode(result, what) if brood.wants_values else None}
    record = record_of(machine, medium, going_on=going_on, gives_value=brood.wants_values)
    entry: Record = {"machine": record}
    if index in brood.unwound:
        entry["unwound"] = True
    if brood.items is not None:  # Its steps may have edited it.
        entry["item"] = medium.encode(brood.items[index], f"item {index} of a MAP")
    return key, entry


def inbox_entry(inbox: Inbox, medium: Medium) -> Record | None:
    signals, keys = inbox.contents()
    saved = [
        [it.name, payload_of(it, medium), it.wait_id, medium.save_timer(it.arrived), it.traceparent]
        for it in signals
    ]
    return {"signals": saved, "keys": keys} if saved or keys else None


def payload_of(signal: Signal, medium: Medium) -> Any:
    return medium.encode(signal.value, f"the payload of signal {signal.name!r}")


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
    medium: Medium,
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
            brood_id, _, rest = key.partition("/")
            entries.setdefault(brood_id, {})[rest] = entry
        relocation = _relocation(graph, snapshot, on_change)
        todo = [(machine, snapshot, relocation)]
        for child, record, moved in todo:
            load_record(child, record if moved is None else moved.record(record), medium)
            if (brood := child.frame.brood) is not None:
                bodies = None if moved is None else moved.bodies(record["position"][0])
                saved_children = entries.get(brood.id, {})
                if moved is not None and not brood.mapped:
                    _check_bodies_under_way(saved_children, moved, record["position"][0])
                todo += _load_brood(brood, saved_children, bodies, child, medium)
                if moved is not None and bodies is not None:
                    _keep_origins_apart(child, brood, bodies, moved.count_bodies(record))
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
                medium.decode(value, "a signal"),
                medium.load_timer(at),
                wait_id,
                None,
                sender,
            )
            for name, value, wait_id, at, sender in saved["signals"]
        ]
        keys = [*map(str, saved["keys"])]
        waits = sorted(machine.open_waits(), key=lambda wait: wait.age_on(medium.wall))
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
    parent: Machine, brood: Brood, bodies: dict[int, tuple[int, Relocation]], count_before: int
) -> None:
    """A new body must not get the step keys of the one that had its index in the old graph."""
    moves = {was: now for was, (now, _) in bodies.items()}
    if brood.mapped or all(moves.get(index) == index for index in range(count_before)):
        return
    for was, now in moves.items():
        if now not in brood.results and now not in brood.begun:
            # A crash may have cut its first step short, so it keeps its origin too.
            brood.begun[now] = new_child(parent, brood, now)
            brood.begun[now].count_from(brood.origin_of(was))
    brood.id = uuid.uuid4().hex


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


def _load_brood(
    brood: Brood,
    entries: dict[str, Any],
    bodies: dict[int, tuple[int, Relocation]] | None,
    parent: Machine,
    medium: Medium,
) -> Iterator[tuple[Machine, Any, Relocation | None]]:
    """Gives each child that has begun, with the record that is still to be loaded into it."""
    while (some := entries.pop(f"items/{len(brood.items or ()) // _ITEMS_PER_ENTRY}", 0)) != 0:
        brood.items = brood.items or []
        brood.items += [medium.decode(item, "an item of a MAP") for item in some]
    for key, entry in entries.items():
        index, moved = int(key), None
        if bodies is not None and brood.mapped:
            moved = bodies[0][1]
        elif bodies is not None and index in bodies:
            index, moved = bodies[index]
        elif bodies is not None:
            continue
        if not 0 <= index < brood.size:
            raise ValueError(f"there is no child {index}")
        if "machine" not in entry:
            has_one = "result" in entry
            brood.results[index] = (
                medium.decode(entry["result"], "a child's result") if has_one else NO_RESULT
            )
            continue
        if brood.items is not None:
            brood.items[index] = medium.decode(entry["item"], "an item of a MAP")
        if entry.get("unwound"):
            brood.unwound.add(index)
        machine = new_child(parent, brood, index)
        brood.begun[index] = machine
        yield machine, entry["machine"], moved
