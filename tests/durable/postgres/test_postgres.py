"""The PostgreSQL engine: its schema, its transactions, its hints, and a server that misbehaves."""

import functools
import logging
import os
import random
import signal
import subprocess
import threading
import time
import traceback
from contextlib import ExitStack, asynccontextmanager, contextmanager
from urllib.parse import quote

import attrs
import pytest
import trio
from trio.testing import wait_all_tasks_blocked

pytest.importorskip("psycopg")

from amrita_trio.durable import RunOwned, StoreError
from amrita_trio.durable._postgres import connection_worker, notifier, optimistic
from amrita_trio.durable._postgres.address import Unreachable
from amrita_trio.durable._postgres.connection import Connection
from amrita_trio.durable._postgres.store import open_postgres
from amrita_trio.durable._sql.backend import RUN_COLUMNS
from amrita_trio.types import Wait
from tests.support.common import ROOT, fails, on_virtual_time
from tests.support.processes import python
from tests.support.store import ODD_TEXTS, change, connect, opened, query

STEPS = RUN_COLUMNS.index("steps")
PIPES = {"cwd": ROOT, "stdin": subprocess.PIPE, "stdout": subprocess.PIPE}


@pytest.fixture
async def store(postgres_url):
    async with opened(postgres_url) as store:
        yield store


def count(run_id, tx):
    """One more step, in a way that shows both a lost update and a repeated one."""
    if (row := tx.run_row(run_id)) is None:
        tx.do(
            "INSERT INTO runs (run_id, status, steps, created, updated, checksum, document) "
            "VALUES (?, 'running', 1, ?, ?, 0, ?)",
            *(run_id, tx.now(), tx.now(), b""),
        )
        return 1
    tx.do("UPDATE runs SET steps = ?, updated = ? WHERE id = ?", row[STEPS] + 1, tx.now(), row[0])
    return row[STEPS] + 1


async def step(store, run_id="run"):
    return await store._backend.write(run_id, functools.partial(count, run_id))


def steps(store):
    return dict(query(store, "SELECT run_id, steps FROM runs"))


async def until(condition):
    with trio.fail_after(30):
        while not condition():
            await trio.sleep(0.005)


@asynccontextmanager
async def at_one_moment(store):
    """The writes that are started in the block are all queued before any is served."""
    go, held = threading.Event(), threading.Event()
    async with trio.open_nursery() as nursery:
        try:
            nursery.start_soon(store._backend.write, "hold", lambda tx: (held.set(), go.wait()))
            await until(held.is_set)
            yield nursery
            await wait_all_tasks_blocked()
        finally:
            go.set()


@pytest.fixture
def trips(monkeypatch):
    """The text of each round trip."""
    seen, exchange = [], Connection.exchange

    def spy(self, statements):
        seen.append("; ".join(it.sql for it in statements))
        return exchange(self, statements)

    monkeypatch.setattr(Connection, "exchange", spy)
    return seen


# The schema

OPENER = """
import sys, trio
from amrita_trio.durable._postgres.store import open_postgres

async def main(url):
    async with open_postgres(url) as store:
        print(await store.list_runs(), flush=True)

print("ready", flush=True)
for line in sys.stdin:
    trio.run(main, line.strip())
"""


def test_several_processes_create_the_schema_at_once(postgres):
    url = postgres.new_database()
    with ExitStack() as stack:
        openers = [stack.enter_context(python("-c", OPENER, **PIPES)) for _ in range(4)]
        assert [it.stdout.readline() for it in openers] == ["ready\n"] * 4
        for turn in range(5):
            for opener in openers:
                print(f"{url}?schema=s{turn}", file=opener.stdin, flush=True)
            assert [it.stdout.readline() for it in openers] == ["[]\n"] * 4


