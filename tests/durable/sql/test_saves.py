"""What a save leaves in the tables beside the run's row, and what is made of damage there."""

import sqlite3
from types import SimpleNamespace

import pytest

from amrita_trio._values import _bounded
from amrita_trio.durable import Saved, StepRecord, StoreError
from amrita_trio.durable._sql import history, saves
from amrita_trio.exceptions import SnapshotError
from amrita_trio.types import Wait
from tests.support.clocks import WALL_START, virtual_time_fixture  # noqa: F401
from tests.support.store import change, commit
from tests.support.virtual_store import column, set_columns, virtual_store_fixture  # noqa: F401


def records(names):
    return [StepRecord(str(name), "", 1.0, 2.0, None, None) for name in names]


def waits(names):
    return [Wait(str(name), "news", None) for name in names]


def count(store, table):
    [(found,)] = store._memory.db.execute(f"SELECT count(*) FROM {table}")
    return found


async def test_a_large_save_fits_the_parameters_that_an_old_sqlite_allows(store):
    store._memory.db.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, 999)
    names = [str(number) for number in range(400)]
    parts = dict.fromkeys(names, "text")
    async with store.claim("run") as handle:
        await handle.commit(change(parts=parts, opened=waits(names), history=records(names)))
        stored = await handle.peek()
        assert (stored.parts, stored.waits) == (parts, waits(names))
        await handle.commit(change(parts=dict.fromkeys(names), closed=names))
    assert [count(store, table) for table in ("parts", "waits", "history")] == [0, 0, 400]


@pytest.mark.parametrize("batches", ["a b c d e f g", "abc def g", "a bcdefg", "abcdefg"])
async def test_the_history_keeps_the_latest_records_in_order(store, monkeypatch, batches):
    monkeypatch.setattr(history, "KEPT_STEPS", 4)
    for batch in batches.split():
        await commit(store, change(history=records(batch)))
    assert await store.history("run") == records("defg")


async def test_records_and_waits_are_numbered_from_one_as_in_every_release(store):
    for batch in "cb", "a", "ed":
        await commit(store, change(history=records(batch), opened=waits(batch)))
    for table, name in ("history", "node"), ("waits", "id"):
        rows = store._memory.db.execute(f"SELECT number, {name} FROM {table} ORDER BY number")
        assert list(rows) == list(enumerate([b"c", b"b", b"a", b"e", b"d"], 1))
        assert column(store, "last_history") == column(store, "last_wait") == 5


@pytest.mark.parametrize("is_opened_earlier", [False, True])
async def test_a_run_that_is_over_has_no_waits(store, is_opened_earlier):
    await commit(store, change(opened=waits("a" * is_opened_earlier)))
    await commit(store, change("finished", opened=waits("a" * (not is_opened_earlier))))
    assert count(store, "waits") == 0


@pytest.mark.parametrize("had", [{"shape": "m"}, {"parts": {"a": "1"}}, {"opened": waits("a")}])
async def test_a_whole_document_replaces_whatever_else_the_run_had(store, had):
    await commit(store, change(**had))
    saved = Saved("running", 2, "opaque")
    async with store.claim("run") as claim:
        await claim.save(saved)
        assert await claim.load() == saved
    assert (count(store, "parts"), count(store, "waits")) == (0, 0)
    assert (column(store, "shape"), column(store, "last_wait")) == (None, 0)


async def test_a_run_keeps_its_first_traceparent_and_its_latest_shape(store):
    for value in None, "first", "second", None:
        await commit(store, change(traceparent=value, shape=value))
    assert (column(store, "traceparent"), column(store, "shape")) == ("first", "second")


async def test_the_loss_of_an_empty_part_is_noticed(store):
    async with store.claim("run") as handle:
        await handle.commit(change(parts={"": ""}))
        assert column(store, "parts_checksum") == 1
        store._memory.db.execute("DELETE FROM parts")
        with pytest.raises(StoreError, match="is damaged"):
            await handle.peek()


@pytest.mark.parametrize(
    "damage",
    [
        "parts SET key = 'a'",
        "parts SET checksum = checksum + 1",
        "parts SET checksum = checksum - 1",
        "runs SET parts_checksum = parts_checksum + 1",
        "runs SET parts_checksum = parts_checksum - 1",
        "runs SET checksum = -1",
        "runs SET checksum = 1 << 32",
        "runs SET document = 'text'",
        "signals SET checksum = checksum + 1",
        "signals SET checksum = checksum - 1",
        "signals SET wait_id = x'62'",
        "signals SET wait_id = 'a'",
        "signals SET payload = 'null'",
    ],
)
async def test_damage_to_a_checksum_or_a_type_is_noticed(store, damage):
    async with store.claim("run") as handle:
        await handle.commit(change(parts={"a": "1"}, opened=waits("a")))
        await store.send("run", "news", wait_id="a")
        store._memory.db.execute(f"UPDATE {damage}")
        with pytest.raises(StoreError, match="is damaged"):
            await handle.open()


@pytest.mark.parametrize("error", [KeyError, TypeError, ValueError, SnapshotError])
async def test_a_state_that_cannot_be_put_together_is_damage(store, monkeypatch, error):
    def fail(root, parts):
        raise error

    monkeypatch.setattr(saves, "plain_state", fail)
    await commit(store, change(document='{"format": 3, "state": 0}'))
    with pytest.raises(StoreError, match="is damaged"):
        await store.inspect_run("run")


@pytest.mark.parametrize(
    ("document", "state"),
    [('{"format": 1, "state": [7]}', [7]), ('{"format": 4, "state": [7]}', [7]), ("{}", None)],
)
async def test_a_state_of_a_format_without_known_parts_is_shown_as_it_is(store, document, state):
    await commit(store, change(document=document))
    assert (await store.inspect_run("run")).state == state


@pytest.mark.parametrize("damage", [{}, {"checksum": 0}])
async def test_a_run_whose_position_cannot_be_read_can_be_cancelled_by_force(store, damage):
    await commit(store, change(document="opaque"))
    set_columns(store, steps=1, **damage)
    assert await store.cancel("run", force=True)
    [run] = await store.list_runs()
    assert (run.status, run.failure.node) == ("cancelled", None)


@pytest.mark.parametrize("error", [TypeError, ValueError, RecursionError])
async def test_a_payload_that_json_refuses_cannot_be_sent(store, monkeypatch, error):
    def refuse(data):
        raise error("refused")

    await commit(store, change())
    monkeypatch.setattr(_bounded, "json", SimpleNamespace(dumps=refuse))
    with pytest.raises(SnapshotError, match="signal 'news' cannot be saved: refused"):
        await store.send("run", "news", 1)


async def test_the_count_of_signals_drops_by_those_that_were_still_there(store):
    await commit(store, change())
    for _ in range(7):
        await store.send("run", "news")
    await commit(store, change(taken=[1]))
    await commit(store, change(taken=[1, 2, 3]))
    assert (await store.inspect_run("run")).signals == 4
