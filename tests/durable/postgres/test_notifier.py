"""The topics that a PostgreSQL store publishes, as another process hears them."""

import time
from contextlib import ExitStack
from functools import partial

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

pytest.importorskip("psycopg")

from amrita_trio import WAIT
from amrita_trio.durable._postgres import notifier as notifier_module
from amrita_trio.durable._postgres.connection import PostgresConnection
from amrita_trio.durable._sql.notifier import end_topic, signal_topic, work_topic
from tests.support.common import on_virtual_time
from tests.support.durable import Notes
from tests.support.postgres_store import postgres_store_fixture, step, trips_fixture, until  # noqa: F401
from tests.support.postgres_topics import heard
from tests.support.store import opened, query
from tests.support.workers import flow


async def test_each_change_publishes_its_topic_to_other_stores(postgres_url):
    async def hear(topic):
        with trio.fail_after(20):
            await until(lambda: topic in arrived)
        assert arrived == {topic}
        arrived.clear()

    arrived = set()
    async with opened(postgres_url) as store, opened(postgres_url) as other:
        notifier = store._backend.notifier
        with ExitStack() as stack:
            for topic in work_topic("flow"), signal_topic("run"), end_topic("run"):
                stack.enter_context(notifier.subscribe(topic, partial(arrived.add, topic)))
            await until(lambda: notifier.poll_seconds == 1)
            arrived.clear()

            await other.start(flow(WAIT("x")), "run", Notes())
            await hear(work_topic("flow"))
            async with other.claim("run") as handle:
                await other.send("run", "x")
                await hear(signal_topic("run"))
                await handle.set_aside()
                await hear(end_topic("run"))


async def test_a_change_of_pace_calls_subscribers_but_wakes_no_waiting_run(postgres_url, log):
    async with opened(postgres_url) as store, trio.open_nursery() as nursery:
        notifier = store._backend.notifier
        with notifier.subscribe("topic", lambda: log.append("called")):
            nursery.start_soon(notifier.wait_for_signal, "run", 0)
            await until(lambda: notifier.poll_seconds == 1 and notifier._waiters)
            await store.list_runs()  # This queues behind the waiter's own first look.
            log.clear()
            notifier._set_pace(0.05)
            await wait_all_tasks_blocked()
            assert log and len(nursery.child_tasks) == 1
        nursery.cancel_scope.cancel()


async def test_notifications_are_batched_and_sent_outside_the_commit(store, postgres_url, trips):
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


async def test_notifications_go_on_while_a_cancelled_block_cleans_up(store, postgres_url):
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
        notifier = store._backend.notifier
        await notifier._probe()
        await until(lambda: not notifier._is_probing)
    assert calls == []


async def test_a_listener_that_goes_deaf_is_no_longer_relied_on(store, monkeypatch):
    monkeypatch.setattr(notifier_module, "_PROBE_SECONDS", 0)
    async with heard(store, "topic"):
        hear = PostgresConnection.notifications
        monkeypatch.setattr(PostgresConnection, "notifications", lambda self: hear(self)[:0])
        await until(lambda: store._backend.notifier.poll_seconds < 0.2)


async def test_one_poll_finds_signals_that_nobody_has_published(store, trips):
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
