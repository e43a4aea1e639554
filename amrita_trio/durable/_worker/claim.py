"""One claim of a worker on a run: loading the run, taking a turn with it, and naming the ending.

What each ending does to the run is in ``_claim_endings.py``.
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
from .._sql.claim_endings import LEFT, ClaimEnd, Ending
from .._sql.handle import SQLRunHandle
from .._store import FINAL, RunOwned, StoreError
from .._workflow import Workflow, keeper_for

_WORKER_POLICY = OwnerPolicy(
    # From so many seconds of back-off on, it pays to let another run have this one's share of the
    # worker's ``concurrency``.
    parks_after=1.0,
    # Most claims are over before this, and so never need the store's notifier.
    listens_after=0.05,
    releases_with_last_save=True,
    # A worker has no caller to pass a node's ``SystemExit`` on to.
    fails_the_run=lambda error: not is_from_outside(error),
)


class GraceIsOver(StoreError):
    """The worker is stopping, and cannot wait any longer for the run's steps in flight."""


# The first row that fits says how a claim has ended whose last save did not end it.
_ENDINGS: list[tuple[type[BaseException], Ending, str]] = [
    (GraceIsOver, Ending.HANDED_BACK, ""),
    (RunOwned, Ending.LEASE_LOST, "its worker lost its lease"),
    (BaseException, Ending.SAVE_FAILED, "it could not be saved"),
]


class WorkerClaim:
    """Owns the run from the moment that it is leased. ``end`` is how the claim has ended."""

    def __init__(self, ledger: SQLRunHandle, workflow: Workflow[Any]) -> None:
        assert ledger.lease is not None
        self.ledger = ledger
        self.run = ledger.lease.run
        self.began = time.monotonic()
        # This holds if a Ctrl-C breaks in, which is no fault of the run's.
        self.end = ClaimEnd(Ending.HANDED_BACK)
        self._workflow = workflow
        self._turn: ClaimedRun | None = None
        self._is_handed_back = False

    @property
    def is_suspect(self) -> bool:
        """A run that kills its worker takes all the others there with it, so once proves little."""
        return self.run.crashes > 1 and not self.ledger.made_progress

    @property
    def is_on_trial(self) -> bool:
        """Whether it is being loaded, after some worker has been unable to."""
        return self.run.refusals > 0 and self._turn is None

    def nodes_in_flight(self) -> list[str]:
        return [] if self._turn is None else self._turn.nodes_in_flight()

    def hand_back(self) -> None:
        self._is_handed_back = True
        if self._turn is not None:
            self._turn.hand_back()

    def abandon(self, error: GraceIsOver) -> None:
        if self._turn is not None:
            self._turn.abort(error)

    async def carry_out(
        self, max_crashes: int, options: Mapping[str, Any], when_loaded: Callable[[], None]
    ) -> None:
        """It raises only what comes from outside the run, such as a real Ctrl-C."""
        try:
            if self.run.stalls >= max_crashes:
                await self._set_aside()
                return
            self._turn = await self._load(options)
            if self._turn is None or self._is_handed_back:
                return
            when_loaded()
            status = await self._turn.run()
            logger.info("run %r is %s", self.run.run_id, status)
        except BaseException as error:
            if is_from_outside(error):
                raise
            self._end_with(error)

    async def _set_aside(self) -> None:
        failure = await self.ledger.set_aside()
        logger.error("run %r has failed: %r", self.run.run_id, failure.error)

    async def _load(self, options: Mapping[str, Any]) -> ClaimedRun | None:
        stored, mail = await self.ledger.open()
        if stored is None or stored.status in FINAL:
            self.end = LEFT
            return None
        workflow = self._workflow
        options = {**options, "on_error": workflow.on_error}
        if options.get("object_io") is None:  # Nobody is there to read it.
            options["object_io"] = SuspendObjectStream(overflow="drop_oldest")
        pages = RunDocument(stored, self.run.run_id)
        keeper = keeper_for(workflow)
        pages.load_into(keeper)
        return ClaimedRun(
            self.ledger,
            stored,
            mail,
            document=pages,
            keeper=keeper,
            graph=workflow.graph,
            on_change=workflow.on_change,
            options=options,
            policy=_WORKER_POLICY,
        )

    def _end_with(self, error: BaseException) -> None:
        run_id = self.run.run_id
        turn = self._turn
        if turn is None and not isinstance(error, RunOwned):
            self.end = _ended_by(Ending.CANNOT_LOAD, "it cannot be loaded", error)
            # The row keeps the cause, so a deploy that strands many runs need not flood the log.
            level = logging.DEBUG if self.run.refusals else logging.WARNING
            logger.log(level, "run %r is left to other workers: %s", run_id, _shown(error))
            return
        if turn is not None and turn.failure is not None:  # Its last save has ended the claim.
            failure = turn.failure
            logger.warning("run %r has failed at %r: %r", run_id, failure.node, failure.error)
            return
        if turn is not None and turn.broken_by is not None:
            error = turn.broken_by
        ending, what = next((it, what) for kind, it, what in _ENDINGS if isinstance(error, kind))
        self.end = _ended_by(ending, what, error) if what else ClaimEnd(ending)
        logger.warning("run %r is left at its last save: %s", run_id, _shown(error))


def _ended_by(ending: Ending, what: str, error: BaseException) -> ClaimEnd:
    return ClaimEnd(ending, as_column_text(f"{what} ({summary_of(error)})"))


def _shown(error: BaseException) -> str:
    """For one line of a log. The message may have the user's text in it."""
    text = str(error) if isinstance(error, StoreError) else summary_of(error)
    return text if text.isprintable() else repr(text)