async def test_the_tables_are_those_of_sqlite(store, tmp_path):
    ours = query(
        store,
        "SELECT table_name, column_name FROM information_schema.columns WHERE table_schema = "
        "current_schema AND table_name NOT IN ('receipts', 'amrita_trio_format')",
    )
    async with opened(str(tmp_path / "runs.db")) as other:
        theirs = query(
            other,
            "SELECT t.name, c.name FROM sqlite_master t, pragma_table_info(t.name) c "
            "WHERE t.type = 'table' AND t.name NOT IN ('sqlite_sequence', 'clock')",
        )
    assert set(ours) == set(theirs) - {("signals", "id")}


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ("UPDATE amrita_trio_format SET version = 99", "format 99 .* upgrade amrita-trio"),
        ("DROP TABLE amrita_trio_format", "another program's tables"),
    ],
)
async def test_a_schema_that_is_not_for_us_is_left_alone(store, postgres_url, edit, message):
    before = query(store, edit, "SELECT * FROM receipts")
    with pytest.raises(StoreError, match=message):
        async with open_postgres(postgres_url):
            pass
    assert query(store, "SELECT * FROM receipts") == before


async def test_an_empty_schema_needs_no_right_to_create_one(postgres):
    postgres.sql("CREATE USER tenant PASSWORD 'hunter2'; CREATE SCHEMA lent AUTHORIZATION tenant")
    url = postgres.url_of("postgres", "tenant:hunter2")
    async with open_postgres(url, schema="lent") as store:
        assert await step(store) == 1
    with pytest.raises(StoreError, match=r"permission denied.*grant"):
        async with open_postgres(url, schema="another"):
            pass


@pytest.mark.parametrize("schema", ["", "a b", 'a"', "pg_x", "a" * 64, 7])
async def test_a_bad_schema_name(postgres, schema):
    with pytest.raises(ValueError, match="schema must be"):
        async with open_postgres(postgres.url, schema=schema):
            pass


async def test_a_database_that_cannot_hold_every_id(postgres):
    postgres.sql("CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0")
    with pytest.raises(StoreError, match="encoding is LATIN1"):
        async with open_postgres(postgres.url_of("latin")):
            pass


async def test_an_error_in_the_block_is_bare_and_the_store_is_closed(postgres, postgres_url):
    with pytest.raises(KeyError):
        async with open_postgres(f"{postgres_url}&application_name=brief") as store:
            with store._backend.notifier.subscribe("topic", lambda: None):
                await until(lambda: store._backend.notifier.poll_seconds == 1)
                raise KeyError
    ours = "SELECT 1 FROM pg_stat_activity WHERE application_name = 'brief'"
    await until(lambda: not postgres.sql(ours))
    with pytest.raises(StoreError, match="is closed"):
        await step(store)


# Transactions


async def test_ids_stay_text_and_keep_their_order(store):
    rng = random.Random(0)
    long = "".join(chr(rng.randrange(0x100, 0x800)) for _ in range(1000))
    ids = [*ODD_TEXTS[:4], "😀", "", "a", "B", "a\1", "a\1\1", "a\2", "\\", "\\'", "$1", long]
    for expected in (1, 2):
        assert [await step(store, run_id) for run_id in ids] == [expected] * len(ids)
    listed = await store._backend.read(
        lambda tx: tx.rows("SELECT run_id FROM runs ORDER BY run_id")
    )
    assert [run_id for (run_id,) in listed] == sorted(ids)


async def test_a_batch_takes_two_round_trips_and_touches_no_index(store, trips):
    for _ in range(2):
        async with at_one_moment(store) as nursery:
            trips.clear()
            for number in range(20):
                nursery.start_soon(step, store, str(number))
    assert len(trips) == 1 + 2 and not any("SAVEPOINT" in trip for trip in trips)

    def hot_updates(tx):
        sql = "SELECT n_tup_upd - n_tup_hot_upd FROM pg_stat_xact_user_tables WHERE relid = 'runs'"
        before = tx.rows(f"{sql}::regclass")
        count("0", tx)
        return tx.rows(f"{sql}::regclass") == before

    assert await store._backend.write("0", hot_updates)


