"""What the properties of waiting share: virtual time, and a worker for one durable run.

A *life* of a durable run is one call of ``run_durable``. It ends when the run parks, suspends,
crashes or is over.
"""

import time
from contextlib import suppress
from math import inf
from unittest import mock

import trio
import trio.testing

from amrita_trio import Depends, WorkflowInterpreter, search_exceptions
from amrita_trio.durable import run_durable
from tests.support.common import live_tasks
from tests.support.memory_store import RUN_ID, Crash


def virtually(async_fn, *args, start=0.0):
    """Run on a virtual clock, which is the wall clock too. Nothing may hang, or leave a task."""

    async def main():
        tasks = live_tasks()
        with trio.fail_after(1e7):
            result = await async_fn(*args)
        assert live_tasks() == tasks
        return result

    clock = trio.testing.MockClock(autojump_threshold=0)
    clock.jump(start)
    with mock.patch("time.time", clock.current_time):
        return trio.run(main, clock=clock)


async def alongside(helper, async_fn):
    """Return the result of ``async_fn``, and run ``helper`` in the background until then."""
    with trio.CancelScope() as scope:
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(helper)
                result = await async_fn()
                scope.cancel()
        except ExceptionGroup as group:
            raise group.exceptions[0] from None
    return result


async def quietly(async_fn):
    """Swallow a run's error. The test reads it from ``pc.get_exception()``."""
    with suppress(Exception):
        await async_fn()


class Worker:
    """Takes a durable run up whenever its store says so, until it has finished or failed.

    ``store`` is a ``CrashingStore``. A suspended run is taken up after ``delay`` seconds. ``state``
    and ``pc`` are those of the latest life.
    """

    def __init__(self, graph, store, fresh_state, delay=0.0):
        self.store = store
        self.state = None
        self.pc = None
        self._graph = graph
        self._fresh_state = fresh_state
        self._delay = delay
        self._last_parking = None

    async def work(self):
        """Return the sorted class names of the errors that the run has failed with, if any."""
        while True:
            try:
                result = await self._live_once()
            except Crash:
                continue
            except Exception as error:
                if not self._has_stored_its_failure():
                    raise
                return sorted(type(leaf).__name__ for leaf in search_exceptions(error))

            assert {wait.id for wait in result.waits} == self.store.waits.keys()
            if result.status == "finished":
                self._check_finished()
                return []
            if result.status == "suspended":
                await trio.sleep(self._delay)
            else:
                self._check_parked(result)
                await self.store.until_due()

    async def _live_once(self):
        def note_this_life(state, pc):
            self.state = state
            self.pc = pc
            return self

        state = self._fresh_state()
        note_this_life.__annotations__ = {"state": type(state), "pc": WorkflowInterpreter}
        return await run_durable(
            self._graph,
            self.store,
            run_id=RUN_ID,
            state=state,
            extra_args=[Depends(note_this_life)],
            cleanup_timeout=inf,
        )

    def _has_stored_its_failure(self):
        ending = self.pc.ending
        was_interrupted = ending is not None and ending.kind == "interrupted"
        return self.store.status == ("finished" if was_interrupted else "failed")

    def _check_finished(self):
        assert not self.store.waits
        # These are the parts for children and for the user's values in a position.
        assert not [name for name in self.store.parts if name.startswith(("c", "v"))]

    def _check_parked(self, result):
        assert result.due is None or result.due > time.time()
        parking = (time.time(), self.store.steps, list(self.store.waits))
        assert parking != self._last_parking, "it was woken, and has parked again with nothing done"
        self._last_parking = parking
