"""What is asked of the server before a missing receipt may count as a commit that was lost."""

import threading
from contextlib import closing
from types import SimpleNamespace

import pytest

pytest.importorskip("psycopg")

from amrita_trio.durable import StoreError
from amrita_trio.durable._postgres import optimistic
from amrita_trio.durable._postgres.address import Address
from amrita_trio.durable._postgres.connection import PostgresConnection, Refused, rows, statement
from amrita_trio.durable._postgres.optimistic import CachedRow, OptimisticWrite
from amrita_trio.durable._postgres.transaction import PostgresTransaction, lock_key
from tests.support.clocks import ManualTime
from tests.support.postgres_store import postgres_store_fixture, step  # noqa: F401
from tests.support.store import connect


async def test_a_transaction_is_in_progress_until_it_has_ended_or_is_forgotten(store, postgres):
    worker = store._backend._writes
    with closing(PostgresConnection(Address(postgres.url), threading.Event())) as other:
        answers = other.exchange([statement("BEGIN"), statement("SELECT pg_current_xact_id()")])
        [(xid,)] = rows(answers[1])
        assert worker._is_in_progress(xid)
        other.roll_back()
        assert not worker._is_in_progress(xid)
    assert not worker._is_in_progress(str(int(xid) + 1_000_000))
    with pytest.raises(Refused):
        worker._is_in_progress(1.5)


async def test_an_optimistic_write_is_over_once_its_run_can_be_locked_past_its_time(
    store, monkeypatch
):
    worker = store._backend._writes
    await step(store)
    monkeypatch.setattr(PostgresTransaction, "now", lambda self: 100.0)
    assert worker._has_expired(SimpleNamespace(expires=99.0), "run")
    assert not worker._has_expired(SimpleNamespace(expires=100.0), "run")
    assert not worker._has_expired(SimpleNamespace(expires=101.0), "run")
    with connect(store) as db, db.transaction():
        db.execute("SELECT FROM runs FOR UPDATE")
        assert not worker._has_expired(SimpleNamespace(expires=99.0), "run")


def test_a_cached_row_serves_its_own_run_for_a_second_and_tells_the_servers_time(monkeypatch):
    clock = ManualTime()
    monkeypatch.setattr(optimistic, "time", clock)
    cached = CachedRow("run b", "1", clock=5000.0, row=(), received=clock.now)
    clock.now += 0.875
    assert cached.is_usable_for(" ".join(["run", "b"]))
    assert not any(map(cached.is_usable_for, ["run a", "run c", None]))
    write = OptimisticWrite(None, [], StoreError, cached)
    assert write.now() == 5000.875
    assert write.expires == 5001.125
    for _ in range(2):
        clock.now += 0.125
        assert not cached.is_usable_for("run b")


def test_every_release_takes_the_same_lock_for_a_schema_and_for_a_new_id():
    assert lock_key("amrita_trio") == 8271987189952994529
    assert lock_key("amrita_trio", "run") == 3019326468851056259
