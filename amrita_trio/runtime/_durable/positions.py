"""Turns the machines of a durable run into plain data, one machine at a time.

The data are the pieces of a snapshot, which ``machine/_snapshot.py`` describes. A snapshot is taken
whole. A durable run notes only the machine whose step has just ended, so that the cost of a step
does not grow with the number of its siblings.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any, Protocol

import trio

from ...machine._children import ChildTable
from ...machine._codec import UnsavableValue, ValueCodec
from ...machine._key_log import KeyLog
from ...machine._key_paths import digest
from ...machine._machine import Machine
from ...machine._record import record_of
from ...machine._shape import Shape, item_at, leaves, shape_of_graph, tag_of
from ...machine._snapshot import OnChange, child_entry, item_entries
from ...node.core import short_tag
from .._core import InterpreterCore

_compact_json = json.JSONEncoder(separators=(",", ":")).encode


class PositionSink(Protocol):
    """Collects the pieces of a run's snapshot until the next save.

    Wherever a method takes ``table_id``, that is the id of the child table at which the machine
    stands, or None. Once a machine has left a table, the entries of that table's children are
    obsolete, and the sink has to drop them.
    """

    def put_shape(self, digest: str, text: str) -> None:
        """Take the shape of the graph, which is new or has changed."""

    def put_top(self, record: dict[str, Any], table_id: str | None) -> None:
        """Take the record of the top machine."""

    def put_child(self, key: str, entry: Any, table_id: str | None) -> None:
        """Take one entry of the snapshot's ``children``."""

    def locate(self, key: str, table_id: str | None) -> None:
        """Learn where a machine stands whose record has not changed. The top one's key is empty."""

    def forget_children(self) -> None:
        """Drop every entry of ``children``."""

    def put_key_log(self, rows: Mapping[str, Any], is_whole: bool) -> None:
        """Take rows of the key log, by a digest of their path. None removes a row.

        With ``is_whole``, every row that is not among them is removed too.
        """

    def put_inbox(self, entry: dict[str, Any] | None) -> None:
        """Take the signals and keys that the run has sent to itself, or None if there are none."""


class PositionWriter:
    """Writes the positions of one interpreter, and of its resumable children, to a sink.

    It remembers which shape and which key log the sink has, so as to give it only what is new.
    """

    def __init__(self, core: InterpreterCore, value_codec: ValueCodec, sink: PositionSink) -> None:
        self._core = core
        self._top = core.engine.machine
        self._value_codec = value_codec
        self._sink = sink
        self._written_shape: Shape | None = None
        self._written_key_log: KeyLog | None = None

    def restore(self, snapshot: Mapping[str, Any], on_change: OnChange) -> None:
        """Restore the snapshot that the sink holds, and tell the sink what that has changed."""
        top = self._top
        self._core.restore(snapshot, on_change, self._value_codec)
        top.was_cut_off = snapshot.get("going_on", False)

        if snapshot.get("graph") != shape_of_graph(top.graph).digest:
            # In another graph the children have other addresses, and maybe other keys.
            self._sink.forget_children()
            self._note_all_children()

        self._sink.locate("", _table_id_of(top))
        for parent in top.family():
            table = parent.frame.child_table
            if table is not None:
                for index, child in table.begun.items():
                    self._sink.locate(f"{table.id}/{index}", _table_id_of(child))

    def note_top(self, going_on: bool, with_stack: bool) -> bool:
        """Note the top machine. ``going_on`` says that its next step is about to begin.

        Returns False, and notes nothing, inside an ``into`` whose operand cannot be saved. The
        whole ``into`` then counts as one step. That is an error only where the run has to be
        saved in order to go on: at a wait, a resumable instruction or a SUSPEND.
        """
        top = self._top
        try:
            record = record_of(top, self._value_codec, going_on=going_on, with_stack=with_stack)
        except UnsavableValue:
            ending = self._core.engine.state.ending
            is_suspended = ending is not None and ending.kind == "suspended"
            if top.step_has_frame or is_suspended:
                raise
            return False
        if going_on:
            # An owner that finds this after a crash knows that a step may have begun.
            record["going_on"] = True

        shape = shape_of_graph(top.graph)
        if shape is not self._written_shape:
            self._written_shape = shape
            self._sink.put_shape(shape.digest, shape.text)
        self._sink.put_top(record, _table_id_of(top))
        return True

    def note_child(self, table: ChildTable, index: int) -> bool:
        """Note a child's position or result. Returns False in the same case as ``note_top``."""
        child = table.begun.get(index)
        try:
            key, entry = child_entry(table, index, self._value_codec, going_on=True)
        except UnsavableValue:
            if child is None or child.step_has_frame:
                raise
            return False
        self._sink.put_child(key, entry, _table_id_of(child))
        return True

    async def note_items(self, table: ChildTable) -> None:
        """Note the items of a MAP. There may be a million, so other tasks run in between."""
        entries = []
        for entry in item_entries(table, self._value_codec):
            entries.append(entry)
            await trio.lowlevel.checkpoint()
        # A sibling's save must find all of the items or none, so this loop has no checkpoint.
        for key, items in entries:
            self._sink.put_child(key, items, None)

    def note_shared_changes(self) -> None:
        """Note whatever has changed that is in the record of no single machine."""
        if self._top.revised:
            self._top.revised = False
            self._note_all_children()

        # A restore, or a retry with new keys, replaces the log. A new log gives all of its rows.
        key_log = self._top.key_log
        is_new = key_log is not self._written_key_log
        self._written_key_log = key_log
        changed = key_log.changed_rows()
        if changed or is_new:
            rows = {digest(_compact_json(path)): row for path, row in changed.items()}
            self._sink.put_key_log(rows, is_whole=is_new)

    def _note_all_children(self) -> None:
        for parent in self._top.family():
            table = parent.frame.child_table
            if table is None:
                continue
            for key, items in item_entries(table, self._value_codec):
                self._sink.put_child(key, items, None)
            for index in (*table.results, *table.begun):
                key, entry = child_entry(table, index, self._value_codec)
                self._sink.put_child(key, entry, _table_id_of(table.begun.get(index)))


def _table_id_of(machine: Machine | None) -> str | None:
    if machine is None or machine.frame.child_table is None:
        return None
    return machine.frame.child_table.id


def digest_of_shape(text: str) -> str:
    return Shape(text).digest


def tag_in_shape(text: str, record: Mapping[str, Any]) -> str | None:
    """The name of the node at which a stored record stands, by the text of a stored shape.

    This needs none of the workflow's code. Returns None if the record stands at no node, or if
    either of the two is damaged.
    """
    try:
        address, _offset = record["position"]
        item = item_at(Shape(text).tree["items"], address)
        _address, first_leaf = next(leaves(item))
        return short_tag(tag_of(first_leaf))
    except (LookupError, StopIteration, TypeError, ValueError):
        return None
