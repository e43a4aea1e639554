"""Step, save, step, save. No save shows a trace of a step that a later call will repeat.

Every kept machine, the top one or a resumable child's, notes its position the moment a step ends,
and then waits for a save. One save serves all that have asked by then. It reads the state and
takes the notes with no checkpoint in between, so a step's changes and its end are never apart.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from math import inf
from typing import Any, Generic, TypeVar

import trio

from .._traceparent import current_traceparent
from ..exceptions import SnapshotError
from ..machine._brood import Brood
from ..machine._codec import Medium, UnsavableValue
from ..machine._machine import Machine
from ..machine._record import record_of
from ..machine._shape import shape_of_graph
from ..machine._snapshot import OnChange, child_entry, entries_below, inbox_entry, item_entries
from ..node.core import NodeComposeRendered, short_tag
from ..observers import RunClaimed
from ..runtime._face import member_of
from ..runtime._seat import Seat
from ..runtime.workflow import WorkflowInterpreter, check_observers
from ._drawing import drawing_of
from ._history import History
from ._ledger import Change, Ledger, Mail, Stored
from ._mailroom import Mailroom
from ._pages import Pages, damaged
from ._state import StateKeeper
from ._store import Failure, Status

S = TypeVar("S")

_NEVER = 1e11  # A snapshot has "for ever" as some time after this.


class Journal(Generic[S]):
    """The ``Keeper`` of one durable run, for as long as it is claimed."""

    parks_after = inf

    def __init__(
        self,
        ledger: Ledger,
        pages: Pages,
        state: StateKeeper[S],
        graph: NodeComposeRendered,
        mail: Mail,
        options: Mapping[str, Any],
    ) -> None:
        self.due: float | None = None
        self.failure: Failure | None = None  # Once it has been saved as failed.
        self._ledger, self._pages, self._state, self._history = ledger, pages, state, History()
        own = {
            "extra_args": (state.state, *options.get("extra_args", ())),
            "observers": (*check_observers(options.get("observers", ())), self._history.observe),
        }
        self._pc: WorkflowInterpreter[Any] = WorkflowInterpreter(graph, **{**options, **own})
        self._member = member_of(self._pc)
        self._machine = self._member.engine.machine
        self.mailroom = Mailroom(self._member.inbox, mail)
        self._medium = Medium(state.encode, state.decode, self.mailroom.now)
        self._stored: Stored | None = None
        self._steps = 0
        self._last: Change | None = None
        self._root: str | None = None  # That of the state, as last saved in this format.
        self._traceparent: str | None = None
        self._callers_span = current_traceparent()
        self._lock = trio.Lock()
        self._asked = self._served = 0
        self._broken: Exception | None = None  # Why it can no longer save.
        self._soonest = inf
        self._listens_after: float | None = None  # Set for a worker.
        self._listening = self._leaving = self._cancelling = False
        ledger.when_lost = self.abandon

    def take_up(self, stored: Stored | None, mail: Mail, on_change: OnChange) -> None:
        pages, self._stored = self._pages, stored
        if stored is not None:
            self._steps, self._traceparent = stored.steps, stored.traceparent
            if pages.document["machine"] is not None:
                self._restore(on_change)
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
        self._member.restore(snapshot, on_change, self._medium)
        if snapshot.get("graph") != shape_of_graph(machine.graph).digest:
            pages.forget_children()
            for key, entry in entries_below(machine, self._medium):
                pages.put_child(key, entry, None)
        pages.locate(machine)

    # The run

    async def run(self) -> Status:
        """Until it has ended or is parked. A signal that comes as it parks makes it go on."""
        self._machine.key()  # Its origin has to be in the first save.
        while True:
            try:
                await self._run_once()
            except BaseException as error:
                await self._save_ending(
                    "failed" if isinstance(error, Exception) else "running", error
                )
                if self._broken is not error:
                    self.check()
                raise
            if not self._goes_on():
                assert self._pc.ending is not None
                waiting = self._pc.ending.kind == "waiting"
                status = await self._save_ending("waiting" if waiting else "suspended", None)
                self.check()
                if status == "cancelled" or self._for_a_worker or not self._goes_on():
                    return status

    async def run_for_a_worker(self, parks_after: float, listens_after: float) -> Status:
        """The last save gives up the lease. What comes in meanwhile makes the run due again."""
        self.parks_after, self._listens_after = parks_after, listens_after
        return await self.run()

    @property
    def _for_a_worker(self) -> bool:
        return self._listens_after is not None

    async def _run_once(self) -> None:
        engine = self._member.engine
        engine.seat = Seat(self._machine, engine.control, self)
        self._soonest, self._listening, self._cancelling = inf, False, False
        if self._leaving:
            engine.seat.dismiss()
        engine.gather_audience()
        workflow = None if self._stored is None else self._stored.workflow
        engine.report(RunClaimed, self._pages.run_id, workflow, self._traceparent)
        await self._pc.run()

    def _goes_on(self) -> bool:
        ending, stopped = self._pc.ending, self._pc.pending_stop
        if self._leaving or ending is None or ending.kind in ("finished", "interrupted"):
            return False
        if self.mailroom.cancelled:
            return not (self._cancelling and ending.kind == "stopped")
        return not stopped and self._is_ready()

    def _is_ready(self) -> bool:
        """Whether the run has ended for no reason that still holds."""
        ending = self._pc.ending
        if ending is not None and ending.kind == "waiting":
            return self._due() <= self.mailroom.now()
        # Stopped unasked, it has finished a FINALLY that a crash broke into.
        return ending is not None and ending.kind == "stopped" and not self._pc.pending_stop

    def _due(self) -> float:
        return min(self._soonest, self.mailroom.due())

    def hand_back(self) -> None:
        """Begin no further step. The run is saved as it stands, and no FINALLY runs."""
        self._leaving = True
        if (seat := self._member.engine.seat) is not None:
            seat.dismiss()

    def abandon(self, error: Exception) -> None:
        """Cancel the steps in flight too, and save no more, as if the process had died."""
        self._break(error)
        if (run := self._member.run) is not None:
            run.request(None, grace=0)

    async def _save_ending(self, status: Status, error: BaseException | None) -> Status:
        ending = self._pc.ending
        over = ending is not None and ending.kind in ("finished", "interrupted")
        if over:
            status = "finished"
        elif self._cancelling and status in ("suspended", "failed"):
            status = "cancelled"
        elif self._leaving and (self._is_ready() or self.mailroom.cancelled):
            status = "pending"
        self.due = due if status == "waiting" and (due := self._due()) < _NEVER else None
        whole = over or not (ending is not None and ending.cut_short)
        with self._guarded():
            whole &= self._note_top(going_on=False, with_stack=not over)
        if self._broken is None and (whole or self._root is not None):
            failure = self._explain(error) if isinstance(error, Exception) else None
            await self._save(status, whole, failure)
            self.failure = failure if self._broken is None else None
            if not whole and error is None and self._root is not None:
                self._state.load(json.loads(self._root), self._pages.saved)
        if isinstance(self._broken, SnapshotError) and (last := self._last or self._stored):
            failure, release = self._explain(self._broken), self._for_a_worker
            status = "cancelled" if self.mailroom.cancelled else "failed"
            with trio.CancelScope(shield=True):
                await self._ledger.commit(
                    Change(status, last.steps, last.document, failure=failure, release=release)
                )
            self.failure = failure
        return status

    def _explain(self, error: BaseException) -> Failure:
        machine = self._machine
        at = machine.slots[machine.ip].tag if machine.ip < len(machine.slots) else None
        return self._history.failure(error, at and short_tag(at))

    # The Keeper

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Once a save has failed the run goes no further, as if its process had died."""
        try:
            yield
        except Exception as error:
            self._break(error)

    def _break(self, error: Exception) -> None:
        self._broken = self._broken or error
        if (seat := self._member.engine.seat) is not None:
            seat.dismiss(cancel=True)

    def check(self) -> None:
        if self._broken is not None:
            raise self._broken

    def note(self, brood: Brood | None, index: int) -> bool:
        with self._guarded():
            if brood is None:
                return self._note_top(going_on=True, with_stack=True)
            machine = brood.begun.get(index)
            try:
                entry = child_entry(brood, index, self._medium, going_on=True)
            except UnsavableValue:
                if machine is None or machine.keeps_step:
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
            if machine.keeps_step or (ending is not None and ending.kind == "suspended"):
                raise
            return False
        self._pages.put_top(record, shape_of_graph(machine.graph), _brood_id(machine))
        return True

    async def note_items(self, brood: Brood) -> None:
        with self._guarded(), trio.CancelScope(shield=True):
            # First, so that an item that is part of the state is known to be.
            await self._state.scan_in_slices()
            entries = []
            for entry in item_entries(brood, self._medium):
                entries.append(entry)
                await trio.lowlevel.checkpoint()
            for key, items in entries:
                self._pages.put_child(key, items, None)

    async def keep(self, steps: int) -> None:
        self._steps += steps
        if self._traceparent is None and (span := current_traceparent()) != self._callers_span:
            self._traceparent = span  # The run's own, which an observer has opened.
        await self._save("running", with_state=True)
        if self._listens_after is not None:
            self.listen(self._listens_after)

    def due_in(self, seconds: float) -> None:
        self._soonest = min(self._soonest, self.mailroom.now() + seconds)

    def listen(self, after: float = 0.0) -> None:
        async def listen() -> None:
            await trio.sleep(after)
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
                self._deliver(await self._ledger.look())

    def _deliver(self, mail: Mail) -> None:
        self.mailroom.deliver(mail)
        if self.mailroom.cancelled and not self._cancelling and (run := self._member.run):
            self._cancelling = True
            run.request(None, grace=0)

    # Saving

    async def _save(self, status: Status, with_state: bool, failure: Failure | None = None) -> None:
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
                if self._served < ticket and self._broken is None:
                    self._served = self._asked
                    change = self._gather(status, with_state, failure)
                    self._deliver(await self._ledger.commit(change))
                    self._last = change
            finally:
                self._lock.release()

    def _gather(self, status: Status, with_state: bool, failure: Failure | None) -> Change:
        mailroom, pages = self.mailroom, self._pages
        if mailroom.has_own_news:
            mailroom.has_own_news = False
            pages.put("i", inbox_entry(mailroom.inbox, Medium(wall=mailroom.now)))
        self._root, of_state = self._state.drain() if with_state else (self._root, {})
        assert self._root is not None
        document, parts = pages.drain(self._root, of_state)
        return Change(
            *(status, self._steps, document, parts, *mailroom.drain()),
            due=self.due if status == "waiting" else None,
            shape=pages.digest,
            drawing=partial(drawing_of, self._machine.graph),
            history=self._history.drain(mailroom.now()),
            failure=failure,
            traceparent=self._traceparent,
            release=status == "finished" or (self._for_a_worker and self._member.run is None),
        )


def _brood_id(machine: Machine | None) -> str | None:
    return None if machine is None or machine.frame.brood is None else machine.frame.brood.id
