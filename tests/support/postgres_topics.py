"""Subscribing to a PostgreSQL store's topics. Import this only if psycopg is installed."""

from contextlib import asynccontextmanager

from tests.support.postgres_store import until


@asynccontextmanager
async def heard(store, topic):
    """Subscribe, and wait until the store listens. Gives a list of the later notifications."""
    calls = []
    with store._backend.notifier.subscribe(topic, lambda: calls.append(topic)):
        await until(lambda: store._backend.notifier.poll_seconds == 1)
        calls.clear()
        yield calls
