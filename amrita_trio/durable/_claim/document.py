"""A run's position as a store has it, and what has changed in that since the last save.

A store keeps one short *document* for a run, which every save writes, and any number of named
*parts*, which are written only when they change. The document is

    {"format": 3, "machine": <record of the top machine>, "state": <root of the state>}

The rest of a snapshot (see ``machine/_snapshot.py``) is in the parts. Each is JSON:

    g           the graph's shape
    i           the inbox, but for the signals that the store keeps itself
    c<key>      one entry of ``children``
    v, v<key>   the ``values`` of the top record, and of that child's record
    k<digest>   one row of ``key_log``, under a digest of its path
    s...        the pieces of the state (see ``_state/keeper.py``)

A run that has not begun has null for its machine. A record leaves out each field that has its value
from ``_RECORD_DEFAULTS``. In format 1 there are no parts, ``machine`` is a whole snapshot, and
``state`` is what cattrs gave.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from ...exceptions import SnapshotError
from ...runtime._durable import (
    FORMAT,
    PositionSink,
    check_format,
    digest_of_shape,
    renew_waits,
    tag_in_shape,
)
from .._handle import Stored, all_parts
from .._state.keeper import StateKeeper, class_name_in

# The names of the parts, or how they begin.
_SHAPE = "g"
_INBOX = "i"
_CHILD = "c"
_VALUES = "v"
_KEY_LOG_ROW = "k"

_TOP = ""  # The key of the top machine. A child's key begins with the id of its table and a slash.

_RECORD_DEFAULTS: dict[str, Any] = {
    "stack": [],
    "frames": [],
    "value": ["plain", False],
    "jump": ["plain", None],
    "tags": ["tuple", []],
    "halt": ["plain", None],
}
_NO_DEFAULT = object()

_dumps = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


class RunDocument(PositionSink):
    """Reads what was stored for one run, and collects what the next save has to write.

    ``parts`` has the text of every part as of the last ``drain``, the state's included. What has
    been put since then waits in ``_unsaved``. The constructor raises ``SnapshotError`` for a
    document that is damaged or of a newer format.
    """

    def __init__(self, stored: Stored | None, run_id: str) -> None:
        self.run_id = run_id
        self.parts: dict[str, str] = {}
        self.shape_digest = ""  # Empty until a position has been put.
        self._loaded: dict[str, Any] = {}  # The stored document. It is empty for a new run.
        self._top_record = "null"  # As JSON.
        self._unsaved: dict[str, str | None] = {}  # None removes the part.
        # These two find the parts that become obsolete when a machine leaves its child table.
        self._table_id_by_machine: dict[str, str] = {}
        self._keys_by_table_id: dict[str, set[str]] = {}
        if stored is not None:
            self._load(stored)

    # Reading what was stored

    def _load(self, stored: Stored) -> None:
        try:
            document = json.loads(stored.document)
        except ValueError:
            document = None  # The check below says that it is damaged.
        check_format(document, f"run {self.run_id!r}")
        inline_parts = document.get("parts", {})
        if "machine" not in document or "state" not in document:
            raise self._damaged()
        if not isinstance(inline_parts, dict):
            raise self._damaged()
        self._loaded = document
        self.parts = all_parts(document, stored.parts)
        # A document that came through ``Claim.save`` has its parts inside it. The next save
        # replaces that document, so it has to write them as parts of their own.
        self._unsaved.update(inline_parts)

    def _damaged(self) -> SnapshotError:
        return SnapshotError(f"run {self.run_id!r} is damaged; restore a backup, or delete the run")

    def load_into(self, keeper: StateKeeper[Any]) -> None:
        """Give ``keeper`` the stored state."""
        if self._loaded["format"] == 1:
            keeper.load_format_1(self._loaded["state"])
        else:
            keeper.load(self._loaded["state"], self.parts)

    def stored_state_root(self) -> str | None:
        """The stored root of the state as ``drain`` takes it. None if there is no such root."""
        if not self._loaded or self._loaded["format"] == 1:
            return None
        return json.dumps(self._loaded["state"])

    def class_of_state(self) -> str | None:
        """The name of the class that the stored state had, if the save tells it."""
        if self._loaded["format"] == 1:
            return None
        return class_name_in(self._loaded["state"])

    @property
    def has_position(self) -> bool:
        """Whether the stored run has begun."""
        return self._loaded.get("machine") is not None

    def standing_at(self) -> str | None:
        """The name of the node at the stored position, if that can be told without the code."""
        if _SHAPE not in self.parts or not self.has_position:
            return None
        return tag_in_shape(self.parts[_SHAPE], self._loaded["machine"])

    def snapshot(self) -> dict[str, Any]:
        """Put the stored position together as a snapshot. Raises ``SnapshotError`` for damage."""
        try:
            if self._loaded["format"] == 1:
                return dict(self._loaded["machine"])
            return self._snapshot_from_parts()
        except (LookupError, TypeError, ValueError) as error:
            raise self._damaged() from error

    def _snapshot_from_parts(self) -> dict[str, Any]:
        shape = self.parts[_SHAPE]
        snapshot: dict[str, Any] = {
            "format": FORMAT,
            "graph": digest_of_shape(shape),
            "shape": shape,
        }
        snapshot |= self._full_record(_TOP, self._loaded["machine"])
        snapshot["children"] = {}
        snapshot["key_log"] = []
        for name, text in self.parts.items():
            if name == _INBOX:
                snapshot["inbox"] = json.loads(text)
            elif name.startswith(_KEY_LOG_ROW):
                snapshot["key_log"].append(json.loads(text))
            elif name.startswith(_CHILD):
                key = name.removeprefix(_CHILD)
                snapshot["children"][key] = self._full_entry(key, json.loads(text))
                self._remember_child(key)
        return snapshot

    def _full_entry(self, key: str, entry: Any) -> Any:
        if _has_record(entry):
            entry["machine"] = self._full_record(key, entry["machine"])
        return entry

    def _full_record(self, key: str, short_record: dict[str, Any]) -> dict[str, Any]:
        """Undo ``_shorten``."""
        values = json.loads(self.parts.get(_VALUES + key, "[]"))
        return _RECORD_DEFAULTS | short_record | {"values": values}

    def held_values(self) -> list[Any]:
        """The data of each stored part that may have a value of the user's with a label."""
        names = [name for name in self.parts if name.startswith((_CHILD, _VALUES))]
        return [json.loads(self.parts[name]) for name in names]

    # Rewriting a save without its graph. Each method returns the document, and updates ``parts``.

    async def with_state_of(self, keeper: StateKeeper[Any]) -> str:
        """The stored position with another state. ``keeper`` must have loaded this very save."""
        if self._loaded["format"] == 1:
            # Only a run's graph can bring its position into a later format.
            return _dumps(self._loaded | {"state": keeper.as_format_1()})
        await keeper.scan_in_slices()
        self._top_record = _dumps(self._loaded["machine"])
        document, _ = self.drain(*keeper.drain())
        return document

    def with_new_waits(self, now: float) -> str:
        """The stored save for another run, which shares no wait with this one."""
        names = [name for name in self.parts if name == _INBOX or name.startswith(_CHILD)]
        entries = {name: json.loads(self.parts[name]) for name in names}
        holders = [self._loaded, *entries.values()]
        records = [each["machine"] for each in holders if _has_record(each)]
        renew_waits(records, entries.get(_INBOX), now)
        self.parts.update({name: _dumps(entry) for name, entry in entries.items()})
        return _dumps({name: self._loaded[name] for name in ("format", "machine", "state")})

    # The PositionSink

    def put_shape(self, digest: str, text: str) -> None:
        self.shape_digest = digest
        self._put_text(_SHAPE, text)

    def put_top(self, record: dict[str, Any], table_id: str | None) -> None:
        self._put(_VALUES, record.get("values"))
        self._top_record = _dumps(_shorten(record))
        self.locate(_TOP, table_id)

    def put_child(self, key: str, entry: Any, table_id: str | None) -> None:
        # An entry is a list of a MAP's items, a child's result, or a child that is under way.
        values = None
        if _has_record(entry):
            values = entry["machine"].get("values")
            entry = entry | {"machine": _shorten(entry["machine"])}
        self._put(_VALUES + key, values)
        self._put(_CHILD + key, entry)
        self._remember_child(key)
        self.locate(key, table_id)

    def locate(self, key: str, table_id: str | None) -> None:
        previous = self._table_id_by_machine.pop(key, None)
        if previous is not None and previous != table_id:
            self._remove_children(previous)
        if table_id is not None:
            self._table_id_by_machine[key] = table_id

    def forget_children(self) -> None:
        for table_id in list(self._keys_by_table_id):
            self._remove_children(table_id)

    def put_key_log(self, rows: Mapping[str, Any], is_whole: bool) -> None:
        named_rows = {_KEY_LOG_ROW + digest: row for digest, row in rows.items()}
        if is_whole:
            for name in self.parts:
                if name.startswith(_KEY_LOG_ROW):
                    named_rows.setdefault(name, None)
        for name, row in named_rows.items():
            self._put(name, row)

    def put_inbox(self, entry: dict[str, Any] | None) -> None:
        self._put(_INBOX, entry)

    def _remember_child(self, key: str) -> None:
        table_id = key.partition("/")[0]
        self._keys_by_table_id.setdefault(table_id, set()).add(key)

    def _remove_children(self, table_id: str) -> None:
        """Remove the parts of a table's children, and of all their descendants."""
        for key in self._keys_by_table_id.pop(table_id, ()):
            self._put_text(_CHILD + key, None)
            self._put_text(_VALUES + key, None)
            self.locate(key, None)

    def _put(self, name: str, data: object) -> None:
        self._put_text(name, None if data is None else _dumps(data))

    def _put_text(self, name: str, text: str | None) -> None:
        # A text that the store has already must still replace another that is waiting to be saved.
        if text != self.parts.get(name) or name in self._unsaved:
            self._unsaved[name] = text

    # Saving

    def drain(
        self, state_root: str, state_parts: Mapping[str, str | None]
    ) -> tuple[str, dict[str, str | None]]:
        """Return the document and the parts that have changed, and count those as saved.

        The arguments are what ``StateKeeper.drain`` gives. A part that is None is to be removed.
        """
        changed = self._unsaved
        self._unsaved = {}
        changed.update(state_parts)
        for name, text in changed.items():
            if text is None:
                self.parts.pop(name, None)
            else:
                self.parts[name] = text
        document = f'{{"format":{FORMAT},"machine":{self._top_record},"state":{state_root}}}'
        return document, changed


def _has_record(entry: Any) -> bool:
    return isinstance(entry, dict) and entry.get("machine") is not None


def _shorten(record: dict[str, Any]) -> dict[str, Any]:
    """Leave out the defaults, and the user's values, which are large and seldom change."""
    return {
        field: value
        for field, value in record.items()
        if field != "values" and value != _RECORD_DEFAULTS.get(field, _NO_DEFAULT)
    }
