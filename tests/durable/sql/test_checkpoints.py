"""The saves that a run keeps, on each database."""

import random
import sqlite3

import pytest

from amrita_trio import NOP
from amrita_trio.durable import Saved, StoreError
from amrita_trio.durable._sql import checkpoints, runs
from tests.support.store import (  # noqa: F401
    change,
    commit,
    postgres_only,
    query,
    sqlite_only,
    store_fixture,
)
from tests.support.workers import flow


async def kept(store):
    """The document and the parts of each kept save, by its count of steps."""

    def read(tx):
        run = runs.require(tx, "run")
        found = [checkpoints.read(tx, run, steps)[0] for steps in checkpoints.kept_steps(tx, run)]
        return {stored.steps: (stored.document, stored.parts) for stored in found}

    return await store._backend.read(read)


def row_counts(store):
    tables = "(SELECT count(*) FROM checkpoints), (SELECT count(*) FROM checkpoint_parts)"
    [counts] = query(store, f"SELECT {tables}")
    return counts


async def test_random_saves_are_kept_as_a_model_keeps_them(store):
    """The limit changes, counts of steps repeat or jump, and parts come, change and go."""
    chance = random.Random(23)
    expected = {}
    parts = {}
    steps = 0
    limit = 0
    async with store.claim("run") as handle:
        for number in range(120):
            wanted = chance.choice([None] * 12 + [0, 1, 3, 6, 6])
            limit = limit if wanted is None else wanted
            more_steps = chance.choice([0, 1, 1, 3]) if number else 1
            steps += more_steps
            changed = {
                name: chance.choice([None, f"{name} {number}"])
                for name in chance.sample("abcdef", chance.randrange(4))
            }
            parts = {name: text for name, text in (parts | changed).items() if text is not None}
            save = change(steps=steps, document=str(number), parts=changed, checkpoints=wanted)
            await handle.commit(save)
            if more_steps:
                expected[steps] = (str(number), parts)
            expected = dict(list(expected.items())[max(len(expected) - limit, 0) :])
            if number % 3 == 0:
                assert await kept(store) == expected
            if number % 20 == 0:
                saves, copies = row_counts(store)
                assert saves == len(expected)
                assert copies <= 6 * saves


async def test_a_part_that_does_not_change_is_stored_once(store):
    await commit(store, change(parts={"large": "x" * 1000}, checkpoints=50))
    async with store.claim("run") as handle:
        for steps in range(2, 12):
            await handle.commit(change(steps=steps, parts={"small": str(steps)}))
    assert len(await kept(store)) == 11
    assert query(store, "SELECT sum(length(body)) FROM checkpoint_parts") == [(10,)]


@pytest.mark.parametrize("way", ["delete", "prune", "turn off", "whole document"])
async def test_checkpoints_are_removed(store, way):
    await commit(store, change(parts={"a": "1"}, checkpoints=5))
    await commit(store, change("finished", steps=2, parts={"a": "2"}))
    assert row_counts(store) == (2, 1)
    if way == "delete":
        await store.delete_run("run")
    elif way == "prune":
        await store.prune(0)
    elif way == "turn off":
        await commit(store, change(steps=3, parts={"a": "3"}, checkpoints=0))
    else:
        async with store.claim("run") as handle:
            await handle.save(Saved("running", 3, "{}"))
    assert row_counts(store) == (0, 0)


async def test_damage_to_a_checkpoint_is_noticed(store):
    for damage in (
        "UPDATE checkpoints SET document = x'5b5d' WHERE number = 1",
        "UPDATE checkpoints SET steps = 0 WHERE number = 1",
        "UPDATE checkpoint_parts SET body = x'39' WHERE body IS NOT NULL",
        "DELETE FROM checkpoint_parts WHERE body IS NOT NULL",
        "DELETE FROM checkpoint_parts WHERE body IS NULL",
    ):
        await store.delete_run("run")
        await commit(store, change(parts={"a": "1"}, checkpoints=5))
        await commit(store, change(steps=2, parts={"a": "2", "b": "2"}))
        query(store, damage)
        with pytest.raises(StoreError, match="is damaged"):
            await kept(store)


@sqlite_only
async def test_a_large_save_fits_the_parameters_that_an_old_sqlite_allows(store):
    def limit_parameters(tx):
        tx._db.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, 999)

    await store._backend.change(limit_parameters)
    old = {str(number): "old" for number in range(400)}
    await commit(store, change(parts=old, checkpoints=2))
    await commit(store, change(steps=2, parts=dict.fromkeys(old, "new")))
    assert (await kept(store))[1][1] == old


@postgres_only
async def test_a_step_still_takes_one_round_trip(store, monkeypatch):
    from amrita_trio.durable._postgres import connection, optimistic  # noqa: PLC0415 - psycopg

    monkeypatch.setattr(optimistic, "_FRESH_SECONDS", 60)
    monkeypatch.setattr(optimistic, "_LAG_SECONDS", 60)
    trips = []
    exchange = connection.PostgresConnection.exchange

    def spy(self, statements):
        trips.append(statements)
        return exchange(self, statements)

    async with store.claim("run") as handle:
        await handle.commit(change(checkpoints=3))
        monkeypatch.setattr(connection.PostgresConnection, "exchange", spy)
        for steps in range(2, 12):
            await handle.commit(change(steps=steps, parts={"a": str(steps)}, checkpoints=3))
        assert len(trips) == 10
    assert list(await kept(store)) == [9, 10, 11]


@pytest.mark.parametrize(
    ("keywords", "kind", "words"),
    [
        ({"checkpoints": True}, TypeError, "checkpoints must be a whole number"),
        ({"checkpoints": "5"}, TypeError, "checkpoints must be a whole number"),
        ({"checkpoints": -1}, ValueError, "checkpoints must be at least 0"),
        ({"checkpoints": 2**63}, ValueError, "checkpoints must be at most"),
        ({"output": "yes"}, TypeError, "True, False or how many events"),
        ({"output": None}, TypeError, "True, False or how many events"),
        ({"output": 0}, ValueError, "output must be at least 1"),
    ],
)
def test_a_workflow_checks_how_much_it_is_to_keep(keywords, kind, words):
    with pytest.raises(kind, match=words):
        flow(NOP, **keywords)