async def test_jobs_share_a_transaction_but_not_their_failures(store):
    def raises(run_id, is_sent, tx):
        count(run_id, tx)
        if is_sent:
            tx.rows("SELECT 1")
        raise KeyError

    async def cancelled():
        with scope:
            await step(store, "cancelled")

    write, scope = store._backend.write, trio.CancelScope()
    for refused in ([], ["SELECT 1 / 0"]):
        async with at_one_moment(store) as nursery:
            for run_id in "aabc":
                nursery.start_soon(step, store, run_id)
                for is_sent in (False, True):
                    work = functools.partial(raises, run_id, is_sent)
                    nursery.start_soon(fails, KeyError, write, run_id, work)
            nursery.start_soon(
                fails, OverflowError, write, "d", lambda tx: tx.do("SELECT ?", 2**63)
            )
            for sql in refused:
                nursery.start_soon(fails, StoreError, write, "a", lambda tx, sql=sql: tx.do(sql))
            if not refused:
                nursery.start_soon(cancelled)
                await wait_all_tasks_blocked()
                scope.cancel()
    assert steps(store) == {"a": 4, "b": 2, "c": 2}


async def test_writes_from_many_stores_take_turns_even_on_a_new_id(store, postgres_url):
    async def writer(seed):
        async with opened(postgres_url) as ours, trio.open_nursery() as nursery:
            for run_id in random.Random(seed).sample(ids * 5, 50):
                nursery.start_soon(step, ours, run_id)

    ids = list("0123456789")
    async with trio.open_nursery() as nursery:
        for seed in range(4):
            nursery.start_soon(writer, seed)
    assert steps(store) == dict.fromkeys(ids, 20)


async def test_a_locked_row_holds_up_no_other_and_the_clock_is_read_after_it(store, monkeypatch):
    async def wait_for_the_row():
        times.append(await store._backend.write("run", lambda tx: tx.now()))

    times = []
    await step(store)
    with connect(store) as other:
        other.execute("BEGIN; SELECT 1 FROM runs FOR UPDATE")
        with trio.move_on_after(0.05) as scope:
            await step(store)
        with monkeypatch.context() as patch, pytest.raises(StoreError, match="is locked"):
            patch.setattr(connection_worker, "_PATIENCE_SECONDS", 0.05)
            await step(store)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(wait_for_the_row)
            assert [await step(store, "free") for _ in range(20)][-1] == 20
            free = await store._backend.change(
                lambda tx: tx.rows(f"SELECT run_id FROM runs {tx.skip_locked}")
            )
            assert free == [("free",)] and not times
            released = time.time()
            other.execute("COMMIT")
    assert scope.cancelled_caught and times[0] >= released and steps(store)["run"] == 1


async def test_reads_and_heartbeats_do_not_wait_for_a_write(store):
    def twice(tx):
        first = tx.rows("SELECT steps FROM runs")
        query(store, "UPDATE runs SET steps = 7")
        return first + tx.rows("SELECT steps FROM runs")

    await step(store)
    async with at_one_moment(store):
        assert await store._backend.read(twice) == [(1,), (1,)]
        assert await store._backend.change(lambda tx: tx.change("UPDATE runs SET fence = 1")) == 1


STOPPER = """
import os, signal, sys, trio
from tests.durable.postgres.test_postgres import count, opened

def work(tx):
    if not stopped:
        stopped.append(print("stopping", flush=True))
        signal.raise_signal(signal.SIGSTOP)
    return count("run", tx)

async def main():
    async with opened(sys.argv[1]) as store:
        print(await store._backend.write("run", work), flush=True)

stopped = []
trio.run(main)
"""


