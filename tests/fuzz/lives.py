"""What the properties of waiting share: virtual time, and a durable run's many lives."""

import time
from contextlib import suppress
from math import inf
from unittest import mock

import trio
import trio.testing

from amrita_trio import Depends, WorkflowInterpreter, search_exceptions
from amrita_trio.durable import run_durable
from tests.support.common import live_tasks
from tests.support.memory_store import Crash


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
    with suppress(Exception):  # The outcome has the error, from get_exception().
        await async_fn()


class Worker:
    """Takes a durable run up whenever its store says so, until it has finished or failed."""

    def __init__(self, graph, ledger, fresh_state, delay=0.0):
        self.graph, self.ledger, self.fresh_state, self.delay = graph, ledger, fresh_state, delay
        self.state = self.pc = None  # Those of the present life.

    async def work(self):
        """Gives the classes of the errors that it has failed with."""

        def note(state, pc):
            self.state, self.pc = state, pc
            return self

        note.__annotations__ = {"state": type(self.fresh_state()), "pc": WorkflowInterpreter}
        options = {"run_id": "run", "extra_args": [Depends(note)], "cleanup_timeout": inf}
        ledger, parked = self.ledger, None
        while True:
            try:
                result = await run_durable(self.graph, ledger, state=self.fresh_state(), **options)
            except Crash:
                continue
            except Exception as error:
                interrupted = self.pc.ending is not None and self.pc.ending.kind == "interrupted"
                if ledger.status != ("finished" if interrupted else "failed"):
                    raise
                return sorted(type(leaf).__name__ for leaf in search_exceptions(error))
            if result.status == "finished":
                assert not ledger.waits
                assert not [name for name in ledger.parts if name[0] in "cv"]
                return []
            assert {wait.id for wait in result.waits} == {*ledger.waits}
            if result.status == "suspended":
                await trio.sleep(self.delay)
                continue
            assert result.due is None or result.due > time.time()
            assert parked != (parked := (time.time(), ledger.steps, [*ledger.waits])), "it spins"
            await ledger.until_due()
