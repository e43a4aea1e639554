"""``output`` through the clients."""

import asyncio
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from amrita_trio import IllegalState
from amrita_trio.durable import AsyncioClient, StoreError, UnknownRun
from tests.support.clients import (
    Order,
    calls_of,
    chats,
    client_fixture,  # noqa: F401 - a fixture
    on_asyncio,
    wait_until,
    worker,
)
from tests.support.store import sqlite_only


def test_events_come_live_and_a_timeout_loses_none(client, store_url):
    client.start(chats, "a", Order())
    words = []
    with client.output("a", timeout=0.2) as events:
        with pytest.raises(TimeoutError, match=r"no output of run 'a' has come within 0\.2 s"):
            next(events)
        with worker(store_url):
            for text in ("one two", "three"):
                client.send("a", "say", text)
                while text.split()[-1] not in words:
                    try:
                        words.append(next(events).value)
                    except TimeoutError:
                        continue
            client.result(chats, "a")
        assert list(events) == []
    assert words == ["one", "two", "three"]

    with client.output("a", after=1, committed=True) as events:
        assert [(event.offset, event.value) for event in events] == [(2, "two"), (3, "three")]
    wait_until(lambda: not calls_of(client))


@sqlite_only
def test_mistakes_are_raised_on_entering(client):
    with pytest.raises(UnknownRun), client.output("a"):
        pytest.fail("the block was entered")
    client.start(chats, "a", Order())
    with pytest.raises(ValueError, match="after"), client.output("a", after=-1):
        pytest.fail("the block was entered")
    with client.output("a", follow=False) as events:
        assert list(events) == []
    wait_until(lambda: not calls_of(client))


@sqlite_only
def test_events_are_read_within_the_block_and_while_the_client_is_open(client):
    client.start(chats, "a", Order())
    with client.output("a") as events:
        pass
    with pytest.raises(IllegalState, match="inside its `with` block"):
        next(events)

    with client.output("a") as events, ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(next, events)
        client.close()
        with pytest.raises(StoreError, match="closed"):
            waiting.result()


@sqlite_only
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_cannot_read_its_parents_block(client):
    client.start(chats, "a", Order())
    with client.output("a", follow=False) as events:
        pid = os.fork()
        if pid == 0:
            try:
                next(events)
            except IllegalState:
                os._exit(0)
            finally:
                os._exit(1)
        assert os.waitpid(pid, 0)[1] == 0
        assert list(events) == []


@sqlite_only
@on_asyncio
async def test_no_cancellation_loses_an_event(store_url):
    expected = [str(number) for number in range(10)]
    words = []
    async with AsyncioClient(store_url) as client:
        await client.start(chats, "a", Order())
        await client.send("a", "say", " ".join(expected[:-2]))
        await client.send("a", "say", " ".join(expected[-2:]))
        with worker(store_url):
            await client.result(chats, "a")
        async with client.output("a") as events:
            for _ in expected[:-2]:
                # The event is fetched, and its task is cancelled before it can hear of that.
                task = asyncio.ensure_future(anext(events))
                await asyncio.sleep(0)
                wait_until(lambda: events._fetcher._fetched)
                task.cancel()
                await asyncio.wait([task])
                assert task.cancelled()
                words.append((await anext(events)).value)
            words += [event.value async for event in events]
    assert words == expected


@sqlite_only
@on_asyncio
async def test_a_reader_that_is_cancelled_leaves_nothing_running(store_url):
    async with AsyncioClient(store_url) as client:
        await client.start(chats, "a", Order())
        with pytest.raises(TimeoutError):
            async with client.output("a") as events, asyncio.timeout(0.02):
                await anext(events)
        wait_until(lambda: not calls_of(client))
