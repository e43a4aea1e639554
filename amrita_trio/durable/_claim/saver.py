"""Writes a claimed run to its store, and brings the store's signals to the run.

Theory of operation
-------------------
A durable run alternates between a step and a save. So no saved state shows a trace of a step that a
later owner will repeat, unless a sibling has asked for a save in the middle of that step. Each
machine, whether the top one or a resumable child's, notes its position in the ``RunDocument`` the
moment that its step ends, and then waits for a save.

Children ask for saves at the same time, and one commit serves all that have asked before it
began. A commit reads the user's state and takes the notes with no Trio checkpoint in between, so
the fact that a step has ended is never saved without that step's changes to the state.

The store answers each commit with the signals that have come since its last answer. So a run that
is busy hears of signals, and of its cancellation, without asking.
"""

from __future__ import annotations

import json
from functools import partial
from typing import Any

import attrs
import trio

from ..._logger import logger
from ..._traceparent import current_traceparent
from ...node.core import NodeComposeRendered
from ...runtime._durable import DurableInterpreter, InboxChanges, RunStorage
from .._drawing.diagram import drawing_of
from .._handle import CANCELLATION, Change, RunHandle, SignalBatch, Stored, StoredSignal
from .._state.keeper import StateKeeper
from .._store import Failure, RunOwned, Status, StoreError
from .clock import StoreClock
from .document import RunDocument
from .history import History
from .next_move import Cancellation
from .progress import ProgressTracker


@attrs.frozen
class SaveRequest:
    """What the caller of a save decides. All the rest is read from the run."""

    status: Status
    # If this is false the state is saved as it was last time, without what has changed since.
    with_state: bool = True
    failure: Failure | None = None
    due: float | None = None
    release: bool = False  # Whether this save gives up the lease.
    is_last: bool = True  # Whether the interpreter has halted, so that nothing is in flight.


_BETWEEN_STEPS = SaveRequest("running", is_last=False)


