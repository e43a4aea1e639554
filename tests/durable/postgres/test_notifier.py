"""The topics that a PostgreSQL store publishes, as another process hears them."""

from contextlib import ExitStack
from functools import partial

import pytest
import trio
import trio.testing

from amrita_trio import WAIT
from amrita_trio.durable._sql.notifier import end_topic, signal_topic, work_topic
from tests.support.durable import Notes
from tests.support.store import opened
from tests.support.workers import flow, until

pytest.importorskip("psycopg")


async def test_each_change_publishes_its_topic_to_other_stores(postgres_url):
    async def hear(topic):
        with trio.fail_after(20):
            await until(lambda: topic in heard)
        assert heard == {topic}
        heard.clear()

    heard = set()
    async with opened(postgres_url) as store, opened(postgres_url) as other:
        notifier = store._backend.notifier
        with ExitStack() as stack:
            for topic in work_topic("flow"), signal_topic("run"), end_topic("run"):
                stack.enter_context(notifier.subscribe(topic, partial(heard.add, topic)))
            await until(lambda: notifier.poll_seconds == 1)
            heard.clear()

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
            await trio.testing.wait_all_tasks_blocked()
            assert log and len(nursery.child_tasks) == 1
        nursery.cancel_scope.cancel()
