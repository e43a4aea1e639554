"""Labels, by which an item of a resumable MAP is known to be an object of the state.

The items of a MAP are stored apart from the state. If an item is also in the state, as in a MAP
over ``state.orders``, a child's edit to it has to reach the state, even after a load. So the object
gets a label, which is stored as "id" in both its encodings. When the items are loaded, a label that
the state has gives the state's own object in place of a copy.
"""

from __future__ import annotations

import secrets
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import count, islice
from typing import Any

# So many objects keep their labels after they have left the state, since one step may take an
# object out and a later step put it back.
_DEPARTED_KEPT = 1024


class Labels:
    """Knows which objects are in the state, and owns the labels that some of them have.

    ``objects`` keeps each labelled object alive, so an id in ``by_id`` is never that of another
    object. Only an object that is in the state gets a new label.
    """

    def __init__(self) -> None:
        self.objects: dict[str, Any] = {}
        self.by_id: dict[int, str] = {}
        # This rises whenever a label is given, which tells a read log to compare its labels.
        self.version = 0
        # For a large state: how often each id appears in the cached fragments.
        self._counts: Counter[int] = Counter()
        # For a small state: the ids of its objects. Counting them at every scan would take too
        # long, so they stay in a list until somebody asks for one. Nothing keeps these objects
        # alive, so a new object may be taken for one of them. It then gets a label that the state
        # never stores, which does no harm.
        self._small_state_ids: Collection[int] = ()
        # The ids of labelled objects that may have left the state, as a set with the oldest first.
        self._maybe_departed: dict[int, None] = {}
        self._prefix = ""
        self._numbers = count()

    def give(self, value: Any) -> str | None:
        """The object's label, which is new if need be. None if the object is not in the state."""
        if id(value) not in self.by_id and self._is_in_state(id(value)):
            # An earlier process may have left labels in stored items that the state no longer
            # has. A random prefix keeps a new label from being taken for one of those.
            if not self._prefix:
                self._prefix = secrets.token_urlsafe(6)
            self.adopt(f"{self._prefix}{next(self._numbers):x}", value)
        return self.by_id.get(id(value))

    def adopt(self, label: str, value: Any) -> None:
        """Give an object this label, unless another object has it.

        That happens when an object which appeared twice in the state is loaded as two.
        """
        if self.objects.setdefault(label, value) is value:
            self.by_id.setdefault(id(value), label)
            self.version += 1

    def count_in(self, ids: Iterable[int]) -> None:
        """Note the objects of a new fragment."""
        self._counts.update(ids)

    def count_out(self, ids: Collection[int]) -> None:
        """Undo ``count_in`` for a fragment that is forgotten."""
        counts = self._counts
        for object_id in ids:
            remaining = counts.pop(object_id) - 1
            if remaining > 0:
                counts[object_id] = remaining
        if self.by_id:
            self._note_possible_departures(ids)

    def set_small_state(self, ids: list[int]) -> None:
        """Replace the objects of a small state. The list is empty if the state is large."""
        if self.by_id:
            self._note_possible_departures(self._small_state_ids)
        self._small_state_ids = ids

    def forget_departed(self) -> None:
        """Drop the labels of the objects that have left the state, except for the latest."""
        excess = len(self._maybe_departed) - _DEPARTED_KEPT
        if excess <= 0:
            return
        for object_id in list(islice(self._maybe_departed, excess)):
            del self._maybe_departed[object_id]
            if not self._is_in_state(object_id):
                label = self.by_id.pop(object_id)
                del self.objects[label]

    def _note_possible_departures(self, ids: Iterable[int]) -> None:
        for object_id in filter(self.by_id.__contains__, ids):
            if object_id not in self._counts:
                # Removing the entry first moves it to the end, among the latest.
                self._maybe_departed.pop(object_id, None)
                self._maybe_departed[object_id] = None

    def _is_in_state(self, object_id: int) -> bool:
        if type(self._small_state_ids) is list:
            self._small_state_ids = set(self._small_state_ids)
        return object_id in self._counts or object_id in self._small_state_ids
