"""The tree of encoded text that the tracker keeps for a large state, and how it is found again.

A ``LargeValue`` has its ``Chunk``s as children, or ``ChunkGroup``s of them if they are many. The
children of a chunk are the large values among its items. The text of a fragment never changes, so
the tree of one scan shares most of its fragments with the tree of the scan before.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import attrs

from ..parts import PendingParts
from .change_detector import ReadLog, RecordingEncoder
from .shortcuts import ADDRESS_SIZE

# A segment is filed under the addresses of its first six items. One item would be too few, because
# the first item of a dict is its first key, and many dicts begin alike.
_PREFIX_SIZE = 6 * ADDRESS_SIZE


@attrs.define(eq=False, kw_only=True)
class Fragment:
    """A piece of the state's encoded text. Only ``uses`` changes after it is made."""

    text: str
    # The key of the part that holds the text. It is empty if the text stands in its parent's text.
    key: str = ""
    children: Sequence[Fragment]
    # The length of all the text that the fragment stands for, with that of its descendants.
    size: int = 0
    # How many objects enclosed the value when it was encoded. The fragment is not reused any
    # deeper, where it might pass the limit on nesting.
    depth: int = 0
    # The reads of the fragment and all its descendants. Without a log a fragment cannot be reused,
    # so each pass makes it afresh from its children.
    log: ReadLog | None = None
    # The ids of the objects that could have a label, apart from those in the fragment's children.
    ids: tuple[int, ...] = ()
    # How often the fragment appears as the root or as a child of a fragment that is in use.
    uses: int = 0


@attrs.define(eq=False, kw_only=True)
class Segment(Fragment):
    """A fragment that stands for consecutive items of a large value."""

    addresses: bytes  # The address of each of the items, which is how the segment is found again.
    # Whether the content chose the segment's end. Otherwise the value merely had no more items.
    is_closed: bool
    # Whether the segment can be reused where more items follow it. An open chunk cannot, because
    # it would have taken in those items. An open group can if its last chunk is closed.
    may_be_followed: bool

    @property
    def item_count(self) -> int:
        return len(self.addresses) // ADDRESS_SIZE


@attrs.define(eq=False, kw_only=True)
class Chunk(Segment):
    """Consecutive items, encoded as a JSON list."""

    # Nothing reads these two. They keep the objects of ``addresses`` and ``ids`` alive, so that no
    # other object can get the address of one, even if the chunk has no ``log``.
    items: tuple[Any, ...]
    own_log: ReadLog


@attrs.define(eq=False, kw_only=True)
class ChunkGroup(Segment):
    """Consecutive chunks, encoded as an index of their keys. One log checks them all at once."""

    children: Sequence[Chunk]


@attrs.frozen
class ValueContents:
    """A large value as it was read one level deep. Its items are live objects, not encoded."""

    head: dict[str, Any]
    body: Any  # As the value's form gave it, for the path in a refusal. A long text has None.
    items: tuple[Any, ...]
    # The reads of this one level. A very long list has no log, as reading it again is quicker.
    log: ReadLog | None
    ids: tuple[int, ...]


@attrs.define(eq=False, kw_only=True)
class LargeValue(Fragment):
    """A value that is too large to be encoded in one piece. Its text has no part of its own."""

    value: Any
    contents: ValueContents
    pass_number: int  # The pass that made this fragment.


SegmentT = TypeVar("SegmentT", bound=Segment)