async def test_a_process_that_is_stopped_in_a_transaction_loses_its_locks(store, postgres_url):
    await step(store)
    with python("-c", STOPPER, postgres_url, **PIPES) as process:
        assert process.stdout.readline() == "stopping\n"
        with trio.fail_after(15):
            assert await step(store) == 2
        process.send_signal(signal.SIGCONT)
        assert process.stdout.readline() == "3\n"


async def test_a_forked_child_may_not_use_its_parents_connections(store, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(StoreError, match="forked"):
        patch.setattr(os, "getpid", lambda: 0)
        await step(store)


@pytest.mark.parametrize("seed", range(2))
async def test_a_signal_that_races_with_parking_wakes_the_run(store, postgres_url, seed):
    async def soon(call, *arguments):
        await trio.sleep(rng.random() / 500)
        await call(*arguments)

    rng = random.Random(seed)
    async with opened(postgres_url) as other:
        for run_id in map(str, range(30)):
            async with store.claim(run_id) as ledger:
                await ledger.commit(change())
                async with trio.open_nursery() as nursery:
                    parking = change("waiting", opened=[Wait("w", "a", None)])
                    nursery.start_soon(soon, ledger.commit, parking)
                    nursery.start_soon(soon, other.send, run_id, "a")
            assert (await store.inspect_run(run_id)).due is not None


# A lone step


async def lone_step(store, run_id="run"):
    return await store._backend.write_step(run_id, functools.partial(count, run_id))


@pytest.fixture
def unhurried(monkeypatch):
    """So that a busy machine does not spoil a guess."""
    monkeypatch.setattr(optimistic, "_FRESH_SECONDS", 60)
    monkeypatch.setattr(optimistic, "_LAG_SECONDS", 60)


async def test_step_after_step_takes_one_round_trip_each(store, trips, unhurried):
    document = "".join(ODD_TEXTS) + "\\'\1$$"
    async with store.claim("run") as ledger:
        await ledger.commit(change())
        trips.clear()
        for number in range(2, 12):
            await ledger.commit(change(steps=number, document=document, parts={"p": document}))
        assert len(trips) == 10
        stored, _ = await ledger.open()
    assert (stored.steps, stored.document, stored.parts) == (11, document, {"p": document})


async def test_a_step_sees_what_another_store_did_since_the_last(store, postgres_url, unhurried):
    async with opened(postgres_url) as other:
        assert [await lone_step(it) for it in (store, store, other, other, store)] == [
            1,
            2,
            3,
            4,
            5,
        ]
        async with store.claim("claimed") as ledger:
            await ledger.commit(change())
            await other.send("claimed", "news")
            assert [it.name for it in (await ledger.commit(change(steps=2))).letters] == ["news"]
            query(store, "UPDATE runs SET fence = fence + 1")
            with pytest.raises(RunOwned):
                await ledger.commit(change(steps=3))
    assert steps(store) == {"run": 5, "claimed": 2}


async def test_a_wrong_guess_is_no_error_in_the_servers_log(store, postgres, unhurried):
    await lone_step(store)
    query(store, "UPDATE runs SET steps = 7")
    before = postgres.log()
    assert await lone_step(store) == 8
    assert postgres.log().count("if_unchanged") == before.count("if_unchanged")


@pytest.mark.parametrize("drift", [-3600, 3600])
async def test_a_step_never_goes_by_a_clock_that_is_off(store, drift):
    def work(tx):
        count("run", tx)
        return tx.now()

    await lone_step(store)
    lane = store._backend._writes
    lane._cached_row = attrs.evolve(lane._cached_row, clock=lane._cached_row.clock + drift)
    assert await store._backend.write_step("run", work) == pytest.approx(time.time(), abs=600)
    assert steps(store) == {"run": 2}


async def test_a_step_waits_for_a_locked_row(store, unhurried):
    await lone_step(store)
    with connect(store) as other:
        other.execute("BEGIN; SELECT 1 FROM runs FOR UPDATE")
        with trio.move_on_after(0.05) as scope:
            await lone_step(store)
    assert scope.cancelled_caught and await lone_step(store) == 2


async def test_a_guess_that_arrives_after_it_was_given_up_does_nothing(store, monkeypatch):
    late = []
    monkeypatch.setattr(optimistic, "_FRESH_SECONDS", 60)
    await lone_step(store)
    with losing_a_commit(monkeypatch, lambda _, statements: late.extend(statements)):
        assert await lone_step(store) == 2
    await store._backend.change(lambda tx: tx._connection.exchange(late[1:-1]))
    assert steps(store) == {"run": 2} and any(it.script for it in late)


# Lost connections


@contextmanager
def losing_a_commit(monkeypatch, instead):
    """``instead`` is given the next exchange that commits a change, whose answer is then lost."""
    exchange = Connection.exchange

    def lossy(self, statements):
        if not lost and any(it.script or "INTO receipts" in it.sql for it in statements):
            lost.append(statements)
            instead(functools.partial(exchange, self), statements)
            raise Unreachable("lost")
        return exchange(self, statements)

    lost = []
    with monkeypatch.context() as patch:
        patch.setattr(Connection, "exchange", lossy)
        yield
    assert lost


@pytest.mark.parametrize("lane", ["write", "change", "write_step"])
@pytest.mark.parametrize("fate", ["committed", "unsent", "slow", "crash before", "crash after"])
async def test_a_write_whose_answer_is_lost_takes_effect_once(
    store, postgres, monkeypatch, lane, fate
):
    def instead(exchange, statements):
        if fate == "slow":
            monkeypatch.setattr("amrita_trio.durable._postgres.connection._ANSWER_SECONDS", 0.1)
            nap = statements[-1]._replace(sql="SELECT pg_sleep(0.5)")
            exchange([*statements[:-1], nap, statements[-1]])
        exchange(statements if fate in ("committed", "crash after") else statements[:-1])
        if fate.startswith("crash"):
            postgres.restart(crash=True)
            for _ in range(5):  # These may be given the number that the lost one had.
                postgres.sql("SELECT pg_current_xact_id()")

    await lone_step(store)
    run_id = [] if lane == "change" else ["run"]
    with losing_a_commit(monkeypatch, instead):
        assert await getattr(store._backend, lane)(*run_id, functools.partial(count, "run")) == 2
    assert steps(store) == {"run": 2}


@pytest.mark.parametrize("step", [step, lone_step])
async def test_a_commit_of_which_nobody_knows(store, postgres, monkeypatch, step):
    await step(store)
    monkeypatch.setattr(connection_worker, "_PATIENCE_SECONDS", 0.1)
    try:
        with (
            losing_a_commit(monkeypatch, lambda *_: postgres.stop()),
            pytest.raises(StoreError, match="nobody knows"),
        ):
            await step(store)
    finally:
        postgres.restart()


async def test_dropped_connections_and_restarts_lose_and_repeat_nothing(store, postgres):
    async def keep_counting(run_id):
        while not done.is_set():
            assert await step(store, run_id) == counted[run_id] + 1
            counted[run_id] += 1
            await store._backend.read(lambda tx: tx.run_row(run_id))

    counted, done = dict.fromkeys("abcde", 0), trio.Event()
    crash = functools.partial(postgres.restart, crash=True)
    async with trio.open_nursery() as nursery:
        for run_id in counted:
            nursery.start_soon(keep_counting, run_id)
        for upset in [*[postgres.drop_connections] * 20, postgres.restart, crash]:
            await until(lambda before=counted["a"]: counted["a"] > before + 1)
            await trio.to_thread.run_sync(upset)
        done.set()
    assert steps(store) == counted
    postgres.restart()  # From the main thread, so that it is tied to this process again.


async def test_waiting_for_the_server_can_be_cancelled_and_has_an_end(store, postgres, monkeypatch):
    postgres.stop()
    try:
        with trio.move_on_after(0.1) as scope:
            await step(store)
        # Only for this call: the next may have to outlast the pause between two tries to connect.
        with monkeypatch.context() as patch, pytest.raises(StoreError, match="cannot be reached"):
            patch.setattr(connection_worker, "_PATIENCE_SECONDS", 0.1)
            await step(store)
    finally:
        postgres.start()
    assert scope.cancelled_caught and await step(store) == 1


# Hints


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
        hear = Connection.notifications
        monkeypatch.setattr(Connection, "notifications", lambda self: hear(self)[:0])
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
        async with one.claim("run") as ledger, trio.open_nursery() as nursery:
            await ledger.commit(change())
            nursery.start_soon(ledger.wait_for_signals)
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


# Passwords


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("postgresql://nobody:hunter2@{host}/postgres", "authentication failed"),
        ("postgresql://nobody:hunt%65r2@{host}/postgres", "authentication failed"),
        ("postgresql://nobody@{host}/postgres?password=hunter2", "authentication failed"),
        ("postgresql://postgres:hunter2@{host}/absent", '"absent" does not exist'),
        ("postgresql://postgres:hunter2@{host}:1/postgres", "server is up"),
        ("postgresql://postgres:hunter2@{host}/postgres?sslmode=maybe", "sslmode"),
        ("postgresql://postgres:hunter2@{host}/postgres?connect_timeout=x", "connect_timeout"),
        ("postgresql://postgres:hunter2@{host}/postgres?colour=red", "malformed"),
        ("postgresql://postgres:hunter2%zz@{host}/postgres", "malformed"),
        ("postgresql://postgres:hunter2%ff@{host}/postgres", "malformed"),
        ("postgresql://postgres:hunter2\udc80@{host}/postgres", "malformed"),
        ("postgresql://postgres:a@hunter2@{host}/postgres", "malformed"),
        ("postgresql://{host}:1/hunter2@{host}/postgres", "malformed"),
        ("postgresql://{host}:hunter2/postgres", "malformed"),
        ("postgresql://postgres:hunter2@[{host}/postgres", "malformed"),
        ("postgresql://{host}?password=hunter2@{host}", "malformed"),
        ("postgresql://{host}/postgres?password=a&hunter2", "malformed"),
        ("postgresql://{host}/postgres&password=hunter2", "malformed"),
        ("postgresql:/postgres:hunter2@{host}/postgres", "malformed"),
    ],
)
async def test_a_wrong_url_fails_at_once_and_keeps_its_password(postgres, caplog, url, message):
    caplog.set_level(logging.DEBUG)
    caplog.set_level(logging.DEBUG, "psycopg")
    url = url.format(host=quote(str(postgres.folder), safe=""))
    with trio.fail_after(10), pytest.raises(StoreError, match=message) as caught:
        async with open_postgres(url):
            pass
    assert caught.value.__cause__ is caught.value.__context__ is None
    assert "hunt" not in "".join(traceback.format_exception(caught.value)) + caplog.text


async def test_a_wrong_listen_url_fails_at_once(postgres, postgres_url):
    with pytest.raises(StoreError, match="authentication failed") as caught:
        async with open_postgres(postgres_url, listen_url=postgres.url_of("x", "nobody:hunter2")):
            pass
    assert "hunt" not in str(caught.value)


async def test_an_open_store_keeps_its_password(postgres):
    postgres.sql("CREATE USER keeper SUPERUSER PASSWORD 'hunter2@/?'")
    url = postgres.url_of("postgres", f"keeper:{quote('hunter2@/?', safe='')}")
    async with open_postgres(url, schema="kept", listen_url=url) as store:
        with pytest.raises(StoreError, match=r"keeper@.*division by zero") as caught:
            await store._backend.read(lambda tx: tx.rows("SELECT 1 / 0"))
        assert caught.value.__cause__ is caught.value.__context__ is None
        assert "hunt" not in repr([caught.value, store, vars(store)])
