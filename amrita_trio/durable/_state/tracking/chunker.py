"""One pass over a large state: cutting it into chunks, and reusing those that have not changed.

``_encode_large_value``, ``_cut`` and ``_encode_chunk`` call each other in a circle, once for each
large value within another. They are generators, so that the tracker can pause a pass between two
chunks.
"""

from __future__ import annotations

import zlib
from collections.abc import Generator, Sequence
from typing import Any, TypeVar

from ...._values._encoder import OverSizeBudget
from ...._values._forms import SCALARS, flatten
from ...._values._refusal import MAX_SIZE, Refusal
from ..parts import dumps, index_text, key_of
from . import shortcuts, tuning
from .change_detector import ReadLog, RecordingEncoder
from .fragments import (
    Chunk,
    ChunkGroup,
    Fragment,
    FragmentCache,
    LargeValue,
    Segment,
    ValueContents,
)
from .items import cut_into_pieces, first_piece, in_earlier_order

T = TypeVar("T")
# A generator that yields wherever it may be paused. It yields how many characters it has just
# encoded, and returns its result.
Pausable = Generator[int, None, T]

_HEAD_SIZE = 40  # What the head of a large value is assumed to add to the size of its items.


class Chunker:
    """Makes the tree of fragments for a large state. It adds each new fragment to the cache.

    Only one pass is under way at a time. The encoder's ``enclosing`` has the large values that the
    pass is within, also while the pass is paused.
    """

    def __init__(self, encoder: RecordingEncoder, cache: FragmentCache) -> None:
        self._encoder = encoder
        self._cache = cache
        self._pass_number = 0
        # For the id of each large set that was just loaded: the set, which keeps the id its own,
        # and its members in their stored order.
        self._stored_orders: dict[int, tuple[Any, tuple[Any, ...]]] = {}

    def note_stored_order(self, loaded_set: Any, members: list[Any]) -> None:
        """Cut a loaded set in the order in which it was stored, so that it gives the same parts."""
        # Members that were distinct when they were saved may be equal after a load.
        if len(members) == len(loaded_set):
            self._stored_orders[id(loaded_set)] = (loaded_set, tuple(members))

    def forget_stored_orders(self) -> None:
        self._stored_orders.clear()

    def start_pass(self, state: Any) -> Pausable[LargeValue]:
        self._pass_number += 1
        return self._encode_large_value(state)

    def _encode_large_value(self, value: Any) -> Pausable[LargeValue]:
        encoder = self._encoder
        depth = len(encoder.enclosing)
        earlier = self._cache.large_values.get(id(value))
        encoder.enter(value)
        try:
            if earlier is not None and self._can_reuse(earlier, depth):
                return earlier
            contents = self._read_contents(value, earlier)
            segments = yield from self._cut(value, contents, depth)
        finally:
            encoder.enclosing.discard(id(value))

        # If the state or one of its fields has just changed, it will likely change again. A log of
        # all of it would then be merged and checked in vain.
        has_changed = earlier is not None and contents is not earlier.contents
        log = None
        if depth > 1 or not has_changed:
            log = _log_of_whole_value(contents, segments)

        children: Sequence[Fragment] = segments
        while len(children) > tuning.MAX_INLINE_KEYS:
            children = _group_again(children)
        large = LargeValue(
            text=_text_of_large_value(contents.head, children),
            children=children,
            size=sum(segment.size for segment in segments) + _HEAD_SIZE,
            depth=depth,
            log=log,
            ids=contents.ids,
            value=value,
            contents=contents,
            pass_number=self._pass_number,
        )
        self._cache.add_large_value(large)
        return large

    def _can_reuse(self, earlier: LargeValue, depth: int) -> bool:
        if earlier.depth < depth:
            return False
        if earlier.pass_number == self._pass_number:  # The value appears twice in the state.
            return True
        return earlier.log is not None and earlier.log.is_current(self._encoder)

    def _read_contents(self, value: Any, earlier: LargeValue | None) -> ValueContents:
        """Read a large value one level deep, unless that level is as it was in ``earlier``."""
        encoder = self._encoder
        if earlier is not None:
            earlier_log = earlier.contents.log
            if earlier_log is not None and earlier_log.is_current(encoder):
                return earlier.contents
        kind = type(value)
        if kind in (str, bytes):
            return self._read_long_text(value)

        log = ReadLog()
        encoder.log = log
        form = encoder.form_of(value)
        # Each item takes at least a character and a comma.
        if form.is_sized and len(value) > MAX_SIZE // 2:
            raise OverSizeBudget
        is_logged = kind is not list or len(value) <= tuning.HEAVY_LOG
        encoder.logs_members = is_logged
        try:
            head, body = encoder.open(form, value)
        finally:
            encoder.logs_members = True
        assert body is not None, "a leaf is never a large value"

        if kind not in (set, frozenset):
            items = flatten(body)
        elif earlier is not None:
            items = in_earlier_order(body, earlier.contents.items)
        elif id(value) in self._stored_orders:
            _, stored_order = self._stored_orders[id(value)]
            items = in_earlier_order(body, stored_order)
        else:
            items = tuple(body)
        ids = tuple(log.ids)
        return ValueContents(head, body, items, log.freeze() if is_logged else None, ids)

    def _read_long_text(self, text: str | bytes) -> ValueContents:
        if len(text) > MAX_SIZE:
            raise OverSizeBudget
        similar = self._cache.long_texts.get(first_piece(text))
        earlier_pieces = () if similar is None else similar.contents.items
        return ValueContents(
            head={"$": "text" if type(text) is str else "binary"},
            body=None,
            items=cut_into_pieces(text, earlier_pieces),
            log=ReadLog().freeze(),  # A text cannot change, and an empty log is always current.
            ids=(),
        )

    def _cut(self, value: Any, contents: ValueContents, depth: int) -> Pausable[Sequence[Segment]]:
        """The groups that cover the items of a large value, or just its chunks if they are few.

        At each position it tries, in this order, an earlier group, an earlier chunk, and encoding.
        """
        cache = self._cache
        addresses = shortcuts.addresses(contents.items)
        item_count = len(contents.items)
        groups: list[ChunkGroup] = []
        chunks: list[Chunk] = []  # The chunks of the group that is being filled.
        continued: ChunkGroup | None = None  # An earlier open group, with which ``chunks`` begins.
        index = 0
        size = 0
        while index < item_count:
            group = None if chunks else cache.groups.find(addresses, index, depth)
            if group is not None:
                index += group.item_count
                size += group.size
                if group.is_closed or index == item_count:
                    groups.append(group)
                    yield 0
                else:
                    continued = group
                    chunks = list(group.children)
            else:
                chunk = cache.chunks.find(addresses, index, depth)
                if chunk is None:
                    chunk = yield from self._encode_chunk(value, contents, index, depth)
                index += chunk.item_count
                size += chunk.size
                chunks.append(chunk)
                if chunk.is_closed and _is_full_group(chunks):
                    groups.append(self._make_group(chunks, continued, depth, is_closed=True))
                    chunks = []
                    continued = None
            if size > MAX_SIZE:
                raise OverSizeBudget
        if not groups and len(chunks) <= tuning.MAX_INLINE_KEYS:
            return chunks
        if chunks:
            groups.append(self._make_group(chunks, continued, depth, is_closed=False))
        return groups

    def _encode_chunk(
        self, value: Any, contents: ValueContents, start: int, depth: int
    ) -> Pausable[Chunk]:
        """Encode the items from ``start`` on, until one of them ends the chunk."""
        items = contents.items
        known_large_values = self._cache.large_values
        log = ReadLog()
        texts = []
        large_values = []
        length = 0
        is_closed = False
        for index in range(start, len(items)):
            item = items[index]
            try:
                # A large value stays one until it has shrunk to half the limit. That saves a vain
                # attempt to encode it whole, and a value near the limit does not go to and fro.
                known = known_large_values.get(id(item))
                if known is not None and known.size > tuning.MAX_UNSPLIT // 2:
                    text = None
                else:
                    text = self._encode_whole_item(item, log)
                if text is None:
                    large = yield from self._encode_large_value(item)
                    large_values.append(large)
                    text = large.text
            except Refusal as refusal:
                if contents.body is not None:
                    form = self._encoder.catalog.form(type(value))
                    refusal.accessors.append(form.accessor(contents.body, index))
                raise
            texts.append(text)
            length += len(text) + 1
            if length >= tuning.CHUNK_MIN:
                # The item's own text decides, so the same item ends a chunk wherever it moves.
                lot = zlib.crc32(text.encode()) % tuning.CHUNK_SPREAD
                if lot <= len(text) or length >= tuning.CHUNK_MAX:
                    is_closed = True
                    break

        own_items = items[start : start + len(texts)]
        # A record with one large field, say, has one short chunk, which is not worth a part.
        is_inline = len(own_items) == len(items) and length < tuning.CHUNK_SPREAD
        is_closed = is_closed and not is_inline
        chunk_text = f"[{','.join(texts)}]"
        ids = tuple(log.ids)
        is_reusable = _extend_with_logs_of(log, large_values)
        log.freeze()
        chunk = Chunk(
            text=chunk_text,
            key="" if is_inline else key_of(chunk_text),
            children=large_values,
            size=length + sum(large.size for large in large_values),
            depth=depth,
            log=log if is_reusable else None,
            ids=ids,
            addresses=shortcuts.addresses(own_items),
            is_closed=is_closed,
            may_be_followed=is_closed,
            items=own_items,
            own_log=log,
        )
        self._cache.add(chunk)
        # Every pass makes the other chunks again, so pausing after them would have no end.
        if is_reusable:
            if not is_inline:
                self._cache.chunks.add(chunk)
            yield length
        return chunk

    def _encode_whole_item(self, item: Any, log: ReadLog) -> str | None:
        """The JSON of an item, whose reads go into ``log``. None if the item is a large value."""
        kind = type(item)
        if kind is int and item.bit_length() < 64:
            return repr(item)
        encoder = self._encoder
        encoder.log = log
        encoder.budget = tuning.MAX_UNSPLIT
        position = None if kind in SCALARS else log.position()
        try:
            return dumps(encoder.write(item))
        except OverSizeBudget:
            if position is not None:
                log.rewind(position)
        if kind in (str, bytes) or not encoder.form_of(item).is_leaf:
            return None
        # Any other leaf, such as a huge number, has no items by which it could be cut.
        encoder.budget = MAX_SIZE
        return dumps(encoder.write(item))

    def _make_group(
        self, chunks: list[Chunk], continued: ChunkGroup | None, depth: int, *, is_closed: bool
    ) -> ChunkGroup:
        """``continued`` is an earlier group that has the first of the chunks, if there is one."""
        segments: Sequence[Segment] = chunks
        if continued is not None:
            # Its one log is quicker to merge than the logs of its chunks.
            segments = [continued, *chunks[len(continued.children) :]]
        logs = _logs_of(segments)
        text = index_text(chunk.key for chunk in chunks)
        group = ChunkGroup(
            text=text,
            key=key_of(text),
            children=chunks,
            size=sum(chunk.size for chunk in chunks),
            depth=depth,
            log=None if logs is None else ReadLog.merged(logs),
            addresses=b"".join(chunk.addresses for chunk in chunks),
            is_closed=is_closed,
            may_be_followed=chunks[-1].is_closed,
        )
        self._cache.add(group)
        if group.log is not None:
            # This pass can pause for the work. The next, which only checks the log, could not.
            group.log.logged_addresses()
            self._cache.groups.add(group)
        return group