class SegmentFinder(Generic[SegmentT]):
    """Finds a segment by its items, wherever these are now: shifted, or in another list.

    It holds only segments that have a log, and drops each whose log it finds to be out of date.
    """

    def __init__(self, encoder: RecordingEncoder) -> None:
        self._encoder = encoder
        # Each inner dict serves as an ordered set.
        self._by_prefix: dict[bytes, dict[SegmentT, None]] = {}

    def add(self, segment: SegmentT) -> None:
        prefix = segment.addresses[:_PREFIX_SIZE]
        self._by_prefix.setdefault(prefix, {})[segment] = None

    def discard(self, segment: SegmentT) -> None:
        prefix = segment.addresses[:_PREFIX_SIZE]
        segments = self._by_prefix.get(prefix, {})
        if segment in segments:
            del segments[segment]
            if not segments:
                del self._by_prefix[prefix]

    def find(self, addresses: bytes, index: int, depth: int) -> SegmentT | None:
        """A segment that is right for the items from ``index`` on, or None.

        ``addresses`` has the address of each item of a large value, which lies at that depth.
        """
        start = index * ADDRESS_SIZE
        longest_end = min(start + _PREFIX_SIZE, len(addresses))
        # A segment with few items is filed under a shorter prefix, so those are tried too.
        for end in range(longest_end, start, -ADDRESS_SIZE):
            for segment in tuple(self._by_prefix.get(addresses[start:end], ())):
                if not addresses.startswith(segment.addresses, start) or segment.depth < depth:
                    continue
                if not segment.may_be_followed and start + len(segment.addresses) < len(addresses):
                    continue
                if segment.log is not None and segment.log.is_current(self._encoder):
                    return segment
                self.discard(segment)
        return None


class FragmentCache:
    """Owns the tree of the last finished pass, and the fragments that have been made since.

    It keeps two others up to date. ``PendingParts`` knows the parts of exactly the fragments in the
    tree, and ``Labels`` counts the objects of every fragment that the cache has.
    """

    def __init__(self, encoder: RecordingEncoder, pending_parts: PendingParts) -> None:
        self.root: LargeValue | None = None  # A small state has no tree.
        self.chunks = SegmentFinder[Chunk](encoder)
        self.groups = SegmentFinder[ChunkGroup](encoder)
        self.large_values: dict[int, LargeValue] = {}  # The key is the id of the value.
        # ``+=`` makes a new str or bytes, so a long one is also filed under its first piece.
        self.long_texts: dict[str | bytes, LargeValue] = {}
        self._labels = encoder.labels
        self._pending_parts = pending_parts
        self._new_fragments: list[Fragment] = []

    def add(self, fragment: Fragment) -> None:
        """Keep a new fragment until the next ``set_root``, and longer if that tree has it."""
        self._new_fragments.append(fragment)
        if fragment.ids:
            self._labels.count_in(fragment.ids)

    def add_large_value(self, large: LargeValue) -> None:
        self.add(large)
        self.large_values[id(large.value)] = large
        if type(large.value) in (str, bytes):
            self.long_texts[large.contents.items[0]] = large

    def set_root(self, root: LargeValue | None) -> None:
        """Replace the tree, and forget every fragment that is not in the new one.

        Fragments are reference-counted, so the cost follows the difference between the two trees.
        The new tree is counted in first, so that a shared fragment never drops to no uses.
        """
        if root is not None:
            self._retain(root)
        unused = [fragment for fragment in self._new_fragments if not fragment.uses]
        if self.root is not None:
            unused += self._release(self.root)
        self.root = root
        self._new_fragments = []
        for fragment in unused:
            self._forget(fragment)

    def _retain(self, root: Fragment) -> None:
        queue = [root]
        for fragment in queue:  # The queue grows as the loop goes down the tree.
            fragment.uses += 1
            if fragment.uses == 1:
                queue += fragment.children
                if fragment.key:
                    self._pending_parts.retain(fragment.key, fragment.text)

    def _release(self, root: Fragment) -> list[Fragment]:
        """Undo ``_retain``, and return the fragments that are left with no use."""
        unused = []
        queue = [root]
        for fragment in queue:  # The queue grows as the loop goes down the tree.
            fragment.uses -= 1
            if not fragment.uses:
                queue += fragment.children
                unused.append(fragment)
                if fragment.key:
                    self._pending_parts.release(fragment.key)
        return unused

    def _forget(self, fragment: Fragment) -> None:
        if fragment.ids:
            self._labels.count_out(fragment.ids)
        if isinstance(fragment, Chunk):
            self.chunks.discard(fragment)
        elif isinstance(fragment, ChunkGroup):
            self.groups.discard(fragment)
        elif isinstance(fragment, LargeValue):
            # A newer fragment for the same value may have taken over either entry.
            value = fragment.value
            if self.large_values.get(id(value)) is fragment:
                del self.large_values[id(value)]
            if type(value) in (str, bytes):
                first_piece = fragment.contents.items[0]
                if self.long_texts.get(first_piece) is fragment:
                    del self.long_texts[first_piece]
