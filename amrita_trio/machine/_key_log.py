"""The key log: the step keys that a run may need again, by the path to the step that used each.

This module is only the container. ``_key_paths.py`` says what a path is, and ``_key_rules.py``
says what goes into the log and what comes out.

Theory of operation
-------------------
The log is a tree with one level for each part of a path. All that lies inside one instruction, or
one child, is therefore one subtree, which the rules can offer or drop without a search. After both
nodes of ``Try(charge >> ship).FINALLY(unlock)`` have asked for keys, and ``ship`` has failed:

    ()                          the Try
      1                         its body
        0
          "step charge"         KeyEntry(key="p7:1", holder="p7:1", kind="finished")
        1
          "step ship"           KeyEntry(key="p7:2", holder="p7:2", kind="failed")

An entry is either *held* or *on offer*. These two are held by the steps that made them. When the
Try starts again, both lose their holder and are on offer. The next step to come to such a path
becomes the holder, and uses the entry's key in place of its own.

A subtree can also be marked as a *loop*, which means that the run reaches it more than once in one
pass. A path does not identify a step there, so a restart offers nothing in it.

As plain data, the log has a row for each subtree that has an entry or is a loop:

    [path, is_loop]   or   [path, is_loop, key, holder, kind]
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, Literal, get_args

import attrs

MAX_ENTRIES = 100_000

# The children of one run share a log, and a worker thread may be moving one of their machines.
# So each rule holds this lock while it works on a log. Nothing blocks while the lock is held, which
# is why one serves all the logs of the process.
lock = threading.RLock()

Path = tuple[int | str, ...]

# These names are stored.
EntryKind = Literal[
    # The entries of steps:
    "finished",  # The step has not failed with this key. It may still be running.
    "failed",  # The step has failed or was cut short, and has never finished.
    "repeated",  # The step finished with this key before a restart, and has taken it again.
    "presumed",  # A crash may have cut the step short. Nobody knows whether it asked for the key.
    # The entries of children:
    "name",  # The key is the name that the child has in paths.
    "origin",  # A new graph has moved this body, and the key is the origin that it must keep.
]


@attrs.frozen
class KeyEntry:
    """What the log knows about the step or the child at one path.

    ``holder`` says who has taken the entry since the last restart: a step, by its own key, or a
    child, by its origin. If it is None, the entry is on offer to whoever comes to the path next.
    An entry of the kind "origin" is never on offer. Its holder is the step whose child is to have
    that origin.
    """

    key: str
    holder: str | None
    kind: EntryKind


@attrs.frozen
class KeyRow:
    """One stored row of a log, checked and with names for its fields."""

    path: Path
    is_loop: bool
    entry: KeyEntry | None

    @classmethod
    def parse(cls, row: list[Any]) -> KeyRow:
        """Raises ``TypeError`` or ``ValueError`` if the row is damaged."""
        path, is_loop, *entry_fields = row
        if not all(isinstance(part, int | str) for part in path):
            raise ValueError(f"{path!r} is not the path of a step")
        entry = None
        if entry_fields:
            key, holder, kind = entry_fields
            if kind not in get_args(EntryKind):
                raise ValueError(f"unknown kind of step key {kind!r}")
            entry = KeyEntry(str(key), None if holder is None else str(holder), kind)
        return cls(tuple(path), bool(is_loop), entry)


class Subtree:
    """The part of a log at one path and below it. Only ``KeyLog`` changes it.

    The two counts include this subtree's own entry and all entries below it, so that a rule can
    skip a subtree without walking it.
    """

    __slots__ = ("below", "entry", "is_loop", "offer_count", "held_count")

    def __init__(self) -> None:
        self.below: dict[int | str, Subtree] = {}  # By the next part of the path.
        self.entry: KeyEntry | None = None
        self.is_loop = False
        self.offer_count = 0  # The entries that are on offer.
        self.held_count = 0  # The entries that steps hold. Those of children do not count.

    @property
    def has_row(self) -> bool:
        return self.entry is not None or self.is_loop


class KeyLog:
    """The entries and loop marks of one run, which the top machine shares with its children.

    Every change goes through ``_set``, which keeps three things true: the counts of each subtree
    are right, ``size`` is the number of rows, and no subtree but the root is empty.
    """

    __slots__ = ("size", "_root", "_changed_paths")

    def __init__(self) -> None:
        # The machine tests this before it calls any rule, so a run without keys pays almost
        # nothing.
        self.size = 0
        # Every machine makes a log, and few use it, so the root is made by the first change.
        self._root: Subtree | None = None
        # Changes are tracked only after a store has called ``changed_rows``.
        self._changed_paths: set[Path] | None = None

    # Reading

    def find(self, path: Path) -> Subtree | None:
        subtree = self._root
        for part in path:
            if subtree is None:
                break
            subtree = subtree.below.get(part)
        return subtree

    def get(self, path: Path) -> KeyEntry | None:
        subtree = self.find(path)
        return None if subtree is None else subtree.entry

    def has_offers(self, path: Path = ()) -> bool:
        """Whether an entry at ``path`` or below it is on offer."""
        subtree = self.find(path)
        return subtree is not None and subtree.offer_count > 0

    def has_held_keys(self, path: Path) -> bool:
        """Whether a step holds an entry at ``path`` or below it."""
        subtree = self.find(path)
        return subtree is not None and subtree.held_count > 0

    def parts_below(self, path: Path) -> list[int | str]:
        """The parts with which longer paths in the log continue ``path``."""
        subtree = self.find(path)
        return [] if subtree is None else list(subtree.below)

    def walk(self, path: Path) -> Iterator[tuple[Path, Subtree]]:
        """Yield the subtrees at ``path`` and below it that have a row, shorter paths first.

        A caller that changes the log on the way has to make a list of them first.
        """
        top = self.find(path)
        if top is None:
            return
        queue = deque([(path, top)])
        while queue:
            subtree_path, subtree = queue.popleft()
            for part, inner in subtree.below.items():
                queue.append(((*subtree_path, part), inner))
            if subtree.has_row:
                yield subtree_path, subtree

    # Changing

    def put(self, path: Path, entry: KeyEntry) -> bool:
        """Add or replace an entry. Returns False, and adds nothing, if the log is full."""
        subtree = self.find(path)
        is_new = subtree is None or subtree.entry is None
        if is_new and self.size >= MAX_ENTRIES:
            return False
        self._set(path, entry, is_loop=subtree is not None and subtree.is_loop)
        return True

    def put_row(self, row: KeyRow) -> None:
        """Add or replace a row, even if the log is full."""
        self._set(row.path, row.entry, row.is_loop)

    def mark_as_loop(self, path: Path) -> None:
        self._set(path, self.get(path), is_loop=True)

    def remove_entry(self, path: Path) -> None:
        """Remove the entry at ``path``, but neither its loop mark nor what is below it."""
        subtree = self.find(path)
        if subtree is not None:
            self._set(path, None, subtree.is_loop)

    def drop(self, path: Path) -> None:
        """Remove every entry and loop mark at ``path`` and below it."""
        for inner_path, _ in list(self.walk(path)):
            self._set(inner_path, None, is_loop=False)

    def _set(self, path: Path, entry: KeyEntry | None, is_loop: bool) -> None:
        chain = self._make_chain_to(path)
        target = chain[-1]

        is_a_change = entry != target.entry or is_loop != target.is_loop
        if is_a_change and self._changed_paths is not None:
            self._changed_paths.add(path)

        more_offers = _is_on_offer(entry) - _is_on_offer(target.entry)
        more_held = _is_held_by_a_step(entry) - _is_held_by_a_step(target.entry)
        for subtree in chain:
            subtree.offer_count += more_offers
            subtree.held_count += more_held

        self.size -= target.has_row
        target.entry = entry
        target.is_loop = is_loop
        self.size += target.has_row

        # Cut off the subtrees that have become empty, from the bottom up.
        for depth in range(len(path), 0, -1):
            if chain[depth].has_row or chain[depth].below:
                break
            del chain[depth - 1].below[path[depth - 1]]

    def _make_chain_to(self, path: Path) -> list[Subtree]:
        """The subtree of each prefix of ``path``, the root first. Missing ones are made."""
        if self._root is None:
            self._root = Subtree()
        chain = [self._root]
        for part in path:
            below = chain[-1].below
            if part not in below:
                below[part] = Subtree()
            chain.append(below[part])
        return chain

    # As plain data

    def rows(self) -> list[list[Any]]:
        with lock:
            return [_as_row(path, subtree) for path, subtree in self.walk(())]

    def changed_rows(self) -> dict[Path, list[Any] | None]:
        """The rows that have changed since the last call, with None for one that is gone.

        The first call gives all rows.
        """
        with lock:
            paths = self._changed_paths
            if paths is None:
                paths = {path for path, _ in self.walk(())}
            self._changed_paths = set()

            changed: dict[Path, list[Any] | None] = {}
            for path in paths:
                subtree = self.find(path)
                if subtree is not None and subtree.has_row:
                    changed[path] = _as_row(path, subtree)
                else:
                    changed[path] = None
            return changed

    def load(self, rows: Iterable[list[Any]]) -> None:
        """Add stored rows. Raises ``TypeError`` or ``ValueError`` if one is damaged."""
        for row in rows:
            self.put_row(KeyRow.parse(row))


def _is_on_offer(entry: KeyEntry | None) -> bool:
    return entry is not None and entry.holder is None


def _is_held_by_a_step(entry: KeyEntry | None) -> bool:
    return entry is not None and entry.holder is not None and entry.kind not in ("name", "origin")


def _as_row(path: Path, subtree: Subtree) -> list[Any]:
    row: list[Any] = [list(path), subtree.is_loop]
    entry = subtree.entry
    if entry is not None:
        row += [entry.key, entry.holder, entry.kind]
    return row
