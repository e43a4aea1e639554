"""Encoding a state again and again, at a cost that follows what has changed.

A value that fits into a few kB is encoded whole. A larger one is a branch, whose items are cut into
runs. Where a run ends depends on the text of its items and not on their positions, and its key is
a digest of its text. So an edit anywhere changes a run or two and the pages above them, and equal
content gives equal parts, whoever encodes it. That alone keeps writes small.

Time is kept small by memory: a run or a page whose items are the same objects as before, and whose
watch holds, is not encoded again.

A pass over the state is a generator, which yields how much it has just encoded. One that had to be
paused may have seen different moments, so it serves only to make the next pass quick.
"""

from __future__ import annotations

import zlib
from collections.abc import Generator, Iterable, Sequence
from math import inf
from time import perf_counter
from typing import Any, TypeVar, cast

from ...._values._catalog import Catalog
from ...._values._encoder import OverBudget
from ...._values._forms import SCALARS, flatten
from ...._values._refusal import MAX_SIZE, KeptChanging, Refusal
from ..parts import Outbox, index_of, key_of
from .change_detector import WORD, Recorder, Watch, addresses
from .items import first_piece, in_order, pieces
from .labels import Labels
from .nodes import Branch, Memory, Node, Opened, Span
from .small_states import Glance, dumps

T = TypeVar("T")
Work = Generator[int, None, T]

_WHOLE = 4096  # The largest value that is not a branch.
_RUN_MIN, _RUN_SPREAD, _RUN_MAX = 768, 1024, 4096
_PAGE_MIN, _PAGE_SPREAD, _PAGE_MAX = 16, 24, 96
_FEW = 32  # So many keys need no page.
_HEAVY = 2000  # In references.
_PATIENCE = 3  # A small state that stays the same for so many scans gets a watch.
_LEAST_WORK = 8192  # Done by every call, so that an ordinary step needs only one.
# What no watch can vouch for, such as a property that gives a new list each time, is encoded by
# every pass. Pausing for that would have no end, so after this many paused passes we do not pause.
_PAUSED_PASSES = 2


