"""Step, save, step, save. No save shows a trace of a step that a later call will repeat.

Every kept machine, the top one or a resumable child's, notes its position the moment a step ends,
and then waits for a save. One save serves all that have asked by then. It reads the state and
takes the notes with no checkpoint in between, so a step's changes and its end are never apart.
"""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from typing import Any, Generic, TypeVar

import trio

from ..exceptions import SnapshotError
from ..machine._brood import Brood
from ..machine._codec import Medium, UnsavableValue
from ..machine._machine import Machine
from ..machine._record import record_of
from ..machine._shape import shape_of_graph
from ..machine._snapshot import OnChange, child_entry, entries_below, inbox_entry, item_entries
from ..runtime._face import member_of
from ..runtime._seat import Seat
from ..runtime.workflow import WorkflowInterpreter
from ._ledger import Change, Ledger, Mail, Stored
from ._mailroom import Mailroom
from ._pages import Pages, damaged
from ._state import StateKeeper
from ._store import Status

S = TypeVar("S")

_SCAN_SECONDS = 0.004
_NEVER = 1e11  # A snapshot has "for ever" as some time after this.


class Journal(Generic[S]):
    """The ``Keeper`` of one durable run, for as long as it is claimed."""

    parks_after = inf

    def __init__(
        self,
        ledger: Ledger,
        pages: Pages,
        state: StateKeeper[S],
        pc: WorkflowInterpreter[Any],
        mail: Mail,
    ) -> None:
        self.due: float | None = None
        self._ledger, self._pages, self._state, self._pc = ledger, pages, state, pc
        self._member = member_of(pc)
        self._machine = self._member.engine.machine
        self.mailroom = Mailroom(self._member.inbox, mail)
        self._medium = Medium(state.encode, state.decode, self.mailroom.now)
        self._steps = 0
        self._last: Change | None = None
        self._root: str | None = None  # That of the state, as last saved in this format.
        self._lock = trio.Lock()
        self._asked = self._served = 0
        self._failure: Exception | None = None
        self._soonest = inf
        self._listening = False

    def take_up(self, stored: Stored, run_id: str, on_change: OnChange) -> None:
        pages, machine = self._pages, self._machine
        try:
            snapshot = pages.snapshot()
        except (LookupError, TypeError, ValueError) as error:
            raise damaged(run_id) from error
        self._member.restore(snapshot, on_change, self._medium)
        if snapshot.get("graph") != shape_of_graph(machine.graph).digest:
            pages.forget_children()
            for key, entry in entries_below(machine, self._medium):
                pages.put_child(key, entry, None)
        pages.locate(machine)
        self.mailroom.compare(stored.waits)
        self._steps = stored.steps
        if pages.document["format"] != 1:
            self._root = json.dumps(pages.document["state"])

    # The run

    async def run(self) -> Status:
        """Until it has ended or is parked. A signal that comes as it parks makes it go on."""
        pc, engine = self._pc, self._member.engine
        self._machine.key()  # Its origin has to be in the first save.
        while True:
            engine.seat = Seat(self._machine, engine.control, self)
            self._soonest, self._listening = inf, False
            try:
                await pc.run()
            except BaseException as error:
                await self._save_ending("failed" if isinstance(error, Exception) else "running")
                if self._failure is not error:
                    self.check()
                raise
            assert pc.ending is not None
            if pc.ending.kind == "stopped" and not pc.pending_stop:
                continue  # It has only finished a FINALLY that a crash broke into.
            waiting = pc.ending.kind == "waiting"
            status = await self._save_ending("waiting" if waiting else "suspended")
            self.check()
            if not waiting or pc.pending_stop or self._due() > self.mailroom.now():
                return status

    def _due(self) -> float:
        return min(self._soonest, self.mailroom.due())

    async def _save_ending(self, status: Status) -> Status:
        ending = self._pc.ending
        over = ending is not None and ending.kind in ("finished", "interrupted")
        status = "finished" if over else status
        self.due = due if status == "waiting" and (due := self._due()) < _NEVER else None
        whole = over or not (ending is not None and ending.cut_short)
        with self._guarded():
            whole &= self._note_top(going_on=False, with_stack=not over)
        if self._failure is None and (whole or self._root is not None):
            await self._save(status, with_state=whole)
            if not whole and status == "suspended" and self._root is not None:
                self._state.load(json.loads(self._root), self._pages.saved)
        if isinstance(self._failure, SnapshotError) and self._last is not None:
            with trio.CancelScope(shield=True):
                last = self._last
                await self._ledger.commit(Change("failed", last.steps, last.document))
        return status

    # The Keeper

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Once a save has failed the run goes no further, as if its process had died."""
        try:
            yield
        except Exception as error:
            self._failure = self._failure or error
            if (seat := self._member.engine.seat) is not None:
                seat.dismiss(cancel=True)

    def check(self) -> None:
        if self._failure is not None:
            raise self._failure

    def note(self, brood: Brood | None, index: int) -> bool:
        with self._guarded():
            if brood is None:
                return self._note_top(going_on=True, with_stack=True)
            machine = brood.begun.get(index)
            try:
                entry = child_entry(brood, index, self._medium, going_on=True)
            except UnsavableValue:
                if _must_be_saved(machine):
                    raise
                return False
            self._pages.put_child(*entry, _brood_id(machine))
            return True
        return False

    def _note_top(self, going_on: bool, with_stack: bool) -> bool:
        """False while an ``into`` has an operand that cannot be saved: that makes it one step."""
        machine, ending = self._machine, self._pc.ending
        try:
            record = record_of(machine, self._medium, going_on=going_on, with_stack=with_stack)
        except UnsavableValue:
            if _must_be_saved(machine) or (ending is not None and ending.kind == "suspended"):
                raise
            return False
        self._pages.put_top(record, shape_of_graph(machine.graph), _brood_id(machine))
        return True

    async def note_items(self, brood: Brood) -> None:
        with self._guarded(), trio.CancelScope(shield=True):
            await self._scan()  # So that an item that is part of the state is known to be.
            entries = []
            for entry in item_entries(brood, self._medium):
                entries.append(entry)
                await trio.lowlevel.checkpoint()
            for key, items in entries:
                self._pages.put_child(key, items, None)

    async def keep(self, steps: int) -> None:
        self._steps += steps
        await self._save("running", with_state=True)

    def due_in(self, seconds: float) -> None:
        self._soonest = min(self._soonest, self.mailroom.now() + seconds)

    def listen(self) -> None:
        async def listen() -> None:
            with self._guarded():
                while True:
                    await self._ledger.doorbell()
                    await self.look()

        if not self._listening and (run := self._member.run) is not None:
            self._listening = True
            run.start_helper(listen, "amrita_trio signals")

    async def look(self) -> None:
        with self._guarded(), trio.CancelScope(shield=True):
            async with self._lock:
                self.mailroom.deliver(await self._ledger.look())

    # Saving

    async def _save(self, status: Status, with_state: bool) -> None:
        self._asked = ticket = self._asked + 1
        # The step has happened, and being cancelled must not undo that.
        with self._guarded(), trio.CancelScope(shield=True):
            try:
                self._lock.acquire_nowait()
            except trio.WouldBlock:
                await self._lock.acquire()
            try:
                if self._served < ticket and with_state:
                    await self._scan()
                if self._served < ticket and self._failure is None:
                    self._served = self._asked
                    change = self._gather(status, with_state)
                    self.mailroom.deliver(await self._ledger.commit(change))
                    self._last = change
            finally:
                self._lock.release()

    async def _scan(self) -> None:
        """Only a whole pass counts, so the slices grow in the end, however the state changes."""
        for turn in itertools.count():
            if self._state.scan(_SCAN_SECONDS * (1 + turn / 100)):
                return
            await trio.lowlevel.checkpoint()

    def _gather(self, status: Status, with_state: bool) -> Change:
        mailroom, pages = self.mailroom, self._pages
        if mailroom.has_own_news:
            mailroom.has_own_news = False
            pages.put("i", inbox_entry(mailroom.inbox, Medium(wall=mailroom.now)))
        self._root, of_state = self._state.drain() if with_state else (self._root, {})
        assert self._root is not None
        document, parts = pages.drain(self._root, of_state)
        due = self.due if status == "waiting" else None
        return Change(status, self._steps, document, parts, *mailroom.drain(), due, pages.digest)


def _must_be_saved(machine: Machine | None) -> bool:
    return machine is None or (machine.frame.wait or machine.frame.brood) is not None


def _brood_id(machine: Machine | None) -> str | None:
    return None if machine is None or machine.frame.brood is None else machine.frame.brood.id
