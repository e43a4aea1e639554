"""Reading a snapshot back into a machine and an inbox. ``_snapshot.py`` describes the format."""

from __future__ import annotations

import uuid
from collections.abc import Mapping
from typing import Any

import attrs

from ..exceptions import NullPointerException, SnapshotError
from ..node._graph import NodeComposeRendered
from ..types import Stack
from ._children import NO_RESULT, ChildTable
from ._codec import ValueCodec
from ._contexts import Registers
from ._follow import Relocation
from ._follow_keys import follow_keys, follow_past_keys
from ._inbox import Inbox, InboxSignal
from ._machine import Machine, new_child
from ._record import load_record
from ._repair_notes import RepairNotes
from ._shape import Shape, differences, digest_in_format_1, shape_of_graph
from ._snapshot import ITEMS_PER_ENTRY, OnChange, check_format

# The data is not validated first. These are what reading it raises if it is not as it was saved.
_DAMAGE = (LookupError, NullPointerException, OverflowError, TypeError, ValueError, AttributeError)


def restore(
    live: Machine,
    inbox: Inbox,
    snapshot: Mapping[str, Any],
    value_codec: ValueCodec,
    on_change: OnChange,
) -> None:
    """Make ``live`` and ``inbox`` as the snapshot has them. If this raises, they are unchanged."""
    check_format(snapshot, "the snapshot")
    machine = _spare_machine_for(live)
    try:
        _Loader(snapshot, value_codec).load(machine, on_change)
        signals, keys = _load_inbox(snapshot, value_codec)
        waits = sorted(machine.open_waits(), key=lambda wait: wait.age_key(value_codec.wall))
    except _DAMAGE as error:
        raise SnapshotError(f"the snapshot is damaged ({error!r}); use an intact copy") from error
    live.take_over(machine)
    # The waits are listed, oldest first, before any signal is back. So each signal goes to the wait
    # that had it, and one with a wait's id finds that wait.
    inbox.replace_contents()
    for wait in waits:
        wait.list_in([inbox])
    inbox.replace_contents(signals, keys)


def _spare_machine_for(live: Machine) -> Machine:
    """An empty machine like ``live``. If the graph has a DLLCompose, it has the newest version."""
    graph = live.graph if live.table.host is None else live.table.host
    own = live.registers
    registers = Registers(Stack(own.stack.ovf), own.ignored, own.offered, Stack(own.contexts.ovf))
    machine = Machine(graph, registers)
    machine.holds = live.holds
    if live.repair_notes is not None:
        machine.repair_notes = RepairNotes()
    return machine


def _load_inbox(
    snapshot: Mapping[str, Any], value_codec: ValueCodec
) -> tuple[list[InboxSignal], list[str]]:
    entry = snapshot.get("inbox", {"signals": [], "keys": []})
    signals = []
    for name, payload, wait_id, arrival, traceparent in entry["signals"]:
        value = value_codec.decode(payload, "a signal")
        arrived = value_codec.load_timer(arrival)
        signals.append(InboxSignal(str(name), value, arrived, wait_id, traceparent=traceparent))
    for signal, key in zip(signals, entry.get("signal_keys", ()), strict=False):
        signal.key = None if key is None else str(key)
    return signals, [str(key) for key in entry["keys"]]


@attrs.frozen
class _SavedChild:
    """A child that has begun, and whose record is still to be loaded."""

    table: ChildTable
    index: int
    machine: Machine
    entry: Mapping[str, Any]
    relocation: Relocation | None