class RunSaver(RunStorage):
    """Makes every save and every look for signals for one durable run, once it has been loaded.

    It owns the run's count of steps, its traceparent, and how far a cancellation has got. Calls to
    the store that can bring signals are made under one lock, so that signals are delivered in
    order. When such a call fails the interpreter is broken off, and no further step is saved.
    """

    def __init__(
        self,
        handle: RunHandle,
        stored: Stored | None,
        *,
        interpreter: DurableInterpreter,
        graph: NodeComposeRendered,
        document: RunDocument,
        keeper: StateKeeper[Any],
        history: History,
        clock: StoreClock,
        progress: ProgressTracker,
        checkpoints: int | None = None,
    ) -> None:
        self.cancellation = Cancellation.NONE
        self.is_pausing = False  # Whether the store's latest answer has asked for a pause.
        self.traceparent = None if stored is None else stored.traceparent
        self._handle = handle
        self._interpreter = interpreter
        self._draw = partial(drawing_of, graph)
        self._document = document
        self._keeper = keeper
        self._history = history
        self._clock = clock
        self._progress = progress
        self._has_released = False  # Whether a save has given up the lease.
        self._checkpoints = checkpoints
        self._steps = 0 if stored is None else stored.steps
        self._last_save: Change | Stored | None = stored
        self._state_root = document.stored_state_root()
        self._callers_span = current_traceparent()
        self._lock = trio.Lock()
        # Requests for a save are numbered. A commit serves all that were made before it began.
        self._last_request = 0
        self._last_request_served = 0
        if progress.output is not None:
            progress.output.flush = self._store_progress

    # Signals

    def signals_in(self, batch: SignalBatch) -> list[StoredSignal]:
        """Return the signals of a batch, having taken note of a cancellation among them."""
        signals = []
        for signal in batch.signals:
            if signal.name != CANCELLATION:
                signals.append(signal)
            elif self.cancellation is Cancellation.NONE:
                self.cancellation = Cancellation.RECEIVED
        return signals

    def begin_run(self) -> None:
        """Call this before each run of the interpreter, which knows of no earlier stop."""
        if self.cancellation is Cancellation.UNDER_WAY:
            self.cancellation = Cancellation.RECEIVED

    async def relay_signals(self) -> None:
        try:
            while self._interpreter.broken_by is None:
                await self._handle.wait_for_signals()
                await self.fetch_signals()
        except Exception as error:
            self._give_up(error)

    async def fetch_signals(self) -> None:
        try:
            # The store gives each signal only once, so a cancellation must not drop its answer.
            with trio.CancelScope(shield=True):
                async with self._lock:
                    self._deliver(await self._handle.look())
        except Exception as error:
            self._give_up(error)

    def _deliver(self, batch: SignalBatch) -> None:
        self._clock.adjust(batch.now)
        if batch.signals:
            for signal in self.signals_in(batch):
                self._interpreter.deliver(signal)
        self.is_pausing = batch.pause_requested
        if self.is_pausing:
            self._interpreter.park_this_run()
        if self.cancellation is Cancellation.RECEIVED and self._interpreter.stop():
            self.cancellation = Cancellation.UNDER_WAY

    # Progress between saves

    async def keep_storing_progress(self) -> None:
        await self._progress.keep_storing(self._store_progress)

    async def _store_progress(self) -> None:
        with trio.CancelScope(shield=True):  # For the same reason as in ``fetch_signals``.
            async with self._lock:
                # This is taken even from a broken run, or it would pile up in memory.
                progress = self._progress.take()
                if self._interpreter.broken_by is not None or self._has_released:
                    return
                try:
                    self._deliver(await self._handle.report(progress))
                except Exception as error:
                    is_outage = isinstance(error, StoreError) and not isinstance(error, RunOwned)
                    if is_outage and progress.output is None:
                        # The names of the steps in flight are not worth losing those steps for.
                        logger.warning("run %r: %s", self._document.run_id, error)
                        self._progress.forget_stored()
                    else:
                        self._give_up(error)

    # Saving

    async def scan_state(self) -> None:
        await self._keeper.scan_in_slices()

    async def save_progress(self, steps: int) -> None:
        self._steps += steps
        self._progress.note_position()
        if self.traceparent is None:
            span = current_traceparent()
            if span != self._callers_span:
                # An observer has opened a span for the run itself. Later owners continue it.
                self.traceparent = span
        await self.save(_BETWEEN_STEPS)

    async def save(self, request: SaveRequest) -> None:
        """Commit all that has been noted so far, unless another task's commit gets there first."""
        self._last_request += 1
        number = self._last_request
        try:
            # The step has happened, and being cancelled must not undo that.
            with trio.CancelScope(shield=True):
                # The commit yields to Trio anyway, so a free lock is taken without yielding.
                try:
                    self._lock.acquire_nowait()
                except trio.WouldBlock:
                    await self._lock.acquire()
                try:
                    if number > self._last_request_served:
                        await self._commit(request)
                finally:
                    self._lock.release()
        except Exception as error:
            self._give_up(error)

    async def _commit(self, request: SaveRequest) -> None:
        if request.with_state:
            await self._keeper.scan_in_slices()
        if self._interpreter.broken_by is not None:
            return
        self._last_request_served = self._last_request
        change = self._gather(request)
        self._deliver(await self._handle.commit(change))
        self._last_save = change
        self._has_released = change.release

    def _gather(self, request: SaveRequest) -> Change:
        """Take all that has changed since the last commit. This has no Trio checkpoint."""
        self._interpreter.note_shared_changes()
        state_parts: dict[str, str | None] = {}
        if request.with_state:
            self._state_root, state_parts = self._keeper.drain()
        assert self._state_root is not None
        document, parts = self._document.drain(self._state_root, state_parts)

        inbox = self._interpreter.take_inbox_changes()
        undecodable = self._record_set_aside(inbox) if inbox.set_aside else ()
        return Change(
            request.status,
            self._steps,
            document,
            parts,
            opened=inbox.opened,
            closed=inbox.closed,
            taken=inbox.taken,
            undecodable=undecodable,
            due=request.due,
            shape=self._document.shape_digest,
            drawing=self._draw,
            history=self._history.drain(self._clock.now()),
            failure=request.failure,
            traceparent=self.traceparent,
            release=request.release,
            checkpoints=self._checkpoints,
            progress=self._progress.take_for_save(request.status, request.is_last),
        )

    def _record_set_aside(self, inbox: InboxChanges) -> list[int]:
        """Tell the log and the history of each signal. Returns the numbers of the stored ones."""
        for signal in inbox.set_aside:
            logger.warning("run %r: %s", self._document.run_id, signal.story)
            self._history.add_event("signal set aside", signal.story)
        return [signal.number for signal in inbox.set_aside if signal.number is not None]

    def _give_up(self, error: Exception) -> None:
        if isinstance(error, RunOwned):
            # Another owner may be about to repeat the steps in flight.
            self._interpreter.abort(error)
        else:
            self._interpreter.break_off(error)

    # When the run's last step cannot be saved

    @property
    def has_saved_state(self) -> bool:
        """Whether there is an earlier state for a save without ``with_state`` to keep."""
        return self._state_root is not None

    def revert_state(self) -> None:
        """Replace the state in memory with the one that was last saved."""
        assert self._state_root is not None
        self._keeper.load(json.loads(self._state_root), self._document.parts)

    async def mark_last_save(self, status: Status, failure: Failure, release: bool) -> bool:
        """Give the last save another status, which is all that can be done for a broken run.

        Returns False if the run has never been saved. Unlike ``save``, this raises what the store
        raises.
        """
        last = self._last_save
        if last is None:
            return False
        change = Change(status, last.steps, last.document, failure=failure, release=release)
        with trio.CancelScope(shield=True):
            await self._handle.commit(change)
        return True
