"""What PostgreSQL's own log shows of a statement that fails, with its default settings."""

import re

import pytest
import trio

pytest.importorskip("psycopg")

import psycopg

from amrita_trio.durable import open_store
from tests.support.common import ROOT
from tests.support.postgres_store import until
from tests.support.store import change, commit

PAYLOAD = "4111 1111 1111 1111"


async def log_of_a_lock_time_out(postgres, url):
    """What the server logs while a signal is being sent and its table is locked."""
    path = postgres.folder / "log"
    start = path.stat().st_size

    def logged():
        return path.read_bytes()[start:].decode(errors="replace")

    async with open_store(url) as store:
        await commit(store, change())
        async with trio.open_nursery() as nursery:
            with psycopg.connect(postgres.url) as other:
                other.execute(f"LOCK TABLE {store.schema}.signals IN SHARE MODE")
                nursery.start_soon(store.send, "run", "card", PAYLOAD)
                await until(lambda: "lock timeout" in logged())
        assert (await store.inspect_run("run")).signals == 1
    return logged()


def shows_the_payload(log):
    return PAYLOAD in log or PAYLOAD.encode().hex() in log


async def test_a_superusers_store_keeps_its_data_out(postgres, postgres_url):
    assert not shows_the_payload(await log_of_a_lock_time_out(postgres, postgres_url))


@pytest.mark.parametrize("follows_the_page", [False, True])
async def test_another_user_needs_the_settings_that_the_page_gives(postgres, follows_the_page):
    page = (ROOT / "docs/deploying.md").read_text()
    postgres.sql("CREATE USER shop PASSWORD 'hunter2'; CREATE SCHEMA shop AUTHORIZATION shop")
    try:
        if follows_the_page:
            postgres.sql("\n".join(re.findall(r"(?m)^ALTER ROLE shop .*", page)))
        url = f"{postgres.url_of('postgres', 'shop:hunter2')}?schema=shop"
        log = await log_of_a_lock_time_out(postgres, url)
    finally:
        postgres.sql("DROP OWNED BY shop; DROP USER shop")
    assert shows_the_payload(log) is not follows_the_page
