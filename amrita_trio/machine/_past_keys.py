"""The keys that a durable run's latest steps have had, in case an operator sends it back to them.

The key log forgets a step once no Try, TIMEOUT or RETRY could repeat it, but ``retry(at=)`` can go
back anywhere. So a machine also keeps the last key that each place has had. That is a few bytes in
its record, and no row of its own, so it costs a step no further statement.

The entries mean what those of the key log do: each is held by the step that has last had it, or is
on offer to the next step that comes to the place. ``_repair.py`` makes the offers, and refuses to
go back over a step whose key is not certain.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import attrs

from ..node._graph import address_of
from ._key_log import EntryKind, KeyEntry
from ._key_paths import KeyedMachine
from ._places import Place, contains, follows_in_its_call, place_as_data, place_from

# Every save writes them all, so their number is bounded.
MAX_PLACES = 50

# In which turn of the loops around it a place has had its key. For a WHILE or a DO that is known.
# For a loop that is made of jumps it is not. These names are stored.
Turn = Literal["this", "earlier", "unknown"]

# Why some place has had a key that is not here. The key log may still have one that was crowded
# out, but not one whose step a new graph has lost. These names are stored.
Gap = Literal["crowded out", "new graph"]


def place_of(machine: KeyedMachine) -> Place:
    """Where the machine stands. Behind its last slot, the last address is empty."""
    addresses = []
    for level in machine.levels():
        if level.slot < len(machine.table.slots):
            addresses.append(address_of(machine.graph, level.slot))
        else:
            addresses.append(())
    return tuple(addresses)


@attrs.frozen
class PastKey:
    entry: KeyEntry
    turn: Turn = "this"


def _held(entry: KeyEntry) -> KeyEntry:
    """The entry as one that no step can take."""
    return KeyEntry(entry.key, entry.key, "finished")


class PastKeys:
    """The last key of each place, oldest first."""

    def __init__(self) -> None:
        self.gap: Gap | None = None
        self._by_place: dict[Place, PastKey] = {}
        self._data: list[Any] | None = None  # The result of ``as_data``, until the next change.

    def __len__(self) -> int:
        return len(self._by_place)

    @property
    def has_gaps(self) -> bool:
        return self.gap is not None

    def get(self, place: Place) -> PastKey | None:
        return self._by_place.get(place)

    def places(self) -> list[Place]:
        return list(self._by_place)

    def entry_for(self, place: Place, own_key: str) -> KeyEntry | None:
        """The entry that is on offer to this step, or that it has taken already."""
        past = self._by_place.get(place)
        if past is None or past.entry.holder not in (None, own_key):
            return None
        return past.entry

    def note(self, place: Place, key: str, own_key: str) -> None:
        """The step with ``own_key`` has been given ``key``."""
        past = self._by_place.pop(place, None)
        turn: Turn = "this"
        if past is not None and past.turn == "unknown":
            turn = "unknown"
        self._put(place, PastKey(KeyEntry(key, own_key, "finished"), turn))
        if len(self._by_place) > MAX_PLACES:
            del self._by_place[next(iter(self._by_place))]
            self.gap = self.gap or "crowded out"

    def note_lost_step(self) -> None:
        self.gap = "new graph"
        self._data = None

    def offer(self, place: Place, kind: EntryKind) -> None:
        past = self._by_place[place]
        if past.entry.holder is not None and past.turn == "this":
            self._put(place, attrs.evolve(past, entry=KeyEntry(past.entry.key, None, kind)))

    def end_turn(self, loop: Place) -> None:
        for place, past in list(self._by_place.items()):
            if past.turn != "earlier" and contains(loop, place):
                self._put(place, PastKey(_held(past.entry), "earlier"))

    def note_jump_back(self, landing: Place) -> None:
        for place, past in list(self._by_place.items()):
            is_held = past.turn == "this" and past.entry.holder is not None
            if is_held and follows_in_its_call(place, landing):
                self._put(place, attrs.evolve(past, turn="unknown"))

    def withdraw_offers(self, within: Place) -> None:
        for place, past in list(self._by_place.items()):
            if past.entry.holder is None and contains(within, place):
                self._put(place, attrs.evolve(past, entry=_held(past.entry)))

    def forget_offers_after(self, wait: Place) -> None:
        """What follows a new signal is new work, for which the old keys must never be used."""
        for place, past in list(self._by_place.items()):
            if past.entry.holder is None and place >= wait:
                del self._by_place[place]
                self._data = None

    def _put(self, place: Place, past: PastKey) -> None:
        self._by_place[place] = past
        self._data = None

    def relocate(self, new_place: Callable[[Place], Place | None]) -> None:
        old = self._by_place
        self._by_place = {}
        self._data = None
        for place, past in old.items():
            moved = new_place(place)
            if moved is None:
                self.note_lost_step()
            else:
                self._by_place[moved] = past

    def as_data(self) -> list[Any] | None:
        """[gap, row, ...], or None if there is nothing. Most rows are just [place, key]."""
        if self._data is None and (self._by_place or self.has_gaps):
            self._data = [self.gap]
            for place, past in self._by_place.items():
                row: list[Any] = [place_as_data(place), past.entry.key]
                if past.entry.holder != past.entry.key or past.turn != "this":
                    row += [past.entry.holder, past.entry.kind, past.turn]
                self._data.append(row)
        return self._data

    def load(self, data: list[Any]) -> None:
        self.gap, *rows = data
        for place, key, *rest in rows:
            past = PastKey(KeyEntry(key, key, "finished"))
            if rest:
                holder, kind, turn = rest
                past = PastKey(KeyEntry(key, holder, kind), turn)
            self._put(place_from(place), past)
