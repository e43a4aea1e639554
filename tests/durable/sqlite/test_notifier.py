"""Topics within a process, and the polling that finds the signals of other processes."""

from contextlib import closing

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from amrita_trio.durable import SQLiteStore
from amrita_trio.durable._sqlite.memory import MemoryStore
from amrita_trio.durable._sqlite.notifier import SQLiteNotifier
from tests.support.ctrl_c import watching_protection
from tests.support.store import change, commit, sqlite_store_fixture  # noqa: F401
from tests.support.workers import until


def test_a_topic_reaches_the_stores_of_the_same_file_only(store, tmp_path, log):
    with (
        SQLiteStore(store.path) as same,
        SQLiteStore(tmp_path / "other.db") as other,
        same._backend.notifier.subscribe("topic", lambda: log.append("same file")),
        same._backend.notifier.subscribe("another", lambda: log.append("another topic")),
        other._backend.notifier.subscribe("topic", lambda: log.append("another file")),
    ):
        store._backend.notifier.publish("topic")
    store._backend.notifier.publish("topic")
    assert log == ["same file"]


@pytest.mark.parametrize("polls_before", [0, 1])
async def test_polling_finds_a_signal_that_nobody_has_published(store, monkeypatch, polls_before):
    """The first poll asks about the awaited runs, and later ones about the newest signals."""
    notifier = store._backend.notifier
    may_poll = bool(polls_before)
    new_signals = SQLiteNotifier._new_signals
    monkeypatch.setattr(SQLiteNotifier, "publish", lambda self, topic: None)
    monkeypatch.setattr(
        SQLiteNotifier, "_new_signals", lambda self, tx: new_signals(self, tx) if may_poll else {}
    )
    await commit(store, change())
    with trio.fail_after(20):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(notifier.wait_for_signal, "run", 0)
            await wait_all_tasks_blocked()
            await store.list_runs()  # This queues behind the waiter's own first look.
            if polls_before:
                await until(lambda: notifier._newest_seen is not None)
            assert len(nursery.child_tasks) == 1
            await store.send("run", "news")
            may_poll = True


async def test_the_store_in_memory_wakes_only_the_run_that_is_signalled(autojump_clock, log):
    async def wait(run_id):
        async with store.claim(run_id) as handle:
            await handle.commit(change())
            await handle.wait_for_signals()
            log.append(run_id)

    store = MemoryStore()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(wait, "one")
        nursery.start_soon(wait, "two")
        await wait_all_tasks_blocked()
        await store.send("two", "news")
        await wait_all_tasks_blocked()
        assert log == ["two"]
        await store.cancel("one")
    store.close()
    assert log == ["two", "one"]


async def test_each_poll_after_the_first_reads_only_the_signals_that_are_new(store):
    def poll():
        return store._db.read_blocking(store._backend.notifier._new_signals)

    for run_id in "abc":
        await commit(store, change(), run_id)
    assert poll() == {}
    for run_id in "abca":
        await store.send(run_id, "news")
    assert poll() == {"a": 2, "b": 1, "c": 1}
    assert poll() == {}
    await store.send("b", "news")
    assert poll() == {"b": 2}


@pytest.mark.parametrize(
    ("last_signals", "after", "is_woken"),
    [({}, 0, False), ({"run": 1}, 2, False), ({"run": 2}, 2, False), ({"run": 3}, 2, True)],
)
async def test_a_poll_wakes_a_run_only_for_a_signal_that_it_has_not_had(
    nursery, last_signals, after, is_woken
):
    with closing(MemoryStore()) as store:
        notifier = store._backend.notifier
        nursery.start_soon(notifier.wait_for_signal, "run", after)
        await wait_all_tasks_blocked()
        notifier._wake_signalled(last_signals)
        await wait_all_tasks_blocked()
        assert bool(nursery.child_tasks) != is_woken


async def test_ctrl_c_never_finds_a_waiter_half_subscribed():
    with closing(MemoryStore()) as store:
        await commit(store, change())
        await store.send("run", "news")
        with watching_protection() as protection:
            await store._backend.notifier.wait_for_signal("run", 0)
    assert not protection.gaps_in("Notifier.wait_for_signal")
