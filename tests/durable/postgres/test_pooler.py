"""PostgreSQL stores behind a pooler, which may give each transaction another session."""

import pytest
import trio

pytest.importorskip("psycopg")

from tests.support.postgres_store import step, until
from tests.support.postgres_topics import heard
from tests.support.store import ODD_TEXTS, change, opened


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
