"""Labels, by which an item of a resumable MAP is known to be an object of the state."""

from __future__ import annotations

import secrets
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import count, islice
from typing import Any

_GRACE = 1024


class Labels:
    """Which objects are in the state, and the lasting names that some of them were given."""

    def __init__(self) -> None:
        self.objects: dict[str, Any] = {}
        self.by_id: dict[int, str] = {}
        self.edition = 0
        self._present: Counter[int] = Counter()
        self._top: Collection[int] = ()
        self._suspects: dict[int, None] = {}  # Labelled objects that may have left, oldest first.
        self._prefix = ""
        self._numbers = count()

    def give(self, value: Any) -> str | None:
        if id(value) not in self.by_id and self._is_present(id(value)):
            # An earlier process may have left labels in stored items but no longer in the state.
            self._prefix = self._prefix or secrets.token_urlsafe(6)
            self.adopt(f"{self._prefix}{next(self._numbers):x}", value)
        return self.by_id.get(id(value))

    def adopt(self, label: str, value: Any) -> None:
        if self.objects.setdefault(label, value) is value:
            self.by_id.setdefault(id(value), label)
            self.edition += 1

    def arrive(self, ids: Iterable[int]) -> None:
        self._present.update(ids)

    def leave(self, ids: Collection[int]) -> None:
        present = self._present
        for key in ids:
            if (left := present.pop(key) - 1) > 0:
                present[key] = left
        self._suspect(ids)

    def set_top(self, ids: list[int]) -> None:
        """Those of a state that is all in its root, for which counting would take too long."""
        self._suspect(self._top)
        self._top = ids

    def forget_leavers(self) -> None:
        """All but the latest, since a step may take an object out and a later one put it back."""
        if len(self._suspects) > _GRACE:
            for key in list(islice(self._suspects, len(self._suspects) - _GRACE)):
                del self._suspects[key]
                if not self._is_present(key):
                    del self.objects[self.by_id.pop(key)]

    def _suspect(self, ids: Iterable[int]) -> None:
        for key in filter(self.by_id.__contains__, ids) if self.by_id else ():
            if key not in self._present:
                self._suspects.pop(key, None)
                self._suspects[key] = None

    def _is_present(self, key: int) -> bool:
        if type(self._top) is list:
            self._top = set(self._top)
        return key in self._present or key in self._top