def _logs_of(fragments: Sequence[Fragment]) -> list[ReadLog] | None:
    """The log of each fragment, or None if any fragment lacks one."""
    logs = []
    for fragment in fragments:
        if fragment.log is None:
            return None
        logs.append(fragment.log)
    return logs


def _extend_with_logs_of(log: ReadLog, large_values: Sequence[LargeValue]) -> bool:
    """Add the logs of a chunk's large values to its own. Returns False if any of them lacks one."""
    logs = _logs_of(large_values)
    if logs is None:
        return False
    for inner_log in logs:
        log.extend(inner_log)
    return True


def _log_of_whole_value(contents: ValueContents, segments: Sequence[Segment]) -> ReadLog | None:
    """One log for a large value, or None if some of it has no log or the whole would be heavy."""
    if contents.log is None:
        return None
    segment_logs = _logs_of(segments)
    if segment_logs is None:
        return None
    logs = [contents.log, *segment_logs]
    if sum(log.weight for log in logs) >= tuning.HEAVY_LOG:
        return None
    return ReadLog.merged(logs)


def _text_of_large_value(head: dict[str, Any], children: Sequence[Fragment]) -> str:
    if not children:
        body = "[]"
    elif not children[0].key:  # The value has just one chunk, which is inline.
        body = children[0].text
    else:
        body = index_text(child.key for child in children)
    unclosed_head = dumps(head).removesuffix("}")
    return f'{unclosed_head},"v":{body}}}'


def _is_full_group(members: Sequence[Fragment]) -> bool:
    """Whether a group ends after these members. As with a chunk, the last one's content decides."""
    if len(members) < tuning.GROUP_MIN:
        return False
    if len(members) >= tuning.GROUP_MAX:
        return True
    return zlib.crc32(members[-1].key.encode()) % tuning.GROUP_SPREAD == 0


def _group_again(fragments: Sequence[Fragment]) -> list[Fragment]:
    """One more level of the index. Its fragments are so few that every pass makes them anew."""
    groups: list[list[Fragment]] = [[]]
    for fragment in fragments:
        if _is_full_group(groups[-1]):
            groups.append([])
        groups[-1].append(fragment)
    level = []
    for members in groups:
        text = index_text(member.key for member in members)
        level.append(Fragment(text=text, key=key_of(text), children=members))
    return level
