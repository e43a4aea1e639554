"""Reading a run's stored output, a page at a time, and waiting for more.

A reader holds nothing in the store. All that it knows is the offset that it has come to, so another
reader, in any process, can go on from there.

A reader of committed items goes through the same events in the same order. It only stays behind the
first item of any step that is still open. So an offset means the same to both kinds of reader.
"""

from __future__ import annotations

import json
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, Self

import trio

from ..._util import check_count
from ..._values import decode, plain
from ...exceptions import IllegalState, SnapshotError
from .._output import OutputEvent, OutputLost
from .._store import StoreError, UnknownRun
from . import output, runs
from .arguments import check_flag, check_run_id
from .backend import Backend, Transaction
from .output import StoredEvent
from .results import output_version, watcher_of
from .runs import RunRow

_READ_AT_ONCE = 500


@asynccontextmanager
async def reading(
    backend: Backend, run_id: str, after: int, committed: bool, follow: bool
) -> AsyncIterator[AsyncIterator[OutputEvent]]:
    """The arguments are those of ``SQLStore.output``."""
    check_run_id(run_id)
    check_count("after", after, least=0)
    check_flag("committed", committed)
    check_flag("follow", follow)
    reader = OutputReader(backend, run_id, after, committed, follow)
    with backend.notifier.relaying_output():
        # The first page is read here, so that a mistake is raised before the block has sent
        # anything, such as the status of an HTTP response.
        await reader.read_page()
        try:
            yield reader
        finally:
            reader.is_closed = True


class OutputReader:
    """Owns one reader's place in the output. Unlike a generator, it survives being cancelled."""

    def __init__(
        self, backend: Backend, run_id: str, after: int, committed: bool, follow: bool
    ) -> None:
        self.is_closed = False
        self._backend = backend
        self._run_id = run_id
        self._committed = committed
        self._follow = follow
        self._after = after  # The offset up to which the store has been read.
        self._page: deque[StoredEvent] = deque()
        self._run: RunRow | None = None  # The run's row, as of the last page.
        self._one_task = trio.Lock()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> OutputEvent:
        if self.is_closed:
            raise IllegalState("the output is closed; read it inside its `with` block")
        async with self._one_task:
            while not self._page:
                assert self._run is not None
                if self._after >= self._end_in(self._run):
                    if runs.has_ended(self._run) or not self._follow:
                        raise StopAsyncIteration
                    watcher = watcher_of(self._backend)
                    await watcher.until_changed(self._run_id, output_version(self._run))
                await self.read_page()
            return self._decoded(self._page.popleft())

    def _end_in(self, run: RunRow) -> int:
        """The last offset that this reader may be given, as the run stands in this row."""
        return run.settled_output if self._committed else run.last_output

    async def read_page(self) -> None:
        def work(tx: Transaction) -> tuple[RunRow, int, list[StoredEvent]]:
            run = runs.require(tx, self._run_id)
            self._check_place_in(run)
            if self._run is not None and not self._follow:
                run = self._run  # Or a run that keeps yielding would keep this reader for ever.
            until = min(self._end_in(run), self._after + _READ_AT_ONCE)
            if until <= self._after:
                return run, self._after, []
            return run, until, output.read(tx, run, self._after, until, self._committed)

        self._run, self._after, events = await self._backend.read(work)
        self._page.extend(events)

    def _check_place_in(self, run: RunRow) -> None:
        name = f"run {run.run_id!r:.100}"
        if self._run is not None and run.id != self._run.id:
            raise UnknownRun(f"{name} has been deleted, and another has its id; read that afresh")
        if self._after < run.dropped_output:
            raise OutputLost(
                f"{name} no longer keeps the events {self._after + 1} to {run.dropped_output} of "
                f"its output; go on with after={run.dropped_output}, or let the workflow keep "
                "more, with Workflow(output=COUNT)",
                after=run.dropped_output,
            )
        if self._after > run.last_output:
            raise StoreError(
                f"the output of {name} ends at offset {run.last_output}, so {self._after} is not "
                "one of its offsets; read it afresh, with after=0"
            )

    def _decoded(self, event: StoredEvent) -> OutputEvent:
        value = None
        if event.kind == "item":
            value = _value_of(event.payload, f"item {event.offset} of run {self._run_id!r:.100}")
        return OutputEvent(event.offset, event.kind, event.step, value)


def _value_of(payload: bytes, what: str) -> Any:
    try:
        data = json.loads(payload)
    except (TypeError, ValueError) as error:
        raise StoreError(f"{what} is damaged; restore a backup, or read on after it") from error
    try:
        return decode(data, what)
    except SnapshotError:
        # A front end need not have the workers' classes.
        return plain(data)
