"""How a large state is laid out in a store.

A *part* is a piece of JSON text that the store keeps under a key. A large value has an *index*,
``{"$": "parts", "v": [<key>, ...]}``, in place of its body. Each key names a part, which is either
a list of consecutive items or an index again. A key is a digest of the part's text, so equal parts
are stored once, and damage shows.
"""

from __future__ import annotations

import base64
import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

from ..._values._refusal import MAX_SIZE, TOO_LARGE, Refusal

# A run has other parts too. The keys of its state's parts are those that begin with this.
KEY_PREFIX = "s"

# This turns encoded data into the text that is stored. The encoder has refused any cycle already.
dumps = json.JSONEncoder(separators=(",", ":"), check_circular=False, allow_nan=False).encode


def key_of(text: str) -> str:
    digest = hashlib.sha256(text.encode(errors="replace")).digest()
    # Indexes change most often. The dot puts their keys side by side in the database's order.
    index_mark = "." if text.startswith("{") else ""
    return KEY_PREFIX + index_mark + base64.urlsafe_b64encode(digest[:12]).decode()


def index_text(keys: Iterable[str]) -> str:
    """The JSON of an index of one or more keys."""
    return '{"$":"parts","v":["' + '","'.join(keys) + '"]}'


class PartReader:
    """Reads the parts of one stored state, and checks each against its key.

    It counts all the text that it has read, because a few small indexes that name each other many
    times could stand for more than fits into memory.
    """

    def __init__(self, parts: Mapping[str, str]) -> None:
        self._parts = parts
        # This is more than a state may have, as changed annotations have some parts read again.
        self._budget = 4 * MAX_SIZE

    def items_of(self, index: Any) -> list[Any]:
        """All the items that an index stands for, in their order."""
        items: list[Any] = []
        stack = index["v"][::-1]  # The key that is to be read next is last.
        while stack:
            part = self._read(stack.pop())
            if type(part) is list:
                items += part
            else:
                stack += part["v"][::-1]
        return items

    def _read(self, key: str) -> Any:
        text = self._parts.get(key)
        if text is None or key_of(text) != key:
            damage = "missing" if text is None else "altered"
            raise Refusal(
                f"is damaged: its part {key!r} is {damage}. Restore a backup, or delete the run"
            )
        self._budget -= len(text)
        if self._budget < 0:
            raise Refusal(TOO_LARGE)
        return json.loads(text)


class PendingParts:
    """The difference between the parts that the state uses and those that the store has.

    ``_changes`` always has the text of each part that is used and not stored, and None for each
    that is stored and not used. Uses are counted, because equal text may appear in several places.
    """

    def __init__(self, stored_keys: Iterable[str]) -> None:
        self._stored_keys = set(stored_keys)
        self._uses: dict[str, int] = {}
        self._changes: dict[str, str | None] = dict.fromkeys(self._stored_keys)

    def retain(self, key: str, text: str) -> None:
        self._uses[key] = self._uses.get(key, 0) + 1
        if key in self._stored_keys:
            self._changes.pop(key, None)
        else:
            self._changes[key] = text

    def release(self, key: str) -> None:
        self._uses[key] -= 1
        if self._uses[key]:
            return
        del self._uses[key]
        if key in self._stored_keys:
            self._changes[key] = None
        else:
            del self._changes[key]

    def drain(self) -> dict[str, str | None]:
        """The parts to write or, for None, to remove. From here on they count as stored so."""
        changes = self._changes
        self._changes = {}
        self._stored_keys.symmetric_difference_update(changes)
        return changes
