"""Notifications between PostgreSQL stores, and stores behind a pooler."""

import time
from contextlib import asynccontextmanager

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

pytest.importorskip("psycopg")

from amrita_trio.durable._postgres import notifier
from amrita_trio.durable._postgres.connection import PostgresConnection
from tests.support.common import on_virtual_time
from tests.support.postgres_store import postgres_store_fixture, step, trips_fixture, until  # noqa: F401
from tests.support.store import ODD_TEXTS, change, opened, query


@asynccontextmanager
async def heard(store, topic):
    calls = []
    with store._backend.notifier.subscribe(topic, lambda: calls.append(topic)):
        await until(lambda: store._backend.notifier.poll_seconds == 1)
        calls.clear()
        yield calls


async def test_hints_are_batched_and_sent_outside_the_commit(store, postgres_url, trips):
    topic = "\udc80\0'" * 5000
    async with heard(store, topic) as calls, heard(store, "another") as others:
        async with opened(postgres_url) as other:
            trips.clear()
            for number in range(1000):
                other._backend.notifier.publish(str(number))
            other._backend.notifier.publish(topic)
        await until(lambda: calls)
        assert len([trip for trip in trips if "pg_notify" in trip]) <= 2
        assert not any("pg_notify" in trip and "COMMIT" in trip for trip in trips)
        store._backend.notifier.publish(topic)
        assert (len(calls), others) == (2, [])


async def test_hints_go_on_while_a_cancelled_block_cleans_up(store, postgres_url):
    async with heard(store, "topic") as calls:
        with trio.CancelScope() as scope:
            async with opened(postgres_url) as other:
                scope.cancel()
                with trio.CancelScope(shield=True):
                    await wait_all_tasks_blocked()
                    other._backend.notifier.publish("topic")
                    await until(lambda: calls)


async def test_the_listener_reconnects_and_calls_everyone(store, postgres, postgres_url):
    async with heard(store, "topic") as calls, opened(postgres_url) as other:
        postgres.drop_connections()
        await until(lambda: len(calls) == 2 and store._backend.notifier.poll_seconds == 1)
        other._backend.notifier.publish("topic")
        await until(lambda: len(calls) == 3)


async def test_a_listener_that_hears_its_probes_wakes_nobody(store):
    async with heard(store, "topic") as calls:
        bell = store._backend.notifier
        await bell._probe()
        await until(lambda: not bell._is_probing)
    assert calls == []


async def test_a_listener_that_goes_deaf_is_no_longer_relied_on(store, monkeypatch):
    monkeypatch.setattr(notifier, "_PROBE_SECONDS", 0)
    async with heard(store, "topic"):
        hear = PostgresConnection.notifications
        monkeypatch.setattr(PostgresConnection, "notifications", lambda self: hear(self)[:0])
        await until(lambda: store._backend.notifier.poll_seconds < 0.2)


async def test_one_poll_finds_signals_that_nobody_announced(store, trips):
    async with trio.open_nursery() as nursery:
        for run_id in "abc":
            await step(store, run_id)
            nursery.start_soon(store._backend.notifier.wait_for_signal, run_id, 0)
        await until(lambda: sum("last_signal FROM" in trip for trip in trips) > 3)
        assert len(nursery.child_tasks) == 3
        query(store, "UPDATE runs SET last_signal = 1")


def test_listening_does_not_keep_a_virtual_clock_jumping(postgres_url):
    async def main():
        async with opened(postgres_url) as store, trio.open_nursery() as nursery:
            await step(store)
            nursery.start_soon(store._backend.notifier.wait_for_signal, "run", 0)
            await trio.to_thread.run_sync(time.sleep, 0.2)
            query(store, "UPDATE runs SET last_signal = 1")
        assert trio.current_time() == 0

    on_virtual_time(main)


@pytest.fixture
def pooled_url(pooler):
    """The same schema, through PgBouncer in transaction mode with one connection to share."""
    with pooler(connections=1) as url:
        yield url


async def test_through_a_pooler(postgres, pooled_url):
    async with opened(pooled_url) as one, opened(pooled_url) as two:
        for _ in range(10):
            async with trio.open_nursery() as nursery:
                for store in (one, two):
                    for run_id in [*ODD_TEXTS[:4], "\\'"]:
                        nursery.start_soon(step, store, run_id)
        assert await step(one, "\\'") == 21
        async with one.claim("run") as handle, trio.open_nursery() as nursery:
            await handle.commit(change())
            nursery.start_soon(handle.wait_for_signals)
            await trio.sleep(0.2)
            await two.send("run", "a")
            assert one._backend.notifier.poll_seconds < 0.2
        left_in_the_session = postgres.sql(
            "SELECT name FROM pg_settings WHERE source = 'session' AND name NOT IN "
            "('application_name', 'client_encoding') "
            "UNION SELECT name FROM pg_prepared_statements UNION SELECT pg_listening_channels() "
            "UNION SELECT locktype FROM pg_locks WHERE locktype = 'advisory'",
            url=pooled_url.partition("?")[0],
        )
        assert left_in_the_session == []


async def test_listening_past_a_pooler(postgres, pooled_url):
    async with (
        opened(pooled_url, listen_url=postgres.url) as store,
        opened(pooled_url) as other,
        heard(store, "topic") as calls,
    ):
        other._backend.notifier.publish("topic")
        await until(lambda: calls)
