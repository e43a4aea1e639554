"""``_abandon.py`` changes Trio's private data for a thread. These tests fail if Trio moves it."""

import threading

import pytest
import trio
import trio.testing

from amrita_trio import _abandon
from amrita_trio._abandon import Abandoned, ThreadCall


async def abandon_while_blocked(after_release):
    """Try to abandon a blocked thread, and then release it. Returns the events in their order."""
    events = []
    calls = []
    has_begun = threading.Event()
    may_end = threading.Event()

    def work():
        has_begun.set()
        may_end.wait()
        return after_release()

    async def caller():
        calls.append(ThreadCall())
        try:
            events.append(await calls[0].run(work))
        except Abandoned:
            events.append("abandoned")

    async with trio.open_nursery() as nursery:
        nursery.start_soon(caller)
        try:
            await trio.to_thread.run_sync(has_begun.wait)
            for _ in range(3):
                calls[0].abandon()
                await trio.testing.wait_all_tasks_blocked()
        finally:
            events.append("released")
            may_end.set()
    return events


async def test_trio_keeps_the_data_of_a_thread_where_we_look_for_it():
    def read():
        return dict(_abandon._trios_data_for_this_thread())

    data = await trio.to_thread.run_sync(read)
    assert data["abandon_on_cancel"] is False
    assert data["task_register"] == [trio.lowlevel.current_task()]


@pytest.mark.timeout(20)
async def test_an_abandoned_thread_frees_its_task_and_can_still_call_back():
    called_back = trio.Event()
    events = await abandon_while_blocked(lambda: trio.from_thread.run_sync(called_back.set))
    assert events == ["abandoned", "released"]
    await called_back.wait()


async def test_without_trios_data_the_task_waits_for_its_thread(monkeypatch):
    monkeypatch.setattr(_abandon, "_trios_data_for_this_thread", dict)
    assert await abandon_while_blocked(lambda: "result") == ["released", "result"]