class _Loader:
    """Loads the machines of one snapshot, level by level, since they may nest very deeply.

    It owns the queue of children that are still to be loaded. A ``relocation`` is None throughout,
    unless the run is following a graph of another shape.
    """

    def __init__(self, snapshot: Mapping[str, Any], value_codec: ValueCodec) -> None:
        self._snapshot = snapshot
        self._value_codec = value_codec
        self._queue: list[_SavedChild] = []
        self._followed: list[tuple[Machine, Mapping[str, Any], Relocation]] = []
        # The entries of each table, by its id and then by the rest of their key.
        self._entries: dict[str, dict[str, Any]] = {}
        for key, entry in snapshot.get("children", {}).items():
            table_id, _, rest = key.partition("/")
            self._entries.setdefault(table_id, {})[rest] = entry

    def load(self, top: Machine, on_change: OnChange) -> None:
        graph = top.graph if top.table.host is None else top.table.host
        relocation = _relocation(graph, self._snapshot, on_change)
        self._load_machine(top, self._snapshot, relocation)
        for child in self._queue:  # The queue grows as the children's own children are found.
            self._load_machine(child.machine, child.entry["machine"], child.relocation)
            child.table.add_child(child.index, child.machine, bool(child.entry.get("unwound")))
        rows = self._snapshot.get("key_log", [])
        if relocation is None:
            top.key_log.load(rows)
        else:
            follow_keys(self._followed, rows)

    def _load_machine(
        self, machine: Machine, record: Mapping[str, Any], relocation: Relocation | None
    ) -> None:
        if relocation is None:
            load_record(machine, record, self._value_codec)
        else:
            load_record(machine, relocation.record(record), self._value_codec)
            if machine.repair_notes is not None:
                machine.repair_notes.relocate(relocation.route)
                follow_past_keys(machine, relocation)
            self._followed.append((machine, record, relocation))
        table = machine.frame.child_table
        if table is None:
            return
        if machine.repair_notes is not None:
            # The step of a child saves only that child, so its parent's note may have been lost.
            machine.repair_notes.note_key_below(machine)
        entries = self._entries.get(table.id, {})
        self._load_items(table, entries)
        if relocation is None:
            for key, entry in entries.items():
                self._load_child(machine, table, int(key), entry, None)
        else:
            self._follow_children(machine, table, entries, record, relocation)

    def _load_items(self, table: ChildTable, entries: dict[str, Any]) -> None:
        """This takes the items out of ``entries``, which leaves only the children there."""
        number = 0
        while f"items/{number}" in entries:
            if table.items is None:
                table.items = []
            for item in entries.pop(f"items/{number}"):
                table.items.append(self._value_codec.decode(item, "an item of a MAP"))
            number = len(table.items) // ITEMS_PER_ENTRY

    def _load_child(
        self,
        parent: Machine,
        table: ChildTable,
        index: int,
        entry: Mapping[str, Any],
        relocation: Relocation | None,
    ) -> None:
        decode = self._value_codec.decode
        if not 0 <= index < table.size:
            raise ValueError(f"there is no child {index}")
        if "machine" in entry:
            if table.items is not None:
                table.items[index] = decode(entry["item"], "an item of a MAP")
            machine = new_child(parent, table, index)
            self._queue.append(_SavedChild(table, index, machine, entry, relocation))
        elif "result" in entry:
            table.add_result(index, decode(entry["result"], "a child's result"))
        else:
            table.add_result(index, NO_RESULT)

    def _follow_children(
        self,
        parent: Machine,
        table: ChildTable,
        entries: dict[str, Any],
        record: Mapping[str, Any],
        relocation: Relocation,
    ) -> None:
        """Load the children into an instruction whose bodies may have come, gone or moved."""
        address = record["position"][0]
        bodies = relocation.bodies(address)  # For each old index, the new one and its relocation.
        if table.mapped:
            for key, entry in entries.items():
                self._load_child(parent, table, int(key), entry, bodies[0][1])
            return
        by_old_index = {int(key): entry for key, entry in entries.items()}
        for old_index, entry in by_old_index.items():
            if old_index in bodies:
                new_index, body = bodies[old_index]
                self._load_child(parent, table, new_index, entry, body)
            elif "machine" in entry:  # Only a body that is done may be gone.
                raise relocation.lost_body(address, old_index)
        moves = {old_index: new_index for old_index, (new_index, _) in bodies.items()}
        if any(moves.get(index) != index for index in range(relocation.count_bodies(record))):
            unsaved = {old: new for old, new in moves.items() if old not in by_old_index}
            _keep_origins_apart(parent, table, unsaved)


def _keep_origins_apart(parent: Machine, table: ChildTable, unsaved: dict[int, int]) -> None:
    """Give the table a new id, or a body would get the step keys of the one that had its index.

    The children that were saved have their origins in their records. ``unsaved`` has the old and
    the new index of each other body. A crash may have cut its first step short, so it has to keep
    its origin too.
    """
    for old_index, new_index in unsaved.items():
        machine = new_child(parent, table, new_index)
        machine.count_from(table.origin_of(old_index))
        table.add_child(new_index, machine)
    table.id = uuid.uuid4().hex


def _relocation(
    graph: NodeComposeRendered, snapshot: Mapping[str, Any], on_change: OnChange
) -> Relocation | None:
    """How the snapshot's places map onto ``graph``. Returns None if its shape is as it was."""
    new = shape_of_graph(graph)
    is_format_1 = snapshot["format"] == 1
    digest = digest_in_format_1(graph) if is_format_1 else new.digest
    if snapshot.get("graph") == digest:
        return None
    if is_format_1:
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
