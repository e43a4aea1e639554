"""A write to PostgreSQL takes effect once, whenever its connection is lost."""

import functools

import pytest
import trio

pytest.importorskip("psycopg")

from amrita_trio.durable import StoreError
from amrita_trio.durable._postgres import connection_worker
from tests.support.postgres_store import (
    count,
    lone_step,
    losing_a_commit,
    postgres_store_fixture,  # noqa: F401
    step,
    steps,
    until,
)


@pytest.mark.parametrize("method", ["write", "change", "write_step"])
@pytest.mark.parametrize("fate", ["committed", "unsent", "slow", "crash before", "crash after"])
async def test_a_write_whose_answer_is_lost_takes_effect_once(
    store, postgres, monkeypatch, method, fate
):
    def instead(exchange, statements):
        if fate == "slow":
            monkeypatch.setattr("amrita_trio.durable._postgres.connection._ANSWER_SECONDS", 0.1)
            nap = statements[-1]._replace(sql="SELECT pg_sleep(0.5)")
            exchange([*statements[:-1], nap, statements[-1]])
        exchange(statements if fate in ("committed", "crash after") else statements[:-1])
        if fate.startswith("crash"):
            postgres.restart(crash=True)
            for _ in range(5):  # These may be given the transaction id that the lost one had.
                postgres.sql("SELECT pg_current_xact_id()")

    await lone_step(store)
    write = getattr(store._backend, method)
    if method != "change":
        write = functools.partial(write, "run")
    with losing_a_commit(monkeypatch, instead):
        assert await write(functools.partial(count, "run")) == 2
    assert steps(store) == {"run": 2}


@pytest.mark.parametrize("write", [step, lone_step])
async def test_a_commit_of_which_nobody_knows(store, postgres, monkeypatch, write):
    await write(store)
    monkeypatch.setattr(connection_worker, "_PATIENCE_SECONDS", 0.1)
    try:
        with (
            losing_a_commit(monkeypatch, lambda *_: postgres.stop()),
            pytest.raises(StoreError, match="nobody knows"),
        ):
            await write(store)
    finally:
        postgres.restart()


async def test_dropped_connections_and_restarts_lose_and_repeat_nothing(store, postgres):
    async def keep_counting(run_id):
        while not done.is_set():
            assert await step(store, run_id) == counted[run_id] + 1
            counted[run_id] += 1
            await store._backend.read(lambda tx: tx.run_row(run_id))

    counted = dict.fromkeys("abcde", 0)
    done = trio.Event()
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