class Tracker:
    def __init__(self, catalog: Catalog, stored: Iterable[str]) -> None:
        self.labels = Labels()
        self._outbox = Outbox(stored)
        self._recorder = Recorder(catalog, self.labels)
        self._memory = Memory(self._recorder, self._outbox)
        self._glance = Glance(catalog, self.labels)
        self._idle = 0  # Scans in a row at which a small state was the same.
        self._text = ""
        self._whole: Watch | None = None  # Of a state that is all in its root.
        self._paused: Work[None] | None = None
        self._paused_passes = 0  # Those that have ended since the last whole scan.
        self._is_checking_refusal = False
        self._scans = 0
        self._orders: dict[int, tuple[Any, Opened]] = {}

    @property
    def has_scanned(self) -> bool:
        return bool(self._text)

    def pin(self, key: str, text: str) -> None:
        """A part that is in use whatever the state holds."""
        self._outbox.use(key, text)

    def expect_order(self, value: Any, members: list[Any]) -> None:
        """A large set was stored in this order."""
        if len(members) == len(value):
            self._orders[id(value)] = value, Opened({}, None, tuple(members), None, ())

    def drain(self) -> tuple[str, dict[str, str | None]]:
        assert self._text, "there has been no whole scan"
        return self._text, self._outbox.drain()

    def scan(self, state: Any, seconds: float) -> bool:
        while True:
            try:
                done = self._scan(state, seconds)
            except (Refusal, RecursionError):
                if self._is_checking_refusal:
                    self._is_checking_refusal = False
                    raise
                # The refused value may be one that its record would leave out, if it were asked
                # again. So a refusal counts only once every large record has been opened afresh.
                self._is_checking_refusal = True
                self._recorder.is_optimistic = False
                self._memory.branches.clear()
            else:
                if done:
                    self._is_checking_refusal = False
                return done

    def _scan(self, state: Any, seconds: float) -> bool:
        if self._whole is not None:
            if self._whole.holds(self._recorder):
                return True
            self._whole, self._idle = None, 0
        small = self._memory.root is None and self._paused is None
        if small and self._idle < _PATIENCE and self._take_glance(state):
            return True
        start = perf_counter()
        try:
            if self._paused is not None:
                finished = self._advance(self._paused, start + seconds, 0)
                if finished:
                    self._paused_passes += 1
                if not finished or perf_counter() > start + seconds / 4:
                    return False
            self._recorder.enclosing.clear()
            done = self._memory.root is None and self._take_whole(state)
            deadline = start + seconds if self._paused_passes < _PAUSED_PASSES else inf
            if not done and not self._advance(self._pass(state), deadline, _LEAST_WORK):
                return False
        except KeptChanging:
            return False
        self._paused_passes = 0
        self.labels.forget_leavers()
        return True

    def _take_glance(self, state: Any) -> bool:
        glance = self._glance
        glance.ids, glance.budget = [], _WHOLE
        try:
            text = dumps(glance.write(state))
        except (Refusal, RecursionError):
            return False
        self._idle = self._idle + 1 if text == self._text else 0
        self._text = text
        self.labels.set_top(glance.ids)
        if self.labels.by_id:
            self.labels.forget_leavers()
        return True

    def _advance(self, work: Work[None], deadline: float, least: int) -> bool:
        self._paused = None
        for encoded in work:
            least -= encoded
            if least <= 0 and perf_counter() > deadline:
                self._paused = work
                return False
        return True

    def _take_whole(self, state: Any) -> bool:
        recorder = self._recorder
        recorder.watch, recorder.budget = Watch(), _WHOLE
        try:
            self._text = dumps(recorder.write(state))
        except OverBudget:
            return False
        self._whole = recorder.watch.freeze()
        self._memory.keep_only(None)
        self.labels.set_top(list(self._whole.ids))
        return True

    def _pass(self, state: Any) -> Work[None]:
        self._scans += 1
        root = yield from self._branch(state)
        if root.size < _WHOLE // 2 and self._take_whole(state):
            self._whole = None  # This pass may have been paused.
            return
        self._memory.keep_only(root)
        self.labels.set_top([])
        self._orders.clear()
        self._text = root.text

    def _branch(self, value: Any) -> Work[Branch]:
        memory, depth = self._memory, len(self._recorder.enclosing)
        old = memory.branches.get(id(value))
        self._recorder.enter(value)
        try:
            if (
                old is not None
                and old.depth >= depth
                and (old.scan == self._scans or (old.watch and old.watch.holds(self._recorder)))
            ):
                return old
            opened = self._open(value, old.opened if old else None)
            spans = yield from self._cut(value, opened, depth)
        finally:
            self._recorder.enclosing.discard(id(value))
        watch = None
        # The state, or a field of it, that has just changed will likely do so again.
        in_flux = depth <= 1 and old is not None and opened is not old.opened
        if opened.watch is not None and not in_flux and all(span.watch for span in spans):
            watches = [opened.watch, *(span.watch for span in spans if span.watch)]
            watch = _merged(watches) if sum(it.weight for it in watches) < _HEAVY else None
        top: Sequence[Node] = spans
        while len(top) > _FEW:
            top = self._index(top)
        if not top or not top[0].key:
            body = top[0].text if top else "[]"
        else:
            body = index_of(node.key for node in top)
        text = f'{dumps(opened.head)[:-1]},"v":{body}}}'
        size = sum(span.size for span in spans) + 40
        branch = Branch(text=text, children=top, size=size, depth=depth, watch=watch)
        branch.value, branch.opened = value, opened
        branch.ids, branch.scan = opened.ids, self._scans
        memory.add(branch)
        memory.branches[id(value)] = branch
        if type(value) in (str, bytes):
            memory.texts[opened.items[0]] = branch
        return branch

    def _open(self, value: Any, old: Opened | None) -> Opened:
        if old is not None and old.watch is not None and old.watch.holds(self._recorder):
            return old
        kind, recorder = type(value), self._recorder
        if kind in (str, bytes):
            if len(value) > MAX_SIZE:
                raise OverBudget
            like = self._memory.texts.get(first_piece(value))
            items = pieces(value, like.opened.items if like and like.opened else ())
            return Opened(
                {"$": "text" if kind is str else "binary"}, None, items, Watch().freeze(), ()
            )
        recorder.watch = watch = Watch()
        form = recorder.form_of(value)
        if form.is_sized and len(value) > MAX_SIZE // 2:
            raise OverBudget
        recorder.blind = blind = kind is list and len(value) > _HEAVY
        try:
            head, body = recorder.open(form, value)
        finally:
            recorder.blind = False
        assert body is not None
        if old is None and id(value) in self._orders:
            old = self._orders[id(value)][1]
        if old is not None and kind in (set, frozenset):
            items = in_order(body, old.items)
        else:
            items = flatten(body)
        ids = tuple(watch.ids)
        return Opened(head, body, items, None if blind else watch.freeze(), ids)

    def _cut(self, value: Any, opened: Opened, depth: int) -> Work[list[Span]]:
        """The pages of a branch, or just its runs if these are few."""
        memory, items = self._memory, opened.items
        where = addresses(items)
        pages: list[Span] = []
        runs: list[Span] = []
        begun: Span | None = None  # An earlier page that has the first of ``runs``.
        at = size = 0
        while at < len(items):
            span = None if runs else memory.pages.find(where, at, depth)
            if (
                span is not None
                and not span.closed
                and at * WORD + len(span.addresses) < len(where)
            ):
                begun, runs = span, cast("list[Span]", [*span.children])
            elif span is not None:
                pages.append(span)
                yield 0
            else:
                span = memory.runs.find(where, at, depth)
                if span is None:
                    span = yield from self._run(value, opened, at, depth)
                runs.append(span)
                if span.closed and _ends_page(runs):
                    pages.append(self._page(runs, begun, depth, closed=True))
                    begun, runs = None, []
            at += len(span.addresses) // WORD
            size += span.size
            if size > MAX_SIZE:
                raise OverBudget
        if not pages and len(runs) <= _FEW:
            return runs
        return [*pages, self._page(runs, begun, depth, closed=False)] if runs else pages

    def _run(self, value: Any, opened: Opened, start: int, depth: int) -> Work[Span]:
        items, memory = opened.items, self._memory
        watch, texts, branches = Watch(), [], []
        length, closed = 0, False
        for at in range(start, len(items)):
            try:
                known = memory.branches.get(id(items[at]))
                text = None if known and known.size > _WHOLE // 2 else self._item(items[at], watch)
                if text is None:
                    branches.append((yield from self._branch(items[at])))
                    text = branches[-1].text
            except Refusal as refusal:
                if opened.body is not None:
                    form = self._recorder.catalog.form(type(value))
                    refusal.accessors.append(form.accessor(opened.body, at))
                raise
            texts.append(text)
            length += len(text) + 1
            if length >= _RUN_MIN and (
                length >= _RUN_MAX or zlib.crc32(text.encode()) % _RUN_SPREAD <= len(text)
            ):
                closed = True
                break
        text, ids = f"[{','.join(texts)}]", tuple(watch.ids)
        light = all(branch.watch for branch in branches)
        for branch in branches:
            if light and branch.watch:
                watch.absorb(branch.watch)
        own = items[start : start + len(texts)]
        inline = len(own) == len(items) and length < _RUN_SPREAD
        size = length + sum(branch.size for branch in branches)
        run = Span(text=text, children=branches, size=size, depth=depth, ids=ids, read=watch)
        run.items, run.addresses = own, addresses(own)
        if not inline:
            run.key, run.closed = key_of(text), closed
        memory.add(run)
        watch.freeze()
        if light:  # The others are made at every scan, so pausing for them would have no end.
            run.watch = watch
            if not inline:
                memory.runs.add(run)
            yield length
        return run

    def _item(self, item: Any, watch: Watch) -> str | None:
        """None if it has to be a branch."""
        kind, recorder = type(item), self._recorder
        if kind is int and item.bit_length() < 64:
            return repr(item)
        recorder.watch, recorder.budget = watch, _WHOLE
        mark = None if kind in SCALARS else watch.mark()
        try:
            return dumps(recorder.write(item))
        except OverBudget:
            if mark is not None:
                watch.rewind(mark)
        if kind in (str, bytes) or not recorder.form_of(item).is_leaf:
            return None
        recorder.budget = MAX_SIZE
        return dumps(recorder.write(item))

    def _page(self, runs: list[Span], begun: Span | None, depth: int, *, closed: bool) -> Span:
        text = index_of(run.key for run in runs)
        spans = runs if begun is None else [begun, *runs[len(begun.children) :]]
        watches = [span.watch for span in spans if span.watch]
        watch = _merged(watches) if len(watches) == len(spans) else None
        size = sum(run.size for run in runs)
        page = Span(key=key_of(text), text=text, children=runs, size=size, depth=depth, watch=watch)
        page.addresses, page.closed = b"".join(run.addresses for run in runs), closed
        page.may_grow = runs[-1].closed
        self._memory.add(page)
        if watch is not None:
            watch.seal()
            self._memory.pages.add(page)
        return page

    def _index(self, nodes: Sequence[Node]) -> list[Node]:
        """One more level of pages. There are so few that none is remembered."""
        groups: list[list[Node]] = [[]]
        for node in nodes:
            if _ends_page(groups[-1]):
                groups.append([])
            groups[-1].append(node)
        texts = [index_of(node.key for node in group) for group in groups]
        return [
            Node(key=key_of(text), text=text, children=group)
            for text, group in zip(texts, groups, strict=True)
        ]


def _ends_page(nodes: Sequence[Node]) -> bool:
    if len(nodes) < _PAGE_MIN:
        return False
    return len(nodes) >= _PAGE_MAX or zlib.crc32(nodes[-1].key.encode()) % _PAGE_SPREAD == 0


def _merged(watches: list[Watch]) -> Watch:
    merged = Watch()
    for watch in watches:
        merged.absorb(watch)
    return merged.freeze()
