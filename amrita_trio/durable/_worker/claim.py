"""One claim of a worker on a run: loading the run, running it, and naming how the claim ended.

What each ending does to the run's row is in ``_sql/claim_endings.py``.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Mapping
from typing import Any

from ..._logger import logger
from ...runtime._durable import is_from_outside
from ...streaming import SuspendObjectStream
from .._claim.claimed_run import ClaimedRun, OwnerPolicy
from .._claim.document import RunDocument
from .._error_text import as_column_text, summary_of
from .._sql.claim_endings import LEFT, ClaimEnd, ClaimEnding
from .._sql.handle import SQLRunHandle
from .._store import FINAL, RunOwned, StoreError
from .._workflow import Workflow, keeper_for

_WORKER_POLICY = OwnerPolicy(
    # From so many seconds of back-off on, it pays to let another run have this one's share of the
    # worker's ``concurrency``.
    parks_after=1.0,
    # Most claims are over before this, and so never need the store's notifier.
    listens_after=0.05,
    always_shows_progress=True,
    releases_with_last_save=True,
    # A worker has no caller to pass a node's ``SystemExit`` on to.
    fails_the_run=lambda error: not is_from_outside(error),
)


class GraceIsOver(StoreError):
    """The worker is stopping, and cannot wait any longer for the run's steps in flight."""


class WorkerClaim:
    """Owns a run from the moment that a worker has leased it until ``carry_out`` returns.

    Usually the run's last save also gives up the lease. If it has not, the worker does so
    afterwards, with the ending that is in ``end``.
    """

    def __init__(self, handle: SQLRunHandle, workflow: Workflow[Any]) -> None:
        self._handle = handle
        self.run = handle.leased_row  # The run's row, as it was when it was leased.
        self.began = time.monotonic()
        # This ending stands if a Ctrl-C breaks in, which is no fault of the run's.
        self.end = ClaimEnd(ClaimEnding.HANDED_BACK)
        self._workflow = workflow
        self._loaded: ClaimedRun | None = None
        self._is_handed_back = False

    @property
    def is_suspect(self) -> bool:
        """Whether the run may be what has killed its last workers, and has got no further since.

        A run that kills a worker takes all that worker's runs with it. So one crash proves little.
        """
        return self.run.crashes > 1 and not self._handle.made_progress

    @property
    def is_on_trial(self) -> bool:
        """Whether some worker has been unable to load the run, and this one has yet to manage."""
        return self.run.refusals > 0 and self._loaded is None

    def nodes_in_flight(self) -> list[str]:
        return [] if self._loaded is None else self._loaded.nodes_in_flight()

    def hand_back(self) -> None:
        """Let the steps in flight finish, and then leave the run to another worker."""
        self._is_handed_back = True
        if self._loaded is not None:
            self._loaded.hand_back()

    def abandon(self, error: GraceIsOver) -> None:
        """Cancel the steps in flight, and leave the run at its last save."""
        if self._loaded is not None:
            self._loaded.abort(error)

    async def carry_out(
        self, max_crashes: int, options: Mapping[str, Any], when_loaded: Callable[[], None]
    ) -> None:
        """Load the run and run it. ``options`` are the keywords for its interpreter.

        This raises only what comes from outside the run, such as a real Ctrl-C.
        """
        try:
            if self.run.stalls >= max_crashes:
                await self._set_run_aside()
                return
            self._loaded = await self._load(options)
            if self._loaded is None:
                self.end = LEFT
                return
            if self._is_handed_back:
                return
            when_loaded()
            status = await self._loaded.run()
            logger.info("run %r is %s", self.run.run_id, status)
        except BaseException as error:
            if is_from_outside(error):
                raise
            self._end_with(error)

    async def _set_run_aside(self) -> None:
        failure = await self._handle.set_aside()
        logger.error("run %r has failed: %r", self.run.run_id, failure.error)

    async def _load(self, options: Mapping[str, Any]) -> ClaimedRun | None:
        """Returns None if there is nothing to run, because the run is over or was never saved."""
        stored, batch = await self._handle.open()
        if stored is None or stored.status in FINAL:
            return None
        workflow = self._workflow
        options = {**options, "on_error": workflow.on_error}
        if not workflow.output and options.get("object_io") is None:
            # Nobody reads the run's output, so a node must not have to wait for room in the stream.
            options["object_io"] = SuspendObjectStream(overflow="drop_oldest")
        document = RunDocument(stored, self.run.run_id)
        keeper = keeper_for(workflow)
        document.load_into(keeper)
        return ClaimedRun(
            self._handle,
            stored,
            batch,
            document=document,
            keeper=keeper,
            graph=workflow.graph,
            on_change=workflow.on_change,
            options=options,
            policy=_WORKER_POLICY,
            output=workflow.output,
            checkpoints=workflow.checkpoints,
        )

    # Ending with an error

    def _end_with(self, error: BaseException) -> None:
        loaded = self._loaded
        if loaded is None:
            if isinstance(error, RunOwned):
                self._leave_at_last_save(error)
            else:
                self._leave_unloaded(error)
        elif loaded.failure is not None:
            # The save that has stored the failure has ended the claim too.
            failure = loaded.failure
            logger.warning(
                "run %r has failed at %r: %r", self.run.run_id, failure.node, failure.error
            )
        elif loaded.broken_by is not None:
            self._leave_at_last_save(loaded.broken_by)
        else:
            self._leave_at_last_save(error)

    def _leave_unloaded(self, error: BaseException) -> None:
        self.end = _ended_by(ClaimEnding.CANNOT_LOAD, "it cannot be loaded", error)
        # The row keeps the cause, so a deploy that strands many runs need not flood the log.
        level = logging.DEBUG if self.run.refusals else logging.WARNING
        logger.log(level, "run %r is left to other workers: %s", self.run.run_id, _for_log(error))

    def _leave_at_last_save(self, error: BaseException) -> None:
        if isinstance(error, GraceIsOver):
            self.end = ClaimEnd(ClaimEnding.HANDED_BACK)
        elif isinstance(error, RunOwned):
            self.end = _ended_by(ClaimEnding.LEASE_LOST, "its worker lost its lease", error)
        else:
            self.end = _ended_by(ClaimEnding.SAVE_FAILED, "it could not be saved", error)
        logger.warning("run %r is left at its last save: %s", self.run.run_id, _for_log(error))


def _ended_by(ending: ClaimEnding, what: str, error: BaseException) -> ClaimEnd:
    return ClaimEnd(ending, as_column_text(f"{what} ({summary_of(error)})"))


def _for_log(error: BaseException) -> str:
    """The error as one line of a log. Its message may hold the user's text, with line breaks."""
    text = str(error) if isinstance(error, StoreError) else summary_of(error)
    return text if text.isprintable() else repr(text)
