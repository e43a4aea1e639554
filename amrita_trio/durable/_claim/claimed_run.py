"""A durable run in the hands of one owner: loading it, running it, and saving how it has ended.

``run_durable`` and a worker both come here once they have claimed a run. They differ only in their
``OwnerPolicy``.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from typing import Any

import attrs

from ..._nursery import FlatNursery
from ...exceptions import SignalRefused, SnapshotError
from ...node.core import NodeComposeRendered
from ...runtime._durable import DurableInterpreter, OnChange, story_of_sending
from ...runtime.workflow import WorkflowInterpreter, check_observers
from ...streaming._tap import tapped_stream
from ...types import Wait
from .._handle import PAUSABLE, Repair, RunHandle, SignalBatch, Stored
from .._output import KEPT_EVENTS
from .._state.keeper import StateKeeper
from .._store import FINAL, Failure, Status
from .clock import StoreClock
from .document import RunDocument
from .history import History
from .next_move import GO_ON, Cancellation, HaltReason, Move, next_move
from .output import OutputRecorder
from .progress import ProgressTracker
from .saver import RunSaver, SaveRequest

# JSON has no infinity, so a snapshot writes "for ever" as a time that is later than this.
_NEVER = 1e11

_BEFORE_THE_RETRY = ". It had failed with "


@attrs.frozen(kw_only=True)
class OwnerPolicy:
    """The ways in which a worker treats a run differently from a caller of ``run_durable``."""

    # A RETRY's back-off of at least so many seconds parks the run.
    parks_after: float
    # After so many seconds the run listens to its store, even if it has no WAIT.
    listens_after: float
    # Whether a run stores its progress between saves even if it has no output to store. That takes
    # a timer, which would keep the virtual clock of a caller's test jumping.
    always_shows_progress: bool
    # Whether the save that says how the run has ended also gives up the lease. A signal that comes
    # during that save then makes the run due again. Otherwise this owner goes on with it.
    releases_with_last_save: bool
    # Whether an error that has left the interpreter is the run's fault, and not the owner's own
    # cancellation or exit.
    fails_the_run: Callable[[BaseException], bool]


class ClaimedRun:
    """Owns the interpreter of a claimed run, and decides when the claim is over.

    ``stored`` and ``batch`` are what ``handle.open()`` gave, and ``keeper`` already has the state
    that is in ``document``. ``options`` are keywords of ``WorkflowInterpreter``. The constructor
    restores the position, and raises ``SnapshotError`` if it cannot. Nothing is written to the
    store before ``run``.
    """

    def __init__(
        self,
        handle: RunHandle,
        stored: Stored | None,
        batch: SignalBatch,
        *,
        document: RunDocument,
        keeper: StateKeeper[Any],
        graph: NodeComposeRendered,
        on_change: OnChange,
        options: Mapping[str, Any],
        policy: OwnerPolicy,
        output: bool | int = False,
        checkpoints: int | None = None,
    ) -> None:
        self.due: float | None = None  # When a run that was saved as "waiting" has to go on.
        self.failure: Failure | None = None  # Set only once the store has it.
        self._run_id = document.run_id
        self._workflow = None if stored is None else stored.workflow
        self._policy = policy
        self._is_handing_back = False
        self._failure_before_refusal: Failure | None = None
        self._history = History()
        self._clock = StoreClock(batch.now, handle.shares_our_clock)
        self._shows_progress = policy.always_shows_progress or bool(output)
        recorder = _recorder_for(output, stored)
        self._pc = _new_interpreter(graph, options, keeper.state, self._history, recorder)
        self._interpreter = DurableInterpreter(
            self._pc,
            document,
            encode=keeper.encode,
            decode=keeper.decode,
            clock=self._clock.now,
            make_rules=keeper.reading_rules,
        )
        self._saver = RunSaver(
            handle,
            stored,
            interpreter=self._interpreter,
            graph=graph,
            document=document,
            keeper=keeper,
            history=self._history,
            clock=self._clock,
            progress=ProgressTracker(self._history, self._clock, recorder),
            checkpoints=checkpoints,
        )
        handle.on_lost = self._interpreter.abort

        signals = self._saver.signals_in(batch)
        if stored is not None:
            self._restore(stored, document, on_change)
        stored_waits = () if stored is None else stored.waits
        self._interpreter.take_up_inbox(stored_waits, signals)

    def _restore(self, stored: Stored, document: RunDocument, on_change: OnChange) -> None:
        """Go to the stored position, and carry out any retry.

        The retry can wait for the first save. That comes before the first step, so no step runs
        under new keys that a crash could lose.
        """
        repair = stored.repair
        if repair is None and stored.status == "failed":
            repair = Repair()  # To call ``run_durable`` for a run that has failed is to retry it.
        if repair is not None and self._saver.cancellation is not Cancellation.NONE:
            # It owes the FINALLYs of the place where it stands, so it must not be moved from there.
            repair = Repair(repair.new_keys)
        if document.has_position:
            will_be_moved = repair is not None and (repair.skip or repair.at is not None)
            self._interpreter.restore(document.snapshot(), on_change, will_be_moved)
        if repair is not None:
            self._interpreter.prepare_retry(repair.new_keys, repair.skip, repair.at)
            if self.broken_by is not None and repair.failure is not None:
                self._failure_before_refusal = Failure(**json.loads(repair.failure))

    # For the owner

    def send(self, name: str, value: object) -> None:
        """Send a signal before ``run``. It is stored with the first save."""
        if self._saver.cancellation is not Cancellation.NONE:
            raise SignalRefused(f"run {self._run_id!r} is being cancelled; use another id")
        self._pc.send(name, value)
        self._history.add_event("signal", story_of_sending(name))

    def hand_back(self) -> None:
        """Begin no further step. The run is saved as it stands, and no FINALLY runs."""
        self._is_handing_back = True
        self._interpreter.park()

    def abort(self, error: Exception) -> None:
        """Cancel the steps in flight, and save nothing more. ``run`` then raises ``error``."""
        self._interpreter.abort(error)

    @property
    def broken_by(self) -> Exception | None:
        """The error that keeps the run from being saved, if there is one."""
        return self._interpreter.broken_by

    def nodes_in_flight(self) -> list[str]:
        return self._history.nodes_in_flight()

    def pending_waits(self) -> tuple[Wait, ...]:
        return self._interpreter.pending_waits()

    # Running

    async def run(self) -> Status:
        """Run until the run has ended or is parked, and return the status that it is saved with.

        An error of the workflow is raised once it has been saved. If the run could not be saved,
        the cause of that is raised in its place.
        """
        status = None
        try:
            status = await self._run_with_progress()
            return status
        finally:
            if status not in FINAL:  # A run that is over has no WAIT that could miss a signal.
                self._interpreter.close_inbox()

    async def _run_with_progress(self) -> Status:
        if not self._shows_progress:
            return await self._run_and_save()
        # A helper task of the interpreter's would not do. A cancellation ends that before the
        # FINALLYs have run.
        async with FlatNursery() as nursery:
            nursery.start_soon(self._saver.keep_storing_progress, name="amrita_trio progress")
            status = await self._run_and_save()
            nursery.cancel("the claim is over")
        return status

    async def _run_and_save(self) -> Status:
        while True:
            try:
                await self._run_interpreter()
            except BaseException as error:
                ending_move = self._next_move(error)
                assert ending_move != GO_ON
                await self._save_ending(ending_move, error)
                if self.broken_by is not error:
                    self._raise_if_broken()
                raise

            move = self._next_move(None)
            if move == GO_ON:
                continue
            await self._save_ending(move, None)
            self._raise_if_broken()
            # The store's answer to that save may have brought a signal or a cancellation.
            if self._saver.is_pausing and move in PAUSABLE:
                self.due = None
                return "suspended"  # That is what the store has made of the status.
            if self._policy.releases_with_last_save or self._next_move(None) != GO_ON:
                return move

    async def _run_interpreter(self) -> None:
        self._saver.begin_run()
        self._interpreter.report_claim(self._run_id, self._workflow, self._saver.traceparent)
        await self._interpreter.run(
            self._saver,
            parks_after=self._policy.parks_after,
            listens_after=self._policy.listens_after,
        )

    def _raise_if_broken(self) -> None:
        if self.broken_by is not None:
            raise self.broken_by

    def _next_move(self, error: BaseException | None) -> Move:
        must_halt = self._is_handing_back or self._saver.is_pausing
        return next_move(self._halt_reason(error), self._saver.cancellation, must_halt)

    def _halt_reason(self, error: BaseException | None) -> HaltReason:
        ending = self._pc.ending
        kind = None if ending is None else ending.kind
        was_told_to_stop = self._pc.pending_stop
        if kind in ("finished", "interrupted"):
            return HaltReason.OVER
        if error is not None:
            return HaltReason.FAILED if self._policy.fails_the_run(error) else HaltReason.CUT_OFF
        if kind == "stopped":
            return HaltReason.STOPPED if was_told_to_stop else HaltReason.READY
        if kind != "waiting":
            return HaltReason.SUSPENDED
        if self._interpreter.due() > self._clock.now():
            return HaltReason.WAITING
        return HaltReason.READY_BUT_STOPPED if was_told_to_stop else HaltReason.READY

    # The last save

    async def _save_ending(self, status: Status, error: BaseException | None) -> None:
        """Save as much as can be saved of a run that has halted."""
        self.due = self._due_time() if status == "waiting" else None
        is_over = status == "finished"
        has_position = self._interpreter.note_end(is_over)

        # The state must not be saved with the traces of a step that is going to be repeated. Such
        # a step was cut short, or is an ``into`` in which no position can be saved.
        ending = self._pc.ending
        was_cut_short = not is_over and ending is not None and ending.cut_short
        with_state = has_position and not was_cut_short

        if self.broken_by is None and (with_state or self._saver.has_saved_state):
            failure = self._failure_for(status, error)
            # An owner that is cut off keeps the lease for now. A worker would otherwise claim the
            # run again before the error has reached it, and repeat the step that Ctrl-C has ended.
            is_cut_off = error is not None and not self._policy.fails_the_run(error)
            release = is_over or (self._policy.releases_with_last_save and not is_cut_off)
            await self._saver.save(SaveRequest(status, with_state, failure, self.due, release))
            self.failure = failure if self.broken_by is None else None
            if not with_state and error is None:
                # The caller is about to be given the state, and has to get what the store has.
                self._saver.revert_state()

        if isinstance(self.broken_by, SnapshotError):
            await self._fail_at_last_save(self.broken_by)

    async def _fail_at_last_save(self, error: SnapshotError) -> None:
        """End a run that holds a value that cannot be saved. Another try would fare no better."""
        is_cancelled = self._saver.cancellation is not Cancellation.NONE
        status: Status = "cancelled" if is_cancelled else "failed"
        failure = self._explain(error)
        if await self._saver.mark_last_save(status, failure, self._policy.releases_with_last_save):
            self.failure = failure

    def _due_time(self) -> float | None:
        due = self._interpreter.due()
        return due if due < _NEVER else None

    def _failure_for(self, status: Status, error: BaseException | None) -> Failure | None:
        if error is not None and self._policy.fails_the_run(error):
            return self._explain(error)
        if status == "cancelled":
            return self._history.unfinished_clean_up
        return None

    def _explain(self, error: BaseException) -> Failure:
        before = self._failure_before_refusal
        if before is not None and error is self.broken_by:
            # The filters that have found the run must go on finding it. Refusals do not pile up.
            refusal = self._history.failure(error, None).error
            original = before.error.split(_BEFORE_THE_RETRY, 1)[-1]
            return attrs.evolve(before, error=refusal + _BEFORE_THE_RETRY + original)
        # The machine has already moved on from a step whose result cannot be saved, and from one
        # that ended after its TIMEOUT. The node at fault is then the last, and not the next.
        has_moved_on = error is self.broken_by or self._interpreter.is_past_a_body
        if has_moved_on and self._history.last_node is not None:
            return self._history.failure(error, self._history.last_node)
        return self._history.failure(error, self._interpreter.next_node())


def _recorder_for(output: bool | int, stored: Stored | None) -> OutputRecorder | None:
    if not output:
        return None
    last_offset = 0 if stored is None else stored.last_output
    return OutputRecorder(last_offset, kept=KEPT_EVENTS if output is True else output)


def _new_interpreter(
    graph: NodeComposeRendered,
    options: Mapping[str, Any],
    state: object,
    history: History,
    output: OutputRecorder | None,
) -> WorkflowInterpreter[Any]:
    """An interpreter with the owner's options, which injects the state and feeds the records."""
    keywords = dict(options)
    keywords["extra_args"] = (state, *options.get("extra_args", ()))
    keywords["observers"] = (*check_observers(options.get("observers", ())), history.observe)
    if output is not None:
        keywords["observers"] += (output.observe,)
        keywords["object_io"] = tapped_stream(output)
    return WorkflowInterpreter(graph, **keywords)
