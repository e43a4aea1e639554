"""One owner's turn with a durable run: going on for as long as it can, and saying how it ended."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ...exceptions import SignalRefused, SnapshotError
from ...node.core import NodeComposeRendered, short_tag
from ...observers import RunClaimed
from ...runtime._api.base import core_of
from ...runtime._containment import is_from_outside
from ...runtime.workflow import WorkflowInterpreter, check_observers
from .._handle import RunHandle, SignalBatch
from .._state.keeper import StateKeeper
from .._store import Failure, Status
from .document import RunDocument
from .history import History
from .saver import RunSaver

_NEVER = 1e11  # A snapshot has "for ever" as some time after this.


class ClaimedRun:
    def __init__(
        self,
        ledger: RunHandle,
        pages: RunDocument,
        state: StateKeeper[Any],
        graph: NodeComposeRendered,
        mail: SignalBatch,
        options: Mapping[str, Any],
    ) -> None:
        self.due: float | None = None
        self.failure: Failure | None = None  # Once it has been saved as failed.
        self._run_id, self._history = pages.run_id, History()
        own = {
            "extra_args": (state.state, *options.get("extra_args", ())),
            "observers": (*check_observers(options.get("observers", ())), self._history.observe),
        }
        self._pc: WorkflowInterpreter[Any] = WorkflowInterpreter(graph, **{**options, **own})
        self._core = core_of(self._pc)
        self.journal = RunSaver(ledger, pages, state, self._core, mail, self._history)
        self._mailroom = self.journal.mailroom
        self._leaving = False

    def send(self, name: str, value: object) -> None:
        """Before it runs. The signal is stored with the first save."""
        if self._mailroom.cancelled:
            raise SignalRefused(f"run {self._run_id!r} is being cancelled; use another id")
        self._pc.send(name, value)

    async def run(self) -> Status:
        """Until it has ended or is parked. A signal that comes as it parks makes it go on."""
        journal = self.journal
        self._core.engine.machine.key()  # Its origin has to be in the first save.
        while True:
            try:
                await self._run_once()
            except BaseException as error:
                await self._end("failed" if self._fails_the_run(error) else "running", error)
                if journal.broken is not error:
                    journal.raise_if_broken()
                raise
            if not self._goes_on():
                assert self._pc.ending is not None
                waiting = self._pc.ending.kind == "waiting"
                status = await self._end("waiting" if waiting else "suspended", None)
                journal.raise_if_broken()
                if status == "cancelled" or journal.for_a_worker or not self._goes_on():
                    return status

    async def run_for_a_worker(self, parks_after: float, listens_after: float) -> Status:
        """The last save gives up the lease. What comes in meanwhile makes the run due again."""
        self.journal.parks_after, self.journal.listens_after = parks_after, listens_after
        return await self.run()

    def hand_back(self) -> None:
        """Begin no further step. The run is saved as it stands, and no FINALLY runs."""
        self._leaving = True
        self._core.engine.request_park()

    def nodes_in_flight(self) -> list[str]:
        return self._history.nodes_in_flight()

    def _fails_the_run(self, error: BaseException) -> bool:
        """The caller of ``run_durable`` decides what a ``SystemExit`` means. A worker has none."""
        if self.journal.for_a_worker:
            return not is_from_outside(error)
        return isinstance(error, Exception)

    async def _run_once(self) -> None:
        engine, journal = self._core.engine, self.journal
        engine.save_with(journal)
        journal.begin_run()
        if self._leaving:
            engine.request_park()
        engine.activate_observers()
        workflow = None if journal.stored is None else journal.stored.workflow
        engine.report(RunClaimed, self._run_id, workflow, journal.traceparent)
        await self._pc.run()

    def _goes_on(self) -> bool:
        ending, stopped = self._pc.ending, self._pc.pending_stop
        if self._leaving or ending is None or ending.kind in ("finished", "interrupted"):
            return False
        if self._mailroom.cancelled:
            return not (self.journal.cancelling and ending.kind == "stopped")
        return not stopped and self._is_ready()

    def _is_ready(self) -> bool:
        """Whether the run has ended for no reason that still holds."""
        ending = self._pc.ending
        if ending is not None and ending.kind == "waiting":
            return self.journal.due() <= self._mailroom.now()
        # Stopped unasked, it has finished a FINALLY that a crash broke into.
        return ending is not None and ending.kind == "stopped" and not self._pc.pending_stop

    async def _end(self, status: Status, error: BaseException | None) -> Status:
        ending, journal = self._pc.ending, self.journal
        over = ending is not None and ending.kind in ("finished", "interrupted")
        if over:
            status = "finished"
        elif journal.cancelling and status in ("suspended", "failed"):
            status = "cancelled"
        elif self._leaving and (self._is_ready() or self._mailroom.cancelled):
            status = "pending"
        self.due = due if status == "waiting" and (due := journal.due()) < _NEVER else None
        whole = journal.note_end(over) and (over or ending is None or not ending.cut_short)
        if journal.broken is None and (whole or journal.has_state):
            failure = None
            if error is not None and self._fails_the_run(error):
                failure = self._explain(error)
            elif status == "cancelled":
                failure = self._history.cut_short
            await journal.save(status, whole, failure, self.due)
            self.failure = failure if journal.broken is None else None
            if not whole and error is None:
                journal.revert_state()
        if isinstance(journal.broken, SnapshotError):
            status = "cancelled" if self._mailroom.cancelled else "failed"
            failure = self._explain(journal.broken)
            if await journal.mark_last_save(status, failure):
                self.failure = failure
        return status

    def _explain(self, error: BaseException) -> Failure:
        machine = self._core.engine.machine
        last = self._history.last_node
        # The machine has moved on from a step whose result cannot be saved, or that ended too late.
        has_moved_on = error is self.journal.broken or machine.ip == machine.frame.end
        if has_moved_on and last is not None:
            return self._history.failure(error, last)
        at = machine.slots[machine.ip].tag if machine.ip < len(machine.slots) else None
        return self._history.failure(error, at and short_tag(at))
