"""How a large state is laid out in a store.

A large value has ``{"$": "parts", "v": [<key>, ...]}`` for its body. Each key names a part, which
is either a list of consecutive items or, as a page of the index, such an object again. A key is a
digest of the part's text, so equal parts are stored once, and damage shows.
"""

from __future__ import annotations

import base64
import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

from ..._values._refusal import MAX_SIZE, TOO_LARGE, Refusal

PREFIX = "s"


def key_of(text: str) -> str:
    digest = hashlib.sha256(text.encode(errors="replace")).digest()
    kind = "." if text.startswith("{") else ""  # Index pages change most: keep their keys together.
    return PREFIX + kind + base64.urlsafe_b64encode(digest[:12]).decode()


def index_of(keys: Iterable[str]) -> str:
    return '{"$":"parts","v":["' + '","'.join(keys) + '"]}'


class Joiner:
    """Gives the items that an index stands for."""

    def __init__(self, parts: Mapping[str, str]) -> None:
        self._parts = parts
        self._room = 4 * MAX_SIZE  # A change of annotations has some parts read more than once.

    def __call__(self, index: Any) -> list[Any]:
        items: list[Any] = []
        todo = index["v"][::-1]
        while todo:
            text = self._parts.get(key := todo.pop())
            if text is None or key_of(text) != key:
                raise Refusal(
                    f"is damaged: its part {key!r} is {'missing' if text is None else 'altered'}. "
                    "Restore a backup, or delete the run"
                )
            self._room -= len(text)
            if self._room < 0:
                raise Refusal(TOO_LARGE)
            if type(part := json.loads(text)) is list:
                items += part
            else:
                todo += part["v"][::-1]
        return items


class Outbox:
    """The difference between the parts in use and those that the store has."""

    def __init__(self, stored: Iterable[str]) -> None:
        self._stored = set(stored)
        self._uses: dict[str, int] = {}
        self._changes: dict[str, str | None] = dict.fromkeys(self._stored)

    def use(self, key: str, text: str) -> None:
        self._uses[key] = self._uses.get(key, 0) + 1
        if key in self._stored:
            self._changes.pop(key, None)
        else:
            self._changes[key] = text

    def release(self, key: str) -> None:
        self._uses[key] -= 1
        if not self._uses[key]:
            del self._uses[key]
            if key in self._stored:
                self._changes[key] = None
            else:
                del self._changes[key]

    def drain(self) -> dict[str, str | None]:
        changes, self._changes = self._changes, {}
        self._stored.symmetric_difference_update(changes)
        return changes
