"""Step, save, step, save. No save shows a trace of a step that a later call will repeat.

Every kept machine, the top one or a resumable child's, notes its position the moment a step ends,
and then waits for a save. One save serves all that have asked by then. It reads the state and
takes the notes with no checkpoint in between, so a step's changes and its end are never apart.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from math import inf
from typing import Any

import trio

from ..._traceparent import current_traceparent
from ...machine._children import ChildTable
from ...machine._codec import UnsavableValue, ValueCodec
from ...machine._machine import Machine
from ...machine._record import record_of
from ...machine._shape import shape_of_graph
from ...machine._snapshot import OnChange, child_entry, entries_below, inbox_entry, item_entries
from ...runtime._core import InterpreterCore
from .._drawing.diagram import drawing_of
from .._handle import Change, RunHandle, SignalBatch, Stored
from .._state.keeper import StateKeeper
from .._store import Failure, RunOwned, Status
from .document import RunDocument, damaged
from .history import History
from .inbox_sync import InboxSync


class RunSaver:
    """The ``Saver`` of one durable run, for as long as it is claimed.

    Once a save has failed it is ``broken``: the run goes no further, as if its process had died.
    """

    def __init__(
        self,
        ledger: RunHandle,
        pages: RunDocument,
        state: StateKeeper[Any],
        core: InterpreterCore,
        mail: SignalBatch,
        history: History,
    ) -> None:
        self.mailroom = InboxSync(core.inbox, mail, history, ledger.shares_our_clock)
        self.stored: Stored | None = None
        self.traceparent: str | None = None
        self.broken: Exception | None = None
        self.cancelling = False
        self.parks_after = inf
        self.listens_after: float | None = None  # Set for a worker.
        self._ledger, self._pages, self._state, self._history = ledger, pages, state, history
        self._core, self._machine = core, core.engine.machine
        self._value_codec = ValueCodec(state.encode, state.decode, self.mailroom.now)
        self._steps = 0
        self._last: Change | None = None
        self._root: str | None = None  # That of the state, as last saved in this format.
        self._callers_span = current_traceparent()
        self._lock = trio.Lock()
        self._asked = self._served = 0
        self._soonest = inf
        self._listening = False
        self._clean_ups: set[trio.CancelScope] = set()  # The steps of FINALLYs that are in flight.
        ledger.on_lost = self.abandon

    def take_up(self, stored: Stored | None, mail: SignalBatch, on_change: OnChange) -> None:
        pages, self.stored = self._pages, stored
        if stored is not None:
            self._steps, self.traceparent = stored.steps, stored.traceparent
            if pages.document["machine"] is not None:
                self._restore(on_change)
                self._prepare_retry(stored)
            self.mailroom.compare(stored.waits)
            if pages.document["format"] != 1:
                self._root = json.dumps(pages.document["state"])
        self.mailroom.deliver_first(mail)

    def _restore(self, on_change: OnChange) -> None:
        pages, machine = self._pages, self._machine
        try:
            snapshot = pages.snapshot()
        except (LookupError, TypeError, ValueError) as error:
            raise damaged(pages.run_id) from error
        self._core.restore(snapshot, on_change, self._value_codec)
        if snapshot.get("graph") != shape_of_graph(machine.graph).digest:
            pages.forget_children()
            for key, entry in entries_below(machine, self._value_codec):
                pages.put_child(key, entry, None)
        pages.locate(machine)
        machine.was_cut_off = pages.document["machine"].get("going_on", False)

    def _prepare_retry(self, stored: Stored) -> None:
        """The first save comes before the first step, so no step runs under keys that are lost."""
        if stored.repair is not None:
            self._core.prepare_retry(stored.repair.new_keys)
        elif stored.status == "failed":  # To call ``run_durable`` again is to retry.
            self._core.prepare_retry()

    # For the owner

    @property
    def for_a_worker(self) -> bool:
        return self.listens_after is not None

    @property
    def has_state(self) -> bool:
        return self._root is not None

    def begin_run(self) -> None:
        self._soonest, self._listening, self.cancelling = inf, False, False

    def due(self) -> float:
        return min(self._soonest, self.mailroom.due())

    def abandon(self, error: Exception) -> None:
        """Cancel the steps in flight too."""
        self._break(error)
        if (run := self._core.run) is not None:
            run.request(None, grace=0)

    def note_end(self, over: bool) -> bool:
        with self._guarded():
            return self._note_top(going_on=False, with_stack=not over)
        return False

    def revert_state(self) -> None:
        assert self._root is not None
        self._state.load(json.loads(self._root), self._pages.saved)

    async def mark_last_save(self, status: Status, failure: Failure) -> bool:
        """All that can be done if the run cannot be saved. False if there has been no save."""
        if (last := self._last or self.stored) is None:
            return False
        change = Change(
            status, last.steps, last.document, failure=failure, release=self.for_a_worker
        )
        with trio.CancelScope(shield=True):
            await self._ledger.commit(change)
        return True

    # The Saver

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except RunOwned as error:  # Another owner may be about to repeat the steps in flight.
            self.abandon(error)
        except Exception as error:
            self._break(error)

    def _break(self, error: Exception) -> None:
        if self.broken is None:
            self.broken = error
        self._core.engine.request_park(cancel=True)
        for scope in self._clean_ups:
            scope.cancel("the run can no longer be saved")

    @contextmanager
    def until_broken(self) -> Iterator[None]:
        self.raise_if_broken()
        with trio.CancelScope() as scope:
            self._clean_ups.add(scope)
            try:
                yield
            finally:
                self._clean_ups.remove(scope)

    def raise_if_broken(self) -> None:
        if self.broken is not None:
            raise self.broken

    def note_position(self, child_table: ChildTable | None, index: int) -> bool:
        with self._guarded():
            if child_table is None:
                return self._note_top(going_on=True, with_stack=True)
            machine = child_table.begun.get(index)
            try:
                entry = child_entry(child_table, index, self._value_codec, going_on=True)
            except UnsavableValue:
                if machine is None or machine.keeps_step:
                    raise
                return False
            self._pages.put_child(*entry, _child_table_id(machine))
            return True
        return False

    def _note_top(self, going_on: bool, with_stack: bool) -> bool:
        """False while an ``into`` has an operand that cannot be saved: that makes it one step."""
        machine, ending = self._machine, self._core.engine.state.ending
        try:
            record = record_of(machine, self._value_codec, going_on=going_on, with_stack=with_stack)
        except UnsavableValue:
            if machine.keeps_step or (ending is not None and ending.kind == "suspended"):
                raise
            return False
        if going_on:
            record["going_on"] = True  # Whoever finds this knows that a step may have begun.
        self._pages.put_top(record, shape_of_graph(machine.graph), _child_table_id(machine))
        return True

    async def note_items(self, child_table: ChildTable) -> None:
        with self._guarded(), trio.CancelScope(shield=True):
            # First, so that an item that is part of the state is known to be.
            await self._state.scan_in_slices()
            entries = []
            for entry in item_entries(child_table, self._value_codec):
                entries.append(entry)
                await trio.lowlevel.checkpoint()
            for key, items in entries:
                self._pages.put_child(key, items, None)

    async def save_progress(self, steps: int) -> None:
        self._steps += steps
        if self.traceparent is None and (span := current_traceparent()) != self._callers_span:
            self.traceparent = span  # The run's own, which an observer has opened.
        await self.save("running", with_state=True)
        if self.listens_after is not None:
            self.listen_for_signals(self.listens_after)

    def note_due_in(self, seconds: float) -> None:
        self._soonest = min(self._soonest, self.mailroom.now() + seconds)

    def listen_for_signals(self, after: float = 0.0) -> None:
        async def listen() -> None:
            await trio.sleep(after)
            with self._guarded():
                while self.broken is None:
                    await self._ledger.wait_for_signals()
                    await self.fetch_signals()

        if not self._listening and (run := self._core.run) is not None:
            self._listening = True
            run.start_helper(listen, "amrita_trio signals")

    async def fetch_signals(self) -> None:
        with self._guarded(), trio.CancelScope(shield=True):
            async with self._lock:
                self._deliver(await self._ledger.look())

    def _deliver(self, mail: SignalBatch) -> None:
        self.mailroom.deliver(mail)
        if self.mailroom.cancelled and not self.cancelling and (run := self._core.run):
            self.cancelling = True
            run.request(None, grace=0)

    # Saving

    async def save(
        self,
        status: Status,
        with_state: bool,
        failure: Failure | None = None,
        due: float | None = None,
    ) -> None:
        self._asked = ticket = self._asked + 1
        # The step has happened, and being cancelled must not undo that.
        with self._guarded(), trio.CancelScope(shield=True):
            try:
                self._lock.acquire_nowait()
            except trio.WouldBlock:
                await self._lock.acquire()
            try:
                if self._served < ticket and with_state:
                    await self._state.scan_in_slices()
                if self._served < ticket and self.broken is None:
                    self._served = self._asked
                    change = self._gather(status, with_state, failure, due)
                    self._deliver(await self._ledger.commit(change))
                    self._last = change
            finally:
                self._lock.release()

    def _gather(
        self, status: Status, with_state: bool, failure: Failure | None, due: float | None
    ) -> Change:
        mailroom, pages = self.mailroom, self._pages
        if mailroom.has_own_news:
            mailroom.has_own_news = False
            pages.put("i", inbox_entry(mailroom.inbox, ValueCodec(wall=mailroom.now)))
        pages.put_changes(self._machine, self._value_codec)
        self._root, of_state = self._state.drain() if with_state else (self._root, {})
        assert self._root is not None
        document, parts = pages.drain(self._root, of_state)
        news = mailroom.drain()
        return Change(
            status,
            self._steps,
            document,
            parts,
            opened=news.opened,
            closed=news.closed,
            taken=news.taken,
            set_aside=news.set_aside,
            due=due,
            shape=pages.digest,
            drawing=partial(drawing_of, self._machine.graph),
            history=self._history.drain(mailroom.now()),
            failure=failure,
            traceparent=self.traceparent,
            release=status == "finished" or (self.for_a_worker and self._core.run is None),
        )


def _child_table_id(machine: Machine | None) -> str | None:
    return (
        None
        if machine is None or machine.frame.child_table is None
        else machine.frame.child_table.id
    )
