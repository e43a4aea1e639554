"""Opening, using and closing a store whose server is down, frozen or a standby."""

import logging
import math
import threading
import time
from contextlib import ExitStack, contextmanager
from urllib.parse import quote

import pytest
import trio

pytest.importorskip("psycopg")

from amrita_trio.durable import StoreError, open_store
from amrita_trio.durable._postgres import connection_worker
from tests.support.common import fails
from tests.support.postgres_proxy import proxy_for
from tests.support.postgres_server import postgres_server
from tests.support.postgres_store import losing_a_commit, step, until
from tests.support.store import change, commit

# Only a time-out of 5 s or more could make closing slow, so this is no test of speed.
PROMPTLY = 3.0


@contextmanager
def promptly():
    began = time.monotonic()
    yield
    assert time.monotonic() - began < PROMPTLY


@contextmanager
def stopped(server):
    server.stop()
    try:
        yield
    finally:
        server.restart()


@pytest.fixture
def standby(postgres, postgres_url):
    """A standby that has the store with the run "run", and nothing that happens later."""

    async def fill():
        async with open_store(postgres_url) as store:
            await commit(store, change())

    trio.run(fill)
    with postgres_server(standby_of=postgres) as server:
        yield server


def schema_of(url):
    return url.partition("schema=")[2]


def socket_of(server):
    """The server's host and port, as a URL has them."""
    return f"{quote(str(server.folder), safe='')}:5432"


# A standby


@pytest.mark.parametrize("asked_for_in", ["nothing", "url", "environment"])
async def test_a_standby_is_not_asked_about_a_lost_commit(
    postgres, postgres_url, standby, monkeypatch, asked_for_in
):
    def commit_and_go_away(exchange, statements):
        exchange(statements)
        proxy.refusals = 1

    with proxy_for(postgres) as proxy:
        hosts = f"127.0.0.1:{proxy.port},{socket_of(standby)}"
        url = f"postgresql://postgres@{hosts}/postgres?sslmode=disable"
        if asked_for_in == "url":
            url += "&target_session_attrs=any"
        if asked_for_in == "environment":
            monkeypatch.setenv("PGTARGETSESSIONATTRS", "any")
        async with open_store(url, schema=schema_of(postgres_url)) as store:
            with losing_a_commit(monkeypatch, commit_and_go_away):
                await store.send("run", "news")
    async with open_store(postgres_url) as store:
        assert (await store.inspect_run("run")).signals == 1


async def test_a_standby_that_is_listed_first_is_passed_over(postgres, postgres_url, standby):
    hosts = f"{socket_of(standby)},{socket_of(postgres)}"
    url = f"postgresql://postgres@{hosts}/postgres?target_session_attrs=prefer-standby"
    async with open_store(url, schema=schema_of(postgres_url)) as store:
        await store.send("run", "news")
        assert (await store.inspect_run("run")).signals == 1


async def test_a_standby_is_refused_also_if_the_handshake_hides_it(standby, monkeypatch):
    monkeypatch.setattr("amrita_trio.durable._postgres.address._REQUIRED", {})
    with pytest.raises(StoreError, match="is a standby"):
        async with open_store(standby.url):
            pass


async def test_a_pooler_that_turns_to_a_standby_gives_no_stale_answer(
    postgres, pooler, standby, monkeypatch
):
    with pooler() as url:
        async with open_store(url) as store:
            await store.send("run", "news")
            assert (await store.inspect_run("run")).signals == 1
            settings = postgres.folder / "pgbouncer.ini"
            settings.write_text(
                settings.read_text().replace(f"host={postgres.folder}", f"host={standby.folder}")
            )
            postgres.sql("RELOAD", url=postgres.url_of("pgbouncer", port=6432))
            monkeypatch.setattr(connection_worker, "_PATIENCE_SECONDS", 0.3)
            with pytest.raises(StoreError, match="cannot be reached"):
                await store.inspect_run("run")


# Waiting for the server


async def open_and_step(url, **options):
    async with open_store(url, **options) as store:
        await step(store)


async def test_opening_waits_for_a_server_that_is_not_up_yet(postgres, postgres_url, caplog):
    async with trio.open_nursery() as nursery:
        with stopped(postgres):
            nursery.start_soon(lambda: open_and_step(postgres_url, connect_wait=math.inf))
            await until(lambda: caplog.records)
            await trio.sleep(0.4)
    [record] = caplog.records
    assert (record.name, record.levelno) == ("amrita_trio", logging.WARNING)
    assert "waiting for store" in record.message and ".s.PGSQL.5432" in record.message
    assert postgres.sql(f"SELECT steps FROM {schema_of(postgres_url)}.runs") == [(1,)]


async def test_opening_waits_for_a_standby_to_be_promoted(postgres_url, standby, caplog):
    schema = schema_of(postgres_url)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(lambda: open_and_step(standby.url, schema=schema, connect_wait=60))
        await until(lambda: "read-only" in caplog.text)
        standby.sql("SELECT pg_promote()")
    assert standby.sql(f"SELECT steps FROM {schema}.runs") == [(2,)]


