"""A run's position as a store has it, and what has changed in that since the last save.

The document is ``{"format": 3, "machine": <record>, "state": <root>}``.
The rest of a snapshot (see ``machine/_snapshot.py``) is in parts, each JSON:

    g           the graph's shape
    i           the inbox, but for the signals that the store keeps itself
    c<key>      one entry of ``children``
    v, v<key>   the ``values`` of the top record, and of that child's
    k<digest>   one row of ``key_log``, under a digest of its path
    s...        the state (see ``_state.py``)

A run that has not begun has null for its machine.
Records leave out what is as in ``_USUAL``. In format 1 there are no parts, ``machine`` is
a whole snapshot and ``state`` is what cattrs gave.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from ...exceptions import SnapshotError
from ...machine._codec import ValueCodec
from ...machine._key_log import KeyLog
from ...machine._key_paths import digest
from ...machine._machine import Machine
from ...machine._record import Record
from ...machine._shape import Shape, item_at, leaves, tag_of
from ...machine._snapshot import FORMAT, check_format, child_entry, item_entries
from ...node.core import short_tag
from .._handle import Stored, all_parts
from .._state.keeper import StateKeeper

_dumps = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode
_USUAL = {
    "stack": [],
    "frames": [],
    "value": ["plain", False],
    "jump": ["plain", None],
    "tags": ["tuple", []],
    "halt": ["plain", None],
}


def _short(record: Record) -> Record:
    return {key: it for key, it in record.items() if it != _USUAL.get(key, ...) and key != "values"}


def damaged(run_id: str) -> SnapshotError:
    return SnapshotError(f"run {run_id!r} is damaged; restore a backup, or delete the run")


class RunDocument:
    def __init__(self, stored: Stored | None, run_id: str) -> None:
        self.document: dict[str, Any] = {}
        self.saved: dict[str, str] = {}  # The parts, as of the last ``drain``.
        self._changed: dict[str, str | None] = {}
        self.run_id, self.digest, self._machine = run_id, "", "null"
        self._child_table_at: dict[
            str, str
        ] = {}  # The id of the child_table at which each machine stands.
        self._keys_in: dict[str, set[str]] = {}
        self._key_log: KeyLog | None = None  # The one whose rows the parts have.
        if stored is None:
            return
        try:
            document = json.loads(stored.document)
        except ValueError:
            document = None
        check_format(document, f"run {run_id!r}")
        inline = document.get("parts", {})
        if not ({"machine", "state"} <= document.keys() and isinstance(inline, dict)):
            raise damaged(run_id)
        self.document, self.saved = document, all_parts(document, stored.parts)
        self._changed |= inline  # They have come through ``Claim.save``, and are not parts yet.

    def load_into(self, keeper: StateKeeper[Any]) -> None:
        if self.document["format"] == 1:
            keeper.load_format_1(self.document["state"])
        else:
            keeper.load(self.document["state"], self.saved)

    def standing_at(self) -> str | None:
        """What stands at the stored position, if that can be told. It needs none of the code."""
        try:
            items = Shape(self.saved["g"]).tree["items"]
            item = item_at(items, self.document["machine"]["position"][0])
            return short_tag(tag_of(next(leaves(item))[1]))
        except (LookupError, StopIteration, TypeError, ValueError):
            return None

    def snapshot(self) -> Record:
        """Raises ``LookupError``, ``TypeError`` or ``ValueError`` for damage."""
        document, parts = self.document, self.saved
        if document["format"] == 1:
            return dict(document["machine"])
        snapshot = {"format": FORMAT, "graph": Shape(parts["g"]).digest, "shape": parts["g"]}
        snapshot |= _USUAL | document["machine"] | {"values": json.loads(parts.get("v", "[]"))}
        children = {name[1:]: json.loads(text) for name, text in parts.items() if name[0] == "c"}
        for key, entry in children.items():
            if isinstance(entry, dict) and "machine" in entry:
                values = json.loads(parts.get(f"v{key}", "[]"))
                entry["machine"] = _USUAL | entry["machine"] | {"values": values}
            self._keys_in.setdefault(key.partition("/")[0], set()).add(key)
        inbox = {"inbox": json.loads(parts["i"])} if "i" in parts else {}
        key_log = [json.loads(text) for name, text in parts.items() if name[0] == "k"]
        return snapshot | {"children": children, "key_log": key_log} | inbox

    def locate(self, top: Machine) -> None:
        """Learn where each machine of a restored run stands."""
        for key, machine in (todo := [("", top)]):
            if (child_table := machine.frame.child_table) is not None:
                self._child_table_at[key] = child_table.id
                todo += [
                    (f"{child_table.id}/{index}", it) for index, it in child_table.begun.items()
                ]

    def forget_children(self) -> None:
        for child_table_id in [*self._keys_in]:
            self._remove(child_table_id)

    # Changes

    def put(self, name: str, data: object) -> None:
        self._put_text(name, None if data is None else _dumps(data))

    def _put_text(self, name: str, text: str | None) -> None:
        if text != self.saved.get(name) or name in self._changed:
            self._changed[name] = text

    def put_top(self, record: Record, shape: Shape, child_table_id: str | None) -> None:
        if shape.digest != self.digest:
            self.digest = shape.digest
            self._put_text("g", shape.text)
        self.put("v", record.get("values"))
        self._machine = _dumps(_short(record))
        self._stands_at("", child_table_id)

    def put_child(self, key: str, entry: Any, child_table_id: str | None) -> None:
        record = entry.get("machine") if isinstance(entry, dict) else None
        self.put(f"v{key}", record and record.get("values"))
        if record is not None:
            entry = entry | {"machine": _short(record)}
        self.put(f"c{key}", entry)
        self._keys_in.setdefault(key.partition("/")[0], set()).add(key)
        self._stands_at(key, child_table_id)

    def put_changes(self, top: Machine, value_codec: ValueCodec) -> None:
        """Before each save: what has changed that is not in the note of any one machine."""
        if top.revised:
            top.revised = False
            self._put_children(top, value_codec)
        self._put_key_log(top.key_log)

    def _put_key_log(self, key_log: KeyLog) -> None:
        rows: dict[str, object] = {}
        if key_log is not self._key_log:  # Then it gives all that it has, and the rest is gone.
            self._key_log = key_log
            rows = dict.fromkeys(name for name in self.saved if name[0] == "k")
        for path, row in key_log.changed_rows().items():
            rows[f"k{digest(_dumps(path))}"] = row
        for name, content in rows.items():
            self.put(name, content)

    def _put_children(self, top: Machine, value_codec: ValueCodec) -> None:
        for parent in top.family():
            child_table = parent.frame.child_table
            if child_table is None:
                continue
            for key, items in item_entries(child_table, value_codec):
                self.put_child(key, items, None)
            for index in (*child_table.results, *child_table.begun):
                child = child_table.begun.get(index)
                below = None if child is None else child.frame.child_table
                key, entry = child_entry(child_table, index, value_codec)
                self.put_child(key, entry, None if below is None else below.id)

    def _stands_at(self, key: str, child_table_id: str | None) -> None:
        if (
            left := self._child_table_at.pop(key, child_table_id)
        ) != child_table_id and left is not None:
            self._remove(left)
        if child_table_id is not None:
            self._child_table_at[key] = child_table_id

    def _remove(self, child_table_id: str) -> None:
        for key in self._keys_in.pop(child_table_id, ()):
            self._put_text(f"c{key}", None)
            self._put_text(f"v{key}", None)
            self._stands_at(key, None)

    def drain(self, root: str, of_state: Mapping[str, str | None]) -> tuple[str, dict[str, Any]]:
        """The document, and the parts that have changed."""
        changed, self._changed = self._changed, {}
        changed |= of_state
        for name, text in changed.items():
            if text is None:
                self.saved.pop(name, None)
            else:
                self.saved[name] = text
        return f'{{"format":{FORMAT},"machine":{self._machine},"state":{root}}}', changed
