"""Large states and payloads on PostgreSQL: over a slow link, through TLS, and in little memory."""

import random
import threading
import tracemalloc
from dataclasses import dataclass
from functools import partial

import pytest
import trio

pytest.importorskip("psycopg")

from amrita_trio import Node
from amrita_trio.durable import StoreError, Workflow, open_store, run_durable, run_worker
from amrita_trio.types import Wait
from tests.support.postgres_proxy import proxy_for, tls_context
from tests.support.postgres_store import until
from tests.support.store import ODD_TEXTS, change, commit, opened, query

MB = 10**6
TEN_MEGABITS = 10 * MB // 8


def noise(size, seed=0):
    """A text of ``size`` characters that does not compress well."""
    return random.Random(seed).randbytes(size // 2).hex()


@dataclass
class Report:
    text: str = ""


async def stored(store, run_id="run"):
    """The stored run, as its next owner reads it."""
    async with store.claim(run_id) as handle:
        found, _ = await handle.open()
    return found


async def test_a_slow_save_succeeds_and_holds_up_no_other_run(postgres, postgres_url):
    """In one message, this save would take longer than a transaction may be idle."""
    text = noise(4 * MB)
    calls = []

    @Node()
    async def write(report: Report) -> None:
        calls.append("write")
        report.text = text

    @Node()
    async def check(report: Report) -> None:
        calls.append(report.text == text)

    reports = Workflow("reports", write >> check, state=Report)
    with proxy_for(postgres, rate=TEN_MEGABITS) as proxy:
        async with (
            open_store(proxy.in_front_of(postgres_url)) as slow,
            open_store(postgres_url) as direct,
            trio.open_nursery() as nursery,
        ):
            await direct.start(reports, "large", Report())
            await nursery.start(partial(run_worker, slow, [reports], lease=3))
            await until(lambda: proxy.bytes_carried > MB // 2)
            await commit(slow, change(), "small")
            assert (await direct.inspect_run("large")).steps == 0
            with trio.fail_after(30):
                result = await direct.result(reports, "large")
            nursery.cancel_scope.cancel()
    assert (result.status, result.state.text == text) == ("finished", True)
    assert calls == ["write", True]


async def test_a_lease_is_given_back_the_time_for_which_its_row_was_locked(postgres_url):
    def work(tx):
        tx.do("UPDATE runs SET traceparent = ?", noise(MB))
        tx.rows("SELECT pg_sleep(1)")

    async with opened(postgres_url, lease=600) as store, store.claim("run") as handle:
        await handle.commit(change())
        [(before,)] = query(store, "SELECT lease_until FROM runs")
        await store._backend.write("run", work)
        [(lease, due)] = query(store, "SELECT lease_until, due FROM runs")
    assert lease == due >= before + 1


async def test_a_slow_read_moves_to_a_connection_of_its_own(postgres, postgres_url):
    document = noise(2 * MB)
    async with open_store(postgres_url) as direct:
        await commit(direct, change(document=document))
    with proxy_for(postgres, rate=2 * TEN_MEGABITS) as proxy:
        async with open_store(proxy.in_front_of(postgres_url)) as slow:
            assert (await stored(slow)).document == document
            assert slow._backend._writes._bulk._connection is not None


async def save_and_load_all_kinds(url, size):
    odd = "".join(ODD_TEXTS) + "\1\2\\"
    parts = {f"s{number}": odd + noise(size // 500, number) for number in range(500)}
    parts["long"] = odd + noise(size)
    waits = [Wait(f"{number}", noise(1000, number), number / 3) for number in range(3)]
    async with open_store(url) as store:
        await commit(store, change("waiting", document=odd * 40, parts=parts, opened=waits))
        assert await store.send("run", "news", noise(size))
        async with store.claim("run") as handle:
            found, batch = await handle.open()
    assert (found.document, list(found.waits)) == (odd * 40, waits)
    assert found.parts == parts
    assert [noise(size) in signal.payload for signal in batch.signals] == [True]


async def test_large_data_comes_back_whole(postgres_url):
    await save_and_load_all_kinds(postgres_url, MB)


async def test_large_data_passes_a_pooler(pooler):
    with pooler() as url:
        await save_and_load_all_kinds(url, MB)


async def test_full_tls_records_stall_no_read(postgres, postgres_url, tmp_path):
    """The libpq of psycopg-binary 3.2.1 leaves a part of such a record where select() is blind.

    The answer has five rows of 6 kB. Its first record ends in the middle of a row, which stays in
    libpq's buffer of 16 kB, and so the second and last record does not fit.
    """
    parts = {f"s{number}": noise(3000, number) for number in range(5)}
    with proxy_for(postgres, tls=tls_context(tmp_path)) as proxy:
        async with open_store(f"{proxy.in_front_of(postgres_url)}&sslmode=require") as store:
            await commit(store, change(parts=parts))
            with trio.fail_after(20):
                assert (await stored(store)).parts == parts


async def test_a_read_in_slices_gives_what_a_plain_read_gives(postgres_url):
    def select(tx):
        return tx.rows(
            "SELECT true, -7::smallint, -70000, ?::bigint, ?::float8, ?::text, ?::bytea, "
            "NULL::int, 'a'::name, 'b'::varchar, "
            "sum(n), -sum(n) * 100000000, sum(n) - sum(n), avg(n), -0.00001 "
            "FROM generate_series(1::bigint, 20000) AS n GROUP BY n % 2 ORDER BY n % 2",
            *(-(2**62), 0.1, "a\0é\1", bytes(range(256)) * 20),
        )

    async with open_store(postgres_url) as store:
        plain = store._backend._reads
        assert repr(await plain._bulk.transact(select)) == repr(await plain.transact(select))


async def test_a_large_save_that_fails_leaves_nothing(postgres_url):
    def work(tx):
        tx.do("UPDATE runs SET document = ?", noise(MB).encode())
        raise KeyError("halfway")

    async with open_store(postgres_url) as store:
        await commit(store, change(document="before"))
        with pytest.raises(KeyError, match="halfway"):
            await store._backend.write("run", work)
        assert (await stored(store)).document == "before"


async def test_a_large_save_whose_connection_is_cut_is_made_once(postgres, postgres_url):
    def work(tx):
        tx.do("UPDATE runs SET steps = steps + 1, traceparent = ?", noise(MB))
        if not has_cut.is_set():
            has_cut.set()
            postgres.drop_connections()
        tx.rows("SELECT 1")

    has_cut = threading.Event()
    async with open_store(postgres_url) as store:
        await commit(store, change())
        await store._backend.write("run", work)
        assert [run.steps for run in await store.list_runs()] == [2]


async def test_a_value_that_could_not_be_read_back_is_refused(postgres_url, monkeypatch):
    monkeypatch.setattr("amrita_trio.durable._postgres.bulk._LONGEST_VALUE", MB)
    async with open_store(postgres_url) as store:
        with pytest.raises(StoreError, match="keep large data outside"):
            await commit(store, change(document=noise(2 * MB)))


async def test_saving_makes_few_copies_of_the_state(postgres_url):
    size = 10 * MB

    @Node()
    async def write(report: Report) -> None:
        report.text = noise(size)

    async with open_store(postgres_url) as store:
        tracemalloc.start()
        try:
            await run_durable(write, store, run_id="run", state=Report())
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    assert peak < 6 * size