@pytest.mark.parametrize("option", ["url", "listen_url"])
async def test_waiting_has_an_end_and_by_default_there_is_one_try(postgres, postgres_url, option):
    with proxy_for(postgres) as proxy:
        away = {"url": postgres_url, option: f"{proxy.in_front_of(postgres_url)}&sslmode=disable"}
        proxy.refusals = 100
        with pytest.raises(StoreError, match="server is up"):
            await open_and_step(**away)
        assert proxy.refusals == 99
        began = time.monotonic()
        with pytest.raises(StoreError, match="server is up"):
            await open_and_step(**away, connect_wait=0.5)
        assert time.monotonic() - began >= 0.5
        assert 90 < proxy.refusals < 98


@pytest.mark.parametrize(
    ("user", "rest", "message"),
    [
        ("nobody:hunter2", "postgres", "authentication failed"),
        ("nobody", "postgres", "no password supplied"),
        ("postgres", "absent", "does not exist"),
        ("postgres", "postgres?sslmode=maybe", "sslmode"),
        ("postgres", "postgres?connect_timeout=x", "connect_timeout"),
        ("postgres", "postgres?port=99999", "port number"),
        ("postgres", "postgres?service=absent", "service"),
    ],
)
async def test_a_mistake_is_not_waited_out(postgres, caplog, user, rest, message):
    with trio.fail_after(10), pytest.raises(StoreError, match=message):
        await open_and_step(postgres.url_of(rest, user), connect_wait=math.inf)
    assert caplog.records == []


@pytest.mark.parametrize(
    ("wait", "kind"), [(-1, ValueError), (math.nan, ValueError), ("1", TypeError)]
)
async def test_a_bad_connect_wait(tmp_path, wait, kind):
    with pytest.raises(kind, match="connect_wait must be"):
        await open_and_step(tmp_path / "runs.db", connect_wait=wait)


def outage(postgres, kind):
    if kind == "down":
        return stopped(postgres)
    return postgres.frozen()


async def nothing_is_left(postgres):
    """Wait until the store whose application name is "leaving" has no connection and no thread."""
    ours = "SELECT 1 FROM pg_stat_activity WHERE application_name = 'leaving'"
    await until(lambda: not postgres.sql(ours))
    await until(lambda: not any("amrita_trio" in thread.name for thread in threading.enumerate()))


@pytest.mark.parametrize("kind", ["down", "frozen"])
async def test_opening_can_be_cancelled(postgres, postgres_url, kind):
    with outage(postgres, kind), promptly(), trio.move_on_after(0.3) as scope:
        await open_and_step(f"{postgres_url}&application_name=leaving", connect_wait=math.inf)
    assert scope.cancelled_caught
    await nothing_is_left(postgres)


# Closing


@pytest.mark.parametrize("kind", ["down", "frozen"])
@pytest.mark.parametrize("is_connected", [False, True])
async def test_closing_does_not_wait_for_the_server(postgres, postgres_url, kind, is_connected):
    url = f"{postgres_url}&application_name=leaving"
    with ExitStack() as later:
        async with trio.open_nursery() as outside, open_store(url) as store:
            notifier = store._backend.notifier
            if is_connected:
                with notifier.subscribe("topic", lambda: None):
                    await until(lambda: notifier.poll_seconds == 1)
            later.enter_context(outage(postgres, kind))
            outside.start_soon(fails, StoreError, step, store)
            outside.start_soon(fails, StoreError, notifier.wait_for_signal, "run", 0)
            notifier.publish("topic")
            await trio.sleep(0.2)
            later.enter_context(promptly())
    await nothing_is_left(postgres)


async def test_closing_ends_the_search_for_a_lost_commit(postgres, postgres_url, monkeypatch):
    async def write():
        with pytest.raises(StoreError, match="nobody knows"):
            await step(store)

    lost = threading.Event()
    with ExitStack() as later:

        def freeze(exchange, statements):
            later.enter_context(postgres.frozen())
            lost.set()

        url = f"{postgres_url}&application_name=leaving"
        async with trio.open_nursery() as outside, open_store(url) as store:
            later.enter_context(losing_a_commit(monkeypatch, freeze))
            outside.start_soon(write)
            await until(lost.is_set)
            await trio.sleep(0.1)
            later.enter_context(promptly())
    await nothing_is_left(postgres)


async def test_closing_does_not_wait_for_a_busy_thread(postgres, postgres_url):
    def work(tx):
        is_busy.set()
        may_go_on.wait(10)

    is_busy = threading.Event()
    may_go_on = threading.Event()
    async with trio.open_nursery() as outside:
        with promptly():
            async with open_store(f"{postgres_url}&application_name=leaving") as store:
                outside.start_soon(fails, StoreError, store._backend.write, "run", work)
                await until(is_busy.is_set)
        may_go_on.set()
    await nothing_is_left(postgres)
