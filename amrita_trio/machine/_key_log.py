"""The step keys that may be needed again, by the path to the step that has asked for each.

This is only the container. ``_key_rules.py`` says what a path is, and what goes in and out. It is
a tree so that all that lies inside one instruction, or one child, can be found without a search.
"""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator
from typing import Any, Literal, get_args

import attrs

MAX_ENTRIES = 100_000

# The children of one run share a log, and a worker thread may be moving one of them. Nothing is
# waited for under this lock, so one serves all logs.
lock = threading.RLock()

Path = tuple[int | str, ...]
Kind = Literal[
    "finished",  # The step has not failed with this key.
    "failed",  # It has failed or was cut short, and has never finished.
    "repeated",  # It had finished with this key before a restart, and has taken it again.
    "presumed",  # A crash may have cut it short. Nobody knows whether it has asked for the key.
    "name",  # This is not a step but a child, and the key is the name that it has in paths.
    "origin",  # This is a body that has moved, and the key is the origin that it is to have.
]


@attrs.frozen
class Entry:
    key: str
    # The step, by its own key, or the child, by its origin, that has taken this entry since the
    # last restart. With None the entry is on offer to the next that comes to its path.
    # An origin is never on offer. Its holder is the step whose child is to have it.
    holder: str | None
    kind: Kind


class Branch:
    __slots__ = ("below", "entry", "is_loop", "offered", "taken")

    def __init__(self) -> None:
        self.below: dict[int | str, Branch] = {}
        self.entry: Entry | None = None
        self.is_loop = False  # What lies here is reached more than once in one pass.
        self.offered = 0  # How many entries are on offer, here and below.
        self.taken = 0  # How many are held by steps, here and below.

    @property
    def has_content(self) -> bool:
        return self.entry is not None or self.is_loop


class KeyLog:
    __slots__ = ("size", "_root", "_changed")

    def __init__(self) -> None:
        self.size = 0  # The number of branches with content. While it is 0, no rule needs to run.
        self._root: Branch | None = None
        self._changed: set[Path] | None = None  # Kept only once a store has asked.

    def find(self, path: Path) -> Branch | None:
        branch = self._root
        for part in path:
            if branch is None:
                break
            branch = branch.below.get(part)
        return branch

    def get(self, path: Path) -> Entry | None:
        branch = self.find(path)
        return None if branch is None else branch.entry

    def walk(self, path: Path) -> Iterator[tuple[Path, Branch]]:
        """The branches with content, at ``path`` and below it."""
        top = self.find(path)
        todo = [] if top is None else [(path, top)]
        for at, branch in todo:
            todo += [((*at, part), inner) for part, inner in branch.below.items()]
            if branch.has_content:
                yield at, branch

    def put(self, path: Path, entry: Entry) -> bool:
        """Says whether there was room."""
        branch = self.find(path)
        if self.size >= MAX_ENTRIES and (branch is None or branch.entry is None):
            return False
        self._set(path, entry, branch is not None and branch.is_loop)
        return True

    def mark_as_loop(self, path: Path) -> None:
        self._set(path, self.get(path), True)

    def remove(self, path: Path) -> None:
        """The entry alone."""
        branch = self.find(path)
        if branch is not None:
            self._set(path, None, branch.is_loop)

    def drop(self, path: Path) -> None:
        """Everything at ``path`` and below it."""
        for at, _ in list(self.walk(path)):
            self._set(at, None, False)

    def _set(self, path: Path, entry: Entry | None, is_loop: bool) -> None:
        if self._root is None:
            self._root = Branch()
        line = [self._root]
        for part in path:
            below = line[-1].below
            if part not in below:
                below[part] = Branch()
            line.append(below[part])
        branch = line[-1]
        if self._changed is not None and (entry != branch.entry or is_loop != branch.is_loop):
            self._changed.add(path)
        offered = _is_offered(entry) - _is_offered(branch.entry)
        taken = _is_taken(entry) - _is_taken(branch.entry)
        for above in line:
            above.offered += offered
            above.taken += taken
        self.size -= branch.has_content
        branch.entry = entry
        branch.is_loop = is_loop
        self.size += branch.has_content
        while len(line) > 1 and not (line[-1].has_content or line[-1].below):
            line.pop()
            del line[-1].below[path[len(line) - 1]]

    # As plain data. A row is [path, is_loop], followed by the fields of the entry if there is one.

    def rows(self) -> list[list[Any]]:
        with lock:
            return [_row(path, branch) for path, branch in self.walk(())]

    def changed_rows(self) -> dict[Path, list[Any] | None]:
        """Since the last call, with None for what is gone. The first call gives all rows."""
        with lock:
            paths = self._changed
            if paths is None:
                paths = {path for path, _ in self.walk(())}
            self._changed = set()
            changed: dict[Path, list[Any] | None] = {}
            for path in paths:
                branch = self.find(path)
                is_there = branch is not None and branch.has_content
                changed[path] = _row(path, branch) if branch is not None and is_there else None
            return changed

    def load(self, rows: Iterable[list[Any]]) -> None:
        """Raises ``TypeError`` or ``ValueError`` for damage."""
        for path, is_loop, *fields in rows:
            if not all(isinstance(part, int | str) for part in path):
                raise ValueError(f"{path!r} is not the path of a step")
            entry = None
            if fields:
                key, holder, kind = fields
                if kind not in get_args(Kind):
                    raise ValueError(f"unknown kind of step key {kind!r}")
                entry = Entry(str(key), None if holder is None else str(holder), kind)
            self._set(tuple(path), entry, bool(is_loop))


def _is_offered(entry: Entry | None) -> bool:
    return entry is not None and entry.holder is None


def _is_taken(entry: Entry | None) -> bool:
    return entry is not None and entry.holder is not None and entry.kind not in ("name", "origin")


def _row(path: Path, branch: Branch) -> list[Any]:
    fields = () if branch.entry is None else attrs.astuple(branch.entry)
    return [list(path), branch.is_loop, *fields]
